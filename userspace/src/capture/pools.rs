//! Naming the work of a pool of threads after the function that hands it over and waits for it.
//!
//! A pool's stack has none of the program's own code. Its caller is sought among the threads that have
//! lately woken another, and have the same library on their stacks. If those are in more than one
//! function, there is no link. With a link, the work is a context of its own.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ampd_ebpf::{context, mix, step};
use ampd_policies::{ContextId, Map, ProcessId};
use itertools::Itertools;
use lru::LruCache;
use smart_default::SmartDefault;

use crate::events::{Author, Event, Frame, Language, Stack, identity_of, is_system_library};
use crate::support::recent;
use crate::support::text::base_name;

const MAX_STACKS: usize = 1024;
/// Of one pool's context, and of one process.
const MAX_LINKS: usize = 64;
const MAX_THREADS: usize = 256;
/// How many of a thread's latest places are kept. One that does not wait counts for this many more steps.
const RECENT: usize = 8;
/// What is known of a thread holds for this long after its steps begin to go unreported.
const LONGEST_GAP: Duration = Duration::from_millis(250);
/// Once its pools have used this many pages, all of a process's threads are followed.
const BUSY_PAGES: u64 = 1024;
/// If their stacks then need copies more often than this, beyond a burst, that stops for a pause.
const COPY_INTERVAL: Duration = Duration::from_millis(25);
const COPY_BURST: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_secs(30);

#[derive(SmartDefault)]
pub struct Pools {
    #[default(Instant::now())]
    pub now: Instant,
    /// For the probes: whether to follow all the threads of these processes.
    pub orders: Vec<(ProcessId, bool)>,
    #[default(recent(MAX_STACKS))]
    pooled: LruCache<ContextId, Pooled>,
    #[default(recent(MAX_STACKS))]
    callers: LruCache<ContextId, Arc<Caller>>,
    processes: Map<ProcessId, Process>,
}

/// A context without the program's own code.
struct Pooled {
    stack: Arc<Stack>,
    is_named: bool,
    author: Author,
    libraries: BTreeSet<u64>,
    callers: Vec<Arc<Caller>>,
    /// The latest answer, and the process, step and time that it was for.
    latest: Option<((ProcessId, u64, Instant), ContextId)>,
}

struct Caller {
    /// Those of its author, innermost first, wherever in them it is and whatever they call.
    functions: Vec<u64>,
    author: Author,
    libraries: BTreeSet<u64>,
    frames: Vec<Frame>,
}

#[derive(Default)]
struct Process {
    threads: Map<u32, Thread>,
    steps: u64,
    pages: u64,
    follows_all: bool,
    /// The time up to which its copies have been paid for.
    paid_until: Option<Instant>,
}

#[derive(Default)]
struct Thread {
    /// Its latest places in the program's own code, newest first. None stands for an unknown stack.
    places: VecDeque<Option<Arc<Caller>>>,
    /// The number of the step of the newest, and whether it is asleep there.
    seen: u64,
    waits: bool,
    has_left: bool,
    /// In an event loop, a later caller does not show that an earlier one is done.
    has_event_loop: bool,
    steps_since_gap: Option<usize>,
    gap_since: Option<Instant>,
}

impl Pools {
    /// Takes in a new context of a managed language's process, from any thread but its first.
    pub fn meet_context(&mut self, id: ContextId, stack: &Arc<Stack>) {
        let (author, libraries) = (nearest_author(stack), libraries(stack));
        if author != Author::Application && !libraries.is_empty() {
            let (stack, callers) = (stack.clone(), Vec::new());
            self.pooled.put(
                id,
                Pooled { stack, is_named: false, author, libraries, callers, latest: None },
            );
        }
    }

