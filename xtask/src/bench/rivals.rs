//! perf and bpftrace, taking a user stack at the tracepoint where ampd sees buffered reads.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use ampd_tests::{Finished, Process, Scratch, Signal, Trial, wait_until, wrap};
use anyhow::{Context, Result, ensure};

use crate::tools;

const TRACEPOINT: &str = "filemap:mm_filemap_get_pages";

/// A stack is whole if it reaches one of these, where the C library starts a process or thread.
const ROOTS: [&str; 3] = ["__libc_start_", "start_thread", "clone"];

/// How much of the work is traced to judge stacks. perf takes minutes to unwind all of it.
const SAMPLE_TIME: Duration = Duration::from_millis(200);
const LOADING_TIME: Duration = Duration::from_millis(100);

/// What a tracer got from one run, and the memory that it took.
pub struct Capture {
    /// Unknown for a rival's timed runs, since unwinding its output takes a run of its own.
    pub whole_stacks: Option<f64>,
    pub events_lost: u64,
    pub memory: u64,
}
const MOST_STACKS: usize = 5000;

#[derive(Clone, Copy)]
pub enum Rival {
    Perf,
    Bpftrace,
}

pub struct Attached {
    rival: Rival,
    process: Process,
    maps: u64,
    perf_data: PathBuf,
}

impl Rival {
    pub const ALL: [Self; 2] = [Self::Perf, Self::Bpftrace];
    pub const PACKAGES: &[&str] = &["linux-perf", "bpftrace", "libc6-dbg"];

    pub fn name(self) -> &'static str {
        match self {
            Self::Perf => "perf record --call-graph dwarf",
            Self::Bpftrace => "bpftrace, ustack",
        }
    }

    /// Starts tracing a process, and returns once the probe is live.
    pub fn attach(self, pid: u32, output: &Scratch) -> Result<Attached> {
        let perf_data = output.join("perf.data");
        let process = match self {
            Self::Perf => {
                let mut perf = Command::new("perf");
                perf.args([
                    "record",
                    "--no-buildid-cache",
                    "--call-graph",
                    "dwarf",
                    "--event",
                    TRACEPOINT,
                ]);
                perf.args(["--no-buildid", "--no-buildid-cache", "--delay=-1", "--control=fd:0,1"]);
                perf.args(["--pid", &pid.to_string(), "--output"]).arg(&perf_data);
                let mut process = Process::spawn(&mut with_tracefs(&perf))?;
                process.send("enable\n")?;
                process.wait_for("perf to start", |perf| perf.stdout().contains("ack"))?;
                process
            }
            Self::Bpftrace => {
                // BEGIN runs before the other probes are attached, so a timer says when they are.
                let program = format!(
                    r#"tracepoint:{TRACEPOINT} /pid == {pid}/ {{ @stacks[ustack] = count(); }}
                       interval:ms:50 /!@live/ {{ @live = 1; printf("live\n"); }}"#
                );
                let mut bpftrace = Command::new("bpftrace");
                let process = Process::spawn(&mut with_tracefs(
                    bpftrace.args(["-B", "none", "-e", &program]),
                ))?;
                process.wait_for("bpftrace to start", |it| it.stdout().contains("live"))?;
                process
            }
        };
        Ok(Attached { rival: self, maps: process.kernel_map_bytes()?, process, perf_data })
    }

    /// The share of the stacks taken in an untimed run that are whole.
    pub fn whole_stacks(self, trial: &Trial, output: &Scratch) -> Result<f64> {
        let (_, mut work) = trial.hold()?;
        // Attached before the exec, perf may lose the new mappings, and with them every stack.
        work.release()?;
        thread::sleep(LOADING_TIME);
        work.signal(Signal::STOP)?;
        let attached = self.attach(work.id(), output)?;
        work.signal(Signal::CONT)?;
        thread::sleep(SAMPLE_TIME);
        // bpftrace can name frames only while their process exists.
        work.signal(Signal::STOP)?;
        let finished = interrupt(attached.process)?;
        let stacks = match self {
            Self::Perf => perf_stacks(&attached.perf_data)?,
            Self::Bpftrace => bpftrace_stacks(&finished.stdout),
        };
        let _ = fs::remove_file(attached.perf_data);
        ensure!(!stacks.is_empty(), "{} took no stacks", self.name());
        let is_whole = |stack: &str| ROOTS.iter().any(|root| stack.contains(root));
        let whole: u64 = stacks.iter().filter(|(stack, _)| is_whole(stack)).map(|it| it.1).sum();
        Ok(whole as f64 / stacks.iter().map(|it| it.1).sum::<u64>() as f64)
    }
}

impl Attached {
    pub fn stop(self) -> Result<Capture> {
        let finished = interrupt(self.process)?;
        let events_lost = match self.rival {
            Rival::Perf => {
                let mut report = Command::new("perf");
                let statistics = tools::output(
                    report.args(["report", "--stats", "--input"]).arg(&self.perf_data),
                )?;
                fs::remove_file(&self.perf_data)?;
                let (_, of_tracepoint) = statistics.split_once(TRACEPOINT).unwrap_or_default();
                numbers_after("LOST_SAMPLES events:", of_tracepoint).sum()
            }
            Rival::Bpftrace => numbers_after("Lost", &finished.stdout).sum(),
        };
        Ok(Capture { whole_stacks: None, events_lost, memory: finished.peak_resident + self.maps })
    }
}

fn interrupt(tracer: Process) -> Result<Finished> {
    tracer.signal(Signal::INT)?;
    // perf loses its data if its control pipe closes first.
    wait_until("the tracer to end", || tracer.has_exited())?;
    let finished = tracer.wait()?;
    // perf ends by raising the signal again.
    if finished.status.code().is_none() { Ok(finished) } else { finished.succeeded() }
}

/// Both tools need tracefs. A mount namespace of their own leaves the host's mounts as they were.
fn with_tracefs(command: &Command) -> Command {
    let mount = r#"mountpoint -q /sys/kernel/tracing || mount -t tracefs tracefs /sys/kernel/tracing; exec "$@""#;
    wrap(&["unshare", "--mount", "sh", "-ec", mount, "sh"], command)
}

fn numbers_after<'a>(label: &'a str, text: &'a str) -> impl Iterator<Item = u64> + 'a {
    text.split(label).skip(1).filter_map(|rest| rest.split_whitespace().next()?.parse().ok())
}

/// Each stack as text, with how many events had it.
type Stacks = Vec<(String, u64)>;

fn perf_stacks(data: &Path) -> Result<Stacks> {
    let mut script = Command::new("perf");
    script.args(["script", "--no-inline", "--fields", "ip,sym", "--input"]).arg(data);
    let mut script = script.stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let (mut stacks, mut stack) = (Vec::new(), String::new());
    for line in BufReader::new(script.stdout.take().context("no pipe")?).lines() {
        match line?.trim() {
            "" if stack.is_empty() => {}
            "" => stacks.push((std::mem::take(&mut stack), 1)),
            frame => stack += frame,
        }
        if stacks.len() == MOST_STACKS {
            break;
        }
    }
    script.kill()?;
    script.wait()?;
    Ok(stacks)
}

fn bpftrace_stacks(output: &str) -> Stacks {
    let entry = |text: &str| {
        let (stack, rest) = text.rsplit_once("]: ")?;
        Some((stack.to_owned(), rest.split_whitespace().next()?.parse().ok()?))
    };
    output.split("@stacks[").skip(1).filter_map(entry).collect()
}
