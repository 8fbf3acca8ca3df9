use ampd_policies::{Access, FileId, PageRange, Reference};
use fastrand::Rng;

use super::*;
use crate::events::{Cause, Event, FileKind, Health, Memory, Probe};
use crate::model::profile::fixtures::*;

/// The fixture's cache holds 5,632 pages.
fn found(events: impl IntoIterator<Item = Event>) -> Vec<Finding> {
    let snapshot = snapshot_of(start().into_iter().chain(events));
    findings(&snapshot, WhatIf::brief(&snapshot).as_ref())
}

fn kinds(findings: &[Finding]) -> Vec<Kind> {
    findings.iter().map(|finding| finding.kind).collect()
}

fn random_pages(within: u64, count: usize) -> impl Iterator<Item = u64> {
    let mut rng = Rng::with_seed(1);
    std::iter::repeat_with(move || rng.u64(..within)).take(count)
}

#[test]
fn a_loop_takes_the_blame_for_what_it_pushes_out() {
    let findings = found(scans_and_lookups());
    assert_eq!(kinds(&findings), [Kind::Loop]);
    assert_eq!(findings[0].contexts, [SCAN, LOOKUP]);
    assert!(
        findings[0].fix.contains("reverse direction") && findings[0].fix.contains("more memory")
    );
}

#[test]
fn a_reshuffled_loop_is_not_told_to_reverse() {
    let (mut rng, mut pieces) = (Rng::with_seed(1), Vec::from_iter((0..8192).step_by(32)));
    let findings = found((0..6).flat_map(|_| {
        rng.shuffle(&mut pieces);
        Vec::from_iter(pieces.iter().flat_map(|&first| read(SCAN, 1, first, 32, true)))
    }));
    assert_eq!(kinds(&findings), [Kind::Loop]);
    assert!(findings[0].fix.contains("shards") && !findings[0].fix.contains("reverse"));
}

#[test]
fn wasted_readahead_names_the_flag_and_only_what_fits_the_way_of_reading() {
    let probe = |page| [miss(LOOKUP, 1, page, 32), read(LOOKUP, 1, page, 1, false)].concat();
    let library = context(LOOKUP, &["mdb_get", "main"]);
    let findings = found(random_pages(1 << 20, 300).flat_map(probe).chain([library]));
    let [finding] = &findings[..] else { panic!("{findings:?}") };
    assert_eq!((finding.kind, finding.pages_read), (Kind::WastedReadahead, 300 * 31));
    for words in ["--tune-readahead", "POSIX_FADV_RANDOM"] {
        assert!(finding.fix.contains(words), "{finding:?}");
    }
    assert!(!finding.fix.contains("LMDB"), "its setting is for mappings");
}

#[test]
fn rereads_are_pollution_only_beside_one_long_pass() {
    let lookups =
        |within| random_pages(within, 12_000).flat_map(|page| read(LOOKUP, 1, page, 1, true));
    let backup = || (0..20_000).step_by(32).flat_map(|first| read(SCAN, 2, first, 32, true));
    let findings = found(backup().chain(lookups(2000)));
    assert_eq!(kinds(&findings), [Kind::Pollution, Kind::SlowReads]);
    assert_eq!(findings[0].contexts, [LOOKUP, SCAN]);
    assert_eq!(kinds(&found(lookups(8000))), [Kind::TooLittleMemory]);
}

#[test]
fn reads_are_said_to_fit_only_if_those_made_once_do_too() {
    let fix_with = |once: u64| {
        let pages = (0..once).map(|step| 2000 + step * 7919 % 100_003);
        let reads = random_pages(2000, 4000).chain(pages);
        let reads = reads.flat_map(|page| read(LOOKUP, 1, page, 1, true));
        let snapshot = snapshot_of(start().into_iter().chain(reads));
        let context = snapshot.tables.contexts.iter().find(|it| it.id == LOOKUP).unwrap();
        fix(&snapshot, context).unwrap()
    };
    assert!(fix_with(0).contains("would fit"), "{}", fix_with(0));
    assert!(fix_with(20_000).contains("Add memory"), "{}", fix_with(20_000));
}

#[test]
fn first_reads_are_a_cold_start_in_small_pieces_and_else_matter_only_by_their_time() {
    let scattered = (0..3000).flat_map(|step| read(LOOKUP, 1, step * 7919 % 100_003, 1, true));
    assert_eq!(kinds(&found(scattered)), [Kind::ColdStart]);
    let one_pass = || (0..50_000).step_by(32).flat_map(|first| read(SCAN, 1, first, 32, true));
    assert_eq!(kinds(&found(one_pass())), [Kind::SlowReads]);
    assert_eq!(kinds(&found(one_pass().chain([ran(60_000)]))), []);
}

fn ran(millis: u64) -> Event {
    Event::Ran(PROCESS, std::time::Duration::from_millis(millis))
}