    /// Takes in a copy of the stack of a step.
    pub fn meet_caller(&mut self, pid: ProcessId, id: ContextId, stack: &Stack) {
        let author = nearest_author(stack);
        if author <= Author::Package {
            let outer = stack.frames.iter().skip_while(|frame| frame.author() != author);
            let frames =
                Vec::from_iter(outer.filter(|it| it.language() != Language::Native).cloned());
            let own =
                frames.iter().filter(|it| it.author() == author).filter_map(Frame::lasting_name);
            let (functions, libraries) =
                (own.map(|it| identity_of(it.as_bytes())).collect(), libraries(stack));
            self.callers.put(id, Arc::new(Caller { functions, author, libraries, frames }));
        }
        let process = self.processes.entry(pid).or_default();
        let paid_until = process.paid_until.map_or(self.now, |it| it.max(self.now)) + COPY_INTERVAL;
        process.paid_until = Some(paid_until);
        if process.follows_all && paid_until > self.now + COPY_BURST {
            *process = Process {
                paid_until: Some(self.now + PAUSE),
                steps: process.steps + 1,
                ..Process::default()
            };
            self.orders.push((pid, false));
        }
    }

    pub fn take_step(&mut self, pid: ProcessId, tid: u32, step: u32, context: ContextId) {
        let process = self.processes.entry(pid).or_default();
        let caller = self.callers.get(&context).cloned();
        let is_known = process.threads.contains_key(&tid);
        if !is_known && (caller.is_none() || process.threads.len() >= MAX_THREADS) {
            return;
        }
        process.steps += 1;
        let thread = process.threads.entry(tid).or_default();
        let gap_since = thread.gap_since.take();
        thread.steps_since_gap = thread.steps_since_gap.map(|steps| steps + 1);
        match step {
            step::EXITS => drop(process.threads.remove(&tid)),
            step::SKIPS => {
                // The start of a burst is reported whole, and so is no sample of the rest.
                if thread.steps_since_gap.replace(0).is_none_or(|steps| steps > RECENT) {
                    thread.places.clear();
                }
                thread.gap_since = gap_since.or(Some(self.now));
            }
            _ if caller.is_some() || context.0 == context::OVERLOAD => {
                thread.places.truncate(RECENT - 1);
                thread.places.push_front(caller);
                (thread.seen, thread.waits, thread.has_left) =
                    (process.steps, step == step::WAITS, false);
            }
            _ => {
                thread.has_event_loop |= step == step::POLLS;
                thread.has_left |= std::mem::take(&mut thread.waits);
            }
        }
    }

    pub fn forget(&mut self, pid: ProcessId) {
        self.processes.remove(&pid);
    }

    /// The context that a use of so many pages belongs to. A new one is described in `events`.
    pub fn link(
        &mut self,
        pid: ProcessId,
        id: ContextId,
        pages: u64,
        events: &mut Vec<Event>,
    ) -> ContextId {
        let Some(pooled) = self.pooled.get_mut(&id) else { return id };
        let process = self.processes.entry(pid).or_default();
        process.pages += pages;
        if !process.follows_all
            && process.pages >= BUSY_PAGES
            && process.paid_until < Some(self.now + COPY_BURST)
        {
            process.follows_all = true;
            self.orders.push((pid, true));
        }
        let moment = (pid, process.steps, self.now);
        if let Some((_, linked)) = pooled.latest.filter(|it| it.0 == moment) {
            return linked;
        }
        let linked =
            process.only_caller(pooled, self.now).and_then(|it| pooled.link(id, it, events));
        pooled.latest.insert((moment, linked.unwrap_or(id))).1
    }

    /// Describes again those that are made from a context which has got its names.
    pub fn rename(&mut self, id: ContextId, stack: &Arc<Stack>, events: &mut Vec<Event>) {
        if let Some(pooled) = self.pooled.peek_mut(&id) {
            (pooled.stack, pooled.is_named) = (stack.clone(), true);
            pooled.callers.iter().for_each(|caller| pooled.describe(id, caller, events));
        }
    }
}

