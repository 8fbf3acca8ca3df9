//! When advice starts, and how loops share the cache.

use ampd_policies::advisor::{Input, Policy, Reason};
use fastrand::Rng;

use crate::machine::{CACHE, LARGE, Machine, STEP, User, reader, steps};

const LOOP: User = reader(1, 1);

/// No policy can miss less of a pass than what does not fit. Headroom costs a little more.
#[track_caller]
fn assert_near_floor(read: u64, pages: u64, capacity: u64) {
    let floor = pages - capacity;
    assert!(read <= floor + capacity / 8, "{read} pages read, against a floor of {floor}");
}

#[test]
fn even_a_pinned_context_gets_no_advice_before_reclaim() {
    let (mut machine, user) = (Machine::new(), User { rule: Some(Policy::Mru), ..LOOP });
    machine.sweep(user, 0..CACHE, 4);
    assert_eq!(machine.counts.advised, 0);
    assert_eq!(machine.status(user).reason, Reason::NoPressure);
    machine.sweep(user, CACHE..LARGE, 1);
    assert!(machine.counts.dropped > 0);
}

#[test]
fn a_loop_that_fits_gets_no_advice_while_old_pages_are_reclaimed() {
    let mut machine = Machine::new();
    machine.sweep(reader(2, 2), 0..CACHE, 1);
    assert_eq!(machine.sweep(LOOP, 0..CACHE * 3 / 4, 6), 0);
    assert!(machine.counts.reclaimed > 0);
    assert_eq!(machine.drops_in(LOOP.file), 0);
    let status = machine.status(LOOP);
    assert_eq!((status.policy, status.reason), (None, Reason::LoopFits));
}

#[test]
fn a_large_loop_stays_near_the_floor_on_every_pass() {
    assert_eq!(Machine::unadvised().sweep(LOOP, 0..LARGE, 2), LARGE);
    for (order, window) in [(0, 0), (0, 32), (4, 128), (7, 256)] {
        let mut machine = Machine::linux(window, order, LARGE);
        machine.sweep(LOOP, 0..LARGE, 3);
        // Long enough for the pressure to lapse, if the end of reclaim were taken for calm.
        for pass in 0..12 {
            machine.take_counts();
            machine.sweep(LOOP, 0..LARGE, 1);
            assert_near_floor(machine.counts.read, LARGE, CACHE);
            // The headroom shrinks until reclaim just runs.
            let counts = machine.counts;
            assert!(counts.reclaimed <= counts.read / 10, "order {order}, pass {pass}: {counts:?}");
            let status = machine.status(LOOP);
            assert_eq!((status.policy, status.reason), (Some(Policy::Mru), Reason::LoopTooLarge));
        }
    }
}

#[test]
fn the_outcome_matches_what_the_kernel_did() {
    let mut machine = Machine::new();
    machine.sweep(LOOP, 0..LARGE, 8);
    let (outcome, saved) = (machine.status(LOOP).outcome, 8 * LARGE - machine.counts.read);
    assert_eq!(outcome.dropped, machine.counts.dropped);
    assert!(outcome.saved.abs_diff(saved as i64) < saved / 10, "{outcome:?}, against {saved}");
}

#[test]
fn a_reshuffled_loop_reads_less_than_under_lru() {
    let [advised, plain] = [Machine::new(), Machine::unadvised()].map(|mut machine| {
        let (mut rng, mut pieces) = (Rng::with_seed(1), Vec::from_iter((0..LARGE).step_by(256)));
        for _ in 0..10 {
            rng.shuffle(&mut pieces);
            for &first in &pieces {
                machine.sweep(LOOP, first..first + 256, 1);
            }
        }
        machine.counts.read
    });
    assert!(advised < plain * 4 / 5, "{advised} against {plain}");
}

fn shuffled_pass(machine: &mut Machine, piece: u64, pages: u64) {
    let mut pieces = Vec::from_iter((0..pages).step_by(piece as usize));
    Rng::with_seed(1).shuffle(&mut pieces);
    for first in pieces {
        machine.touch(LOOP, first, piece);
    }
}

#[test]
fn a_shuffled_first_pass_leaves_the_start_of_the_file_cached() {
    let mut machine = Machine::new();
    shuffled_pass(&mut machine, 128, LARGE);
    assert_eq!(machine.status(LOOP).reason, Reason::FirstPass);
    assert_eq!(machine.counts.read, LARGE);
    // LRU would leave two thirds of any part.
    assert!(machine.cached(LOOP.file, 0..CACHE / 2) > CACHE / 2 * 9 / 10);
}

#[test]
fn small_reads_that_never_return_are_no_first_pass() {
    let mut machine = Machine::new();
    shuffled_pass(&mut machine, 4, LARGE);
    assert_eq!(machine.counts.advised, 0);
}

#[test]
fn a_first_pass_that_turns_out_to_be_random_loses_its_policy() {
    let (mut machine, mut rng) = (Machine::new(), Rng::with_seed(2));
    shuffled_pass(&mut machine, 128, LARGE);
    let mut policy_after_more = || {
        for _ in 0..3 * LARGE / 128 {
            machine.touch(LOOP, rng.u64(..LARGE / 128) * 128, 128);
        }
        machine.status(LOOP).policy
    };
    // First it lets go of what it had kept.
    assert_eq!([policy_after_more(), policy_after_more()], [Some(Policy::Lru), None]);
}

