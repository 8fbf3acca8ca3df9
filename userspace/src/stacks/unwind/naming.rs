//! Naming frames, on a thread of its own: debug information is slow to read.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ampd_policies::ContextId;

use super::place::{Completion, Origin};
use super::space::{Binary, Code, present_view};
use super::walk::Walk;
use crate::events::{Frame, Stack, StackFailure};
use crate::os::tracee::View;
use crate::stacks::symbols::{Module, Symbolizer, generated_frame};

/// About this many are named together.
pub const BATCH: usize = 2048;
/// A context that finds this many waiting keeps its offsets and gets no names.
pub const MAX_WAITING: usize = 16_384;
/// At the end, downloads have this long to finish.
const LAST_WAIT: Duration = Duration::from_secs(5);
/// This many contexts can wait for their generated code to appear in a perf map.
const MAX_NAMELESS: usize = 1024;
/// The symbolizer's caches are freed after this long without work.
const IDLE: Duration = Duration::from_secs(2);

enum Source {
    /// With an offset in it, and whether that is a return address.
    Binary(Arc<Module>, u64, bool),
    Generated(Arc<View>, u64),
    Known(Frame, Option<(Completion, Arc<View>)>),
}

pub struct Request {
    id: ContextId,
    frames: Vec<Source>,
    failure: Option<StackFailure>,
    /// The binaries that it keeps open.
    pub(super) binaries: Vec<Weak<Binary>>,
}

/// A named context, and whether this is the first reply to its request.
pub type Reply = ((ContextId, Arc<Stack>), bool);

impl Request {
    pub fn new(id: ContextId, walk: &Walk, pid: u32) -> Self {
        let view = std::cell::LazyCell::new(|| present_view(pid));
        let mut binaries = Vec::new();
        let frames = walk.places.iter().map(|place| match place.origin.clone() {
            Origin::Machine { code: Code::Binary(binary), offset, is_return_address } => {
                binaries.push(Arc::downgrade(&binary));
                Source::Binary(binary.module.clone(), offset, is_return_address)
            }
            Origin::Machine { code: Code::Unreadable(module), offset, .. } => {
                Source::Known(Frame { module, offset, ..Frame::default() }, None)
            }
            Origin::Machine { offset, .. } => Source::Generated(view.clone(), offset),
            Origin::Named(frame, finish) => {
                Source::Known(frame, finish.map(|it| (it, view.clone())))
            }
        });
        Self { id, frames: frames.collect(), failure: walk.failure, binaries }
    }

    pub(super) fn has_generated_code(&self) -> bool {
        self.frames.iter().any(|source| matches!(source, Source::Generated(..)))
    }

    /// Its stack, by what is known at once.
    pub fn unnamed(&self) -> Stack {
        let frames = self.frames.iter().map(|source| match *source {
            Source::Binary(ref module, offset, _) => {
                Frame { module: module.path.clone(), offset, ..Frame::default() }
            }
            Source::Generated(_, address) => generated_frame(None, address),
            Source::Known(ref frame, _) => frame.clone(),
        });
        Stack { frames: frames.collect(), failure: self.failure }
    }

    fn named(&self, symbolizer: &mut Symbolizer) -> (ContextId, Arc<Stack>) {
        let frames = self.frames.iter().flat_map(|source| match source {
            Source::Binary(module, offset, is_return) => {
                symbolizer.frames(module, *offset, *is_return)
            }
            Source::Generated(view, address) => vec![symbolizer.jit_frame(view, *address)],
            Source::Known(frame, completion) => {
                let mut frame = frame.clone();
                completion.iter().for_each(|(complete, view)| complete(view, &mut frame));
                vec![frame]
            }
        });
        (self.id, Arc::new(Stack { frames: frames.collect(), failure: self.failure }))
    }

    fn count_nameless(&self, symbolizer: &mut Symbolizer) -> usize {
        let is_nameless = |source: &&Source| match source {
            Source::Generated(view, address) => {
                symbolizer.jit_frame(view, *address).symbol.is_none()
            }
            Source::Binary(module, ..) => symbolizer.awaits_download(module),
            Source::Known(..) => false,
        };
        self.frames.iter().filter(is_nameless).count()
    }
}

/// Answers batches until there are no more. Each binary is read once for a whole batch.
pub fn serve(mut symbolizer: Symbolizer, waiting: &Receiver<Vec<Request>>, done: &Sender<Reply>) {
    let mut nameless = Vec::new();
    let mut next = waiting.recv().ok();
    while let Some(mut batch) = next {
        while batch.len() < BATCH
            && let Ok(more) = waiting.try_recv()
        {
            batch.extend(more);
        }
        let sources = batch.iter().flat_map(|request| &request.frames);
        symbolizer.look_ahead(sources.filter_map(|source| match source {
            Source::Binary(module, offset, is_return) => Some((&**module, *offset, *is_return)),
            _ => None,
        }));
        for request in batch {
            done.send((request.named(&mut symbolizer), true)).ok();
            let lacking = request.count_nameless(&mut symbolizer);
            let most = if request.has_generated_code() { MAX_NAMELESS } else { MAX_WAITING };
            nameless.extend((lacking > 0 && nameless.len() < most).then_some((lacking, request)));
        }
        next = loop {
            let received = waiting.recv_timeout(IDLE);
            if received.is_ok() {
                break received.ok();
            }
            let is_last = matches!(received, Err(RecvTimeoutError::Disconnected));
            symbolizer.take_downloads(if is_last { LAST_WAIT } else { Duration::ZERO });
            // A perf map grows, or is written only on demand or at exit.
            nameless.retain_mut(|(lacking, request)| {
                let before = std::mem::replace(lacking, request.count_nameless(&mut symbolizer));
                if *lacking < before {
                    done.send((request.named(&mut symbolizer), false)).ok();
                }
                *lacking > 0
            });
            symbolizer.release();
            if nameless.is_empty() || is_last {
                break waiting.recv().ok();
            }
        };
    }
}
