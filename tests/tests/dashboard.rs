//! The real dashboard, in tmux.

use std::fs;

use ampd_tests::{
    Ampd, MIB, Process, Report, Result, Scratch, Signal, ampd, live, locate, run, wait_until,
};
use anyhow::Context;

/// Records the terminal's settings around the script, and keeps the pane open after it.
const WRAPPER: &str =
    r#"stty -g > before; sh script; echo "status $?"; stty -g > after; echo ended; exec cat"#;

/// An 80x24 terminal on a tmux server of our own.
struct Tmux<'a>(&'a Scratch);

impl<'a> Tmux<'a> {
    /// Runs `script`, in which `$AMPD` and `$WORKLOAD` are the two programs.
    fn start(scratch: &'a Scratch, script: &str) -> Result<Self> {
        fs::write(scratch.join("script"), script)?;
        let mut tmux = scratch.command("tmux");
        tmux.env("AMPD", locate::ampd()).env("WORKLOAD", locate::workload());
        for inherited in ["TMUX", "NO_COLOR", "SUDO_UID", "SUDO_GID", "SUDO_USER"] {
            tmux.env_remove(inherited);
        }
        tmux.args("-u -S socket -f /dev/null new-session -d -x 80 -y 24 sh -c".split(' '));
        run(tmux.arg(WRAPPER))?.succeeded()?;
        Ok(Self(scratch))
    }

    fn command(&self, arguments: &[&str]) -> Result<String> {
        Ok(run(self.0.command("tmux").args(["-u", "-S", "socket"]).args(arguments))?
            .succeeded()?
            .stdout)
    }

    fn press(&self, keys: &[&str]) -> Result {
        self.command(&[&["send-keys"], keys].concat()).map(drop)
    }

    /// The screen, once `condition` holds of it.
    fn screen_when(&self, what: &str, condition: impl Fn(&str) -> bool) -> Result<String> {
        let mut screen = String::new();
        let waited = wait_until(what, || {
            screen = self.command(&["capture-pane", "-p"])?;
            Ok(condition(&screen))
        });
        waited.with_context(|| format!("the screen:\n{screen}"))?;
        Ok(screen)
    }

    fn see(&self, text: &str) -> Result<String> {
        self.screen_when(text, |screen| screen.contains(text))
    }

    /// Waits for the script to end, checks that the terminal is as it was, and returns all its text.
    fn finish(&self, status: u8) -> Result<String> {
        self.see("\nended")?;
        assert_eq!(self.command(&["display", "-p", "#{alternate_on} #{cursor_flag}"])?, "0 1\n");
        assert_eq!(fs::read(self.0.join("before"))?, fs::read(self.0.join("after"))?);
        let text = self.command(&["capture-pane", "-p", "-J", "-S", "-"])?;
        assert!(text.contains(&format!("status {status}\n")), "{text}");
        Ok(text)
    }

    fn signal_ampd(&self, signal: Signal) -> Result {
        let pid = fs::read_to_string(self.0.join("pid"))?.trim().parse()?;
        Ok(rustix::process::kill_process(
            rustix::process::Pid::from_raw(pid).context("no PID")?,
            signal,
        )?)
    }
}

impl Drop for Tmux<'_> {
    fn drop(&mut self) {
        let _ = self.command(&["kill-server"]);
    }
}

fn paced_loop(scratch: &Scratch) -> Result<Process> {
    scratch.file("rows.db", 16 * MIB)?;
    Process::spawn(&mut scratch.workload("loop rows.db --paced"))
}

fn is_braille(character: char) -> bool {
    ('\u{2801}'..='\u{28ff}').contains(&character)
}