impl Process {
    fn only_caller(&self, pooled: &Pooled, now: Instant) -> Option<Arc<Caller>> {
        let newest = self.threads.values().map(|it| it.seen).max()?;
        let threads = self
            .threads
            .values()
            .filter(|it| !it.has_left && (it.waits || newest - it.seen < RECENT as u64));
        let callers: Vec<_> =
            threads.flat_map(|it| it.possible_places(now)).collect::<Option<_>>()?;
        let shared = |caller: &Caller| caller.libraries.intersection(&pooled.libraries).count();
        let callers = callers.into_iter().filter(|it| it.author < pooled.author && shared(it) > 0);
        let nearest = callers.min_set_by_key(|it| (it.author, std::cmp::Reverse(shared(it))));
        // A coroutine that has been resumed lacks its outer frames.
        let shortest = *nearest.iter().min_by_key(|it| it.functions.len())?;
        nearest
            .iter()
            .all(|it| it.functions.starts_with(&shortest.functions))
            .then(|| shortest.clone())
    }
}

impl Thread {
    /// Where it may have handed work over. None stands for anywhere.
    fn possible_places(&self, now: Instant) -> impl Iterator<Item = Option<&Arc<Caller>>> {
        let is_exact = self.gap_since.is_none() && (self.waits || !self.has_event_loop);
        // A sample of its steps says enough only if it is full and fresh.
        let is_unknown =
            (!is_exact && self.steps_since_gap.is_some() && self.places.len() < RECENT)
                || self.gap_since.is_some_and(|since| now >= since + LONGEST_GAP);
        let places = self.places.iter().take(if is_exact { 1 } else { RECENT });
        places.map(Option::as_ref).chain(is_unknown.then_some(None))
    }
}

impl Pooled {
    fn link(
        &mut self,
        id: ContextId,
        caller: Arc<Caller>,
        events: &mut Vec<Event>,
    ) -> Option<ContextId> {
        let linked = caller.joined_with(id);
        if !self.callers.iter().any(|known| known.functions == caller.functions) {
            (self.callers.len() < MAX_LINKS).then_some(())?;
            self.describe(id, &caller, events);
            self.callers.push(caller);
        }
        Some(linked)
    }

    fn describe(&self, id: ContextId, caller: &Caller, events: &mut Vec<Event>) {
        let (id, frames) = (
            caller.joined_with(id),
            [&self.stack.frames[..], &[Frame::link()], &caller.frames].concat(),
        );
        events.push(Event::Context {
            id,
            stack: Arc::new(Stack { frames, failure: self.stack.failure }),
        });
        events.extend(self.is_named.then_some(Event::Named(id)));
    }
}

impl Caller {
    fn joined_with(&self, id: ContextId) -> ContextId {
        ContextId(self.functions.iter().copied().fold(mix(id.0, 0), mix))
    }
}

fn nearest_author(stack: &Stack) -> Author {
    stack.frames.iter().map(Frame::author).min().unwrap_or(Author::Runtime)
}

