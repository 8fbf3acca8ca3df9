use ampd_policies::Sampling;
use serde_json::Value;

use super::folded::Weight;
use super::*;
use crate::events::{Event, Health, Memory, Probe};
use crate::model::profile::Grouping;
use crate::model::profile::fixtures::*;
use crate::model::what_if::WhatIf;
use crate::support::units::PAGE_SIZE;

fn render(format: Format, snapshot: &Snapshot) -> String {
    let mut out = Vec::new();
    write(format, Presentation { all_stacks: true, ..Presentation::default() }, snapshot, &mut out)
        .unwrap();
    String::from_utf8(out).unwrap()
}

fn summary(snapshot: &Snapshot, columns: Option<usize>) -> String {
    super::summary(snapshot, Presentation::default(), columns)
}

fn json(snapshot: &Snapshot) -> Value {
    serde_json::from_str(&render(Format::Json, snapshot)).unwrap()
}

/// The sentence on advice is left out, since it moves with every change to the advisor.
fn steady(text: &str) -> String {
    text.lines().filter(|line| !line.starts_with("At this limit")).collect::<Vec<_>>().join("\n")
}

#[test]
fn text_outputs_read_as_they_should() {
    let snapshot = snapshot_of(scans_and_lookups());
    insta::assert_snapshot!("summary", steady(&summary(&snapshot, None)));
    insta::assert_snapshot!("status_line", status_line(&snapshot));
    insta::assert_snapshot!("csv", render(Format::Csv, &snapshot));
    insta::assert_snapshot!("folded", render(Format::Folded, &snapshot));
}

#[test]
fn an_unknown_extension_lists_the_known_ones() {
    assert_eq!(Format::from_path(Path::new("a.b/R.PB.GZ")).unwrap(), Format::Pprof);
    let error = Format::from_path(Path::new("report.gz")).unwrap_err().to_string();
    assert!(error.ends_with(".json .csv .txt .html .folded .pb.gz .pprof .htm"), "{error}");
}

#[test]
fn hostile_names_stay_text() {
    let [snapshot, host] = [hostile_names(), on_a_host(HOSTILE)].map(snapshot_of);
    for snapshot in [&snapshot, &host] {
        let formats = [Format::Html, Format::Json, Format::Csv, Format::Text, Format::Folded];
        let texts = formats.map(|format| render(format, snapshot));
        assert!(!texts[0].contains("<img") && texts[0].matches("</script>").count() == 1);
        let all = texts.concat() + &summary(snapshot, None) + &status_line(snapshot);
        assert!(!all.contains(|character| character != '\n' && text::is_unsafe(character)));
    }
    assert!(render(Format::Text, &host).contains("CGROUPS"));
    assert!(render(Format::Html, &host).contains("cron.service"));
    assert_eq!(json(&host)["cgroups"][0]["pod"], text::decode(HOSTILE));
    assert_eq!(json(&snapshot)["files"][0]["path"], text::decode(HOSTILE));

    let [csv, folded] = [Format::Csv, Format::Folded].map(|format| render(format, &snapshot));
    let rows: Vec<_> =
        ::csv::Reader::from_reader(csv.as_bytes()).into_records().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 3);
    assert!(rows.iter().flatten().all(|cell| !cell.starts_with('=') && !cell.contains(';')));
    let line = folded.lines().next().unwrap();
    assert_eq!((folded.lines().count(), line.split(';').count()), (3, 4));
    assert!(line.ends_with(r"\x207 32768"), "{line}");
}

#[test]
fn a_count_without_its_probe_is_unknown() {
    let snapshot = snapshot_of(without(Probe::Insertions));
    let report = json(&snapshot);
    assert!(report["totals"]["pages_read"].is_null() && report["totals"]["references"].is_u64());
    assert!(report["contexts"][0]["pages_read"].is_null());
    assert!(summary(&snapshot, None).contains("unknown read from disk"));
    assert!(summary(&snapshot, None).contains("The probe for insertions is unsupported"));
    assert!(render(Format::Folded, &snapshot).starts_with("[references];"));
}

#[test]
fn an_empty_capture_says_why_in_every_format_that_has_words() {
    let empty = Snapshot::default();
    for (_, format) in Format::EXTENSIONS {
        write(format, Presentation::default(), &empty, &mut Vec::new()).unwrap();
    }
    let texts = [Format::Text, Format::Html, Format::Json].map(|format| render(format, &empty));
    for text in texts.iter().chain([&summary(&empty, None)]) {
        assert!(text.contains(prose::NOTHING_READ) && text.contains("O_DIRECT"), "{text}");
    }
}

