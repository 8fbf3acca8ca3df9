//! A live run, from checking its options to its exit status.

mod event_loop;
mod options;
mod reports;
mod target;

use std::io::IsTerminal;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow};
use event_loop::{EventLoop, Signals};
pub use options::{Options, parse_pids};
use reports::Reports;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{mpsc, oneshot};

use crate::advice::remember::Opened;
use crate::advice::rules::Rules;
use crate::engine::{
    Audience, Ending, Engine, Message, Publisher, STATUS_LINE_INTERVAL, Setup, Subject, Terms,
};
use crate::events::recording::{Outcome, Recorder, Stop};
use crate::events::{Capture, Name, ProbeState};
use crate::model::profile::Snapshot;
use crate::os::tracee::{self, Cgroup, Launch};
use crate::probes::{Drain, Probes};
use crate::stacks::unwind::Demand;
use crate::support::output::{Draft, ReportFile};
use crate::support::{complain, resource_use, say, text};
use crate::views::dashboard::Dashboard;
use crate::views::metrics;

/// The percentage of one core for cached references.
const DEFAULT_BUDGET: f64 = 1.0;

pub fn run(options: Options) -> Result<ExitCode> {
    if options.verbose {
        env_logger::Builder::new().filter_level(log::LevelFilter::Info).init();
    }
    // Everything that the user can get wrong is checked before anything is traced or started.
    let reports = Arc::new(Reports::prepare(&options)?);
    let recording = options.record.as_deref().map(ReportFile::prepare).transpose()?;
    let (mut subject, name) = target::find(&options)?;
    let rules = options.rules.as_deref().map(Rules::load).transpose()?.unwrap_or_default();
    let remembered = options.remember.as_deref().map(Opened::at).transpose()?;
    let (with_paths, is_code_private) = (options.metrics_paths, options.metrics_private_code);
    let exposure = metrics::Exposure { with_paths, is_code_private };
    let bind = |address| metrics::Server::bind(address, exposure);
    let server = options.metrics.as_deref().map(bind).transpose()?;
    let has_command = !options.command.is_empty();
    let is_interactive = std::io::stdout().is_terminal() && std::io::stdin().is_terminal();
    let is_plain = has_command || options.plain || options.verbose;
    let shows_dashboard = options.dashboard || (is_interactive && !is_plain);
    reports.reserve_standard_output()?;

    let hierarchy = Cgroup::hierarchy_for(subject.cgroup());
    let (probes, ring, steering) =
        Probes::attach(subject.cgroup(), hierarchy.as_ref(), options.ring_size)?;
    probes.require_essentials()?;
    tracee::remove_leftovers();
    let pipe = (has_command && shows_dashboard).then(std::io::pipe).transpose()?;
    let (command_output, for_command) =
        pipe.map(|(read, write)| (read.into(), write.into())).unzip();
    let prepare = || Launch::prepare(&options.command, options.memory_limit, for_command);
    let mut launch = has_command.then(prepare).transpose()?;
    if let Some(launch) = &launch {
        subject = Subject::Command(Some(launch.pid()));
    }
    settle_in();

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut signals = runtime.block_on(async { Signals::catch() })?;
    let recording = recording.as_ref().map(ReportFile::draft).transpose()?;
    let record = |draft: &Draft| Recorder::start(draft.file.try_clone()?, options.record_limit);
    let audience = match &server {
        _ if shows_dashboard => Audience::Dashboard,
        Some(_) => Audience::Scraper,
        None => Audience::StatusLine,
    };
    let (snapshots, viewer) = Publisher::new(audience);
    let names_for = match audience {
        _ if !rules.is_empty() => Demand::Rules,
        Audience::StatusLine if options.record.is_none() => Demand::Reports,
        _ => Demand::View,
    };
    let (still_alive, alive) = oneshot::channel();
    let (engine, ending) = start_engine(Setup {
        subject,
        hierarchy,
        capture: describe(&name, &probes),
        steering,
        may_advise: options.may_advise(),
        saves_reads: options.save_reads,
        tunes_readahead: options.tune_readahead,
        terms: Terms {
            share: (!options.exact).then_some(options.cpu_budget.unwrap_or(DEFAULT_BUDGET) / 100.0),
            is_hard: options.cpu_budget.is_some(),
        },
        names_for,
        has_reports: !options.report.is_empty() || options.format.is_some() || recording.is_some(),
        rules: rules.clone(),
        remembered,
        recorder: recording.as_ref().map(record).transpose()?,
        snapshots,
        alive: still_alive,
    })?;

    for status in probes.statuses.iter().filter(|status| status.state != ProbeState::Working) {
        say(format_args!("{} are unknown: {}", text::name_of(status.probe), status.detail));
    }
    for origin in rules.needing_tuning().filter(|_| !options.tune_readahead) {
        say(format_args!("{origin}: readahead stays on without --tune-readahead"));
    }
    if options.tune_readahead && !cfg!(target_arch = "x86_64") {
        say(
            "on this processor, --tune-readahead leaves mappings alone, and tunes only descriptors",
        );
    }
    if let Some(server) = server {
        say(format_args!("serving metrics on http://{}/metrics", server.address()));
        server.serve(viewer.clone())?;
    }
    say(format_args!("tracing {}", text::fit(&text::safe(&name), 200)));
    let latest = viewer.clone();
    let (ask, requests) = mpsc::unbounded_channel();
    let dashboard = if shows_dashboard {
        Some(Dashboard::start(
            viewer,
            ask,
            command_output,
            !options.may_advise(),
            options.presentation.group_by,
        )?)
    } else {
        reports::print_status_lines(viewer, STATUS_LINE_INTERVAL)?;
        None
    };
    launch.as_mut().map(Launch::release).transpose()?;
    // Only a run that has started may replace an earlier recording.
    let published = recording.map(Draft::publish).transpose();

    let (drain, command) = (Drain::new(ring), launch.as_ref().map(Launch::pidfd));
    let (reports_now, duration) = (reports.clone(), options.duration);
    let event_loop = EventLoop {
        probes,
        drain,
        engine,
        reports: reports_now,
        duration,
        command,
        requests,
        alive,
    };
    let traced = runtime.block_on(event_loop.run(&mut signals));
    let _forwarding = dashboard.map(Dashboard::stop);
    let mut errors = match ending.recv_timeout(event_loop::SHUTDOWN_DEADLINE) {
        Ok(ending) => {
            let mut errors = conclude(&ending.snapshot, &reports, has_command);
            errors.extend(ending.recording.and_then(|outcome| judge_recording(&outcome).err()));
            errors.extend(ending.remembered.err());
            name_unmatched(&rules, &ending.snapshot, options.exact);
            errors
        }
        Err(_) => {
            let mut errors = conclude(&latest.borrow().clone(), &reports, has_command);
            errors.push(anyhow!("the capture stalled or failed, so reports lack its last moments"));
            errors
        }
    };
    errors.extend(published.err());
    errors.iter().chain(traced.as_ref().err()).for_each(complain);
    let status =
        if errors.is_empty() && traced.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    match launch {
        Some(launch) if runtime.block_on(signals.outlast(launch.pidfd())) => {
            launch.wait().map(|its| if its == ExitCode::SUCCESS { status } else { its })
        }
        _ => Ok(status),
    }
}

