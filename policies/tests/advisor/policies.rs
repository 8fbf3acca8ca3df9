//! Scans, pins, other processes, and the advisor's doubts about itself.

use ampd_policies::Access;
use ampd_policies::advisor::{Pin, Reason};
use fastrand::Rng;

use crate::kernel::{CACHE, Kernel, LARGE, STEP, User, range, reader, steps};

const USER: User = reader(1, 1);
const HOT: User = reader(2, 2);

fn pinned(pin: Pin) -> User {
    User { pin: Some(pin), ..USER }
}

/// Scans beside random reads of a set that would fit alone. Returns the set's late misses.
fn scan_beside_hot_set(kernel: &mut Kernel) -> u64 {
    let (mut rng, mut missed) = (Rng::with_seed(3), 0);
    for first in steps(0..8 * CACHE) {
        kernel.touch(USER, first, STEP);
        let misses = kernel.touch(HOT, rng.u64(0..CACHE * 3 / 4 / STEP) * STEP, STEP);
        missed += if first >= 6 * CACHE { misses } else { 0 };
    }
    missed
}

#[test]
fn a_scan_gives_way_to_a_hot_set() {
    let mut kernel = Kernel::new();
    let advised = scan_beside_hot_set(&mut kernel);
    let plain = scan_beside_hot_set(&mut Kernel::unadvised());
    assert!(advised < plain / 10, "{advised} against {plain}");
    assert_eq!(kernel.drops_in(HOT.file), 0);
    let status = kernel.status(USER);
    assert_eq!((status.policy, status.reason), (Some(Pin::DropFirst), Reason::OthersNeedRoom));
}

#[test]
fn a_scan_alone_is_left_to_the_kernel() {
    let mut kernel = Kernel::new();
    kernel.sweep(USER, 0..3 * CACHE, 1);
    assert_eq!(kernel.counts.advised, 0);
    assert_eq!(kernel.status(USER).reason, Reason::NobodyNeedsRoom);
}

#[test]
fn pages_that_another_process_uses_stay() {
    let [alone, shared] = [false, true].map(|is_shared| {
        let mut kernel = Kernel::new();
        // Twice the cache, so that most of the loop is dropped on each pass.
        for first in (0..5).flat_map(|_| steps(0..2 * CACHE)) {
            kernel.touch(USER, first, STEP);
            if is_shared && first % 1024 == 0 {
                for piece in (0..2 * CACHE).step_by(1024) {
                    kernel.advisor.observe_foreign(range(USER.file, piece, 64), Access::Read);
                }
            }
        }
        let pieces = (0..2 * CACHE).step_by(1024);
        pieces.filter(|&piece| kernel.cached(USER.file, piece..piece + 64) < 64).count()
    });
    assert!(alone > 8, "{alone}");
    assert_eq!(shared, 0);
}

#[test]
fn an_mru_pin_keeps_part_of_a_large_loop() {
    let mut kernel = Kernel::new();
    let user = pinned(Pin::Mru);
    assert!(kernel.sweep(user, 0..LARGE, 4) < LARGE / 2);
    let status = kernel.status(user);
    assert_eq!((status.policy, status.reason), (Some(Pin::Mru), Reason::Rule));
}

#[test]
fn a_drop_first_pin_spares_older_pages() {
    let [plain, spared] = [USER, pinned(Pin::DropFirst)].map(|user| {
        let mut kernel = Kernel::new();
        kernel.sweep(HOT, 0..CACHE / 2, 12);
        kernel.sweep(user, 0..LARGE, 1);
        kernel.cached(HOT.file, 0..CACHE / 2)
    });
    assert_eq!(plain, 0);
    assert!(spared > CACHE * 7 / 16, "{spared}");
}

#[test]
fn an_excluded_loop_gets_no_advice_beside_one_that_does() {
    let mut kernel = Kernel::new();
    for first in (0..5).flat_map(|_| steps(0..LARGE)) {
        kernel.touch(pinned(Pin::Exclude), first, STEP);
        kernel.touch(HOT, first, STEP);
    }
    assert!(kernel.drops_in(HOT.file) > 0);
    assert_eq!(kernel.drops_in(USER.file), 0);
    let status = kernel.status(USER);
    assert_eq!((status.policy, status.reason), (None, Reason::Rule));
}

