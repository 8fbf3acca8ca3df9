//! Records to events. Any bytes at all decode to a record or to `None`.

use std::sync::Arc;
use std::time::Duration;

use ampd_policies::advisor::{Advice, Habit, Input, Room, User};
use ampd_policies::detect::Verdict;
use ampd_policies::{ContextId, FileId, PageRange, ProcessId, Reference, Sampling};

use super::schema::{Coded, Ending, MAX_ITEMS, entry, present, tag};
use crate::events::{
    AdviceStatus, Capture, CgroupEvent, CgroupId, CgroupNames, CgroupState, Event, Frame, Health,
    Insertion, JournalEntry, Memory, Name, ProbeStatus, ReadaheadStatus, Stack, WarmStatus,
};

pub enum Record {
    Event(Event),
    /// This many events were left out here.
    Lost(u64),
    End(Ending),
}

/// A cursor over the records of one chunk.
#[derive(Default)]
pub struct RecordReader {
    pub bytes: Vec<u8>,
    position: usize,
    previous: Reference,
}

impl RecordReader {
    pub fn rewind(&mut self) {
        (self.position, self.previous) = Default::default();
    }

    pub fn is_exhausted(&self) -> bool {
        self.position >= self.bytes.len()
    }

    pub fn record(&mut self) -> Option<Record> {
        Some(Record::Event(match self.byte()? {
            tag::END => return self.coded().map(Record::End),
            tag::LOST => return self.number().map(Record::Lost),
            tag::START => Event::Start(self.capture()?.into()),
            tag::CLOCK => Event::Clock(self.duration()?),
            tag::PROCESS => Event::Process { id: ProcessId(self.small()?), command: self.name()? },
            tag::EXIT => Event::Exit(ProcessId(self.small()?)),
            tag::FILE => Event::File {
                id: FileId(self.id()?),
                path: self.name()?,
                is_special: false,
                access: None,
            },
            tag::CONTEXT => {
                Event::Context { id: ContextId(self.id()?), stack: self.stack()?.into() }
            }
            tag::REFERENCE => Event::Reference(self.reference()?),
            kind @ (tag::DISK_READ | tag::DISK_WAIT) => Event::disk_read(
                ProcessId(self.small()?),
                ContextId(self.id()?),
                FileId(self.id()?),
                self.small()?,
                if kind == tag::DISK_WAIT { self.duration()? } else { Duration::ZERO },
            ),
            tag::INSERTED => Event::Inserted(Insertion {
                process: ProcessId(self.small()?),
                context: ContextId(self.id()?),
                range: self.range()?,
                order: self.byte()?,
                is_hinted: self.flag()?,
                is_leased: false,
            }),
            tag::MEMORY => Event::Memory(self.memory()?),
            tag::HEALTH => Event::Health(self.health()?.into()),
            tag::HEALTH_WITH_GAPS => {
                let (_, rested) = (self.duration()?, self.duration()?);
                Event::Health(Health { rested, ..self.health()? }.into())
            }
            tag::COUNTED_REFERENCE => Event::CountedReference(self.reference()?),
            tag::ADVICE => Event::Advice(self.advice()?.into()),
            tag::READAHEAD => Event::Readahead(self.readahead()?.into()),
            tag::WARM_START => Event::WarmStart(WarmStatus {
                state: self.coded()?,
                pages_remembered: self.number()?,
                pages_fetched: self.number()?,
                pages_used: self.number()?,
            }),
            tag::NOTE => Event::Note(self.text()?.into()),
            tag::JOURNAL => Event::Journal { cache: self.byte()?.into(), entry: self.entry()? },
            tag::WIDE_JOURNAL => {
                Event::Journal { cache: self.number()?.try_into().ok()?, entry: self.entry()? }
            }
            kind => Event::Cgroup(self.cgroup(kind)?),
        }))
    }

