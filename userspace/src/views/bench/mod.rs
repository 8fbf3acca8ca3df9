//! A benchmark of the model and the views at the size that they must bear.

mod load;

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::Rect;
use ratatui::{Terminal, TerminalOptions, Viewport};

use self::load::Load;
use crate::model::profile::{Profile, Snapshot};
use crate::support::text;
use crate::views::dashboard::App;
use crate::views::report::{self, Format};

const REPEATS: usize = 30;
const SCREEN: Rect = Rect::new(0, 0, 200, 60);

/// Prints what a profile of 10,000 contexts, 200,000 files and 10,000 processes costs.
#[test]
#[ignore = "a benchmark: run it alone, in a release build"]
fn cost_of_a_large_profile() -> anyhow::Result<()> {
    let mut out = std::io::stdout();
    let before = resident()?;
    let (mut profile, mut load) = (Profile::new(), Load::default());
    load.describe(&mut profile);
    writeln!(
        out,
        "names and stacks: {} resident",
        text::bytes(resident()?.saturating_sub(before))
    )?;
    let start = Instant::now();
    let references: u32 = (0..5).map(|_| load.second(&mut profile)).sum();
    writeln!(out, "apply a reference: {:?}", start.elapsed() / references)?;
    let snapshot = profile.snapshot();
    let (contexts, memory) = (snapshot.tables.contexts.len(), resident()?.saturating_sub(before));
    writeln!(out, "{contexts} contexts, with a snapshot: {} resident", text::bytes(memory))?;

    let mut snapshots = Vec::new();
    let busy = spread(|| {
        load.second(&mut profile);
        timed(|| snapshots.push(Arc::new(profile.snapshot())))
    });
    writeln!(out, "snapshot, every context busy: {busy}")?;
    writeln!(out, "snapshot, nothing changed: {}", spread(|| timed(|| profile.snapshot())))?;

    let views = [
        ("contexts", "m"),
        ("sorted", "mss"),
        ("filtered", "/function_7"),
        ("detail", "\n"),
        ("files", "3"),
    ];
    for (name, keys) in views {
        writeln!(out, "frame of a new snapshot, {name}: {}", frames(&snapshots, keys)?)?;
    }
    for (name, format) in [("HTML", Format::Html), ("JSON", Format::Json), ("pprof", Format::Pprof)]
    {
        let (start, mut bytes) = (Instant::now(), Vec::new());
        report::write(format, Default::default(), &snapshot, &mut bytes)?;
        writeln!(
            out,
            "{name} report: {} in {:.2?}",
            text::bytes(bytes.len() as u64),
            start.elapsed()
        )?;
        let page = String::from_utf8_lossy(&bytes);
        for line in page.lines().filter(|line| line.trim().starts_with("Lesser contexts")) {
            writeln!(out, "  {}", line.trim())?;
        }
    }
    Ok(())
}

/// Times taking in a snapshot, and drawing it as far as the bytes for the terminal.
fn frames(snapshots: &[Arc<Snapshot>], keys: &str) -> anyhow::Result<String> {
    let options = TerminalOptions { viewport: Viewport::Fixed(SCREEN) };
    let mut terminal = Terminal::with_options(CrosstermBackend::new(std::io::sink()), options)?;
    let mut app = App::new(false);
    app.show(Arc::clone(&snapshots[snapshots.len() - 1]));
    terminal.draw(|frame| app.draw(frame))?;
    for key in keys.chars() {
        app.press(if key == '\n' { KeyCode::Enter } else { KeyCode::Char(key) }.into());
    }
    let mut snapshots = snapshots.iter().cloned();
    Ok(spread(|| {
        timed(|| {
            app.show(snapshots.next().unwrap_or_default());
            terminal.draw(|frame| app.draw(frame)).is_ok()
        })
    }))
}

fn timed<T>(work: impl FnOnce() -> T) -> Duration {
    let start = Instant::now();
    std::hint::black_box(work());
    start.elapsed()
}

fn spread(measure: impl FnMut() -> Duration) -> String {
    let mut times: Vec<_> = std::iter::repeat_with(measure).take(REPEATS).collect();
    times.sort_unstable();
    format!("median {:.2?}, slowest of {REPEATS} {:.2?}", times[REPEATS / 2], times[REPEATS - 1])
}

fn resident() -> anyhow::Result<u64> {
    Ok(procfs::process::Process::myself()?.statm()?.resident * crate::support::units::PAGE_SIZE)
}