/// Adjusts what a command must not inherit, and gives back the memory that loading took.
fn settle_in() {
    // Each binary in use holds descriptors.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).ok();
    #[cfg(target_env = "gnu")]
    // SAFETY: this only tunes the allocator, and no other thread exists yet.
    unsafe {
        // Parsing BTF has raised this, and tables that outgrew themselves would stay resident.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
    }
    resource_use::return_free_memory();
}

fn describe(target: &Name, probes: &Probes) -> Capture {
    let since_epoch = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
    Capture {
        target: target.clone(),
        kernel: rustix::system::uname().release().to_string_lossy().into(),
        started_unix_seconds: since_epoch.unwrap_or_default().as_secs(),
        probes: probes.statuses.clone(),
    }
}

/// Returns once the target is being traced.
fn start_engine(setup: Setup) -> Result<(Sender<Message>, Receiver<Ending>)> {
    let (sender, inbox) = channel();
    let (attached, outcome) = channel();
    let (finished, ending) = channel();
    let serve = move || match Engine::attach(setup) {
        Ok(engine) => attached.send(Ok(())).is_ok() && finished.send(engine.run(&inbox)).is_ok(),
        Err(error) => attached.send(Err(error)).is_ok(),
    };
    std::thread::Builder::new().name("ampd-engine".into()).spawn(serve)?;
    outcome.recv().context("the capture failed to start")??;
    Ok((sender, ending))
}

/// Writes the reports and the summary, and returns what went wrong.
fn conclude(snapshot: &Snapshot, reports: &Reports, has_command: bool) -> Vec<anyhow::Error> {
    let errors = reports.write(snapshot, true);
    reports.print_summary(snapshot, has_command);
    errors
}

fn name_unmatched(rules: &Rules, snapshot: &Snapshot, is_exact: bool) {
    let saw_all = is_exact && snapshot.health.events_lost == 0;
    let scope = if saw_all { "" } else { " among the references that were sampled" };
    for origin in rules.unmatched(snapshot) {
        say(format_args!("{origin}: this rule matched nothing{scope}"));
    }
}

fn judge_recording(outcome: &Outcome) -> Result<()> {
    const STOPPED: &str = "the recording stopped early, and is valid up to there";
    if outcome.events_lost > 0 {
        say(format_args!(
            "the recording lacks {} events: its disk was too slow",
            outcome.events_lost
        ));
    }
    match &outcome.stopped_early {
        Some(stop @ Stop::SizeCap) => say(format_args!("{STOPPED}: {stop}")),
        Some(stop) => return Err(anyhow!("{STOPPED}: {stop}")),
        None => say(format_args!("recorded {}", text::bytes(outcome.bytes))),
    }
    Ok(())
}
