//! Scans, pins, other processes, and the advisor's doubts about itself.

use ampd_policies::advisor::{Input, Policy, Reason};
use fastrand::Rng;

use crate::machine::{CACHE, LARGE, Machine, STEP, User, range, reader, steps};

const USER: User = reader(1, 1);
const HOT: User = reader(2, 2);

fn pinned(rule: Policy) -> User {
    User { rule: Some(rule), ..USER }
}

/// Scans beside random reads of a set that would fit alone. Returns the set's late misses.
fn scan_beside_hot_set(machine: &mut Machine) -> u64 {
    let (mut rng, mut missed) = (Rng::with_seed(3), 0);
    for first in steps(0..8 * CACHE) {
        machine.touch(USER, first, STEP);
        let misses = machine.touch(HOT, rng.u64(0..CACHE * 3 / 4 / STEP) * STEP, STEP);
        missed += if first >= 6 * CACHE { misses } else { 0 };
    }
    missed
}

#[test]
fn a_scan_gives_way_to_a_hot_set() {
    let mut machine = Machine::new();
    let advised = scan_beside_hot_set(&mut machine);
    let plain = scan_beside_hot_set(&mut Machine::unadvised());
    assert!(advised < plain / 10, "{advised} against {plain}");
    assert_eq!(machine.drops_in(HOT.file), 0);
    let status = machine.status(USER);
    assert_eq!((status.policy, status.reason), (Some(Policy::DropFirst), Reason::OthersNeedRoom));
}

#[test]
fn a_scan_alone_is_left_to_the_kernel() {
    let mut machine = Machine::new();
    machine.sweep(USER, 0..3 * CACHE, 1);
    assert_eq!(machine.counts.advised, 0);
    assert_eq!(machine.status(USER).reason, Reason::NobodyNeedsRoom);
}

#[test]
fn pages_that_another_process_uses_stay() {
    let [alone, shared] = [false, true].map(|is_shared| {
        let mut machine = Machine::new();
        // Twice the cache, so that most of the loop is dropped on each pass.
        for first in (0..5).flat_map(|_| steps(0..2 * CACHE)) {
            machine.touch(USER, first, STEP);
            if is_shared && first % 1024 == 0 {
                for piece in (0..2 * CACHE).step_by(1024) {
                    machine.tell(Input::ReferencedByOther(range(USER.file, piece, 64)));
                }
            }
        }
        let pieces = (0..2 * CACHE).step_by(1024);
        pieces.filter(|&piece| machine.cached(USER.file, piece..piece + 64) < 64).count()
    });
    assert!(alone > 8, "{alone}");
    assert_eq!(shared, 0);
}

#[test]
fn an_mru_pin_keeps_part_of_a_large_loop() {
    let mut machine = Machine::new();
    let user = pinned(Policy::Mru);
    assert!(machine.sweep(user, 0..LARGE, 4) < LARGE / 2);
    let status = machine.status(user);
    assert_eq!((status.policy, status.reason), (Some(Policy::Mru), Reason::Rule));
}

#[test]
fn a_drop_first_pin_spares_older_pages() {
    let [plain, spared] = [Machine::unadvised(), Machine::new()].map(|mut machine| {
        machine.sweep(HOT, 0..CACHE / 2, 12);
        machine.sweep(pinned(Policy::DropFirst), 0..LARGE, 1);
        machine.cached(HOT.file, 0..CACHE / 2)
    });
    assert_eq!(plain, 0);
    assert_eq!(spared, CACHE / 2);
}

#[test]
fn a_drop_first_pin_drops_nothing_while_memory_is_ample() {
    let mut machine = Machine::new();
    machine.sweep(pinned(Policy::DropFirst), 0..CACHE * 5 / 8, 2);
    assert_eq!(machine.counts.advised, 0);
}

#[test]
fn a_drop_first_pin_acts_on_a_file_that_was_looped_over() {
    let mut machine = Machine::new();
    machine.sweep(reader(3, USER.file), 0..LARGE, 3);
    machine.sweep(HOT, 0..CACHE / 2, 12);
    machine.sweep(pinned(Policy::DropFirst), 0..LARGE, 1);
    assert!(machine.cached(HOT.file, 0..CACHE / 2) > CACHE * 7 / 16);
}