    fn cgroup(&mut self, kind: u8) -> Option<CgroupEvent> {
        Some(match kind {
            tag::WHOLE_HOST => CgroupEvent::WholeHost,
            tag::TRACED_CGROUP => CgroupEvent::Traced(CgroupId(self.number()?)),
            tag::CGROUP => {
                CgroupEvent::Named(CgroupId(self.number()?), self.cgroup_names()?.into())
            }
            tag::PLACED => CgroupEvent::Placed(ProcessId(self.small()?), CgroupId(self.number()?)),
            tag::CGROUP_STATE => CgroupEvent::State(
                CgroupId(self.number()?),
                CgroupState {
                    cache: self.number()?,
                    memory: self.memory()?,
                    sampling: self.sampling()?,
                }
                .into(),
            ),
            tag::CGROUP_REMOVED => CgroupEvent::Removed(CgroupId(self.number()?)),
            tag::CACHE_ADVICE => {
                CgroupEvent::Advice { cache: self.number()?, status: self.advice()?.into() }
            }
            _ => return None,
        })
    }

    fn cgroup_names(&mut self) -> Option<CgroupNames> {
        Some(CgroupNames {
            path: self.name()?,
            unit: self.option(Self::name)?,
            container_id: self.option(Self::name)?,
            container: self.option(Self::name)?,
            pod: self.option(Self::name)?,
            namespace: self.option(Self::name)?,
        })
    }

    fn memory(&mut self) -> Option<Memory> {
        Some(Memory {
            source: self.coded()?,
            limit: self.number()?,
            used: self.number()?,
            cached: self.number()?,
        })
    }

    fn entry(&mut self) -> Option<JournalEntry> {
        Some(match self.byte()? {
            entry::OPENED => JournalEntry::Opened,
            entry::DROP => JournalEntry::Decision(Advice::Drop {
                range: self.range()?,
                mapped_by: self.option(Self::small)?.map(ProcessId),
            }),
            entry::PREFETCH => JournalEntry::Decision(Advice::Prefetch(self.range()?)),
            kind => JournalEntry::Input(self.input(kind)?),
        })
    }

    fn input(&mut self, kind: u8) -> Option<Input> {
        Some(match kind {
            entry::REFERENCED => Input::Referenced {
                reference: self.reference()?,
                rule: self.option(Self::coded)?,
                verdict: self.option(|this| {
                    let (context, process) = (this.coded()?, this.coded()?);
                    Some(Verdict { context, process, footprint: this.number()? })
                })?,
            },
            entry::REFERENCED_BY_OTHER => Input::ReferencedByOther(self.range()?),
            entry::INSERTED => Input::Inserted {
                range: self.range()?,
                order: self.byte()?,
                by: self.option(Self::user)?,
            },
            entry::READ_FROM_DISK => Input::ReadFromDisk { pages: self.small()?, by: self.user()? },
            entry::EVICTED => Input::Evicted(self.range()?),
            entry::ROOM => Input::Room(Room {
                capacity: self.number()?,
                free: self.number()?,
                seconds: self.small()?,
            }),
            entry::EVENTS_LOST => Input::EventsLost,
            entry::IDLE => Input::Idle,
            entry::RECALLED => Input::Recalled(ContextId(self.id()?), self.habit()?),
            _ => return None,
        })
    }

    fn habit(&mut self) -> Option<Habit> {
        Some(Habit {
            pattern: self.coded()?,
            footprint: self.number()?,
            was_starving: self.flag()?,
            is_scattered: self.flag()?,
            reuse_times: self.list(Self::small)?.try_into().ok()?,
        })
    }

    fn user(&mut self) -> Option<User> {
        Some(User { context: ContextId(self.id()?), rule: self.option(Self::coded)? })
    }

    fn reference(&mut self) -> Option<Reference> {
        let flags = self.byte().filter(|flags| *flags < 0x80)?;
        let mut reference = self.previous;
        let follows = reference.range.first.wrapping_add(reference.range.pages.into());
        reference.range.first = follows.wrapping_add_signed(self.signed()?);
        if flags & present::PROCESS != 0 {
            reference.process = ProcessId(self.small()?);
        }
        if flags & present::CONTEXT != 0 {
            reference.context = ContextId(self.id()?);
        }
        if flags & present::FILE != 0 {
            reference.range.file = FileId(self.id()?);
        }
        if flags & present::ACCESS != 0 {
            reference.access = self.coded()?;
        }
        if flags & present::SAMPLING != 0 {
            reference.sampling = self.sampling()?;
        }
        if flags & present::PAGES != 0 {
            reference.range.pages = self.small()?;
        }
        if flags & present::WEIGHT != 0 {
            reference.weight = self.small()?;
        }
        self.previous = reference;
        Some(reference)
    }

