//! Events to records.

use std::time::Duration;

use ampd_policies::advisor::{Advice, Input, Policy, Room, User};
use ampd_policies::detect::Verdict;
use ampd_policies::{PageRange, Reference};

use super::schema::{Coded, Ending, MAX_ITEMS, entry, present, tag};
use crate::events::{
    AdviceStatus, Capture, CgroupEvent, CgroupNames, CgroupState, Event, Frame, Health, Insertion,
    JournalEntry, Memory, ProbeStatus, ReadaheadStatus, Stack,
};

/// The records of one chunk.
#[derive(Default)]
pub struct RecordWriter {
    pub bytes: Vec<u8>,
    previous: Reference,
}

impl RecordWriter {
    /// Starts a chunk in a buffer that may have held another.
    pub fn reusing(mut bytes: Vec<u8>) -> Self {
        bytes.clear();
        Self { bytes, previous: Reference::default() }
    }

    pub fn event(&mut self, event: &Event) {
        match event {
            Event::Start(capture) => self.byte(tag::START).capture(capture),
            Event::Clock(time) => self.byte(tag::CLOCK).duration(*time),
            Event::Process { id, command } => self.byte(tag::PROCESS).number(id.0).string(command),
            Event::Exit(id) => self.byte(tag::EXIT).number(id.0),
            Event::File { id, path, .. } => self.byte(tag::FILE).id(id.0).string(path),
            Event::Context { id, stack } => self.byte(tag::CONTEXT).id(id.0).stack(stack),
            Event::Reference(reference) | Event::Begun(reference) => {
                self.byte(tag::REFERENCE).reference(reference)
            }
            Event::Counted { process, context, file, tally } => {
                let (pages, waited) =
                    (&tally.pages_read, &Duration::from_micros(tally.micros_waited));
                self.byte(if waited.is_zero() { tag::DISK_READ } else { tag::DISK_WAIT });
                self.number(process.0).id(context.0).id(file.0).number(*pages);
                if waited.is_zero() { self } else { self.duration(*waited) }
            }
            Event::Inserted(Insertion { process, context, range, order, is_hinted, .. }) => {
                self.byte(tag::INSERTED).number(process.0).id(context.0).range(*range);
                self.byte(*order).flag(*is_hinted)
            }
            Event::Memory(memory) => self.byte(tag::MEMORY).memory(memory),
            Event::CountedReference(reference) => {
                self.byte(tag::COUNTED_REFERENCE).reference(reference)
            }
            Event::Health(health) if health.rested.is_zero() => {
                self.byte(tag::HEALTH).health(health)
            }
            Event::Health(health) => self
                .byte(tag::HEALTH_WITH_GAPS)
                .duration(Duration::ZERO)
                .duration(health.rested)
                .health(health),
            Event::Advice(advice) => self.byte(tag::ADVICE).advice(advice),
            Event::Readahead(status) => self.byte(tag::READAHEAD).readahead(status),
            Event::WarmStart(status) => {
                self.byte(tag::WARM_START)
                    .byte(status.state.code())
                    .number(status.pages_remembered);
                self.number(status.pages_fetched).number(status.pages_used)
            }
            Event::Note(note) => self.byte(tag::NOTE).string(note.as_bytes()),
            Event::Journal { cache, entry } => match u8::try_from(*cache) {
                Ok(cache) => self.byte(tag::JOURNAL).byte(cache).entry(*entry),
                Err(_) => self.byte(tag::WIDE_JOURNAL).number(*cache).entry(*entry),
            },
            Event::Cgroup(event) => self.cgroup(event),
            _ => self,
        };
    }

    pub fn lost(&mut self, events: u64) {
        self.byte(tag::LOST).number(events);
    }

    pub fn end(&mut self, ending: Ending) {
        self.byte(tag::END).byte(ending.code());
    }

