//! When to turn a process's readahead on a file off, and on again.
//!
//! Readahead saves requests and costs pages. While it is on, [`Usage`] measures the pages that it
//! wastes. While it is off, every miss shows, and `forecast` and `windows` work out what it would
//! cost. A file that has not been judged itself follows the verdict on its `context`.

mod context;
mod forecast;
mod saving;
mod windows;

use self::context::Context;
use self::forecast::Forecast;
use self::saving::Saving;
use self::windows::{FaultWindows, Sizes};
use crate::usage::Usage;
use crate::{Access, ContextId, FileId, Map, PageRange, ProcessId, Reference, Sampling};

/// A request to the disk costs as much as this many pages: a common cloud volume serves 3,000
/// requests or 125 MB a second.
pub(crate) const REQUEST_PAGES: f64 = 10.0;
/// A judgement rests on this many misses and sampled pages at least.
const MISSES_TO_JUDGE: u64 = 32;
const SAMPLES_TO_JUDGE: u64 = 128;
/// Readahead that comes back on within this many misses should have stayed on.
const LASTING_MISSES: u64 = 4096;
/// Each such mistake doubles the evidence needed next time, this many times at most.
const MAX_MISTAKES: u32 = 8;
/// With this many streams, those that waste nothing are forgotten.
const MAX_STREAMS: usize = 4096;
/// With this many contexts, the same goes for those.
const MAX_CONTEXTS: usize = crate::table_size(12);

/// One process's use of one file.
pub type Stream = (ProcessId, FileId);

/// A change to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    /// Turn readahead off. Answer with [`Tuner::settle`].
    Off,
    /// Turn it on again.
    On,
}

/// The memory that a stream has, in pages.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    /// What the page cache could grow to.
    pub capacity: u64,
    /// What is still free.
    pub free: u64,
}

/// Counts since a stream or context was last judged.
#[derive(Clone, Copy, Debug, Default)]
struct Period {
    misses: u64,
    read: u64,
    /// Pages of an earlier period may be used in this one.
    unused: i64,
    again: u64,
    references: u64,
    referenced_pages: u64,
}

#[derive(Clone, Debug, Default)]
enum Readahead {
    #[default]
    On,
    /// It is to go off, and reads this many pages for each that is used.
    Going(f64),
    Off(Box<Forecast>),
}

#[derive(Clone, Debug, Default)]
struct State {
    readahead: Readahead,
    is_mapped: bool,
    period: Period,
    /// The first and last pages that it has read in.
    extent: Option<(u64, u64)>,
    /// How many periods in a row have shown waste.
    wasteful_periods: u32,
    mistakes: u32,
    /// Whether its own last period showed readahead to be worth having.
    is_useful: bool,
    /// The context whose verdict turned its readahead off.
    follows: Option<ContextId>,
    saving: Saving,
}

/// Decides for every stream of a target. Its decisions depend on its inputs alone.
#[derive(Default)]
pub struct Tuner {
    streams: Map<Stream, State>,
    contexts: Map<ContextId, Context>,
    /// A page's reader has a context if it counts towards that one's verdict.
    usage: Usage<(Stream, Option<ContextId>)>,
    windows: FaultWindows,
    read: u64,
    /// Files whose readahead an earlier run kept off, with the pages that it read for each one used.
    recalled: Map<FileId, f64>,
}

impl Tuner {
    /// Takes in the sample of references that capture now sends.
    pub fn expect(&mut self, sampling: Sampling) {
        self.usage.expect(sampling);
    }

    /// Takes in an earlier run's [`Self::waste`] on a file. Its readahead goes off at once, and is
    /// then judged like any other.
    pub fn recall(&mut self, file: FileId, waste: f64) {
        if self.recalled.len() < MAX_STREAMS {
            self.recalled.insert(file, waste);
        }
    }

    /// If a stream's readahead is off, the pages that it read for each one used while it was on.
    pub fn waste(&self, stream: Stream) -> Option<f64> {
        match &self.streams.get(&stream)?.readahead {
            Readahead::Off(forecast) => Some(forecast.amplification),
            _ => None,
        }
    }

    /// Takes in a reference.
    pub fn referenced(&mut self, reference: &Reference) {
        self.usage.referenced(reference, |(stream, context), pages| {
            let own = self.streams.get_mut(&stream).map(|it| &mut it.period);
            let shared = context.and_then(|it| self.contexts.get_mut(&it)).map(|it| &mut it.period);
            own.into_iter().chain(shared).for_each(|period| period.unused -= pages as i64);
        });
        let is_mapped = reference.access == Access::Mapped;
        if let Some(state) = self.streams.get_mut(&(reference.process, reference.range.file)) {
            state.is_mapped |= is_mapped;
            state.period.count(reference);
        }
        if let Some(context) = self.contexts.get_mut(&reference.context) {
            context.is_mapped = Some(is_mapped);
            context.period.count(reference);
        }
    }

