use super::compare::Status;
use super::*;
use crate::events::{Event, Probe};
use crate::model::profile::Grouping;
use crate::model::profile::fixtures::*;
use crate::support::text;

fn run(events: Vec<Event>) -> Run {
    Run::new("run".into(), json::report(&snapshot_of(events), Grouping::Stack), |it| {
        it.iter().collect()
    })
}

fn render(format: Format, diff: &Diff) -> String {
    let mut out = Vec::new();
    write(format, diff, &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

/// The scan has been rebuilt, and reads its data only once.
fn fixed() -> Vec<Event> {
    let id = ampd_policies::ContextId(77);
    let mut events = start();
    events.push(context(id, &["read_page.isra.0", "cursor_next", "run_query", "main"]));
    events.extend(read(id, 1, 0, 1000, true));
    events
}

#[test]
fn a_fix_shows_under_its_function_and_its_finding_goes() {
    let diff = Diff::new(&run(scans_and_lookups()), &run(fixed()));
    let first = &diff.contexts[0];
    assert_eq!(
        (first.status, first.changes.pages_read.change),
        (Status::Stayed, Some(1000.0 - 32768.0))
    );
    let sum: f64 = diff
        .contexts
        .iter()
        .map(|it| it.changes)
        .chain([diff.left_out])
        .flat_map(|it| it.pages_read.change)
        .sum();
    assert_eq!(Some(sum), diff.totals.pages_read.change);
    insta::assert_snapshot!(render(Format::Text, &diff));
}

#[test]
fn what_a_run_did_not_measure_is_unknown() {
    let diff = Diff::new(&run(without(Probe::Insertions)), &run(fixed()));
    assert_eq!(
        [diff.totals.pages_read.change, diff.contexts[0].changes.seconds_stalled.change],
        [None; 2]
    );
    FORMATS.iter().for_each(|&format| assert!(!render(format, &diff).is_empty()));
}

#[test]
fn hostile_names_stay_text() {
    let diff = Diff::new(&run(hostile_names()), &run(fixed()));
    let [plain, json, html] = FORMATS.map(|format| render(format, &diff));
    assert!(
        plain.contains("<img") && !html.contains("<img") && html.matches("</script>").count() == 1
    );
    assert!(![plain, json, html].concat().contains(|it| it != '\n' && text::is_unsafe(it)));
}