#[test]
fn a_user_finds_the_loop_opens_its_detail_exports_and_quits() -> Result {
    let _live = live!("tmux");
    let scratch = Scratch::new()?;
    let mut workload = paced_loop(&scratch)?;
    let tmux = Tmux::start(&scratch, &format!(r#""$AMPD" --pid {}"#, workload.id()))?;
    tmux.see("advice on")?;
    workload.passes(5)?;
    tmux.screen_when("a loop over 16 MiB", |screen| {
        screen
            .lines()
            .any(|row| row.contains(" loop ") && row.contains("16 MiB") && row.contains("::"))
    })?;
    tmux.press(&["b"])?;
    tmux.see("by function")?;
    tmux.press(&["b", "b", "b", "3"])?;
    tmux.screen_when("a file that is all cached", |screen| {
        screen.lines().any(|row| row.contains("rows.db") && row.contains("████████████████"))
    })?;
    tmux.press(&["6"])?;
    tmux.see("ampd-test-")?;
    tmux.press(&["1"])?;
    tmux.press(&["Enter"])?;
    let detail = tmux.screen_when("the detail", |screen| {
        screen.contains("Pages it returns to") && screen.contains("Verdict")
    })?;
    assert!(detail.contains(is_braille), "{detail}");
    tmux.press(&["End"])?;
    tmux.see("rows.db")?;

    tmux.press(&["a"])?;
    tmux.see("advice off")?;
    tmux.command(&["resize-window", "-x", "140", "-y", "40"])?;
    tmux.press(&["1"])?;
    tmux.see("DISK/s")?;
    tmux.press(&["4"])?;
    tmux.see("Miss ratio against")?;

    tmux.press(&["e", "C-u", "export.xls", "Enter"])?;
    tmux.see(".folded")?;
    tmux.press(&["e", "C-u", "export.json", "Enter"])?;
    tmux.see("Wrote export.json")?;
    assert_eq!(Report::read(&scratch.join("export.json"))?.busiest_on("rows.db").pattern, "loop");
    tmux.press(&["q"])?;
    assert!(tmux.finish(0)?.contains("1. loop in "));
    workload.passes(1).map(drop)
}

#[test]
fn no_color_leaves_no_colour_and_a_signal_restores_the_terminal() -> Result {
    let _live = live!("tmux");
    for (setting, expect_colour) in [("", true), ("NO_COLOR=1", false)] {
        let scratch = Scratch::new()?;
        let workload = paced_loop(&scratch)?;
        let script = format!(
            r#"echo $$ > pid; {setting} exec "$AMPD" --pid {} --report end.json"#,
            workload.id()
        );
        let tmux = Tmux::start(&scratch, &script)?;
        tmux.see("q quit")?;
        let styled = tmux.command(&["capture-pane", "-p", "-e"])?;
        let has_colour = ["[31m", "[36m", "[38;"].iter().any(|colour| styled.contains(colour));
        assert_eq!(has_colour, expect_colour, "{styled:?}");
        assert!(styled.contains("7m"), "the selection needs reverse video: {styled:?}");
        tmux.signal_ampd(Signal::TERM)?;
        tmux.finish(0)?;
        Report::read(&scratch.join("end.json"))?;
    }
    Ok(())
}

#[test]
fn a_closed_terminal_ends_ampd_with_its_report() -> Result {
    let _live = live!("tmux");
    let scratch = Scratch::new()?;
    let workload = paced_loop(&scratch)?;
    let tmux =
        Tmux::start(&scratch, &format!(r#""$AMPD" --pid {} --report end.json"#, workload.id()))?;
    tmux.see("q quit")?;
    drop(tmux);
    wait_until("the report", || Ok(scratch.join("end.json").exists()))?;
    assert!(!workload.has_exited()?);
    Ok(())
}

#[test]
fn the_output_of_a_command_wrecks_nothing_and_none_is_lost() -> Result {
    let _live = live!("tmux");
    let scratch = Scratch::new()?;
    let command = r#"seq 30000; printf '\033[2J\033[Hwiped\n'
        while [ ! -e go ]; do sleep 0.1; done; seq 30000; exit 3"#;
    fs::write(scratch.join("command"), command)?;
    let tmux = Tmux::start(&scratch, r#""$AMPD" --dashboard -- sh command > output"#)?;
    tmux.screen_when("the output pane", |screen| {
        screen.contains("wiped") && screen.contains("Memory")
    })?;
    tmux.press(&["5"])?;
    tmux.see("29990")?;
    tmux.press(&["q"])?;
    tmux.screen_when("the dashboard to close", |screen| !screen.contains("q quit"))?;
    fs::write(scratch.join("go"), "")?;
    tmux.finish(3)?;
    let numbers: String = (1..=30_000).map(|number| format!("{number}\n")).collect();
    assert!(
        fs::read_to_string(scratch.join("output"))?
            == format!("{numbers}\x1b[2J\x1b[Hwiped\n{numbers}")
    );
    Ok(())
}

#[test]
fn replay_pauses_steps_and_seeks() -> Result {
    let _live = live!("tmux");
    let scratch = Scratch::new()?;
    let mut workload = paced_loop(&scratch)?;
    let recording = scratch.join("capture.ampd").display().to_string();
    let recorder = Ampd::attach(workload.id(), &["--record", &recording])?;
    recorder.snapshot_when("two idle seconds", |report| {
        report.json["capture"]["seconds"].as_f64() > Some(2.0)
    })?;
    workload.passes(5)?;
    recorder.stop()?;

    let refused = run(ampd().args(["replay", &recording]))?;
    assert!(
        !refused.status.success() && refused.stderr.contains("needs a terminal"),
        "{refused:?}"
    );

    let tmux = Tmux::start(&scratch, r#"echo $$ > pid; exec "$AMPD" replay capture.ampd"#)?;
    tmux.see("q quit")?;
    tmux.press(&["]"])?;
    tmux.screen_when("the end", |screen| screen.contains("END ") && screen.contains(" loop in "))?;
    tmux.press(&["["])?;
    tmux.screen_when("the start", |screen| {
        screen.contains("PAUSED 0:00") && !screen.contains(" loop in ")
    })?;
    tmux.press(&["."])?;
    tmux.see("PAUSED 0:01")?;
    tmux.press(&["Space"])?;
    tmux.see("END ")?;
    tmux.signal_ampd(Signal::TERM)?;
    tmux.finish(0).map(drop)
}

#[test]
fn a_flood_of_output_closes_the_dashboard_and_arrives_whole() -> Result {
    let _live = live!("tmux");
    let scratch = Scratch::new()?;
    let tmux = Tmux::start(&scratch, r#""$AMPD" --dashboard -- head -c 300M /dev/zero | wc -c"#)?;
    let text = tmux.finish(0)?;
    assert!(text.contains("the dashboard has closed"), "{text}");
    assert!(text.contains(&format!("{}\n", 300 * MIB)), "{text}");
    Ok(())
}