#[test]
fn an_lfu_pin_spares_a_few_frequent_chunks() {
    let (mut kernel, user) = (Kernel::new(), pinned(Pin::Lfu));
    let frequent = || (256..7 * 256).step_by(256);
    for first in (0..6).flat_map(|_| frequent()) {
        kernel.sweep(user, first..first + 64, 1);
    }
    // The frequent pieces end up as old as their neighbours, so age alone would take them too.
    kernel.sweep(user, 0..CACHE + CACHE / 8, 1);
    let kept = |offset: u64| -> u64 {
        let old = frequent().map(|first| first + offset);
        old.map(|first| kernel.cached(user.file, first..first + 64)).sum()
    };
    assert_eq!((kept(0), kept(128)), (6 * 64, 0));
    assert_eq!(kernel.status(user).policy, Some(Pin::Lfu));
}

#[test]
fn advice_that_loses_is_withdrawn() {
    let mut kernel = Kernel::new();
    kernel.sweep(USER, 0..LARGE, 3);
    // A new context now reads each page shortly after the loop has dropped it. LRU would hit.
    let is_withdrawn = (0..3).flat_map(|_| steps(0..LARGE)).any(|first| {
        kernel.touch(USER, first, STEP);
        let trailer = reader(2 + (first / 128) as u32, USER.file);
        kernel.touch(trailer, (first + LARGE - CACHE / 4) % LARGE, STEP);
        kernel.status(USER).reason == Reason::Withdrawn
    });
    let status = kernel.status(USER);
    assert!(is_withdrawn && status.tally.regretted > 0, "{status:?}");
    kernel.take_counts();
    kernel.sweep(USER, 0..CACHE, 1);
    assert_eq!(kernel.counts.dropped, 0);
    kernel.sweep(USER, CACHE..LARGE, 1);
    kernel.sweep(USER, 0..LARGE, 4);
    assert_eq!(kernel.status(USER).reason, Reason::LoopTooLarge);
}

#[test]
fn lost_events_suspend_advice_on_a_scan_for_a_while() {
    let mut kernel = Kernel::new();
    kernel.advisor.note_lost_events();
    scan_beside_hot_set(&mut kernel);
    assert_eq!(kernel.counts.advised, 0);
    assert_eq!(kernel.status(USER).reason, Reason::Cautious);
    kernel.seconds += 10;
    kernel.sweep(USER, 8 * CACHE..9 * CACHE, 1);
    assert!(kernel.counts.dropped > 0);
}

#[test]
fn lost_events_do_not_stop_drops_behind_a_confirmed_loop() {
    let mut kernel = Kernel::new();
    kernel.advisor.note_lost_events();
    assert!(kernel.sweep(USER, 0..LARGE, 4) < LARGE / 2);
    let status = kernel.status(USER);
    assert_eq!((status.policy, status.reason), (Some(Pin::Mru), Reason::Cautious));
}

#[test]
fn an_mru_pin_keeps_the_start_of_a_first_pass() {
    let mut kernel = Kernel::new();
    kernel.sweep(pinned(Pin::Mru), 0..LARGE, 1);
    assert_eq!(kernel.cached(USER.file, CACHE / 16..CACHE / 2), CACHE / 2 - CACHE / 16);
    let status = kernel.status(USER);
    assert_eq!((status.policy, status.reason), (Some(Pin::Mru), Reason::Rule));
}

#[test]
fn an_lfu_pin_drops_the_rarely_used_first() {
    let (mut kernel, user) = (Kernel::new(), pinned(Pin::Lfu));
    let frequent = || (0..CACHE / 2).step_by(256);
    for first in (0..4).flat_map(|_| frequent()) {
        kernel.sweep(user, first..first + 64, 1);
    }
    // The frequent pieces end up as old as their neighbours, so age alone would take them too.
    kernel.sweep(user, 0..CACHE + CACHE / 8, 1);
    let kept = |offset: u64| -> u64 {
        let old = frequent().skip(1).take(6).map(|first| first + offset);
        old.map(|first| kernel.cached(user.file, first..first + 64)).sum()
    };
    assert_eq!((kept(0), kept(128)), (6 * 64, 0));
    assert_eq!(kernel.status(user).policy, Some(Pin::Lfu));
}
