//! The maps through which the daemon steers the probes.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use ampd_ebpf::{
    Control, Counters, LANES, Process, PythonLayout, REASONS, Reason, Shape, WatchedSet, mix,
    watched_slot,
};
use ampd_policies::{ContextId, FileId, Sampling};
use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray};
use itertools::izip;

use super::layout::RegisterLayout;

/// By [`Reason`].
const GIVEN_UP: [&str; REASONS] = [
    "records are lost, as the ring buffer is full",
    "new processes are not traced, as too many already are",
    "misses go uncounted, as two threads share a table entry",
    "stacks are not copied, as the ring buffer is nearly full",
    "names or stacks are left out, as another probe has the buffer",
];

#[repr(transparent)]
#[derive(Clone, Copy)]
struct Plain<T>(T);

// SAFETY: `bytemuck::Pod` promises all that aya asks: any bytes are valid, and none is padding.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

/// A change to what the probes send.
#[derive(Debug, PartialEq)]
pub enum Order {
    Sample(Box<[Sampling; LANES]>),
    /// Also send the references that sampling skips, and wake the daemon within this many pages read in.
    /// Each such order makes all pages news again.
    FollowReaders(Option<u64>),
    /// Send every use of a page at least once, in files that never miss too.
    ReportEveryUse(bool),
    /// Send long waits without delay. With the second, also readers' progress and the fetcher's pages.
    ReportPromptly(bool, bool),
    /// Send only counts.
    Rest(bool),
    SkipRepeatedCopies(bool),
    /// And the progress of long reads.
    ReportEvictions,
    ReportDescriptors,
    /// Send a file's path again when it is next used.
    Unwatch(FileId),
}

pub struct Steering {
    pub registers: RegisterLayout,
    /// The memory that the kernel charges for all the maps.
    pub map_bytes: u64,
    orders: Control,
    names_given: u64,
    /// The counts that have been logged.
    gave_up: [u64; REASONS],
    control: Array<MapData, Plain<Control>>,
    counters: PerCpuArray<MapData, Plain<Counters>>,
    traced: HashMap<MapData, u32, Plain<Process>>,
    shapes: HashMap<MapData, u64, Plain<Shape>>,
    stacks: HashMap<MapData, u64, u64>,
    pythons: HashMap<MapData, u32, Plain<PythonLayout>>,
    callers: HashMap<MapData, u32, u32>,
    watched: Array<MapData, WatchedSet>,
    /// The programs that loaded. These descriptors do not keep them attached.
    pub(super) programs: Arc<[OwnedFd]>,
}

fn take<T: TryFrom<Map, Error = MapError>>(programs: &mut Ebpf, name: &str) -> Result<T> {
    let map = programs.take_map(name).with_context(|| format!("the probes have no map {name}"))?;
    Ok(map.try_into()?)
}

impl Steering {
    pub fn take(programs: &mut Ebpf, registers: RegisterLayout, map_bytes: u64) -> Result<Self> {
        let loaded = programs.programs().filter_map(|(_, program)| program.fd().ok());
        Ok(Self {
            programs: loaded.map(|it| it.as_fd().try_clone_to_owned()).collect::<Result<_, _>>()?,
            registers,
            map_bytes,
            orders: bytemuck::Zeroable::zeroed(),
            names_given: 0,
            gave_up: [0; REASONS],
            control: take(programs, ".bss.control")?,
            counters: take(programs, "COUNTERS")?,
            traced: take(programs, "TRACED")?,
            shapes: take(programs, "SHAPES")?,
            stacks: take(programs, "STACKS")?,
            pythons: take(programs, "PYTHONS")?,
            callers: take(programs, "CALLERS")?,
            watched: take(programs, "WATCHED")?,
        })
    }

    pub fn obey(&mut self, order: Order) {
        match order {
            Order::Sample(lanes) => self.set(|it| it.shifts = lanes.map(Sampling::shift)),
            Order::FollowReaders(pages) => self.set(|it| {
                it.follow = pages.map_or(0, |it| it.clamp(1, u32::MAX.into()) as u32);
                it.epoch = it.epoch.wrapping_add(pages.is_some().into());
            }),
            Order::ReportEveryUse(on) => self.set(|it| it.learning = on.into()),
            Order::ReportPromptly(waits, progress) => {
                self.set(|it| (it.is_disk_slow, it.prefetching) = (waits.into(), progress.into()))
            }
            Order::Rest(on) => self.set(|it| it.resting = on.into()),
            Order::SkipRepeatedCopies(on) => self.set(|it| it.lagging = on.into()),
            Order::ReportEvictions => self.set(|it| it.advising = 1),
            Order::ReportDescriptors => self.set(|it| it.tuning = 1),
            Order::Unwatch(file) => self.unwatch(file),
        }
    }