#[test]
fn a_hot_set_and_the_faster_of_two_loops_stay_cached_inside_one_file() {
    let (hot, fast) = (CACHE / 8, CACHE / 2);
    let (mut machine, mut rng) = (Machine::new(), Rng::with_seed(2));
    let mut missed = [0; 3];
    for _ in 0..7 {
        missed = [0; 3];
        for at in steps(0..LARGE) {
            missed[0] += machine.touch(reader(1, 1), rng.u64(0..hot / 4) * 4, 4);
            missed[1] += machine.touch(reader(2, 1), hot + at % fast, STEP);
            missed[2] += machine.touch(reader(3, 1), hot + fast + at, STEP);
        }
    }
    assert!(missed[0] + missed[1] < CACHE / 64, "{missed:?}");
    assert_near_floor(missed.iter().sum(), hot + fast + LARGE, CACHE);
}

#[test]
fn advice_follows_a_limit_that_shrinks_and_grows() {
    let mut machine = Machine::new();
    for capacity in [CACHE, CACHE / 2, CACHE * 5 / 4] {
        machine.cache.kernel.capacity = capacity;
        assert_near_floor(machine.sweep(LOOP, 0..LARGE, 4), LARGE, capacity);
    }
    machine.cache.kernel.capacity = 2 * CACHE;
    machine.sweep(LOOP, 0..LARGE, 1);
    machine.take_counts();
    machine.sweep(LOOP, 0..LARGE, 12);
    assert_eq!((machine.counts.read, machine.counts.advised), (0, 0));
    assert_eq!(machine.status(LOOP).reason, Reason::NoPressure);
}

#[test]
fn a_loop_over_replaced_data_lets_go_of_the_old() {
    let mut machine = Machine::new();
    machine.sweep(LOOP, 0..LARGE, 4);
    assert_near_floor(machine.sweep(User { file: 2, ..LOOP }, 0..LARGE, 6), LARGE, CACHE);
    assert_eq!(machine.cached(LOOP.file, 0..LARGE), 0);
}

#[test]
fn a_table_that_each_context_scans_once_is_kept_as_a_loop() {
    let mut machine = Machine::linux(128, 9, LARGE);
    for context in 1..=8 {
        machine.take_counts();
        machine.sweep(reader(context, 1), 0..LARGE, 1);
    }
    assert!(machine.counts.read < LARGE * 2 / 3, "{} of {LARGE} pages read", machine.counts.read);
    assert_eq!(machine.status(reader(8, 1)).reason, Reason::Rescans);
}

#[test]
fn a_loop_that_only_writes_takes_nothing_from_readers() {
    let (mut machine, mut rng) = (Machine::new(), Rng::with_seed(1));
    let writer = User { access: ampd_policies::Access::Write, ..reader(2, 2) };
    for _ in 0..6 {
        for _ in 0..CACHE / 4 {
            machine.touch(reader(1, 1), rng.u64(0..CACHE / 2 / STEP) * STEP, STEP);
        }
        machine.sweep(writer, 0..CACHE, 1);
    }
    assert_eq!((machine.counts.dropped, machine.status(writer).reason), (0, Reason::Writes));
}

#[test]
fn whole_files_read_at_random_are_not_a_rescan() {
    let (mut machine, mut rng) = (Machine::new(), Rng::with_seed(1));
    for _ in 0..2000 {
        let file = if rng.bool() { rng.u64(0..8) } else { rng.u64(0..128) };
        machine.sweep(reader(1, file + 1), 0..512, 1);
        assert_ne!(machine.status(reader(1, 1)).reason, Reason::Rescans);
    }
}

#[test]
fn a_loop_that_used_to_fit_is_kept_once_its_limit_shrinks() {
    for window in [32, 128] {
        let mut machine = Machine::linux(window, 9, LARGE);
        machine.cache.kernel.capacity = 2 * LARGE;
        machine.sweep(LOOP, 0..LARGE, 3);
        machine.cache.kernel.capacity = CACHE;
        machine.sweep(LOOP, 0..LARGE, 2);
        machine.take_counts();
        machine.sweep(LOOP, 0..LARGE, 1);
        assert_near_floor(machine.counts.read, LARGE, CACHE);
    }
}

fn with_habits_of_a_large_loop() -> Machine {
    let (mut earlier, mut machine) = (Machine::new(), Machine::new());
    earlier.sweep(LOOP, 0..LARGE, 4);
    for (context, habit) in earlier.cache.advisor.habits() {
        machine.cache.advisor.take(&Input::Recalled(context, habit));
    }
    machine
}

#[test]
fn a_remembered_loop_keeps_its_beginning_from_the_first_pass() {
    let mut machine = with_habits_of_a_large_loop();
    machine.sweep(LOOP, 0..LARGE, 1);
    assert_eq!(machine.status(LOOP).reason, Reason::Remembered);
    machine.take_counts();
    machine.sweep(LOOP, 0..LARGE, 1);
    assert_near_floor(machine.counts.read, LARGE, CACHE);
    machine.sweep(LOOP, 0..LARGE, 1);
    assert_eq!(machine.status(LOOP).reason, Reason::LoopTooLarge);
}

#[test]
fn a_remembered_loop_that_now_reads_at_random_gets_no_advice() {
    let (mut machine, mut random) = (with_habits_of_a_large_loop(), Rng::with_seed(1));
    for _ in 0..3 * LARGE / STEP {
        machine.touch(LOOP, random.u64(0..LARGE / STEP) * STEP, STEP);
    }
    assert_eq!(machine.counts.dropped, 0);
}