    fn range(&mut self) -> Option<PageRange> {
        Some(PageRange { file: FileId(self.id()?), first: self.number()?, pages: self.small()? })
    }

    fn capture(&mut self) -> Option<Capture> {
        Some(Capture {
            target: self.name()?,
            kernel: self.text()?.into(),
            started_unix_seconds: self.number()?,
            probes: self.list(|this| {
                let (probe, state) = (this.coded()?, this.coded()?);
                Some(ProbeStatus { probe, state, detail: this.text()?.into() })
            })?,
        })
    }

    fn stack(&mut self) -> Option<Stack> {
        Some(Stack { frames: self.list(Self::frame)?, failure: self.option(Self::coded)? })
    }

    fn frame(&mut self) -> Option<Frame> {
        Some(Frame {
            module: self.name()?,
            offset: self.number()?,
            symbol: self.option(|this| this.text().map(Arc::from))?,
            file: self.option(Self::name)?,
            line: self.option(Self::small)?,
            inlined: self.flag()?,
        })
    }

    fn health(&mut self) -> Option<Health> {
        Some(Health {
            sampling: self.sampling()?,
            overloaded: self.flag()?,
            advice_enabled: self.flag()?,
            events_lost: self.number()?,
            cpu: self.duration()?,
            rested: Duration::ZERO,
            resident_bytes: self.number()?,
            kernel_map_bytes: self.number()?,
            stacks_recognised: self.number()?,
            stacks_unwound: self.number()?,
            stacks_failed: self.list(|this| Some((this.coded()?, this.number()?)))?,
        })
    }

    fn advice(&mut self) -> Option<AdviceStatus> {
        Some(AdviceStatus {
            context: ContextId(self.id()?),
            policy: self.text()?.into(),
            reason: self.text()?.into(),
            pages_dropped: self.number()?,
            pages_regretted: self.number()?,
            pages_prefetched: self.number()?,
            prefetches_used: self.number()?,
            prefetches_wasted: self.number()?,
            pages_saved: self.signed()?,
        })
    }

    fn readahead(&mut self) -> Option<ReadaheadStatus> {
        Some(ReadaheadStatus {
            process: ProcessId(self.small()?),
            file: FileId(self.id()?),
            is_off: self.flag()?,
            times_turned_off: self.small()?,
            refusal: self.option(|this| this.text().map(Arc::from))?,
            longest_hold: self.duration()?,
            pages_saved: self.option(Self::number)?,
        })
    }

    fn take(&mut self, count: usize) -> Option<&[u8]> {
        let bytes = self.bytes.get(self.position..)?.get(..count)?;
        self.position += count;
        Some(bytes)
    }

    fn byte(&mut self) -> Option<u8> {
        self.take(1)?.first().copied()
    }

    fn flag(&mut self) -> Option<bool> {
        self.byte().filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }

    fn coded<T: Coded>(&mut self) -> Option<T> {
        T::from_code(self.byte()?)
    }

    fn sampling(&mut self) -> Option<Sampling> {
        let shift = self.byte()?;
        Some(Sampling::from(shift)).filter(|sampling| sampling.shift() == shift)
    }

    fn id(&mut self) -> Option<u64> {
        self.take(8)?.try_into().ok().map(u64::from_le_bytes)
    }

    fn number(&mut self) -> Option<u64> {
        let mut number = 0_u128;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return number.try_into().ok();
            }
        }
        None
    }

    fn small(&mut self) -> Option<u32> {
        self.number()?.try_into().ok()
    }

    fn signed(&mut self) -> Option<i64> {
        self.number().map(|number| (number >> 1).cast_signed() ^ -(number & 1).cast_signed())
    }

    fn duration(&mut self) -> Option<Duration> {
        self.number().map(Duration::from_nanos)
    }

    fn string(&mut self) -> Option<&[u8]> {
        let length = self.small()?;
        self.take(length as usize)
    }

    fn name(&mut self) -> Option<Name> {
        self.string().map(Name::from)
    }

    fn text(&mut self) -> Option<&str> {
        str::from_utf8(self.string()?).ok()
    }

    fn option<T>(&mut self, read: fn(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.flag()? { read(self).map(Some) } else { Some(None) }
    }

    fn list<T>(&mut self, read: fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let count = self.number().filter(|&count| count <= MAX_ITEMS as u64)?;
        (0..count).map(|_| read(self)).collect()
    }
}
