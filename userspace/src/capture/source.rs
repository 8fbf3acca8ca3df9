//! The source of a live run's events.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ampd_ebpf::copy;
use ampd_policies::ProcessId;
use anyhow::Result;

use super::backlog::{Backlog, Item};
use super::contexts::Contexts;
use super::decoder::{Decoded, Decoder};
use super::inquiry::{About, Exit, Fact, Inquiry};
use super::inspector::{Extras, Inspector};
use super::run_times::RunTimes;
use super::workers::Workers;
use crate::events::{CgroupEvent, CgroupId, Event, Health};
use crate::os::cgroups::KnownCgroups;
use crate::os::cgroups::hierarchy::Hierarchy;
use crate::os::is_alive;
use crate::probes::{Batch, KnownStacks, Order, ProbeTime, Steering};
use crate::stacks::unwind::{Demand, Namer};

/// A process's events go on without an answer after this long, or once this many are held.
const LONGEST_INQUIRY: Duration = Duration::from_secs(5);
const MAX_HELD: usize = 1 << 18;

pub struct Source {
    decoder: Decoder,
    unsent: Unsent,
    has_links: bool,
    workers: Workers,
    backlog: Backlog,
    /// Kept for its capacity.
    ready: Vec<Event>,
    pub target: Target,
    /// How many lost events have been reported.
    lost: u64,
    /// Processes that were found dead at the last check.
    suspects: Vec<u32>,
    probe_time: Option<ProbeTime>,
}

/// What has yet to go to the backlog and to the workers, and how many inquiries there have been.
#[derive(Default)]
struct Unsent {
    items: Vec<Item>,
    inquiries: Vec<(u64, Inquiry)>,
    asked: u64,
}

/// What is known of the target, by the facts so far.
pub struct Target {
    pub steering: Steering,
    pub namer: Namer,
    /// The live processes. A cgroup is zero until the probes have said.
    processes: BTreeMap<u32, CgroupId>,
    cgroups: KnownCgroups,
    contexts: Contexts,
    known_stacks: KnownStacks,
    pub run_times: RunTimes,
}

impl Source {
    pub fn new(
        steering: Steering,
        hierarchy: Option<Hierarchy>,
        demand: Demand,
        extras: Extras,
    ) -> Result<Self> {
        let has_links = extras.follow_links.is_some();
        let inspector = Inspector::new(steering.registers, extras);
        let workers = Workers::new(move |inquiry| inspector.answer(inquiry));
        let probe_time = ProbeTime::start(&steering);
        let target = Target {
            steering,
            namer: Namer::start(demand)?,
            processes: BTreeMap::new(),
            cgroups: KnownCgroups::new(hierarchy),
            contexts: Contexts::default(),
            known_stacks: KnownStacks::default(),
            run_times: RunTimes::default(),
        };
        let (decoder, unsent, backlog, ready, lost, suspects) = Default::default();
        Ok(Self {
            decoder,
            unsent,
            has_links,
            workers,
            backlog,
            ready,
            target,
            lost,
            suspects,
            probe_time,
        })
    }

    /// Starts tracing a running process. Returns false if it has ended.
    pub fn adopt(&mut self, pid: u32) -> Result<bool> {
        self.target.steering.trace(pid)?;
        // An entry left for a dead process would catch whichever gets its ID next.
        if !is_alive(pid) {
            self.target.steering.forget_process(pid);
            return Ok(false);
        }
        self.target.processes.entry(pid).or_default();
        self.unsent.ask(pid, About::Arrival(None));
        Ok(true)
    }

    pub fn take_in(&mut self, batch: Batch) {
        for record in batch.records() {
            self.unsent.items.extend(self.decoder.placement(record).map(Item::Event));
            match self.decoder.decode(record) {
                Some(Decoded::Event(event)) => self.unsent.items.push(Item::Event(event)),
                Some(Decoded::Inquiry(Inquiry { pid, about })) => self.unsent.ask(pid, about),
                None => {}
            }
        }
    }

