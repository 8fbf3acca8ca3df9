//! What each published system is known for.

use ampd_policies::policy::{Anemone, Cache, IoLite, Prefetches};
use ampd_policies::simulate::{PolicyName, Trace};
use ampd_policies::{Access, Reference, Sampling, streams};
use fastrand::Rng;

use crate::{read, trace};

fn write(page: u64) -> Reference {
    Reference { access: Access::Write, ..read(0, page) }
}

/// A loop over 3000 pages, step for step with random reads of 400 others.
fn loop_beside_hot_set() -> Vec<Reference> {
    let hot = streams::uniform(400, 60_000, &mut Rng::with_seed(1));
    let steps = streams::looping(3000, 20).into_iter().zip(hot);
    steps.flat_map(|(looped, hot)| [read(0, looped), read(1, hot)]).collect()
}

#[test]
fn detectors_close_most_of_the_gap_on_a_loop() {
    use PolicyName::{Amp, AmpLru, Dear, Lru, Opt, Pcc, Ubm};
    let trace = trace(streams::looping(3000, 20).into_iter().map(|page| read(0, page)));
    let (lru, opt) = (trace.misses(Lru, 2000), trace.misses(Opt, 2000));
    for policy in [Amp, AmpLru, Dear, Pcc, Ubm] {
        assert!(trace.misses(policy, 2000) - opt < (lru - opt) / 8, "{policy:?}");
    }
}

#[test]
fn amp_keeps_the_hot_set_and_gives_the_loop_the_rest() {
    let trace = trace(loop_beside_hot_set());
    let (lru, opt) = (trace.misses(PolicyName::Lru, 2000), trace.misses(PolicyName::Opt, 2000));
    for policy in [PolicyName::Amp, PolicyName::AmpLru] {
        assert!(trace.misses(policy, 2000) - opt < (lru - opt) / 4, "{policy:?}");
    }
}

#[test]
fn amp_soon_gives_a_new_loop_the_blocks_of_an_old_hot_set() {
    let hot = streams::uniform(2000, 20_000, &mut Rng::with_seed(1))
        .into_iter()
        .map(|page| read(1, page));
    let trace = trace(hot.chain(streams::looping(3000, 20).into_iter().map(|page| read(0, page))));
    let (lru, opt) = (trace.misses(PolicyName::Lru, 2000), trace.misses(PolicyName::Opt, 2000));
    assert!(trace.misses(PolicyName::Amp, 2000) - opt < (lru - opt) / 3);
}

#[test]
fn amp_favours_the_loop_that_returns_sooner() {
    let step = |time: u64| {
        [read(0, 2 * time % 1000), read(0, (2 * time + 1) % 1000), read(1, time % 4000)]
    };
    let trace = trace((0..40_000).flat_map(step));
    let mut cache = PolicyName::Amp.build(1200, Default::default()).unwrap();
    let mut misses = [0, 0];
    for request in trace.requests() {
        misses[request.context.0 as usize] += cache.access(request);
    }
    assert!(misses[0] < 80_000 / 5 && misses[1] > 40_000 * 9 / 10, "{misses:?}");
}

#[test]
fn dear_takes_buffers_from_a_sequential_process_first() {
    let hot = streams::uniform(900, 20_000, &mut Rng::with_seed(1));
    let trace = trace((0..).zip(hot).flat_map(|(next, hot)| [read(0, next), read(1, hot)]));
    assert!(trace.misses(PolicyName::Dear, 1000) < 21_000);
    assert!(trace.misses(PolicyName::Lru, 1000) > 28_000);
}

#[test]
fn a_sample_predicts_the_whole() {
    let references = loop_beside_hot_set();
    let whole = trace(references.iter().copied());
    let mut sample = Trace::new(Sampling::from(3));
    references.iter().for_each(|reference| sample.push(reference));
    for policy in [PolicyName::Lru, PolicyName::Opt, PolicyName::Ubm] {
        let exact = whole.misses(policy, 2000);
        assert!(sample.misses(policy, 2000).abs_diff(exact) < exact / 10, "{policy:?}");
    }
}

#[test]
fn iolite_settles_where_half_of_replacements_are_file_pages() {
    let scan = trace((0..20_000).map(|page| read(0, page)));
    for anonymous_faults in [10, 30, 100] {
        let mut cache = IoLite::new(1000, anonymous_faults, 1);
        cache.access_all(scan.requests());
        assert!((0.49..0.54).contains(&cache.file_share()), "{}", cache.file_share());
        assert!((400..650).contains(&cache.resident()), "{}", cache.resident());
    }
}

#[test]
fn iolite_spares_a_page_that_another_process_holds() {
    let shared = Reference { range: read(0, 0).range, ..read(1, 0) };
    let scan = (0..100).map(|page| read(0, page));
    let trace = trace([shared].into_iter().chain(scan).chain([read(0, 0)]));
    assert_eq!(trace.misses(PolicyName::IoLite, 10), 100);
    assert_eq!(trace.misses(PolicyName::Lru, 10), 101);
}

#[test]
fn iolite_follows_an_applications_policy() {
    let trace = trace(streams::looping(100, 10).into_iter().map(|page| read(0, page)));
    let mut newest_first = IoLite::new(60, 0, 1).with_policy(|usage| u64::MAX - usage.last_use);
    assert_eq!(newest_first.access_all(trace.requests()), trace.misses(PolicyName::Mru, 60));
}

/// The read misses with prefetch and without, and what was prefetched.
fn swap(references: impl IntoIterator<Item = Reference>) -> (u64, u64, Prefetches) {
    let trace = trace(references);
    let read_misses = |cache: &mut Anemone| {
        let misses = trace.requests().iter().map(|request| (request.access, cache.access(request)));
        misses.filter(|(access, _)| *access == Access::Read).map(|(_, misses)| misses).sum()
    };
    let mut cache = Anemone::new(8, 100);
    let without = read_misses(&mut cache.clone().without_prefetch());
    (read_misses(&mut cache), without, cache.prefetches().unwrap())
}

#[test]
fn anemone_prefetch_wins_on_sequential_swap_in() {
    let (with, without, prefetches) =
        swap((0..1000).map(write).chain((0..1000).map(|page| read(0, page))));
    assert_eq!((with, without), (0, 1000 - 108));
    assert_eq!(prefetches.issued - prefetches.used, 1);
}

#[test]
fn anemone_prefetch_loses_when_the_next_page_is_never_wanted() {
    let round = |round: u64| {
        let pages = (0..80).map(move |index| 2 * (80 * round + index));
        pages.clone().map(write).chain(pages.map(|page| read(0, page)))
    };
    let (with, without, prefetches) = swap((0..10).flat_map(round));
    assert!(without == 0 && with > 500, "{with} against {without}");
    assert!(prefetches.used == 0 && prefetches.issued >= 100);
}

#[test]
fn anemone_pins_pages_in_flight_and_caches_no_read_miss() {
    let mut cache = Anemone::new(4, 0);
    let trace = trace((0..5).map(write).chain([0, 0, 1, 4].map(|page| read(0, page))));
    let misses: Vec<_> = trace.requests().iter().map(|request| cache.access(request)).collect();
    assert_eq!(misses[5..], [1, 1, 0, 0]);
}
