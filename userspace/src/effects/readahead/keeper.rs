//! The keeper: a child process that makes every change to readahead, and undoes them all once ampd
//! is gone, however that went.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use ampd_policies::tuner::Stream;
use anyhow::{Result, ensure};

use super::not_now::NotNow;
use super::protocol::{CLOSED, Changes, Order, Reply, receive, send};
use super::remote;
use super::setting::{self, Handles};

/// At the end, a process that cannot be changed just now is tried again this often.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Serves orders from standard input until that closes.
pub fn serve() -> Result<ExitCode> {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGUSR1] {
        // SAFETY: ignoring a signal runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    remote::hold_back_notices();
    let mut changes = Changes::default();
    for order in receive(io::stdin().lock()) {
        match order {
            Order::Off(stream, handles) => {
                report(stream, true, &turn_off(&mut changes, stream, handles))
            }
            Order::On(stream) => drop(turn_on(&mut changes, &[stream])),
            Order::Adopt(stream, handles) => changes.add(stream, handles),
            Order::Forked { parent, child } => {
                for (stream, handles) in changes.inherited(parent, child) {
                    claim(&mut changes, stream, handles);
                }
            }
            Order::Ended(process) => changes.forget(process),
        }
    }
    restore_all(&mut changes);
    send(io::stdout(), &Reply::Finished).ok();
    while !changes.0.is_empty() {
        std::thread::sleep(RETRY_INTERVAL);
        restore_all(&mut changes);
    }
    Ok(ExitCode::SUCCESS)
}

/// Keeps those changes that are worth another try.
fn restore_all(changes: &mut Changes) {
    let streams = Vec::from_iter(changes.0.keys().copied());
    for streams in streams.chunk_by(|a, b| a.0 == b.0) {
        if turn_on(changes, streams).is_err_and(|error| !error.is::<NotNow>()) {
            changes.forget(streams[0].0);
        }
    }
}

fn turn_off(changes: &mut Changes, stream: Stream, handles: Handles) -> Result<Duration> {
    let pid = stream.0.0;
    let mappings = setting::mappings(pid, &[&handles])?;
    ensure!(!mappings.is_empty() || !handles.descriptors.is_empty(), CLOSED);
    setting::check_tunable(&mappings, changes.0.get(&stream).is_some_and(|it| it.is_mapped))?;
    claim(changes, stream, handles.clone());
    ensure!(setting::set_descriptors(pid, &handles, true)? || !mappings.is_empty(), CLOSED);
    setting::set_mappings(pid, &mappings, true)
}

/// The streams are all one process's. Those that cannot be restored now stay listed.
fn turn_on(changes: &mut Changes, streams: &[Stream]) -> Result<Duration> {
    let pid = streams[0].0.0;
    let handles = Vec::from_iter(streams.iter().filter_map(|it| changes.0.get(it)));
    let mappings = setting::mappings(pid, &handles);
    let descriptors =
        handles.iter().try_for_each(|it| setting::set_descriptors(pid, it, false).map(drop));
    let held = mappings.and_then(|mappings| setting::set_mappings(pid, &mappings, false));
    let outcome = held.and_then(|held| descriptors.map(|()| held));
    for &stream in streams {
        if outcome.is_ok() {
            changes.0.remove(&stream);
        }
        report(stream, false, &outcome);
    }
    outcome
}

/// ampd hears first, so that it can undo the change if this process is killed.
fn claim(changes: &mut Changes, stream: Stream, handles: Handles) {
    send(io::stdout(), &Reply::Claimed(stream, handles.clone())).ok();
    changes.add(stream, handles);
}

fn report(stream: Stream, is_off: bool, outcome: &Result<Duration>) {
    let outcome = outcome.as_ref().copied().map_err(|error| format!("{error:#}"));
    send(io::stdout(), &Reply::Done { stream, is_off, outcome }).ok();
}