    pub fn trace(&mut self, pid: u32) -> Result<()> {
        self.names_given += 1;
        let name = mix(self.names_given, u64::from(pid) << 32) | 1;
        let process = Plain(Process { space: name, image: name, cgroup: 0 });
        self.traced.insert(pid, process, 0).context("too many processes to trace")?;
        self.set(|orders| orders.membership = orders.membership.wrapping_add(1));
        Ok(())
    }

    pub fn forget_process(&mut self, pid: u32) {
        self.traced.remove(&pid).ok();
    }

    /// Says where a process keeps its Python frames.
    pub fn teach_python(&mut self, pid: u32, layout: PythonLayout) {
        self.pythons.insert(pid, Plain(layout), 0).ok();
    }

    /// Says that a process runs a managed language, and whether to follow the handoffs of all its
    /// threads or only those of its first.
    pub fn follow_callers(&mut self, pid: u32, in_all_threads: bool) {
        self.callers.insert(pid, u32::from(in_all_threads), 0).ok();
        self.set(|orders| orders.has_runtimes = 1);
    }

    /// For a process that has ended, or become another program.
    pub fn forget_runtimes(&mut self, pid: u32) {
        if self.orders.has_runtimes != 0 {
            self.callers.remove(&pid).ok();
            self.pythons.remove(&pid).ok();
        }
    }

    /// A failure to teach costs only another copy of the stack.
    pub fn teach_stack(&mut self, key: u64, context: ContextId, way: u64, shape: Shape) {
        self.stacks.insert(key, context.0, 0).ok();
        self.shapes.insert(way, Plain(shape), 0).ok();
    }

    pub fn forget_stack(&mut self, key: u64) {
        self.stacks.remove(&key).ok();
    }

    fn unwatch(&mut self, file: FileId) {
        let (index, tag) = watched_slot(file.0);
        if let Ok(set) = self.watched.get(&index, 0) {
            self.watched.set(index, set.map(|held| if held == tag { 0 } else { held }), 0).ok();
        }
    }

    /// Records that found no room, and events that the kernel kept from a probe because it was
    /// already running on that processor.
    pub fn events_lost(&mut self) -> u64 {
        let counts = self.counters().gave_up;
        for (now, before, what) in
            izip!(counts, std::mem::replace(&mut self.gave_up, counts), GIVEN_UP)
        {
            if now > before {
                log::info!("{} {what}", now - before);
            }
        }
        let skipped = self.programs.iter().filter_map(|it| figure(it, "recursion_misses:"));
        counts[..Reason::NoRoomForStack as usize].iter().copied().chain(skipped).sum()
    }

    /// The sums over all processors.
    pub fn counters(&self) -> Counters {
        let mut sum = Counters::default();
        for Plain(counters) in self.counters.get(&0, 0).iter().flat_map(|each| each.iter()) {
            izip!(&mut sum.gave_up, counters.gave_up).for_each(|(sum, count)| *sum += count);
            sum.recognised += counters.recognised;
        }
        sum
    }

    fn set(&mut self, change: impl FnOnce(&mut Control)) {
        let before = self.orders;
        change(&mut self.orders);
        if self.orders != before {
            // Writing an existing entry of an array cannot fail.
            self.control.set(0, Plain(self.orders), 0).ok();
        }
    }
}

/// Descriptors of these maps, and the memory that the kernel charges for them.
pub fn hold<'a>(maps: impl Iterator<Item = &'a Map>) -> (Vec<OwnedFd>, u64) {
    let descriptor = |map: &Map| {
        let (Map::Array(data)
        | Map::PerCpuArray(data)
        | Map::HashMap(data)
        | Map::LruHashMap(data)
        | Map::RingBuf(data)) = map
        else {
            return None;
        };
        data.fd().as_fd().try_clone_to_owned().ok()
    };
    let held = Vec::from_iter(maps.filter_map(descriptor));
    let bytes = held.iter().filter_map(|map| figure(map, "memlock:")).sum();
    (held, bytes)
}

/// A number that the kernel gives about a map or program.
pub(super) fn figure(object: impl AsFd, name: &str) -> Option<u64> {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", object.as_fd().as_raw_fd()));
    info.ok()?.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
}