    fn cgroup(&mut self, event: &CgroupEvent) -> &mut Self {
        match event {
            CgroupEvent::WholeHost => self.byte(tag::WHOLE_HOST),
            CgroupEvent::Traced(id) => self.byte(tag::TRACED_CGROUP).number(id.0),
            CgroupEvent::Named(id, names) => {
                let CgroupNames { path, unit, container_id, container, pod, namespace } = &**names;
                self.byte(tag::CGROUP).number(id.0).string(path);
                let names = [unit, container_id, container, pod, namespace];
                names
                    .into_iter()
                    .fold(self, |this, name| this.option(name.as_deref(), Self::string))
            }
            CgroupEvent::Placed(process, id) => {
                self.byte(tag::PLACED).number(process.0).number(id.0)
            }
            CgroupEvent::State(id, state) => {
                let CgroupState { cache, memory, sampling } = **state;
                self.byte(tag::CGROUP_STATE)
                    .number(id.0)
                    .number(cache)
                    .memory(&memory)
                    .byte(sampling.shift())
            }
            CgroupEvent::Removed(id) => self.byte(tag::CGROUP_REMOVED).number(id.0),
            CgroupEvent::Advice { cache, status } => {
                self.byte(tag::CACHE_ADVICE).number(*cache).advice(status)
            }
        }
    }

    fn reference(&mut self, reference: &Reference) -> &mut Self {
        let Reference { process, context, range, access, sampling, weight } = *reference;
        let PageRange { file, first, pages } = range;
        let previous = std::mem::replace(&mut self.previous, *reference);
        let flags = self.bytes.len();
        let follows = previous.range.first.wrapping_add(previous.range.pages.into());
        self.byte(0).signed(first.wrapping_sub(follows).cast_signed());
        if process != previous.process {
            self.number(process.0).bytes[flags] |= present::PROCESS;
        }
        if context != previous.context {
            self.id(context.0).bytes[flags] |= present::CONTEXT;
        }
        if file != previous.range.file {
            self.id(file.0).bytes[flags] |= present::FILE;
        }
        if access != previous.access {
            self.byte(access.code()).bytes[flags] |= present::ACCESS;
        }
        if sampling != previous.sampling {
            self.byte(sampling.shift()).bytes[flags] |= present::SAMPLING;
        }
        if pages != previous.range.pages {
            self.number(pages).bytes[flags] |= present::PAGES;
        }
        if weight != previous.weight {
            self.number(weight).bytes[flags] |= present::WEIGHT;
        }
        self
    }

    fn entry(&mut self, entry: JournalEntry) -> &mut Self {
        match entry {
            JournalEntry::Opened => self.byte(entry::OPENED),
            JournalEntry::Input(input) => self.input(input),
            JournalEntry::Decision(Advice::Drop { range, mapped_by }) => {
                self.byte(entry::DROP).range(range).option(mapped_by.map(|it| it.0), Self::number)
            }
            JournalEntry::Decision(Advice::Prefetch(range)) => {
                self.byte(entry::PREFETCH).range(range)
            }
        }
    }

    fn input(&mut self, input: Input) -> &mut Self {
        match input {
            Input::Referenced { reference, rule, verdict } => {
                self.byte(entry::REFERENCED).reference(&reference).rule(rule);
                self.option(verdict, |this, Verdict { context, process, footprint }| {
                    this.byte(context.code()).byte(process.code()).number(footprint)
                })
            }
            Input::ReferencedByOther(range) => self.byte(entry::REFERENCED_BY_OTHER).range(range),
            Input::Inserted { range, order, by } => {
                self.byte(entry::INSERTED).range(range).byte(order).option(by, Self::user)
            }
            Input::ReadFromDisk { pages, by } => {
                self.byte(entry::READ_FROM_DISK).number(pages).user(by)
            }
            Input::Evicted(range) => self.byte(entry::EVICTED).range(range),
            Input::Room(Room { capacity, free, seconds }) => {
                self.byte(entry::ROOM).number(capacity).number(free).number(seconds)
            }
            Input::EventsLost => self.byte(entry::EVENTS_LOST),
            Input::Idle => self.byte(entry::IDLE),
            Input::Recalled(context, habit) => {
                self.byte(entry::RECALLED).id(context.0).byte(habit.pattern.code());
                self.number(habit.footprint).flag(habit.was_starving).flag(habit.is_scattered);
                self.list(&habit.reuse_times, |this, &time| this.number(time))
            }
        }
    }

    fn user(&mut self, User { context, rule }: User) -> &mut Self {
        self.id(context.0).rule(rule)
    }

    fn rule(&mut self, rule: Option<Policy>) -> &mut Self {
        self.option(rule.map(Coded::code), Self::byte)
    }

    fn range(&mut self, PageRange { file, first, pages }: PageRange) -> &mut Self {
        self.id(file.0).number(first).number(pages)
    }