    /// Takes in pages that a process has read in, from a disk with this readahead size.
    pub fn read_in(
        &mut self,
        process: ProcessId,
        context: ContextId,
        range: PageRange,
        window: u64,
        space: Space,
    ) {
        let (stream, pages) = ((process, range.file), u64::from(range.pages));
        if self.streams.len() >= MAX_STREAMS && !self.streams.contains_key(&stream) {
            self.streams.retain(|_, state| state.wasteful_periods > 0);
            if self.streams.len() >= MAX_STREAMS / 2 {
                return;
            }
        }
        if self.contexts.len() >= MAX_CONTEXTS {
            let mut room = MAX_CONTEXTS / 2;
            self.contexts.retain(|_, it| {
                let is_kept = room > 0 && it.waste.is_some();
                room -= usize::from(is_kept);
                is_kept
            });
        }
        let (state, reader) =
            (self.streams.entry(stream).or_default(), self.contexts.entry(context).or_default());
        let is_on = matches!(state.readahead, Readahead::On);
        let arrival = self.usage.read_in(range, (stream, is_on.then_some(context)));
        let (first, last) = state.extent.unwrap_or((u64::MAX, 0));
        let length = last.max(range.end());
        state.extent = Some((first.min(range.first), length));
        for period in [&mut state.period].into_iter().chain(is_on.then_some(&mut reader.period)) {
            period.read += pages;
            period.unused += arrival.unused as i64;
            period.again += arrival.again;
        }
        self.read += pages;
        let is_fault = state.is_mapped && reader.is_mapped != Some(false);
        let sizes = Sizes { window, capacity: space.capacity };
        let (forecast, cost) = match &mut state.readahead {
            Readahead::Off(forecast) if !is_fault => {
                self.windows.pass(pages);
                let cost = forecast.read(range, self.read, window, space.capacity);
                (forecast, cost)
            }
            // A fault that reads more is in a new mapping, which has yet to be changed.
            Readahead::Off(forecast) if pages == 1 => {
                // A page lasts for about a cacheful of reads, and a hot one is then back at once.
                let is_hot = |since_use: u64| since_use / 3 < space.capacity / 2;
                arrival.since_use.inspect(|&it| forecast.note_sample(is_hot(it)));
                let around = self.windows.fault(range, length, sizes);
                state.saving.inserted(around * (1.0 - forecast.hot_share));
                let cost = forecast.fault(range, around);
                (forecast, cost)
            }
            _ => {
                self.windows.pass(pages);
                if is_fault {
                    state.saving.pages -= self.windows.read_ahead(range, sizes) as f64;
                }
                return;
            }
        };
        forecast.costs.add(range, cost);
        if let Some(context) = state.follows.and_then(|it| self.contexts.get_mut(&it)) {
            context.costs.add(range, cost);
        }
    }

    /// Takes in that a stream has read so many pages from disk, and says what to change.
    pub fn missed(
        &mut self,
        stream: Stream,
        context: ContextId,
        pages: u64,
        space: Space,
    ) -> Option<Switch> {
        let scale = self.usage.scale();
        let state = self.streams.get_mut(&stream)?;
        state.period.misses += 1;
        state.saving.read_from_disk(pages);
        let is_on = matches!(state.readahead, Readahead::On);
        if let Some(context) = self.contexts.get_mut(&state.follows.unwrap_or(context)) {
            context.period.misses += u64::from(is_on);
            context.judge(space.capacity);
        }
        if let Readahead::Off(forecast) = &state.readahead {
            if forecast.costs.favour_readahead() {
                self.recalled.remove(&stream.1);
                return Some(state.turn_on());
            }
            let is_reversed = |it| self.contexts.get(&it).is_none_or(|it| it.waste.is_none());
            if state.follows.is_some_and(is_reversed) {
                return Some(state.turn_on());
            }
        }
        if is_on && state.mistakes == 0 {
            // A reference shows whether the file is mapped.
            let mut waste =
                self.recalled.get(&stream.1).copied().filter(|_| state.period.references > 0);
            // A file that misses only once is closed before anything can be done.
            if waste.is_none()
                && !state.is_useful
                && state.period.misses > 1
                && let Some(reader) = self.contexts.get_mut(&context)
                && let Some(offered) = reader.offer()
            {
                (waste, state.follows) = (Some(offered), Some(context));
                state.is_mapped |= reader.is_mapped == Some(true);
            }
            if let Some(waste) = waste {
                (state.readahead, state.wasteful_periods) = (Readahead::Going(waste), 1);
                return Some(Switch::Off);
            }
        }
        if state.period.misses < MISSES_TO_JUDGE || state.period.read < SAMPLES_TO_JUDGE * scale {
            return None;
        }
        let period = std::mem::take(&mut state.period);
        if is_on {
            let is_wasteful = period.is_wasteful(state.is_mapped);
            state.is_useful = !is_wasteful;
            state.wasteful_periods = if is_wasteful { state.wasteful_periods + 1 } else { 0 };
            if state.wasteful_periods < 1 << state.mistakes {
                return None;
            }
        }
        let is_short = period.again > period.read / 10 || self.wasted_extent() > space.capacity;
        // Waiting for reclaim would waste a whole cacheful first.
        let is_filling = self.read >= space.free.min(space.capacity / 4);
        let state = self.streams.get_mut(&stream)?;
        match state.readahead {
            Readahead::On if is_short && is_filling => {
                state.readahead = Readahead::Going(period.amplification());
                Some(Switch::Off)
            }
            Readahead::Off(_) if !is_short => {
                self.recalled.remove(&stream.1);
                Some(state.turn_on())
            }
            _ => None,
        }
    }

