use std::fs::File;
use std::time::Duration;

use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::buffer::Cell;
use ratatui::crossterm::event::KeyCode;

use super::app::{Action, App, Playback, Tab};
use super::*;
use crate::events::recording::Recorder;
use crate::events::{Event, Frame, Probe, Residency, Stack};
use crate::model::profile::fixtures::*;
use crate::model::what_if::{Point, WhatIf};
use crate::support::text;

fn app_of(events: Vec<Event>) -> App {
    let mut app = App::default();
    let parts = Vec::from_iter((0..32).map(|part| if part < 18 { 100 } else { 0 }));
    let residency = Residency { size: 36 << 20, cached: 20 << 20, dirty: Some(0), parts };
    let cached = Event::Cached(vec![(ampd_policies::FileId(1 << 32), residency)].into());
    app.show(Arc::new(snapshot_of(events.into_iter().chain([cached]))));
    // Fixed, so that the screens do not move with every change to the advisor.
    let point = |mebibytes: u64, lru, opt| Point {
        memory_bytes: mebibytes << 20,
        lru,
        kernel: lru,
        auto: f64::min(opt + 0.1, lru),
        opt,
    };
    let curve = vec![
        point(4, 1.0, 0.95),
        point(24, 0.95, 0.45),
        point(37, 0.9, 0.2),
        point(38, 0.17, 0.17),
        point(48, 0.17, 0.17),
    ];
    app.what_if = Some(WhatIf {
        memory_to_end_rereading_bytes: Some(38 << 20),
        shortfall: Some(14 << 20),
        non_cache_bytes: 2 << 20,
        at_limit: Some(curve[1]),
        curve,
        ..WhatIf::default()
    });
    app
}

fn screen(app: &mut App, columns: u16, rows: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(columns, rows)).unwrap();
    terminal.draw(|frame| app.draw(frame)).unwrap();
    let lines = terminal.backend().buffer().content.chunks(columns.max(1).into());
    let line = |cells: &[Cell]| String::from_iter(cells.iter().map(Cell::symbol));
    lines.map(|cells| line(cells).trim_end().to_owned() + "\n").collect()
}

/// Presses keys, with `\n` for Enter and `\x1b` for Escape, and returns the last action.
fn press(app: &mut App, keys: &str) -> Option<Action> {
    let code = |key| match key {
        '\n' => KeyCode::Enter,
        '\x1b' => KeyCode::Esc,
        key => KeyCode::Char(key),
    };
    keys.chars().fold(None, |_, key| app.press(code(key).into()))
}

const VIEWS: [(&str, &str); 10] = [
    ("contexts", "1"),
    ("processes", "2"),
    ("files", "3"),
    ("what_if", "4"),
    ("tree", "6"),
    ("detail", "1\n"),
    ("detail_end", "1\nG"),
    ("findings", "f"),
    ("help", "?"),
    ("by_function", "1b"),
];

#[test]
fn each_view_at_80_by_24() {
    let mut app = app_of(scans_and_lookups());
    for (name, keys) in VIEWS {
        press(&mut app, keys);
        insta::assert_snapshot!(name, screen(&mut app, 80, 24));
    }
    press(&mut app, "1bbb");
    insta::assert_snapshot!("wide", screen(&mut app, 132, 30));
    insta::assert_snapshot!("empty", screen(&mut App::default(), 80, 24));
}

#[test]
fn the_first_fix_is_whole_at_80_by_24() {
    let mut app = app_of(scans_and_lookups());
    let fix = crate::model::findings::findings(&app.snapshot, app.what_if.as_ref()).remove(0).fix;
    assert!(Vec::from_iter(screen(&mut app, 80, 24).split_whitespace()).join(" ").contains(&fix));
}

#[test]
fn no_size_or_name_breaks_a_view() {
    let mut app = app_of(hostile_names());
    app.output = Some(HOSTILE.to_vec());
    for keys in VIEWS.map(|(_, keys)| keys).into_iter().chain(["5"]) {
        press(&mut app, keys);
        for (columns, rows) in [(0, 0), (1, 1), (7, 40), (30, 3), (45, 16), (80, 24), (300, 90)] {
            let screen = screen(&mut app, columns, rows);
            assert!(!screen.contains(|character| character != '\n' && text::is_unsafe(character)));
        }
    }
    press(&mut app, "3");
    assert!(screen(&mut app, 260, 24).contains(&text::safe(HOSTILE)));
}

#[test]
fn keys_sort_filter_and_reveal_minor_contexts() {
    let mut app = app_of(scans_and_lookups());
    screen(&mut app, 100, 24);
    let mut after = |keys| {
        press(&mut app, keys);
        (app.contexts.len(), app.contexts.selected().map(|context| context.id.0))
    };
    assert_eq!(after(""), (2, Some(SCAN.0)));
    assert_eq!(after("ss"), (2, Some(LOOKUP.0)), "the most hits");
    assert_eq!(after("r"), (2, Some(SCAN.0)));
    assert_eq!(after("/STORE.conf\n"), (1, Some(1)));
    assert_eq!(after("\x1b/q"), (2, Some(SCAN.0)), "run_query; a typed q does not quit");
    assert_eq!(after("\x1bm").0, 3);
}

