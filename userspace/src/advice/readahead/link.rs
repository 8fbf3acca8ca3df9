//! ampd's side of the keeper. If the keeper is killed, another takes over its ledger.

use std::sync::mpsc::TryRecvError;
use std::time::Duration;

use ampd_policies::tuner::Stream;
use anyhow::Result;

use super::protocol::{Ledger, Order, Reply};
use crate::advice::helper::Helper;

/// How many keepers in a row may be killed while they restore readahead at the end.
const LAST_KEEPERS: usize = 3;

/// A stream, whether readahead was to go off, and the longest hold or why it did not.
pub type Outcome = (Stream, bool, Result<Duration, String>);

type Keeper = Helper<Order, Reply>;

#[derive(Default)]
pub struct Link {
    keeper: Option<Keeper>,
    pub ledger: Ledger,
    /// The orders that have yet to be answered.
    unanswered: Vec<(Stream, bool)>,
    outcomes: Vec<Outcome>,
}

impl Link {
    pub fn send(&mut self, order: Order) {
        match order {
            Order::Off(stream, _) => self.unanswered.push((stream, true)),
            Order::On(stream) => self.unanswered.push((stream, false)),
            Order::Ended(process) => self.ledger.forget(process),
            Order::Adopt(..) | Order::Forked { .. } => {}
        }
        self.revive();
        if let Some(keeper) = &self.keeper {
            // If it has died, `poll` finds out and fails the order.
            keeper.orders.send(order).ok();
        }
    }

    /// What has been done since the last call.
    pub fn poll(&mut self) -> Vec<Outcome> {
        while let Some(keeper) = &self.keeper {
            match keeper.replies.try_recv() {
                Ok(reply) => self.take_in(reply),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => self.bury(),
            }
        }
        if !self.ledger.0.is_empty() {
            self.revive();
        }
        std::mem::take(&mut self.outcomes)
    }

    /// Waits until every change has been undone, or has proved impossible to undo.
    pub fn close(&mut self) -> Vec<Outcome> {
        for _ in 0..LAST_KEEPERS {
            if !self.ledger.0.is_empty() {
                self.revive();
            }
            let Some(Keeper { mut child, orders, replies }) = self.keeper.take() else { break };
            drop(orders);
            replies.iter().for_each(|reply| self.take_in(reply));
            if child.wait().is_ok_and(|status| status.success()) {
                break;
            }
        }
        std::mem::take(&mut self.outcomes)
    }

    fn take_in(&mut self, reply: Reply) {
        match reply {
            Reply::Claimed(stream, handles) => self.ledger.add(stream, handles),
            Reply::Done { stream, is_off, outcome } => {
                if !is_off && outcome.is_ok() {
                    self.ledger.0.remove(&stream);
                }
                self.unanswered.retain(|&order| order != (stream, is_off));
                self.outcomes.push((stream, is_off, outcome));
            }
        }
    }

    fn bury(&mut self) {
        if let Some(mut keeper) = self.keeper.take() {
            keeper.child.wait().ok();
        }
        self.fail("ampd's helper process was killed");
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
        let keeper = Keeper::start(&["keeper"])?;
        for (&stream, handles) in &self.ledger.0 {
            keeper.orders.send(Order::Adopt(stream, handles.clone())).ok();
        }
        Ok(keeper)
    }
}