#[test]
fn the_memory_to_end_rereading_is_the_data_and_what_is_not_cache() {
    let expected = (SCANNED_PAGES + 1024) * PAGE_SIZE + (2 << 20);
    for shift in [0, 4] {
        let snapshot = snapshot_of(sampled(scans_and_lookups(), Sampling::from(shift)));
        let what_if = WhatIf::with_curve(&snapshot).unwrap();
        let needed = what_if.memory_to_end_rereading_bytes.unwrap();
        assert!(needed.abs_diff(expected) < expected / 20, "{needed} against {expected}");
        let now = what_if.at_limit.unwrap();
        assert!(now.lru > 0.85 && now.opt < 0.55, "{now:?}");
        assert!(what_if.curve.iter().all(|point| point.opt <= point.lru.min(point.auto)));
    }
}

#[test]
fn a_long_run_needs_what_its_latest_references_do_and_one_pass_needs_nothing() {
    let needed = |snapshot| WhatIf::brief(&snapshot).unwrap().memory_to_end_rereading_bytes;
    let passes = |file, pages| (0..100).flat_map(move |_| read(SCAN, file, 0, pages, false));
    assert_eq!(needed(snapshot_of(passes(1, 1200).chain(passes(2, 600)))), Some(600 * PAGE_SIZE));
    assert_eq!(needed(snapshot_of(read(SCAN, 1, 0, 10_000, true))), None);
}

#[test]
fn a_spell_of_coarse_sampling_does_not_end_prediction() {
    let spell = |shift: u8| {
        let health = Health { sampling: shift.into(), ..Health::default() };
        let passes = (0..3).flat_map(|_| read(SCAN, 1, 0, 4096, false)).collect();
        [Event::Health(health.into())].into_iter().chain(sampled(passes, shift.into()))
    };
    assert_eq!(WhatIf::brief(&snapshot_of(spell(10))), None);
    let what_if = WhatIf::brief(&snapshot_of(spell(10).chain(spell(3)))).unwrap();
    assert!(what_if.memory_to_end_rereading_bytes.unwrap().abs_diff(16 << 20) < 1 << 18);
}

#[test]
fn a_host_full_of_other_memory_is_taken_off_the_axis() {
    let host = Memory { limit: 64 << 30, used: 9 << 30, cached: 1 << 30, ..Memory::default() };
    let passes = (0..3).flat_map(|_| read(SCAN, 1, 0, 1024, false));
    let snapshot = snapshot_of([Event::Memory(host)].into_iter().chain(passes));
    let what_if = WhatIf::with_curve(&snapshot).unwrap();
    assert_eq!(
        what_if.sentences(),
        ["All that is read again fits: about 4 MiB, in room for 56 GiB."]
    );
    let curves = what_if.curves();
    assert_eq!((curves.across, curves.points.last().unwrap().memory_bytes), ("cache", 5 << 20));
}

#[test]
fn a_page_of_many_long_stacks_stays_small_and_says_what_it_lacks() {
    let name = |number: u64, depth| format!("{number}_{depth}_{}", "<'&\">".repeat(60));
    let events = (0..400).flat_map(|number| {
        let names: Vec<_> = (0..40).map(|depth| name(number, depth)).collect();
        let id = ampd_policies::ContextId(number);
        let mut events = vec![context(id, &names.iter().map(String::as_str).collect::<Vec<_>>())];
        events.extend(read(id, 1, number, 1, true));
        events
    });
    let html = render(Format::Html, &snapshot_of(events));
    assert!(html.len() < 5 << 20, "{}", html.len());
    assert!(html.contains("Lesser contexts left out"));
}

#[test]
fn the_summary_wraps_at_any_width() {
    let text = summary(&snapshot_of(scans_and_lookups()), Some(60));
    assert!(text.contains("\nampd: loop: ") && text.lines().all(|line| line.len() <= 60), "{text}");
}

#[test]
fn folded_stacks_can_be_weighed_by_time_and_say_when_they_cannot() {
    let folded = |events| {
        let mut out = Vec::new();
        write(
            Format::Folded,
            Presentation { weight: Weight("time"), ..Presentation::default() },
            &snapshot_of(events),
            &mut out,
        )
        .unwrap();
        String::from_utf8(out).unwrap()
    };
    assert!(folded(scans_and_lookups()).contains("cursor_next;read_page;pread64 430080\n"));
    assert!(folded(without(Probe::Waits)).starts_with("[reads];store;"));
}

