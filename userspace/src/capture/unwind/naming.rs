//! Naming frames, on a thread of its own: debug information is slow to read.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use ampd_policies::ContextId;
use rustix::process::{Pid, getpriority_process, setpriority_process};

use super::space::{Code, present_view};
use super::walk::Walk;
use crate::capture::symbols::{Module, Symbolizer};
use crate::capture::tracee::View;
use crate::events::{Event, Frame, Name, Stack, StackFailure};

/// A context that finds this many waiting keeps its offsets and gets no names.
const MAX_WAITING: usize = 16_384;
/// The symbolizer's caches are freed after this long without work.
const IDLE: Duration = Duration::from_secs(2);
/// Names can wait for a processor that the target is not using.
const NICENESS: i32 = 15;

enum Source {
    Binary(Arc<Module>),
    Unreadable(Name),
    Generated(Arc<View>),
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

    /// Describes a context by offsets alone, and asks for its names.
    pub fn describe(&self, id: ContextId, walk: &Walk, pid: u32) -> Event {
        let view = std::cell::LazyCell::new(|| present_view(pid));
        let frames = walk.places.iter().map(|place| {
            let source = match &place.code {
                Code::Binary(binary) => Source::Binary(binary.module.clone()),
                Code::Unreadable(path) => Source::Unreadable(path.clone()),
                Code::Generated => Source::Generated(Arc::clone(&view)),
            };
            (source, place.offset, place.is_return_address)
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
    };
    Frame { module, offset, ..Frame::default() }
}

fn serve(waiting: &Receiver<Request>, done: &Sender<Event>) {
    let mut symbolizer = Symbolizer::new();
    let mut next = waiting.recv().ok();
    while let Some(request) = next {
        let mut frames = Vec::new();
        for (source, offset, is_return_address) in &request.frames {
            match source {
                Source::Binary(module) => {
                    frames.extend(symbolizer.frames(module, *offset, *is_return_address));
                }
                Source::Generated(view) => frames.push(symbolizer.jit_frame(view, *offset)),
                Source::Unreadable(_) => frames.push(unnamed(source, *offset)),
            }
        }
        let stack = Arc::new(Stack { frames, failure: request.failure });
        done.send(Event::Context { id: request.id, stack }).ok();
        drop(request);
        next = match waiting.recv_timeout(IDLE) {
            Err(RecvTimeoutError::Timeout) => {
                symbolizer.release();
                waiting.recv().ok()
            }
            received => received.ok(),
        };
    }
}
