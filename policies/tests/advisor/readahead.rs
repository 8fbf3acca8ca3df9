//! The model's readahead, and advice on the patterns that readahead makes hard.

use ampd_policies::Access;
use ampd_policies::advisor::Policy;
use ampd_policies::kernel::{Pace, Settings};
use fastrand::Rng;

use crate::machine::{CACHE, LARGE, Machine, User, range, reader};

const USER: User = reader(1, 1);

fn alone(readahead: u64, pages: u64) -> Machine {
    let mut machine = Machine::with(Settings::linux(readahead), Pace::never());
    machine.cache.kernel.extend_file(range(USER.file, 0, 0).file, pages);
    machine
}

/// The reads with advice over those without, and the claimed saving over the true one.
fn compare(readahead: u64, work: impl Fn(&mut Machine)) -> (f64, f64) {
    let (mut plain, mut advised) = (alone(readahead, LARGE), Machine::linux(readahead, 9, LARGE));
    work(&mut plain);
    work(&mut advised);
    let [before, after] = [&plain, &advised].map(|machine| machine.counts.read as f64);
    let claimed: i64 = advised.cache.advisor.statuses().map(|(_, it)| it.outcome.saved).sum();
    (after / before, claimed as f64 / (before - after))
}

#[test]
fn a_stream_misses_once_and_a_stray_read_gets_only_what_it_asks_for() {
    let mut machine = alone(32, LARGE);
    assert_eq!(machine.sweep(USER, 0..4096, 1), 16);
    assert!((4096 + 32..=4096 + 64).contains(&machine.take_counts().read));
    machine.touch(USER, 9000, 3);
    assert_eq!(machine.counts.read, 3);
}

#[test]
fn a_fault_reads_a_window_around_it() {
    let mut machine = alone(128, LARGE);
    machine.touch(User { access: Access::Mapped, ..USER }, 5000, 1);
    assert_eq!((machine.counts.read, machine.cached(USER.file, 4936..5064)), (128, 128));
}

#[test]
fn pages_used_twice_outlast_a_scan() {
    let mut machine = alone(32, LARGE);
    machine.sweep(reader(2, 2), 0..CACHE / 4, 2);
    machine.sweep(USER, 0..LARGE, 1);
    assert_eq!(machine.cached(2, 0..CACHE / 4), CACHE / 4);
}

#[test]
fn unaligned_records_reshuffled_on_each_pass_read_less() {
    for readahead in [32, 128] {
        let (ratio, _) = compare(readahead, |machine| {
            let (mut rng, mut records) = (Rng::with_seed(1), Vec::from_iter(0..LARGE / 37 - 1));
            for _ in 0..8 {
                rng.shuffle(&mut records);
                records.iter().for_each(|record| _ = machine.touch(USER, record * 37, 38));
            }
        });
        assert!(ratio < 0.7, "{ratio} at {readahead}");
    }
}

/// Taken for a scattered loop, it would give up the pages that it is about to use.
#[test]
fn a_scan_that_keeps_looking_back_at_an_index_is_no_scattered_loop() {
    let (ratio, _) = compare(128, |machine| {
        for first in (0..8).flat_map(|_| (0..LARGE).step_by(128)) {
            machine.touch(USER, first, 128);
            machine.touch(USER, first / 1024, 1);
        }
    });
    assert!(ratio < 0.55, "{ratio}");
}

fn columns(machine: &mut Machine) {
    for column in (0..8).flat_map(|_| 0..12) {
        (0..LARGE / 64 / 12).for_each(|row| _ = machine.touch(USER, (row * 12 + column) * 64, 64));
    }
}

#[test]
fn the_columns_of_a_chunked_array_read_less_and_the_claim_is_near_the_saving() {
    let (ratio, claim) = compare(32, columns);
    assert!(ratio < 0.7 && (0.75..1.25).contains(&claim), "{ratio}, {claim}");
}

/// There the kernel alone keeps part of the loop, in large folios that each column touches again.
#[test]
fn columns_narrower_than_the_readahead_still_read_less() {
    let (ratio, _) = compare(128, columns);
    assert!(ratio < 0.8, "{ratio}");
}

#[test]
fn a_mapped_loop_claims_about_what_it_saves() {
    let mapper = User { access: Access::Mapped, ..USER };
    let (ratio, claim) = compare(32, |machine| _ = machine.sweep(mapper, 0..LARGE, 10));
    assert!(ratio < 0.7 && (0.75..1.25).contains(&claim), "{ratio}, {claim}");
}

/// Faults that seldom repeat look like one pass, while their readahead looks like data in reuse.
#[test]
fn random_faults_get_no_advice() {
    let (mut machine, mut rng) = (Machine::linux(128, 9, 3 * CACHE), Rng::with_seed(1));
    for _ in 0..4000 {
        machine.touch(User { access: Access::Mapped, ..USER }, rng.u64(..3 * CACHE), 1);
    }
    assert_eq!(machine.counts.advised, 0);
}

/// Even a rule that makes it give up pages all along must not make its refaults look like passes.
#[test]
fn random_faults_claim_under_a_tenth_of_their_reads() {
    for rule in [None, Some(Policy::Mru)] {
        let (mut machine, mut rng) = (Machine::linux(128, 9, 3 * CACHE), Rng::with_seed(1));
        for _ in 0..4000 {
            machine.touch(User { access: Access::Mapped, rule, ..USER }, rng.u64(..3 * CACHE), 1);
        }
        let claimed: i64 = machine.cache.advisor.statuses().map(|(_, it)| it.outcome.saved).sum();
        assert!(claimed < machine.counts.read as i64 / 10, "{claimed}, {:?}", machine.counts);
    }
}