#[test]
fn the_published_schema_is_that_of_the_types() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/report.schema.json");
    let schema =
        serde_json::to_string_pretty(&schemars::schema_for!(json::types::Report)).unwrap() + "\n";
    if std::env::var_os("INSTA_UPDATE").is_some_and(|it| it == "always") {
        std::fs::write(path, &schema).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == schema, "run this with INSTA_UPDATE=always");
}

#[test]
fn a_report_reads_back_whole_and_so_do_those_of_released_versions() {
    let read = |text: &str| serde_json::from_str::<json::types::Report>(text).unwrap();
    let text = render(Format::Json, &snapshot_of(on_a_host(b"store-0")));
    assert_eq!(
        serde_json::to_value(read(&text)).unwrap(),
        serde_json::from_str::<Value>(&text).unwrap()
    );
    for name in ["report", "cgroups"] {
        let path = format!("{}/../tests/fixtures/released/{name}.json", env!("CARGO_MANIFEST_DIR"));
        assert!(read(&std::fs::read_to_string(path).unwrap()).totals.counts.pages_read > Some(0));
    }
}

#[test]
fn every_counter_is_in_every_format() {
    let snapshot = snapshot_of(scans_and_lookups());
    let [csv, plain, html] =
        [Format::Csv, Format::Text, Format::Html].map(|it| render(it, &snapshot));
    for counter in crate::events::COUNTERS {
        assert!(
            json(&snapshot)["files"][0][counter.name].is_number() && csv.contains(counter.name)
        );
        let title = counter.names.map_or("", |names| names.title);
        assert!(plain.contains(&title.to_uppercase()) && html.contains(title));
    }
}

/// One function reads an equal part of each of 600 files, from as many stacks.
fn scattered() -> Snapshot {
    let each = (10..610).flat_map(|number| {
        let (id, caller) = (ampd_policies::ContextId(number), format!("caller_{number}"));
        let path = format!("/srv/img/{}/{number}.jpg", number % 20);
        let reads = (0..8).flat_map(move |part| read(id, number, part * 4, 4, true));
        [context(id, &["load", &caller, "main"]), file(number, path.as_bytes())]
            .into_iter()
            .chain(reads)
    });
    snapshot_of(start().into_iter().chain(each))
}

#[test]
fn every_grouping_adds_up_to_the_totals_with_or_without_minor_contexts() {
    for snapshot in [scattered(), snapshot_of(scans_and_lookups())] {
        for (group_by, all_stacks) in itertools::iproduct!(Grouping::ALL, [false, true]) {
            let mut out = Vec::new();
            write(
                Format::Json,
                Presentation { group_by, all_stacks, ..Presentation::default() },
                &snapshot,
                &mut out,
            )
            .unwrap();
            let report: json::types::Report = serde_json::from_slice(&out).unwrap();
            let rows = report
                .contexts
                .iter()
                .map(|it| it.summary.counts)
                .chain([report.left_out["contexts"].counts]);
            assert_eq!(
                rows.map(|it| it.pages_read).sum::<Option<u64>>(),
                report.totals.counts.pages_read
            );
            assert_eq!(
                report.timeline.iter().map(|it| it.pages_read).sum::<Option<u64>>(),
                report.totals.counts.pages_read
            );
            assert_eq!(
                serde_json::to_value(&report.findings).unwrap(),
                json(&snapshot)["findings"]
            );
        }
    }
}

#[test]
fn the_summary_adds_up_contexts_that_are_too_many_to_list() {
    let text = summary(&scattered(), None);
    assert!(text.contains("added up by function") && text.contains("1. load\n"), "{text}");
    assert!(text.contains("in 600 contexts") && !text.contains("left out"), "{text}");
}

#[test]
fn many_files_are_named_by_their_directory() {
    let each = (10..6010).flat_map(|number| {
        let path = format!("/srv/img/{}/{number}.jpg", number % 20);
        [file(number, path.as_bytes())].into_iter().chain(read(SCAN, number, 0, 4, true))
    });
    let report = json(&snapshot_of(start().into_iter().chain(each)));
    assert!(
        report["findings"][0]["summary"].to_string().contains("6,000 files under img/"),
        "{}",
        report["findings"]
    );
    assert_eq!(
        (&report["directories"][0]["path"], &report["directories"][0]["files"]),
        (&"/srv/img/".into(), &6000.into())
    );
}
