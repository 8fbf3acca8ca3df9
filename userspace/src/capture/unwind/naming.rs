//! Naming frames, on a thread of its own: debug information is slow to read.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use ampd_policies::ContextId;
use rustix::process::{Pid, getpriority_process, setpriority_process};

use super::place::{Completion, Origin};
use super::space::{Code, present_view};
use super::walk::Walk;
use crate::capture::symbols::{Module, Symbolizer};
use crate::capture::tracee::View;
use crate::events::{Event, Frame, Name, Stack, StackFailure};

/// A context that finds this many waiting keeps its offsets and gets no names.
const MAX_WAITING: usize = 16_384;
/// This many are named together, so that each binary is read once for all of them.
const BATCH: usize = 2048;
/// This many contexts can wait for their generated code to appear in a perf map.
const MAX_NAMELESS: usize = 1024;
/// The symbolizer's caches are freed after this long without work.
const IDLE: Duration = Duration::from_secs(2);
/// Names can wait for a processor that the target is not using.
const NICENESS: i32 = 15;

enum Source {
    Binary(Arc<Module>),
    Unreadable(Name),
    Generated(Arc<View>),
    Named(Frame, Option<(Completion, Arc<View>)>),
}

struct Request {
    id: ContextId,
    frames: Vec<(Source, u64, bool)>,
    failure: Option<StackFailure>,
}

pub struct Namer {
    requests: Option<SyncSender<Request>>,
    named: Receiver<Event>,
    worker: Option<JoinHandle<()>>,
    worker_id: Option<Pid>,
}

impl Namer {
    /// Work begins after `delay`, or at the end if that is sooner. With no delay, names are
    /// urgent and keep their priority.
    pub fn start(delay: Duration) -> std::io::Result<Self> {
        let (requests, waiting) = sync_channel(MAX_WAITING);
        let (done, named) = channel();
        let thread = std::thread::Builder::new().name("ampd-symbols".into());
        let (introduce, introduction) = channel();
        let worker = thread.spawn(move || {
            introduce.send(rustix::thread::gettid()).ok();
            // On Linux this applies to the calling thread alone.
            if !delay.is_zero() {
                setpriority_process(None, NICENESS).ok();
            }
            std::thread::park_timeout(delay);
            serve(&waiting, &done);
        })?;
        Ok(Self {
            requests: Some(requests),
            named,
            worker: Some(worker),
            worker_id: introduction.recv().ok(),
        })
    }

    /// Describes a context by what is known at once, and asks for its names.
    pub fn describe(&self, id: ContextId, walk: &Walk, pid: u32) -> Event {
        let view = std::cell::LazyCell::new(|| present_view(pid));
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
                Code::Binary(binary) => Source::Binary(binary.module.clone()),
                Code::Unreadable(path) => Source::Unreadable(path.clone()),
                Code::Generated => Source::Generated(Arc::clone(&view)),
            };
            (source, offset, is_return_address)
        });
        let request = Request { id, frames: frames.collect(), failure: walk.failure };
        let frames = request.frames.iter().map(|(source, offset, _)| unnamed(source, *offset));
        let stack = Arc::new(Stack { frames: frames.collect(), failure: walk.failure });
        if let Some(requests) = &self.requests {
            requests.try_send(request).ok();
        }
        Event::Context { id, stack }
    }

    /// The contexts named since the last call.
    pub fn named(&self) -> impl Iterator<Item = Event> {
        self.named.try_iter()
    }

    /// Waits for every context to be named.
    pub fn finish(&mut self) {
        // The user is waiting now. Without CAP_SYS_NICE this fails, and costs only time.
        setpriority_process(self.worker_id, getpriority_process(None).unwrap_or(0)).ok();
        self.requests = None;
        if let Some(worker) = self.worker.take() {
            worker.thread().unpark();
            worker.join().ok();
        }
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

fn serve(waiting: &Receiver<Request>, done: &Sender<Event>) {
    let (mut symbolizer, mut nameless) = (Symbolizer::new(), Vec::new());
    let mut next = waiting.recv().ok();
    while let Some(first) = next {
        let batch = Vec::from_iter([first].into_iter().chain(waiting.try_iter().take(BATCH)));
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

fn name(symbolizer: &mut Symbolizer, request: &Request) -> Event {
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
    Event::Context { id: request.id, stack: Arc::new(Stack { frames, failure: request.failure }) }
}
