//! The main thread while tracing: it drains the ring buffer and waits for a reason to stop.

use std::ffi::c_int;
use std::future::{pending, poll_fn};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use super::reports::Reports;
use crate::engine::{Message, Reply};
use crate::probes::{Drain, Drained, Probes};
use crate::support::signals;
use crate::views::dashboard::Request;

/// The probes wake us only for a backlog, so the buffer is also polled: more often while in use.
const BUSY_POLL: Duration = Duration::from_millis(50);
const IDLE_POLL: Duration = Duration::from_millis(400);
const BLOCKED_POLL: Duration = Duration::from_millis(1);
/// How long to wait for the engine at the end. It may be stuck on a filesystem that does not answer.
pub const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(30);

/// The signals that end tracing, and the one that asks for reports.
const STOP_SIGNALS: [c_int; 3] = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP];
const REPORT_SIGNAL: c_int = libc::SIGUSR1;

pub struct Signals(Vec<(c_int, Signal)>);

impl Signals {
    /// From now on these signals are ours to handle, but for any that ampd's parent left ignored.
    /// Call it inside the runtime.
    pub fn catch() -> Result<Self> {
        let wanted = STOP_SIGNALS.into_iter().chain([REPORT_SIGNAL]);
        let catch = |number| Ok((number, signal(SignalKind::from_raw(number))?));
        let caught =
            wanted.filter(|&it| !signals::is_ignored(it)).map(catch).collect::<Result<_>>();
        signals::unblock(REPORT_SIGNAL);
        caught.map(Self)
    }

    /// Waits for a signal, and returns whether it asks us to stop.
    async fn next(&mut self) -> bool {
        poll_fn(|context| {
            let mut all = self.0.iter_mut();
            let arrived =
                all.find_map(|(number, it)| it.poll_recv(context).is_ready().then_some(*number));
            arrived.map_or(Poll::Pending, |number| Poll::Ready(number != REPORT_SIGNAL))
        })
        .await
    }

    /// Waits for a command to end. False means that a signal came first.
    pub async fn outlast(&mut self, command: BorrowedFd<'_>) -> bool {
        tokio::select! {
            biased;
            () = ended(Some(command)) => true,
            () = async { while !self.next().await {} } => false,
        }
    }
}

pub struct EventLoop<'a> {
    pub probes: Probes,
    pub drain: Drain,
    pub engine: Sender<Message>,
    pub reports: Arc<Reports>,
    pub duration: Option<Duration>,
    pub command: Option<BorrowedFd<'a>>,
    pub requests: mpsc::UnboundedReceiver<Request>,
    /// Resolves when the target, or the engine, has ended.
    pub alive: oneshot::Receiver<()>,
}

impl EventLoop<'_> {
    /// Returns with the probes detached and their last records delivered.
    pub async fn run(mut self, signals: &mut Signals) -> Result<()> {
        // SAFETY: the drain owns its descriptor, and keeps the same one for as long as it lives.
        let mut ring = unsafe { AsyncFd::register_with_interest(self.drain, Interest::READABLE) }
            .map_err(std::io::Error::from)?;
        let deliver = |batch| drop(self.engine.send(Message::Records(batch)));
        let deadline = sleep(self.duration.unwrap_or(Duration::MAX));
        let command = ended(self.command);
        tokio::pin!(deadline, command);
        let mut poll = BUSY_POLL;
        loop {
            tokio::select! {
                ready = ring.readable() => ready?.clear_ready(),
                () = sleep(poll) => {}
                Some(request) = self.requests.recv() => match request {
                    Request::Quit => break,
                    Request::SetAdvice(on) => drop(self.engine.send(Message::SetAdvice(on))),
                },
                stop = signals.next() => {
                    if stop {
                        break;
                    }
                    ring.get_mut().run(deliver);
                    self.engine.send(Message::Checkpoint(write_reports(self.reports.clone()))).ok();
                }
                () = &mut deadline => break,
                () = &mut command => break,
                _ = &mut self.alive => break,
            }
            poll = match ring.get_mut().run(deliver) {
                Drained::Nothing => (poll * 2).clamp(BUSY_POLL, IDLE_POLL),
                Drained::All => BUSY_POLL,
                Drained::Blocked => BLOCKED_POLL,
            };
        }
        drop(self.probes);
        let began = Instant::now();
        while ring.get_mut().run(deliver) == Drained::Blocked && began.elapsed() < SHUTDOWN_DEADLINE
        {
            sleep(BLOCKED_POLL).await;
        }
        Ok(())
    }
}

async fn ended(pidfd: Option<BorrowedFd<'_>>) {
    // SAFETY: the borrow keeps the descriptor open for as long as it is registered.
    match pidfd.map(|pidfd| unsafe { AsyncFd::register_with_interest(pidfd, Interest::READABLE) }) {
        Some(Ok(pidfd)) => drop(pidfd.readable().await),
        _ => pending().await,
    }
}

fn write_reports(reports: Arc<Reports>) -> Reply {
    Box::new(move |snapshot| {
        let write =
            move || reports.write(&snapshot, false).iter().for_each(crate::support::complain);
        if let Err(error) = std::thread::Builder::new().spawn(write) {
            crate::support::complain(&error.into());
        }
    })
}
