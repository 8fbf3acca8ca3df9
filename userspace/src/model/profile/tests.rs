use std::sync::Arc;

use ampd_policies::{Pattern, Sampling};

use super::fixtures::*;
use super::*;
use crate::events::CgroupEvent::{Named, Placed, State};
use crate::events::MemorySource;

fn find(snapshot: &Snapshot, id: ContextId) -> &ContextView {
    snapshot.tables.contexts.iter().find(|context| context.id == id).unwrap()
}

#[test]
fn the_only_cgroup_of_a_host_that_reads_keeps_its_own_limit() {
    let is_of_cron = |event: &Event| matches!(event, Event::Cgroup(Named(id, _) | Placed(_, id) | State(id, _)) if id.0 == 2);
    let mut events = on_a_host(b"store");
    events.retain(|event| !is_of_cron(event));
    for event in &mut events {
        if let Event::Memory(memory) = event {
            *memory = Memory { source: MemorySource::Host, limit: 1 << 30, ..*memory };
        }
    }
    let limits = Vec::from_iter(snapshot_of(events).cgroups.iter().map(|it| it.limit()));
    assert_eq!(limits, [Some(24 << 20)]);
}

#[test]
fn contexts_get_their_counts_patterns_and_telling_frames() {
    let snapshot = snapshot_of(scans_and_lookups());
    let (scan, lookup) = (find(&snapshot, SCAN), find(&snapshot, LOOKUP));
    assert_eq!((scan.pattern, lookup.pattern), (Pattern::Loop, Pattern::Other));
    let (references, pages_read) = (PASSES * SCANNED_PAGES, 4 * SCANNED_PAGES);
    let micros_waited = pages_read / 32 * 420;
    let stalled = Tally { micros_waited, micros_stalled: micros_waited, ..Tally::default() };
    assert_eq!(scan.tally, Tally { references, pages_read, ..stalled });
    assert!(scan.distinct_pages.abs_diff(SCANNED_PAGES) < SCANNED_PAGES / 100);
    assert_eq!(snapshot.totals.pages_saved, 2 * SCANNED_PAGES as i64);
    assert_eq!((snapshot.tables.major_contexts, snapshot.tables.contexts.len()), (2, 3));
    let labels = Labels::new(&snapshot);
    assert_eq!(
        [scan, lookup].map(|row| labels.of(row)),
        ["cursor_next < run_query", "cursor_seek < run_query"]
    );
}

#[test]
fn sampling_keeps_the_verdict_and_the_footprint() {
    let snapshot = snapshot_of(sampled(scans_and_lookups(), Sampling::from(5)));
    let scan = find(&snapshot, SCAN);
    assert_eq!(scan.pattern, Pattern::Loop);
    assert!(scan.distinct_pages.abs_diff(SCANNED_PAGES) < SCANNED_PAGES / 50);
}

fn teeth(context: &ContextView) -> usize {
    let points = context.plot.layout().unwrap().points;
    assert!(points.is_sorted_by_key(|point| point.0));
    points.windows(2).filter(|pair| pair[1].1 < pair[0].1).count()
}

#[test]
fn a_loop_plots_as_a_sawtooth_over_one_file_or_thousands() {
    let one = snapshot_of(scans_and_lookups());
    let passes = (0..20).flat_map(|_| 0..5000_u64).map(|file| file * file % 1_000_003);
    let many = snapshot_of(passes.flat_map(|file| read(SCAN, file, 0, 2, false)));
    for snapshot in [one, many] {
        assert!((2..=7).contains(&teeth(find(&snapshot, SCAN))));
    }
}

#[test]
fn an_idle_target_costs_no_new_tables() {
    let mut profile = profile_of(scans_and_lookups());
    let mut at = |second| {
        profile.apply(&Event::Clock(Duration::from_secs(second)));
        profile.snapshot()
    };
    let [busy, _, idle, later] = [13, 14, 15, 16].map(&mut at);
    assert!(!find(&busy, SCAN).rate.is_zero() && find(&idle, SCAN).rate.is_zero());
    assert!(Arc::ptr_eq(&idle.tables, &later.tables));
}

#[test]
fn full_tables_keep_what_matters_and_account_for_the_rest() {
    let mut profile = profile_of(scans_and_lookups());
    for number in 10..240_000 {
        let (process, context) =
            (ProcessId(10_000 + number as u32 / 24), ContextId(1 << 32 | (number / 12)));
        profile.apply(&file(number, format!("/data/{}/{number}", number / 100).as_bytes()));
        profile.apply(&Event::disk_use(
            (process, context, FileId(number << 32)),
            1,
            Default::default(),
        ));
    }
    let snapshot = profile.snapshot();
    let (tables, total) = (&snapshot.tables, snapshot.totals.tally);
    assert_eq!(tables.contexts.len() as u64 + tables.contexts_left_out.rows, 3 + 20_000);
    assert!(tables.contexts_left_out.rows > 0 && tables.processes_left_out.rows > 0);
    assert_eq!(
        tables.contexts_left_out.and(tables.contexts.iter().map(|it| it.tally)).tally,
        total
    );
    assert_eq!(tables.files_left_out.and(tables.files.iter().map(|file| file.tally)).tally, total);
    assert_eq!((tables.contexts[0].id, tables.contexts[0].pattern), (SCAN, Pattern::Loop));
    for (file, path) in
        [(1, Some("/srv/store/rows.db")), (239_999, Some("/data/2399/239999")), (10, None)]
    {
        assert_eq!(profile.file_path(FileId(file << 32)).as_deref(), path.map(str::as_bytes));
    }
}

#[test]
fn a_context_that_loses_its_detail_keeps_its_verdict() {
    let small_loop = (0..4).flat_map(|_| read(SCAN, 1, 0, 100, false));
    let busier = (0..600).flat_map(|number| read(ContextId(1 << 32 | number), 2, 0, 500, true));
    let profile = profile_of(small_loop.chain(busier));
    assert!(profile.whole.classifier.context(SCAN).is_none());
    assert_eq!(find(&profile.snapshot(), SCAN).pattern, Pattern::Loop);
}

#[test]
fn a_reused_pid_starts_from_nothing() {
    let id = ProcessId(4242);
    let reuse = [Event::Exit(id), Event::Process { id, command: b"new"[..].into() }];
    let tables = snapshot_of(scans_and_lookups().into_iter().chain(reuse)).tables;
    assert!(tables.processes[0].tally.is_zero() && !tables.processes[0].exited);
    assert_eq!(tables.processes_left_out.rows, 1);
}

#[test]
fn a_cgroup_with_endless_contexts_and_files_crowds_out_no_other() {
    let flood = (100..40_000).flat_map(|number| {
        read(ContextId(number), number, 0, 4096, true).into_iter().skip(1).take(1)
    });
    let snapshot = snapshot_of(on_a_host(b"store-0").into_iter().chain(flood));
    let quiet = &snapshot.cgroups[1].profile.tables.contexts[0];
    assert_eq!((quiet.pattern, quiet.tally.references), (Pattern::Loop, 4 * 512));
    assert!(quiet.stack.is_complete() && quiet.files[0].name() == b"/etc/store.conf");
    assert!(
        snapshot.tables.contexts_left_out.rows > 0
            && snapshot.cgroups[0].profile.tables.contexts.len() < 4000
    );
}