#[test]
fn findings_rank_by_seconds_and_need_no_pages() {
    let stalls =
        [(Cause::Sync, 900), (Cause::Swap, 2000), (Cause::Other, 500), (Cause::Direct, 20)];
    let events = stalls.map(|(cause, millis)| stall(SCAN, cause, millis));
    let findings = found(events.into_iter().chain([Event::Killed(PROCESS)]));
    assert_eq!(kinds(&findings), [Kind::OutOfMemory, Kind::Swap, Kind::Sync, Kind::Unexplained]);
    assert_eq!((findings[2].seconds_stalled, findings[2].seconds_waited), (Some(0.9), Some(0.0)));
}

#[test]
fn many_small_causes_that_add_up_are_never_nothing_wrong() {
    let events = Cause::ALL.map(|cause| stall(SCAN, cause, 40));
    let findings = found(events.into_iter().chain([ran(1000)]));
    assert_eq!((kinds(&findings), findings[0].is_small), (vec![Kind::Unexplained], false));
}

#[test]
fn the_verdict_sets_stalls_against_processor_time() {
    for (millis, words) in [(100, "is the problem"), (9000, "is part of"), (99_000, "is not the")] {
        let snapshot =
            snapshot_of(start().into_iter().chain([stall(SCAN, Cause::Sync, 1000), ran(millis)]));
        assert!(storage_verdict(&snapshot).unwrap().contains(words), "{millis}");
    }
    assert_eq!(storage_verdict(&snapshot_of(without(Probe::Waits))), None);
    let busy = found(scans_and_lookups().into_iter().chain([ran(99_000)]));
    assert_eq!((kinds(&busy), busy[0].is_small), (vec![Kind::Loop], true));
}

#[test]
fn a_small_loop_that_fits_is_nothing_wrong() {
    let events = (0..100).flat_map(|pass| read(SCAN, 1, 0, 70, pass == 0));
    let snapshot = snapshot_of(start().into_iter().chain(events));
    assert!(findings(&snapshot, None).is_empty());
    assert_eq!(all_clear(&snapshot), "Nothing is wrong: only 280 KiB was read from disk.");
}

#[test]
fn without_times_the_loop_is_still_found_and_its_wait_is_unknown() {
    let findings = findings(&snapshot_of(without(Probe::Waits)), None);
    assert_eq!((findings[0].kind, findings[0].seconds_waited), (Kind::Loop, None));
}

#[test]
fn a_flag_is_not_offered_if_it_is_given_or_could_not_act() {
    let probe = |page| [miss(LOOKUP, 1, page, 32), read(LOOKUP, 1, page, 1, false)].concat();
    let offers = |more: Event| {
        let events = [more.clone()].into_iter().chain(random_pages(1 << 20, 300).flat_map(probe));
        found(events.chain([more]))[0].fix.contains("--tune-readahead")
    };
    assert!(offers(Event::Memory(memory())));
    assert!(!offers(Event::Memory(Memory { limit: 1 << 30, ..memory() })));
    assert!(!offers(Event::Health(Health { tunes_readahead: true, ..Health::default() }.into())));
    let (id, path) = (FileId(1 << 32), b"/fuse/data"[..].into());
    assert!(!offers(Event::File { id, path, kind: FileKind::Unadvisable, access: None }));
}

#[test]
fn a_finding_names_who_still_pays_and_not_who_paid_at_the_start() {
    let later = Event::Clock(std::time::Duration::from_secs(600));
    let findings = found([stall(SCAN, Cause::Sync, 900), later, stall(LOOKUP, Cause::Sync, 500)]);
    assert_eq!(findings[0].contexts, [LOOKUP, SCAN]);
}

#[test]
fn a_short_look_at_random_reads_gives_a_lower_bound_and_a_kill_no_figure() {
    let predict = |reads, last| {
        let reads = random_pages(8000, reads).flat_map(|page| read(LOOKUP, 1, page, 1, true));
        WhatIf::of_memory(&snapshot_of(start().into_iter().chain(reads).chain([last]))).unwrap()
    };
    let (short, long) = (predict(5000, ran(1)), predict(40_000, ran(1)));
    assert_eq!((short.is_lower_bound, short.memory_to_spare_bytes), (true, None));
    assert_eq!((long.is_lower_bound, long.memory_to_spare_bytes), (false, Some(0)));
    assert_eq!(predict(40_000, Event::Killed(PROCESS)).memory_to_end_rereading_bytes, None);
}

#[test]
fn writes_are_no_misses_under_any_policy() {
    let turn = |(index, page)| {
        let range = PageRange { file: FileId(2 << 32), first: index, pages: 1 };
        let write = Reference {
            context: SCAN,
            range,
            access: Access::Write,
            weight: 1,
            ..Reference::default()
        };
        read(LOOKUP, 1, page, 1, true).into_iter().chain([Event::Reference(write)])
    };
    let events = (0..).zip(random_pages(6000, 16_000)).flat_map(turn);
    for point in WhatIf::with_curve(&snapshot_of(start().into_iter().chain(events))).unwrap().curve
    {
        assert!(point.opt <= point.kernel && point.lru <= 0.51, "{point:?}");
    }
}
