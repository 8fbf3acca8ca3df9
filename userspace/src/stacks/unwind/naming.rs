//! Naming frames, on a thread of its own: debug information is slow to read.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ampd_policies::ContextId;

use super::place::{Completion, Origin};
use super::space::{Binary, Code, present_view};
use super::walk::Walk;
use crate::events::{Event, Frame, Name, Stack, StackFailure};
use crate::os::tracee::View;
use crate::stacks::symbols::{Module, Symbolizer};

/// About this many are named together.
pub const BATCH: usize = 2048;
/// This many contexts can wait for their generated code to appear in a perf map.
const MAX_NAMELESS: usize = 1024;
/// The symbolizer's caches are freed after this long without work.
const IDLE: Duration = Duration::from_secs(2);

enum Source {
    Binary(Arc<Module>),
    Unreadable(Name),
    Generated(Arc<View>),
    Named(Frame, Option<(Completion, Arc<View>)>),
}

pub struct Request {
    id: ContextId,
    frames: Vec<(Source, u64, bool)>,
    failure: Option<StackFailure>,
    /// The binaries that it keeps open.
    pub(super) binaries: Vec<Weak<Binary>>,
}

pub enum Reply {
    Named(Event),
    /// A batch of this many requests has been answered.
    Done(usize),
}

impl Request {
    pub fn new(id: ContextId, walk: &Walk, pid: u32) -> Self {
        let view = std::cell::LazyCell::new(|| present_view(pid));
        let mut binaries = Vec::new();
        let frames = walk.places.iter().map(|place| {
            let (code, offset, is_return_address) = match &place.origin {
                Origin::Machine { code, offset, is_return_address } => {
                    (code, *offset, *is_return_address)
                }
                Origin::Named(frame, completion) => {
                    let completion = completion.clone().map(|it| (it, Arc::clone(&view)));
                    return (Source::Named(frame.clone(), completion), 0, false);
                }
            };
            let source = match code {
                Code::Binary(binary) => {
                    binaries.push(Arc::downgrade(binary));
                    Source::Binary(binary.module.clone())
                }
                Code::Unreadable(path) => Source::Unreadable(path.clone()),
                Code::Generated => Source::Generated(Arc::clone(&view)),
            };
            (source, offset, is_return_address)
        });
        Self { id, frames: frames.collect(), failure: walk.failure, binaries }
    }

    pub(super) fn has_generated_code(&self) -> bool {
        self.frames.iter().any(|(source, ..)| matches!(source, Source::Generated(_)))
    }

    /// Its context, by what is known at once.
    pub fn unnamed(&self) -> Event {
        self.event(self.frames.iter().map(|(source, offset, _)| unnamed(source, *offset)).collect())
    }

    fn event(&self, frames: Vec<Frame>) -> Event {
        Event::Context { id: self.id, stack: Arc::new(Stack { frames, failure: self.failure }) }
    }
}

fn unnamed(source: &Source, offset: u64) -> Frame {
    let module = match source {
        Source::Binary(module) => module.path.clone(),
        Source::Unreadable(path) => path.clone(),
        Source::Generated(_) => Name::from(&b"[jit]"[..]),
        Source::Named(frame, _) => return frame.clone(),
    };
    Frame { module, offset, ..Frame::default() }
}

/// Answers batches until there are no more. Each binary is read once for a whole batch.
pub fn serve(waiting: &Receiver<Vec<Request>>, done: &Sender<Reply>) {
    let (mut symbolizer, mut nameless) = (Symbolizer::new(), Vec::new());
    let mut next = waiting.recv().ok();
    while let Some(mut batch) = next {
        while batch.len() < BATCH
            && let Ok(more) = waiting.try_recv()
        {
            batch.extend(more);
        }
        let size = batch.len();
        symbolizer.look_ahead(batch.iter().flat_map(|request| &request.frames).filter_map(
            |frame| match frame {
                (Source::Binary(module), offset, is_return_address) => {
                    Some((&**module, *offset, *is_return_address))
                }
                _ => None,
            },
        ));
        for request in batch {
            done.send(name(&mut symbolizer, &request)).ok();
            let lacking = count_nameless(&mut symbolizer, &request);
            nameless.extend(
                (lacking > 0 && nameless.len() < MAX_NAMELESS).then_some((lacking, request)),
            );
        }
        done.send(Reply::Done(size)).ok();
        next = loop {
            let received = waiting.recv_timeout(IDLE);
            if received.is_ok() {
                break received.ok();
            }
            // A perf map grows, or is written only on demand or at exit.
            nameless.retain_mut(|(lacking, request)| {
                let before = std::mem::replace(lacking, count_nameless(&mut symbolizer, request));
                if *lacking < before {
                    done.send(name(&mut symbolizer, request)).ok();
                }
                *lacking > 0
            });
            symbolizer.release();
            if nameless.is_empty() || matches!(received, Err(RecvTimeoutError::Disconnected)) {
                break waiting.recv().ok();
            }
        };
    }
}

fn count_nameless(symbolizer: &mut Symbolizer, request: &Request) -> usize {
    let is_nameless = |(source, address, _): &&(Source, u64, bool)| matches!(source, Source::Generated(view) if symbolizer.jit_frame(view, *address).symbol.is_none());
    request.frames.iter().filter(is_nameless).count()
}

fn name(symbolizer: &mut Symbolizer, request: &Request) -> Reply {
    let mut frames = Vec::new();
    for (source, offset, is_return_address) in &request.frames {
        match source {
            Source::Binary(module) => {
                frames.extend(symbolizer.frames(module, *offset, *is_return_address));
            }
            Source::Generated(view) => frames.push(symbolizer.jit_frame(view, *offset)),
            Source::Named(frame, Some((complete, view))) => {
                let mut frame = frame.clone();
                complete(view, &mut frame);
                frames.push(frame);
            }
            Source::Named(..) | Source::Unreadable(_) => frames.push(unnamed(source, *offset)),
        }
    }
    Reply::Named(request.event(frames))
}
