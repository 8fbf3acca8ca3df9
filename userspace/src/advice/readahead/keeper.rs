//! The keeper: a child process that makes every change to readahead, and undoes them all once ampd
//! is gone, however that went.

use std::io;
use std::process::ExitCode;
use std::time::Duration;

use ampd_policies::tuner::Stream;
use anyhow::{Result, ensure};

use super::protocol::{CLOSED, Ledger, Order, Reply};
use super::remote;
use super::setting::{self, Handles, NotNow};
use crate::advice::helper;

/// At the end, a process that cannot be changed just now is tried again this often.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Serves orders from standard input until that closes.
pub fn serve() -> Result<ExitCode> {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGUSR1] {
        // SAFETY: ignoring a signal runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    remote::hold_back_notices();
    let mut ledger = Ledger::default();
    for order in helper::receive(io::stdin().lock()) {
        match order {
            Order::Off(stream, handles) => {
                report(stream, true, &turn_off(&mut ledger, stream, handles))
            }
            Order::On(stream) => drop(turn_on(&mut ledger, &[stream])),
            Order::Adopt(stream, handles) => ledger.add(stream, handles),
            Order::Forked { parent, child } => {
                for (stream, handles) in ledger.inherited(parent, child) {
                    claim(&mut ledger, stream, handles);
                }
            }
            Order::Ended(process) => ledger.forget(process),
        }
    }
    restore_all(&mut ledger);
    helper::send(io::stdout(), &Reply::Finished).ok();
    while !ledger.0.is_empty() {
        std::thread::sleep(RETRY_INTERVAL);
        restore_all(&mut ledger);
    }
    Ok(ExitCode::SUCCESS)
}

/// Leaves in the ledger what is worth another try.
fn restore_all(ledger: &mut Ledger) {
    let streams = Vec::from_iter(ledger.0.keys().copied());
    for streams in streams.chunk_by(|a, b| a.0 == b.0) {
        if turn_on(ledger, streams).is_err_and(|error| !error.is::<NotNow>()) {
            ledger.forget(streams[0].0);
        }
    }
}

fn turn_off(ledger: &mut Ledger, stream: Stream, handles: Handles) -> Result<Duration> {
    let pid = stream.0.0;
    let mappings = setting::mappings(pid, [&handles].into_iter())?;
    ensure!(!mappings.is_empty() || !handles.descriptors.is_empty(), CLOSED);
    setting::check_tunable(&mappings, ledger.0.get(&stream).is_some_and(|it| it.is_mapped))?;
    claim(ledger, stream, handles.clone());
    ensure!(setting::set_descriptors(pid, &handles, true)? || !mappings.is_empty(), CLOSED);
    setting::set_mappings(pid, &mappings, true)
}

/// The streams are all one process's. Those that cannot be restored now stay in the ledger.
fn turn_on(ledger: &mut Ledger, streams: &[Stream]) -> Result<Duration> {
    let (pid, mut handles) = (streams[0].0.0, streams.iter().filter_map(|it| ledger.0.get(it)));
    let mappings = setting::mappings(pid, handles.clone());
    let descriptors = handles.try_for_each(|it| setting::set_descriptors(pid, it, false).map(drop));
    let held = mappings.and_then(|mappings| setting::set_mappings(pid, &mappings, false));
    let outcome = held.and_then(|held| descriptors.map(|()| held));
    for &stream in streams {
        if outcome.is_ok() {
            ledger.0.remove(&stream);
        }
        report(stream, false, &outcome);
    }
    outcome
}

/// ampd hears first, so that it can undo the change if this process is killed.
fn claim(ledger: &mut Ledger, stream: Stream, handles: Handles) {
    helper::send(io::stdout(), &Reply::Claimed(stream, handles.clone())).ok();
    ledger.add(stream, handles);
}

fn report(stream: Stream, is_off: bool, outcome: &Result<Duration>) {
    let outcome = outcome.as_ref().copied().map_err(|error| format!("{error:#}"));
    helper::send(io::stdout(), &Reply::Done { stream, is_off, outcome }).ok();
}