    /// The events that are ready.
    pub fn release(&mut self) -> impl Iterator<Item = Event> {
        let limit = if self.backlog.len() < MAX_HELD { LONGEST_INQUIRY } else { Duration::ZERO };
        let answers = self.workers.exchange(std::mem::take(&mut self.unsent.inquiries), limit);
        self.target.contexts.pools.now = Instant::now();
        let mut release = |fact| self.target.learn(fact, &mut self.ready);
        self.backlog.answer(answers, &mut release);
        self.unsent.items.drain(..).for_each(|item| self.backlog.push(item, &mut release));
        self.target.steering.obey(Order::SkipRepeatedCopies(self.is_waiting()));
        let Target { steering, contexts, known_stacks, processes, .. } = &mut self.target;
        known_stacks.forget_old(steering);
        let orders =
            contexts.pools.orders.drain(..).filter(|(pid, _)| processes.contains_key(&pid.0));
        orders.for_each(|(pid, in_all_threads)| steering.follow_callers(pid.0, in_all_threads));
        self.ready.drain(..)
    }

    /// Whether some events await an answer.
    pub fn is_waiting(&self) -> bool {
        self.backlog.len() > 0
    }

    /// Whether every process has ended.
    pub fn is_empty(&self) -> bool {
        self.target.processes.is_empty() && !self.is_waiting()
    }

    /// Looks for files that bypass the page cache, in the first few processes.
    pub fn survey_open_files(&mut self) {
        self.target.processes.keys().take(8).for_each(|&it| self.unsent.ask(it, About::OpenFiles));
    }

    /// Follows the links in rules again, for the process whose turn this is.
    pub fn follow_links(&mut self, turn: usize) {
        if self.has_links {
            self.ask_in_turn(turn, About::Links);
        }
    }

    /// Lets the process whose turn this is forget the code that it no longer maps.
    pub fn prune_mappings(&mut self, turn: usize) {
        self.ask_in_turn(turn, About::Unmapping);
    }

    /// Ends the processes whose end the probes missed: they died during attach, or the event was lost.
    ///
    /// A process must be dead at two checks in a row, so that its last records have been read.
    /// Unless `thorough`, this stops at the first live process, which is enough to know that the
    /// target lives.
    pub fn reap(&mut self, thorough: bool) {
        let checked = self.target.processes.keys().map(|&pid| (pid, is_alive(pid)));
        let checked = checked.take_while(|&(_, is_alive)| thorough || !is_alive);
        let dead = checked.filter(|&(_, is_alive)| !is_alive).map(|(pid, _)| pid).collect();
        for pid in std::mem::replace(&mut self.suspects, dead) {
            if self.suspects.contains(&pid) {
                self.target.steering.forget_process(pid);
                self.unsent.ask(pid, About::End(Exit::default()));
            }
        }
    }

    /// The cgroups that have been removed, or named by the kubelet, since the last call.
    pub fn review_cgroups(&mut self) -> impl Iterator<Item = Event> {
        self.target.cgroups.review().into_iter().map(Event::Cgroup)
    }

    /// The contexts that have got their names since the last call.
    pub fn names(&mut self) -> impl Iterator<Item = Event> {
        let mut events = Vec::new();
        for (id, stack) in self.target.namer.named() {
            self.target.contexts.pools.rename(id, &stack, &mut events);
            events.extend([Event::Context { id, stack }, Event::Named(id)]);
        }
        events.into_iter()
    }

    /// The events that the probes have lost since the last call, if any.
    pub fn losses(&mut self) -> Option<Event> {
        let lost = self.target.steering.events_lost().saturating_sub(self.lost);
        self.lost += lost;
        (lost > 0).then_some(Event::Lost(lost))
    }