#[test]
fn enter_on_a_process_or_file_shows_its_contexts_and_escape_returns() {
    let mut app = app_of(scans_and_lookups());
    for (keys, contexts, tab) in
        [("2\n", 3, Tab::Processes), ("3\n", 2, Tab::Files), ("3j\n", 1, Tab::Files)]
    {
        press(&mut app, keys);
        assert_eq!((app.tab, app.contexts.len()), (Tab::Contexts, contexts));
        press(&mut app, "\x1b");
        assert_eq!(app.tab, tab);
    }
}

#[test]
fn the_filter_matches_source_files_and_says_when_nothing_matches() {
    let mut events = scans_and_lookups();
    let file = Some(b"src/btree.c"[..].into());
    let frames = vec![Frame { symbol: Some("f".into()), file, ..Frame::default() }];
    events.push(Event::Context { id: LOOKUP, stack: Stack { frames, failure: None }.into() });
    let mut app = app_of(events);
    press(&mut app, "/btree.c");
    assert_eq!(app.contexts.selected().map(|context| context.id), Some(LOOKUP));
    press(&mut app, "pp");
    assert!(screen(&mut app, 80, 24).contains("No context matches btree.cpp."));
}

#[test]
fn a_key_that_cannot_act_says_why() {
    let mut app = app_of(scans_and_lookups());
    app.only_observes = true;
    for (keys, why) in [
        ("a", "--observe"),
        (".", "recording"),
        ("5", "no command"),
        ("4s", "table"),
        ("2m", "minor"),
        ("x", "?"),
    ] {
        assert_eq!(press(&mut app, keys), None);
        assert!(app.message.as_ref().is_some_and(|it| it.contains(why)), "{keys}");
    }
}

#[test]
fn keys_become_actions() {
    let mut app = app_of(scans_and_lookups());
    assert_eq!(press(&mut app, "a"), Some(Action::Control(Control::SetAdvice(false))));
    assert_eq!(press(&mut app, "e\n"), Some(Action::Export("ampd-1800000012.html".into())));
    assert_eq!(press(&mut app, "e\x1b."), None);
    assert_eq!(press(&mut app, "q"), Some(Action::Quit));
}

#[test]
fn unknown_disk_reads_are_not_shown_as_none() {
    assert!(screen(&mut app_of(without(Probe::Insertions)), 80, 24).contains("Disk     unknown"));
}

#[test]
fn the_output_pane_shows_text_as_a_terminal_would_leave_it() {
    let lines = pages::output(b"10%\r99%\r\n\x1b[1;31mred\x1b[0m\ttext\x07\n");
    assert_eq!(lines, ["99%", r"red    text\x07"].map(ratatui::text::Line::from));
}

#[test]
fn seeking_either_way_gives_the_profile_of_that_time() {
    let (events, file) = (scans_and_lookups(), tempfile::NamedTempFile::new().unwrap());
    let mut recorder = Recorder::start(File::create(file.path()).unwrap(), None).unwrap();
    events.iter().for_each(|event| recorder.record(event));
    assert_eq!(recorder.finish().events_lost, 0);

    let mut player = Player::open(file.path()).unwrap();
    let mut after = |control| {
        player.control(control);
        (std::iter::repeat_with(|| player.poll()).flatten().next().unwrap().totals, player.mode())
    };
    let until = |second| {
        let is_early = |event: &Event| !matches!(event, Event::Clock(time) if *time > Duration::from_secs(second));
        snapshot_of(events.iter().cloned().take_while(is_early)).totals
    };
    assert_eq!(after(Control::Step(5)).0, until(5));
    assert_eq!(after(Control::Step(-1)).0, until(4));
    let (totals, mode) = after(Control::Seek(i64::MAX));
    assert_eq!(totals, until(u64::MAX));
    assert_eq!(mode.playback, Playback::Ended);
    assert_eq!(after(Control::Seek(i64::MIN)).0, until(0));
}

#[test]
fn a_host_opens_on_its_cgroups_and_enter_goes_down_to_one() {
    let mut app = app_of(on_a_host(b"store-0"));
    insta::assert_snapshot!("cgroups", screen(&mut app, 80, 24));
    press(&mut app, "j\n");
    let inside = screen(&mut app, 80, 24);
    assert!(
        inside.starts_with(" ampd cron.service") && inside.contains("Nothing is wrong"),
        "{inside}"
    );
    assert_eq!((app.tab, app.contexts.len()), (Tab::Contexts, 1));
    press(&mut app, "\x1b");
    assert!(app.tab == Tab::Cgroups && screen(&mut app, 80, 24).contains("In shop/store-0/main"));
}
