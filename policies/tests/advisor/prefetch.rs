//! Prefetching what readahead cannot foresee.

use ampd_policies::advisor::{Config, Input, Policy, Reason};
use fastrand::Rng;

use crate::machine::{CACHE, Counts, LARGE, Machine, User, reader};

const USER: User = reader(1, 1);
const READS: u64 = 2048;
const FILE_PAGES: u64 = 8;

fn under_pressure(capacity: u64) -> Machine {
    let mut machine = Machine::new();
    machine.cache.kernel.capacity = capacity;
    machine.sweep(reader(2, 2), 0..capacity * 9 / 8, 1);
    machine.take_counts();
    machine
}

fn stride(machine: &mut Machine, user: User, reads: impl Iterator<Item = u64>) -> Counts {
    for read in reads {
        machine.touch(user, read * 50, 4);
    }
    machine.take_counts()
}

/// Loops over small files, and returns the counts of the last pass.
fn loop_over_files(pages: u64, mut reorder: impl FnMut(&mut [u64])) -> Counts {
    let (mut machine, mut files) = (Machine::new(), Vec::from_iter(0..LARGE / pages));
    for _ in 0..5 {
        machine.take_counts();
        reorder(&mut files);
        for &file in &files {
            machine.touch(User { file, ..USER }, 0, pages);
        }
    }
    machine.counts
}

/// Loops over unaligned records of one file, which start in a random order, and returns the counts
/// of the last pass.
fn loop_over_records(pages: u64, mut reorder: impl FnMut(&mut [u64])) -> Counts {
    let (mut machine, mut records) = (Machine::new(), Vec::from_iter(0..LARGE / pages));
    Rng::with_seed(pages).shuffle(&mut records);
    for _ in 0..6 {
        machine.take_counts();
        reorder(&mut records);
        for &record in &records {
            machine.touch(USER, record * pages, pages / 2);
            machine.touch(USER, record * pages + pages / 2, pages - pages / 2);
        }
    }
    machine.counts
}

#[test]
fn strides_in_either_direction_are_prefetched_within_the_budget() {
    for (capacity, is_forward) in [(CACHE / 4, true), (CACHE, true), (4 * CACHE, false)] {
        let mut machine = under_pressure(capacity);
        let reads = (0..READS).map(|read| if is_forward { read } else { READS - read });
        let counts = stride(&mut machine, USER, reads);
        assert!(counts.missed < READS * 4 / 20, "{counts:?}");
        let budget = Config::for_kernel().prefetch_budget.min(capacity / 16);
        assert!(counts.most_unused_prefetches <= budget, "{counts:?}");
        let status = machine.status(USER);
        assert_eq!(
            (status.reason, status.outcome.prefetched),
            (Reason::Strided, counts.prefetched)
        );
        assert_eq!(status.outcome.prefetches_used, READS * 4 - counts.missed);
    }
}

#[test]
fn nothing_is_prefetched_without_pressure_when_excluded_or_after_lost_events() {
    assert_eq!(stride(&mut Machine::new(), USER, 0..READS).advised, 0);
    let excluded = User { rule: Some(Policy::None), ..USER };
    assert_eq!(stride(&mut under_pressure(CACHE), excluded, 0..READS).advised, 0);
    let mut machine = under_pressure(CACHE);
    machine.tell(Input::EventsLost);
    assert_eq!(stride(&mut machine, USER, 0..READS).advised, 0);
}

#[test]
fn wasted_prefetches_end_prefetching() {
    let mut machine = under_pressure(CACHE);
    let broken_strides =
        |runs: std::ops::Range<u64>| runs.flat_map(|run| run * 999..run * 999 + 24);
    assert!(stride(&mut machine, USER, broken_strides(0..600)).prefetched > 0);
    assert!(machine.status(USER).outcome.prefetches_wasted > 0);
    assert_eq!(stride(&mut machine, USER, broken_strides(600..1000)).prefetched, 0);
}

#[test]
fn the_next_files_of_a_loop_are_prefetched_within_the_budget() {
    for pages in [FILE_PAGES, 64] {
        let counts = loop_over_files(pages, |_| ());
        assert!(counts.missed < counts.read / 10 && counts.read < LARGE / 2, "{counts:?}");
        assert!(counts.most_unused_prefetches <= CACHE / 16, "{pages} pages each: {counts:?}");
    }
}

#[test]
fn a_loop_that_leaps_in_a_fixed_order_is_prefetched_within_the_budget() {
    for pages in [65, 100, 250] {
        let counts = loop_over_records(pages, |_| ());
        assert!(counts.missed < counts.read / 5 && counts.read < LARGE / 2, "{pages}: {counts:?}");
        assert!(counts.most_unused_prefetches <= CACHE / 16, "{pages} pages each: {counts:?}");
    }
}

#[test]
fn leaps_in_no_fixed_order_are_not_prefetched() {
    let mut rng = Rng::with_seed(5);
    let counts = loop_over_records(65, |records| rng.shuffle(records));
    assert!(counts.dropped > 0 && counts.prefetched == 0, "{counts:?}");
}

#[test]
fn files_in_no_fixed_order_are_not_prefetched() {
    let mut rng = Rng::with_seed(4);
    let counts = loop_over_files(FILE_PAGES, |files| rng.shuffle(files));
    assert!(counts.dropped > 0 && counts.prefetched == 0, "{counts:?}");
}