    fn capture(&mut self, capture: &Capture) -> &mut Self {
        let Capture { target, kernel, started_unix_seconds, probes } = capture;
        self.string(target).string(kernel.as_bytes()).number(*started_unix_seconds);
        self.list(probes, |this, ProbeStatus { probe, state, detail }| {
            this.byte(probe.code()).byte(state.code()).string(detail.as_bytes())
        })
    }

    fn stack(&mut self, Stack { frames, failure }: &Stack) -> &mut Self {
        self.list(frames, Self::frame).option(*failure, |this, failure| this.byte(failure.code()))
    }

    fn frame(
        &mut self,
        Frame { module, offset, symbol, file, line, inlined }: &Frame,
    ) -> &mut Self {
        self.string(module).number(*offset);
        self.option(symbol.as_deref().map(str::as_bytes), Self::string);
        self.option(file.as_deref(), Self::string).option(*line, Self::number).flag(*inlined)
    }

    fn memory(&mut self, &Memory { source, limit, used, cached }: &Memory) -> &mut Self {
        self.byte(source.code()).number(limit).number(used).number(cached)
    }

    fn health(&mut self, health: &Health) -> &mut Self {
        let &Health {
            sampling,
            overloaded,
            advice_enabled,
            events_lost,
            cpu,
            rested: _,
            resident_bytes,
            kernel_map_bytes,
            stacks_recognised,
            stacks_unwound,
            ref stacks_failed,
        } = health;
        self.byte(sampling.shift()).flag(overloaded).flag(advice_enabled).number(events_lost);
        self.duration(cpu).number(resident_bytes).number(kernel_map_bytes);
        self.number(stacks_recognised).number(stacks_unwound);
        self.list(stacks_failed, |this, &(failure, count)| this.byte(failure.code()).number(count))
    }

    fn advice(&mut self, advice: &AdviceStatus) -> &mut Self {
        let &AdviceStatus {
            context,
            ref policy,
            ref reason,
            pages_dropped,
            pages_regretted,
            pages_prefetched,
            prefetches_used,
            prefetches_wasted,
            pages_saved,
        } = advice;
        self.id(context.0).string(policy.as_bytes()).string(reason.as_bytes());
        self.number(pages_dropped).number(pages_regretted).number(pages_prefetched);
        self.number(prefetches_used).number(prefetches_wasted).signed(pages_saved)
    }

    fn readahead(&mut self, status: &ReadaheadStatus) -> &mut Self {
        let &ReadaheadStatus {
            process,
            file,
            is_off,
            times_turned_off,
            ref refusal,
            longest_hold,
            pages_saved,
        } = status;
        self.number(process.0).id(file.0).flag(is_off).number(times_turned_off);
        self.option(refusal.as_deref().map(str::as_bytes), Self::string);
        self.duration(longest_hold).option(pages_saved, Self::number)
    }

    fn byte(&mut self, byte: u8) -> &mut Self {
        self.bytes.push(byte);
        self
    }

    fn flag(&mut self, flag: bool) -> &mut Self {
        self.byte(flag.into())
    }

    fn id(&mut self, id: u64) -> &mut Self {
        self.bytes.extend(id.to_le_bytes());
        self
    }

    fn number(&mut self, number: impl Into<u64>) -> &mut Self {
        let mut rest = number.into();
        while rest >= 0x80 {
            self.byte(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.byte(rest as u8)
    }

    fn signed(&mut self, number: i64) -> &mut Self {
        self.number(((number << 1) ^ (number >> 63)).cast_unsigned())
    }

    fn duration(&mut self, duration: Duration) -> &mut Self {
        self.number(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX))
    }

    fn string(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).bytes.extend_from_slice(bytes);
        self
    }

    fn option<T>(&mut self, value: Option<T>, write: fn(&mut Self, T) -> &mut Self) -> &mut Self {
        match value {
            Some(value) => write(self.flag(true), value),
            None => self.flag(false),
        }
    }

    fn list<T>(
        &mut self,
        items: &[T],
        write: for<'a> fn(&'a mut Self, &T) -> &'a mut Self,
    ) -> &mut Self {
        let items = &items[..items.len().min(MAX_ITEMS)];
        items.iter().fold(self.number(items.len() as u64), write)
    }
}