    /// The figures on lost events and on stacks. The others are left at their defaults.
    pub fn health(&self) -> Health {
        let Target { steering, contexts, namer, .. } = &self.target;
        Health {
            events_lost: self.lost,
            probe_cpu: self.probe_time.as_ref().and_then(ProbeTime::so_far),
            kernel_map_bytes: steering.map_bytes,
            stacks_recognised: steering.counters().recognised,
            stacks_unwound: contexts.unwound,
            stacks_failed: contexts.failures.clone().into_iter().collect(),
            names_failed: namer.failures.lock().clone().into_iter().collect(),
            ..Health::default()
        }
    }

    fn ask_in_turn(&mut self, turn: usize, about: About) {
        let mut pids = self.target.processes.keys();
        if let Some(&pid) = pids.nth(turn % pids.len().max(1)) {
            self.unsent.ask(pid, about);
        }
    }
}

impl Unsent {
    fn ask(&mut self, pid: u32, about: About) {
        self.asked += 1;
        self.items.push(Item::Awaited(self.asked, pid));
        self.inquiries.push((self.asked, Inquiry { pid, about }));
    }
}

impl Target {
    fn learn(&mut self, fact: Fact, events: &mut Vec<Event>) {
        match fact {
            // One thread's last record may follow the end of its process.
            Fact::Event(Event::Cgroup(CgroupEvent::Placed(ProcessId(pid), cgroup))) => {
                if self.processes.contains_key(&pid) {
                    self.place(pid, cgroup, events);
                }
            }
            Fact::Event(event) => {
                if let Event::Process { id, .. } = event {
                    self.processes.entry(id.0).or_default();
                }
                self.run_times.observe(&event);
                self.contexts.resolve(event, events);
            }
            Fact::Stack(stack) => {
                self.contexts.take_in(&stack);
                let at_once = stack.flags & copy::HANDOFF != 0;
                stack
                    .known
                    .iter()
                    .for_each(|it| self.known_stacks.teach(&mut self.steering, it, at_once));
                if let Some(request) = stack.naming {
                    let (id, unnamed) = (stack.context, Arc::new(request.unnamed()));
                    if stack.is_managed && stack.flags & copy::FIRST_THREAD == 0 {
                        self.contexts.pools.meet_context(id, &unnamed);
                    }
                    events.push(Event::Context { id, stack: unnamed });
                    self.namer.ask(request);
                }
                events.push(Event::StackCopied);
            }
            Fact::Caller(pid, id, stack) => {
                self.contexts.pools.meet_caller(ProcessId(pid), id, &stack)
            }
            Fact::Managed(pid, python) => {
                python.into_iter().for_each(|layout| self.steering.teach_python(pid, layout));
                self.steering.follow_callers(pid, false);
            }
            Fact::Replaced(pid) => self.forget_runtimes(pid),
            Fact::InCgroup(pid, cgroup) => self.place(pid, cgroup, events),
            Fact::Unnamed(file) => self.steering.obey(Order::Unwatch(file)),
            Fact::Ended(pid, exit) => {
                events.extend(self.run_times.end(ProcessId(pid), exit.ran));
                if self.processes.remove(&pid).is_some() {
                    self.forget_runtimes(pid);
                    events.extend(exit.was_killed.then_some(Event::Killed(ProcessId(pid))));
                    events.push(Event::Exit(ProcessId(pid)));
                }
            }
        }
    }

    fn forget_runtimes(&mut self, pid: u32) {
        self.steering.forget_runtimes(pid);
        self.contexts.pools.forget(ProcessId(pid));
    }

    fn place(&mut self, pid: u32, cgroup: CgroupId, events: &mut Vec<Event>) {
        if self.processes.insert(pid, cgroup).unwrap_or_default() == cgroup {
            return;
        }
        if let Some((names, directory)) = self.cgroups.meet(cgroup, pid) {
            events.push(Event::Cgroup(names));
            events.push(Event::CgroupFound(cgroup, ProcessId(pid), directory));
        }
        events.push(Event::Cgroup(CgroupEvent::Placed(ProcessId(pid), cgroup)));
    }
}