/// The binaries, directories and packages that a stack goes through, less those that every thread does.
fn libraries(stack: &Stack) -> BTreeSet<u64> {
    let library = |frame: &Frame| {
        let start = |name: &[u8], end: u8| {
            Some(identity_of(&name[..name.iter().rposition(|&it| it == end)?]))
        };
        match frame.language() {
            Language::Native
                if is_system_library(&frame.module) || base_name(&frame.module) == b"libjvm.so" =>
            {
                None
            }
            Language::Native => frame.module.starts_with(b"/").then(|| identity_of(&frame.module)),
            Language::Java => start(frame.symbol.as_ref()?.rsplit_once('.')?.0.as_bytes(), b'.'),
            _ => start(frame.file.as_ref()?, b'/'),
        }
    };
    stack.frames.iter().filter_map(library).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PID: ProcessId = ProcessId(1);
    const POOL: ContextId = ContextId(100);
    /// The first two use the pool's library.
    const CALLERS: [(&str, &str); 3] =
        [("orders", "/libarrow.so"), ("people", "/libarrow.so"), ("join", "/libc.so")];

    fn pools() -> Pools {
        let native = |module: &str| Frame { module: module.as_bytes().into(), ..Frame::default() };
        let mut pools = Pools::default();
        let frames = vec![native("/libc.so"), native("/libarrow.so")];
        pools.meet_context(POOL, &Arc::new(Stack { frames, failure: None }));
        for (id, (name, library)) in [1, 2, 9].into_iter().zip(CALLERS) {
            let frames =
                vec![native(library), Frame::of(Language::Python, name.into(), None, None)];
            pools.meet_caller(PID, ContextId(id), &Stack { frames, failure: None });
        }
        pools
    }

    /// Each step has its thread, and the ID of its caller.
    fn caller_after(pools: &mut Pools, steps: &[(u32, u32, u64)]) -> Option<&'static str> {
        steps
            .iter()
            .for_each(|&(tid, step, caller)| pools.take_step(PID, tid, step, ContextId(caller)));
        let linked = pools.link(PID, POOL, 1, &mut Vec::new());
        let caller = [1, 2, 9]
            .into_iter()
            .zip(CALLERS)
            .find(|it| pools.callers.peek(&ContextId(it.0)).unwrap().joined_with(POOL) == linked);
        caller.map(|(_, (name, _))| name)
    }

    #[test]
    fn work_goes_to_the_only_function_that_could_have_handed_it_over() {
        use step::*;
        for (steps, caller) in [
            (&[][..], None),
            (&[(1, HANDS_OVER, 1), (1, WAITS, 1)], Some("orders")),
            (&[(1, WAITS, 1), (1, HANDS_OVER, 2)], Some("people")),
            (&[(1, WAITS, 9)], None),
            (&[(1, WAITS, 9), (2, WAITS, 1)], Some("orders")),
            (&[(1, WAITS, 1), (2, WAITS, 1)], Some("orders")),
            (&[(1, WAITS, 1), (2, WAITS, 2)], None),
            (&[(1, WAITS, 1), (2, WAITS, 2), (1, LEAVES, 0)], Some("people")),
            (&[(1, WAITS, 1), (2, WAITS, 2), (2, EXITS, 0)], Some("orders")),
            (&[(1, HANDS_OVER, 1), (1, POLLS, 0)], Some("orders")),
            (&[(1, HANDS_OVER, 1), (1, POLLS, 0), (1, HANDS_OVER, 2)], None),
            (&[(1, WAITS, 1), (1, SKIPS, 0)], None),
            (&[(1, WAITS, 1), (1, SKIPS, 0), (1, WAITS, 2)], Some("people")),
            (&[(1, WAITS, 1), (1, WAITS, context::OVERLOAD)], None),
        ] {
            assert_eq!(caller_after(&mut pools(), steps), caller, "{steps:?}");
        }
    }

    #[test]
    fn a_link_does_not_outlast_a_long_gap() {
        let mut pools = pools();
        assert!(
            caller_after(
                &mut pools,
                &[(1, step::WAITS, 1), (1, step::SKIPS, 0)].repeat(RECENT + 1)
            )
            .is_some()
        );
        pools.now += LONGEST_GAP;
        assert_eq!(caller_after(&mut pools, &[]), None);
    }

    #[test]
    fn all_threads_are_followed_only_while_a_pool_is_busy_and_that_is_cheap() {
        let mut pools = pools();
        pools.link(PID, POOL, BUSY_PAGES, &mut Vec::new());
        (0..1000).for_each(|_| pools.meet_caller(PID, ContextId(99), &Stack::default()));
        pools.link(PID, POOL, BUSY_PAGES, &mut Vec::new());
        assert_eq!(pools.orders, [(PID, true), (PID, false)]);
    }
}
