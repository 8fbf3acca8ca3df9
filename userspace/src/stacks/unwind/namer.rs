//! When frames are named. Reading a binary's debug information costs far more than any lookup in it,
//! so contexts are held back and named together, no sooner than something needs them.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ampd_policies::{ContextId, Map};
use rustix::process::{Pid, getpriority_process, setpriority_process};

use super::naming::{BATCH, MAX_WAITING, Reply, Request, serve};
use super::space::Binary;
use crate::events::Stack;
use crate::stacks::symbols::{Failures, Symbolizer, debuginfod};

const SOON: Duration = Duration::from_millis(500);
const EVENTUALLY: Duration = Duration::from_secs(20);
/// Names can wait for a processor that the target is not using.
const NICENESS: i32 = 15;

/// What needs names.
#[derive(Clone, Copy, PartialEq)]
pub enum Demand {
    /// No advice is given until those that rules name are known.
    Rules,
    /// Someone is watching, or will watch a recording.
    View,
    /// They are needed only for reports.
    Reports,
}

impl Demand {
    /// How long a context may be held back.
    fn delay(self) -> Duration {
        match self {
            Self::Rules => Duration::ZERO,
            Self::View => SOON,
            Self::Reports => EVENTUALLY,
        }
    }
}

pub struct Namer {
    pub failures: Failures,
    demand: Demand,
    held: Vec<Request>,
    /// The binaries that those keep open, by address.
    binaries: Map<usize, Weak<Binary>>,
    /// When they must go to the worker.
    due: Option<Instant>,
    /// How many requests the worker has yet to answer.
    unanswered: usize,
    batches: Option<Sender<Vec<Request>>>,
    replies: Receiver<Reply>,
    worker: Option<JoinHandle<()>>,
    worker_id: Option<Pid>,
}

impl Namer {
    pub fn start(demand: Demand) -> std::io::Result<Self> {
        let ((batches, waiting), (done, replies)) = (channel(), channel());
        let thread = std::thread::Builder::new().name("ampd-symbols".into());
        let (servers, failures) = (debuginfod::servers(), Failures::default());
        // A download that began only at the end would not have time to finish.
        let demand =
            if demand == Demand::Reports && !servers.is_empty() { Demand::View } else { demand };
        let counted = failures.clone();
        let (introduce, introduction) = channel();
        let worker = thread.spawn(move || {
            introduce.send(rustix::thread::gettid()).ok();
            // On Linux this applies to the calling thread alone.
            if demand != Demand::Rules {
                setpriority_process(None, NICENESS).ok();
            }
            serve(Symbolizer::new(&servers, counted), &waiting, &done);
        })?;
        let (batches, worker, worker_id) = (Some(batches), Some(worker), introduction.recv().ok());
        let (held, binaries, due, unanswered) = Default::default();
        Ok(Self {
            failures,
            demand,
            held,
            binaries,
            due,
            unanswered,
            batches,
            replies,
            worker,
            worker_id,
        })
    }

    pub fn ask(&mut self, mut request: Request) {
        let mut delay = self.demand.delay();
        if self.unanswered >= MAX_WAITING {
            return;
        }
        let binaries = std::mem::take(&mut request.binaries).into_iter();
        self.binaries.extend(binaries.map(|binary| (binary.as_ptr().addr(), binary)));
        // Other code may soon lie there.
        if request.has_generated_code() {
            delay = delay.min(SOON);
        }
        self.held.push(request);
        self.release_within(delay);
    }

    /// Has the worker start on all that are held back.
    pub fn release(&mut self) {
        self.due = None;
        self.binaries.clear();
        if let Some(batches) = self.batches.as_ref().filter(|_| !self.held.is_empty()) {
            self.unanswered += self.held.len();
            batches.send(std::mem::take(&mut self.held)).ok();
        }
    }

    /// Whether [`Self::named`] has given every context that was released.
    pub fn is_idle(&self) -> bool {
        self.unanswered == 0
    }

    /// The contexts named since the last call.
    pub fn named(&mut self) -> Vec<(ContextId, Arc<Stack>)> {
        // A binary that no process maps must be closed, or it could not be unmounted.
        if self.binaries.values().any(|binary| binary.strong_count() == 0) {
            self.release_within(SOON);
        }
        self.release_if_due();
        let (named, are_first): (_, Vec<_>) = self.replies.try_iter().unzip();
        self.unanswered -= are_first.into_iter().filter(|&it| it).count();
        named
    }

    /// Waits for every context to be named.
    pub fn finish(&mut self) {
        // The user is waiting now. Without CAP_SYS_NICE this fails, and costs only time.
        setpriority_process(self.worker_id, getpriority_process(None).unwrap_or(0)).ok();
        self.release();
        self.batches = None;
        self.worker.take().map(JoinHandle::join);
    }

    fn release_within(&mut self, delay: Duration) {
        let latest = Instant::now() + delay;
        self.due = Some(self.due.map_or(latest, |due| due.min(latest)));
        self.release_if_due();
    }

    fn release_if_due(&mut self) {
        if self.held.len() >= BATCH || self.due.is_some_and(|due| due <= Instant::now()) {
            self.release();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;
    use crate::stacks::unwind::place::{Origin, Place};
    use crate::stacks::unwind::{Binaries, Code, Walk};

    /// A namer that has been given one stack, and the only code on that.
    fn namer_of_one(demand: Demand) -> (Namer, Code) {
        let (mut namer, pid) = (Namer::start(demand).unwrap(), std::process::id());
        let code = Binaries::default().code(b"sh"[..].into(), File::open("/bin/sh").ok(), pid);
        let origin = Origin::Machine { code: code.clone(), offset: 0, is_return_address: false };
        let places = vec![Place { origin, identity: None, stack_pointer: 0 }];
        let walk = Walk { places, ..Walk::default() };
        namer.ask(Request::new(ContextId(1), &walk, pid));
        (namer, code)
    }

    #[test]
    fn names_for_rules_start_at_once_and_those_for_reports_at_the_end() {
        for (demand, held) in [(Demand::Rules, 0), (Demand::Reports, 1)] {
            let (mut namer, _mapped) = namer_of_one(demand);
            assert_eq!(namer.held.len(), held);
            namer.finish();
            assert_eq!((namer.named().len(), namer.is_idle()), (1, true));
        }
    }

    #[test]
    fn a_binary_that_is_no_longer_mapped_is_not_held_open_for_a_report() {
        let (mut namer, mapped) = namer_of_one(Demand::Reports);
        drop(mapped);
        namer.named();
        assert!(namer.due.is_none_or(|due| due <= Instant::now() + SOON));
    }
}
