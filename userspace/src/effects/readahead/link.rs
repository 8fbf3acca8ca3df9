//! ampd's side of the keeper. If the keeper is killed, another takes over its changes.

use std::io::BufReader;
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, TryRecvError, channel};
use std::thread::Builder;
use std::time::{Duration, Instant};

use ampd_policies::tuner::Stream;
use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};

use super::protocol::{Changes, Order, Reply, receive, send};
use crate::effects::child;
use crate::support::resource_use::Counted;

/// How many keepers in a row may be killed while they restore readahead at the end.
const LAST_KEEPERS: usize = 3;
/// At the end, a keeper that says nothing for this long is stuck, and is replaced.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
const RESUME_INTERVAL: Duration = Duration::from_millis(100);

/// A stream, whether readahead was to go off, and the longest hold or why it did not.
pub type Outcome = (Stream, bool, Result<Duration, String>);

/// The child sees the end of its input when `orders` is dropped, or when ampd dies.
struct Keeper {
    child: Counted,
    orders: Sender<Order>,
    replies: Receiver<Reply>,
}

/// A keeper that has been stopped does nothing, and may be holding a thread of the target.
fn resume(keeper: &Child) {
    kill_process(Pid::from_child(keeper), Signal::CONT).ok();
}

#[derive(Default)]
pub struct Link {
    keeper: Option<Keeper>,
    pub changes: Changes,
    /// The orders that have yet to be answered.
    unanswered: Vec<(Stream, bool)>,
    outcomes: Vec<Outcome>,
}

impl Link {
    pub fn send(&mut self, order: Order) {
        match order {
            Order::Off(stream, _) => self.unanswered.push((stream, true)),
            Order::On(stream) => self.unanswered.push((stream, false)),
            Order::Ended(process) => self.changes.forget(process),
            // The keeper may be killed before it hears of the child.
            Order::Forked { parent, child } => {
                self.revive();
                self.changes.0.extend(self.changes.inherited(parent, child));
            }
            Order::Adopt(..) => {}
        }
        self.revive();
        if let Some(keeper) = &self.keeper {
            // If it has died, `poll` finds out and fails the order.
            keeper.orders.send(order).ok();
        }
    }

    /// Whether the keeper has yet to answer an order for this stream.
    pub fn is_pending(&self, stream: Stream) -> bool {
        self.unanswered.iter().any(|order| order.0 == stream)
    }

    /// What has been done since the last call.
    pub fn poll(&mut self) -> Vec<Outcome> {
        while let Some(keeper) = &self.keeper {
            match keeper.replies.try_recv() {
                Ok(reply) => self.take_in(reply),
                Err(TryRecvError::Empty) => {
                    if !self.unanswered.is_empty() {
                        resume(&keeper.child);
                    }
                    break;
                }
                Err(TryRecvError::Disconnected) => {
                    self.keeper.take().map(|mut keeper| keeper.child.wait());
                    self.fail("ampd's helper process was killed");
                }
            }
        }
        if !self.changes.0.is_empty() {
            self.revive();
        }
        std::mem::take(&mut self.outcomes)
    }

    /// Waits until every change has been undone, or cannot be for now. The keeper then stays behind.
    pub fn close(&mut self) -> Vec<Outcome> {
        for _ in 0..LAST_KEEPERS {
            if !self.changes.0.is_empty() {
                self.revive();
            }
            let Some(Keeper { mut child, orders, replies }) = self.keeper.take() else { break };
            drop(orders);
            if self.hear_out(&child, &replies) {
                if self.changes.0.is_empty() {
                    child.end();
                }
                break;
            }
            // One that is frozen dies only once it is thawed, so it is not waited for.
            child.kill().ok();
        }
        std::mem::take(&mut self.outcomes)
    }

    /// Takes in a keeper's last replies, and returns whether it has finished.
    fn hear_out(&mut self, keeper: &Child, replies: &Receiver<Reply>) -> bool {
        let mut heard_at = Instant::now();
        while heard_at.elapsed() < LONGEST_SILENCE {
            match replies.recv_timeout(RESUME_INTERVAL) {
                Ok(Reply::Finished) => return true,
                Ok(reply) => {
                    self.take_in(reply);
                    heard_at = Instant::now();
                }
                Err(RecvTimeoutError::Timeout) => resume(keeper),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        false
    }

    fn take_in(&mut self, reply: Reply) {
        match reply {
            Reply::Finished => {}
            Reply::Claimed(stream, handles) => self.changes.add(stream, handles),
            Reply::Done { stream, is_off, outcome } => {
                if !is_off && outcome.is_ok() {
                    self.changes.0.remove(&stream);
                }
                self.unanswered.retain(|&order| order != (stream, is_off));
                self.outcomes.push((stream, is_off, outcome));
            }
        }
    }

    fn fail(&mut self, why: &str) {
        let failed =
            self.unanswered.drain(..).map(|(stream, is_off)| (stream, is_off, Err(why.into())));
        self.outcomes.extend(failed);
    }

    fn revive(&mut self) {
        if self.keeper.is_none() {
            self.keeper = self.start().map_err(|error| self.fail(&format!("{error:#}"))).ok();
        }
    }

    fn start(&self) -> Result<Keeper> {
        let mut child = child::spawn(&["keeper"], Stdio::piped(), Stdio::piped())?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).context("no pipes")?;
        let ((orders, waiting), (answers, replies)) = (channel(), channel());
        // Neither pipe may ever block the engine.
        let write = move || waiting.iter().try_for_each(|order: Order| send(&input, &order));
        let read = move || receive(BufReader::new(output)).all(|it| answers.send(it).is_ok());
        Builder::new().name("ampd-orders".into()).spawn(write)?;
        Builder::new().name("ampd-replies".into()).spawn(read)?;
        for (&stream, handles) in &self.changes.0 {
            orders.send(Order::Adopt(stream, handles.clone())).ok();
        }
        Ok(Keeper { child, orders, replies })
    }
}