#[test]
fn an_excluded_loop_gets_no_advice_beside_one_that_does() {
    let mut machine = Machine::new();
    for first in (0..5).flat_map(|_| steps(0..LARGE)) {
        machine.touch(pinned(Policy::None), first, STEP);
        machine.touch(HOT, first, STEP);
    }
    assert!(machine.drops_in(HOT.file) > 0);
    assert_eq!(machine.drops_in(USER.file), 0);
    let status = machine.status(USER);
    assert_eq!((status.policy, status.reason), (None, Reason::Rule));
}

#[test]
fn an_lfu_pin_spares_a_few_frequent_chunks() {
    let (mut machine, user) = (Machine::new(), pinned(Policy::Lfu));
    let frequent = || (256..7 * 256).step_by(256);
    for first in (0..6).flat_map(|_| frequent()) {
        machine.sweep(user, first..first + 64, 1);
    }
    // The frequent pieces end up as old as their neighbours, so age alone would take them too.
    machine.sweep(user, 0..CACHE + CACHE / 8, 1);
    let mut kept = |offset: u64| -> u64 {
        let old = frequent().map(|first| first + offset);
        old.map(|first| machine.cached(user.file, first..first + 64)).sum()
    };
    assert_eq!((kept(0), kept(128)), (6 * 64, 0));
    assert_eq!(machine.status(user).policy, Some(Policy::Lfu));
}

#[test]
fn advice_that_loses_is_withdrawn() {
    let mut machine = Machine::new();
    machine.sweep(USER, 0..LARGE, 3);
    // A new context now reads each page shortly after the loop has dropped it. LRU would hit.
    let is_withdrawn = (0..3).flat_map(|_| steps(0..LARGE)).any(|first| {
        machine.touch(USER, first, STEP);
        let trailer = reader(2 + (first / 128) as u32, USER.file);
        machine.touch(trailer, (first + LARGE - CACHE / 4) % LARGE, STEP);
        machine.status(USER).reason == Reason::Withdrawn
    });
    let status = machine.status(USER);
    assert!(is_withdrawn && status.outcome.regretted > 0, "{status:?}");
    // Only the old pages that it had kept may still go.
    machine.sweep(USER, 0..CACHE, 1);
    assert_eq!(machine.cached(USER.file, CACHE / 4..CACHE), CACHE * 3 / 4);
    machine.sweep(USER, CACHE..LARGE, 1);
    machine.sweep(USER, 0..LARGE, 4);
    assert_eq!(machine.status(USER).reason, Reason::LoopTooLarge);
}

#[test]
fn lost_events_suspend_advice_on_a_scan_for_a_while() {
    let mut machine = Machine::new();
    machine.tell(Input::EventsLost);
    scan_beside_hot_set(&mut machine);
    assert_eq!(machine.counts.advised, 0);
    assert_eq!(machine.status(USER).reason, Reason::Cautious);
    machine.cache.idle_seconds += 10;
    machine.sweep(USER, 8 * CACHE..9 * CACHE, 1);
    assert!(machine.counts.dropped > 0);
}

#[test]
fn lost_events_do_not_stop_drops_behind_a_confirmed_loop() {
    let mut machine = Machine::new();
    machine.tell(Input::EventsLost);
    assert!(machine.sweep(USER, 0..LARGE, 4) < LARGE / 2);
    let status = machine.status(USER);
    assert_eq!((status.policy, status.reason), (Some(Policy::Mru), Reason::Cautious));
}

#[test]
fn an_mru_pin_keeps_the_start_of_a_first_pass() {
    let mut machine = Machine::new();
    machine.sweep(pinned(Policy::Mru), 0..LARGE, 1);
    assert_eq!(machine.cached(USER.file, CACHE / 16..CACHE / 2), CACHE / 2 - CACHE / 16);
    let status = machine.status(USER);
    assert_eq!((status.policy, status.reason), (Some(Policy::Mru), Reason::Rule));
}

#[test]
fn an_lfu_pin_drops_the_rarely_used_first() {
    let (mut machine, user) = (Machine::new(), pinned(Policy::Lfu));
    let frequent = || (0..CACHE / 2).step_by(256);
    for first in (0..4).flat_map(|_| frequent()) {
        machine.sweep(user, first..first + 64, 1);
    }
    // The frequent pieces end up as old as their neighbours, so age alone would take them too.
    machine.sweep(user, 0..CACHE + CACHE / 8, 1);
    let mut kept = |offset: u64| -> u64 {
        let old = frequent().skip(1).take(6).map(|first| first + offset);
        old.map(|first| machine.cached(user.file, first..first + 64)).sum()
    };
    assert_eq!((kept(0), kept(128)), (6 * 64, 0));
    assert_eq!(machine.status(user).policy, Some(Policy::Lfu));
}