    /// Takes in whether a [`Switch::Off`] was carried out. One that was not is asked for less often.
    pub fn settle(&mut self, stream: Stream, is_off: bool) {
        let Some(state) = self.streams.get_mut(&stream) else { return };
        let Readahead::Going(amplification) = state.readahead else { return };
        if let Some(context) = state.follows.and_then(|it| self.contexts.get_mut(&it)) {
            context.settle(is_off);
        }
        if is_off {
            state.readahead = Readahead::Off(Forecast::new(amplification).into());
            state.period = Period::default();
        } else {
            state.turn_on();
        }
    }

    /// About how many pages of readahead a mapping has been spared. What `read` would have read
    /// ahead depends on which neighbours were cached, and cannot be told.
    pub fn saved(&self, stream: Stream) -> Option<u64> {
        self.streams.get(&stream).filter(|it| it.is_mapped).map(|state| state.saving.pages as u64)
    }

    /// Whether a stream is known to go through a mapping.
    pub fn is_mapped(&self, stream: Stream) -> bool {
        self.streams.get(&stream).is_some_and(|it| it.is_mapped)
    }

    /// Whether a stream's readahead is off, or is to go off, on its context's account.
    pub fn follows_context(&self, stream: Stream) -> bool {
        self.streams.get(&stream).is_some_and(|it| it.follows.is_some())
    }

    /// Gives a new process its parent's setting for a file.
    pub fn inherit(&mut self, stream @ (_, file): Stream, child: ProcessId) {
        if let Some(state) = self.streams.get(&stream) {
            self.streams
                .insert((child, file), State { saving: Saving::default(), ..state.clone() });
        }
    }

    /// Forgets a process that has ended or become another program.
    pub fn forget(&mut self, process: ProcessId) {
        self.streams.retain(|stream, _| stream.0 != process);
    }

    /// Forgets a stream that is no longer in use.
    pub fn forget_stream(&mut self, stream: Stream) {
        self.streams.remove(&stream);
    }

    /// The pages that readahead would fill, were the wasteful streams to go on long enough.
    fn wasted_extent(&self) -> u64 {
        let mut files = Map::<FileId, u64>::default();
        for (&(_, file), state) in self.streams.iter().filter(|(_, it)| it.wasteful_periods > 0) {
            let extent = files.entry(file).or_default();
            *extent = state.extent.map_or(0, |(first, last)| last - first).max(*extent);
        }
        files.into_values().sum()
    }
}

impl State {
    fn turn_on(&mut self) -> Switch {
        let has_lasted =
            matches!(&self.readahead, Readahead::Off(it) if it.costs.misses > LASTING_MISSES);
        self.mistakes = if has_lasted { 0 } else { (self.mistakes + 1).min(MAX_MISTAKES) };
        (self.readahead, self.period, self.wasteful_periods, self.follows) = Default::default();
        Switch::On
    }
}

impl Period {
    fn count(&mut self, reference: &Reference) {
        self.references += 1;
        self.referenced_pages += u64::from(reference.range.pages);
    }

    /// The pages read for each one used.
    fn amplification(&self) -> f64 {
        self.read as f64 / self.used().max(1.0)
    }

    fn used(&self) -> f64 {
        (self.read as f64 - self.unused as f64).max(self.misses as f64)
    }

    /// Whether the pages read ahead cost more than the requests that they saved.
    fn is_wasteful(&self, is_mapped: bool) -> bool {
        let request = match is_mapped {
            true => 1.0,
            false => self.referenced_pages.max(1) as f64 / self.references.max(1) as f64,
        };
        let requests_saved = (self.used() / request - self.misses as f64).max(0.0);
        self.unused > self.read as i64 / 4 && self.unused as f64 > requests_saved * REQUEST_PAGES
    }
}
