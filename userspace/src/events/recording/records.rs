//! The records: their tags, and their fields in order. No number or order here may ever change.
//!
//! Every field is named, so a change to an event stops the build. A new field goes after a `+`, at the
//! end of its record, and is absent from earlier recordings. One after a `-` is not recorded.

use ampd_policies::advisor::{Advice, Habit, Input as In, Policy, Room, User};
use ampd_policies::detect::Verdict;
use ampd_policies::{Access, PageRange, Pattern};

use super::fields::{Field, Input, Output, stored_as};
use crate::events::JournalEntry::{self, Decision, Opened};
use crate::events::*;

/// The one kind of record that has no length.
pub const REFERENCE: u8 = 7;

pub enum Record {
    Event(Event),
    /// This many events were left out here.
    Lost(u64),
    End(Ending),
    /// A kind that a later ampd has added.
    Unknown,
}

/// Why a recording ends where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Complete,
    SizeCap,
    WriteFailed,
}

/// An enumeration that is stored as one byte.
pub trait Coded: Sized {
    fn code(self) -> u8;
    fn from_code(code: u8) -> Option<Self>;
}

macro_rules! coded {
    ($($name:ident: $($variant:ident = $code:literal),+;)+) => {$(
        impl Coded for $name {
            fn code(self) -> u8 {
                match self {
                    $(Self::$variant => $code,)+
                }
            }

            fn from_code(code: u8) -> Option<Self> {
                match code {
                    $($code => Some(Self::$variant),)+
                    _ => None,
                }
            }
        }

        stored_as!($name: u8, |it| it.code(), Self::from_code;);
    )+};
}

coded! {
    Ending: Complete = 0, SizeCap = 1, WriteFailed = 2;
    Access: Read = 0, Write = 1, Mapped = 2;
    Policy: Mru = 0, Lfu = 1, DropFirst = 2, Lru = 3, None = 4;
    Pattern: Loop = 0, Sequential = 1, Clustered = 2, Probabilistic = 3, Other = 4, Unknown = 5;
    Probe: Reads = 0, Faults = 1, Writes = 2, Insertions = 3, Evictions = 4, Processes = 5, Waits = 6, Stalls = 7;
    ProbeState: Working = 0, Unsupported = 1, Broken = 2;
    WarmState: Waiting = 0, Fetching = 1, Done = 2, NoRoom = 3, Unused = 4, Failed = 5;
    FileKind: Plain = 0, Special = 1, Compressed = 2, Unadvisable = 3;
    MemorySource: Host = 0, CgroupV1 = 1, CgroupV2 = 2;
    StackFailure: NoUserStack = 0, UnknownMapping = 1, UnreadableBinary = 2, NoUnwindInfo = 3,
        TooDeep = 4, Overload = 5, UnknownRuntime = 6, UnreadableRuntime = 7, OnHeap = 8;
    NameFailure: MalformedTable = 0, NotOnServer = 1, WrongBuildId = 2, ServerFailed = 3;
}

macro_rules! structures {
    ($($name:ident: $($field:ident)+ $(+ $later:ident)*;)+) => {$(
        impl Field for $name {
            fn put(&self, out: &mut Output) {
                let Self { $($field,)+ $($later,)* } = self;
                $($field.put(out);)+
                $($later.put(out);)*
            }

            fn get(input: &mut Input) -> Option<Self> {
                Some(Self { $($field: input.get()?,)+ $($later: input.get_later()?,)* })
            }
        }
    )+};
}

structures! {
    PageRange: file first pages;
    Insertion: process context range order is_hinted + is_leased;
    Capture: target kernel started_unix_seconds probes;
    ProbeStatus: probe state detail;
    Stack: frames failure;
    Frame: module offset symbol file line inlined;
    Memory: source limit used cached + uses;
    MemoryUses: heap shared locked burst mapped refaulted;
    Health: sampling overloaded advice_enabled events_lost cpu resident_bytes kernel_map_bytes
        stacks_recognised stacks_unwound stacks_failed + rested + tunes_readahead + names_failed + probe_cpu;
    AdviceStatus: context policy reason pages_dropped pages_regretted pages_prefetched
        prefetches_used prefetches_wasted pages_saved;
    ReadaheadStatus: process file is_off times_turned_off refusal longest_hold pages_saved;
    Residency: size cached dirty parts;
    PrefetchStatus: latency micros_saved avoidable;
    WarmStatus: state pages_remembered pages_fetched pages_used;
    CgroupNames: path unit container_id container pod namespace;
    CgroupState: cache memory sampling;
    Verdict: context process footprint;
    User: context rule;
    Room: capacity free seconds;
    Habit: pattern footprint was_starving is_scattered reuse_times;
}

/// An enumeration that is stored as a tag and the fields of its variant.
pub trait Tagged: Sized {
    /// Returns false, having written nothing, if it is of a kind that is not recorded.
    fn put_tagged(&self, out: &mut Output) -> bool;
    /// The inner value is `None` for a tag that is not known.
    fn get_tagged(tag: u8, input: &mut Input) -> Option<Option<Self>>;
}

macro_rules! tagged {
    ($name:ident; $($tag:literal [$($shape:tt)+] $($field:ident)* $(+ $later:ident)* $(- $omitted:ident)*;)+) => {
        #[allow(unreachable_patterns, reason = "some enumerations are recorded whole")]
        impl Tagged for $name {
            fn put_tagged(&self, out: &mut Output) -> bool {
                match self {
                    $($($shape)+ => {
                        out.bytes.push($tag);
                        $($field.put(out);)*
                        $($later.put(out);)*
                        $(let _ = $omitted;)*
                    })+
                    _ => return false,
                }
                true
            }

            fn get_tagged(tag: u8, input: &mut Input) -> Option<Option<Self>> {
                Some(Some(match tag {
                    $($tag => {
                        $(let $field = input.get()?;)*
                        $(let $later = input.get_later()?;)*
                        $(let $omitted = Default::default();)*
                        $($shape)+
                    })+
                    _ => return Some(None),
                }))
            }
        }
    };
}

// Tags 8, 15, 16 and 20 belong to earlier versions.
tagged! {
    Event;
    1 [Event::Start(capture)] capture;
    2 [Event::Clock(time)] time;
    3 [Event::Process { id, command }] id command;
    4 [Event::Exit(id)] id;
    5 [Event::File { id, path, kind, access }] id path + kind - access;
    6 [Event::Context { id, stack }] id stack;
    7 [Event::Reference(reference)] reference;
    9 [Event::Memory(memory)] memory;
    10 [Event::Health(health)] health;
    11 [Event::Advice(status)] status;
    12 [Event::Note(note)] note;
    14 [Event::Inserted(insertion)] insertion;
    17 [Event::Readahead(status)] status;
    18 [Event::WarmStart(status)] status;
    19 [Event::CountedReference(reference)] reference;
    21 [Event::Journal { cache, entry }] cache entry;
    22 [Event::Cgroup(CgroupEvent::WholeHost)];
    23 [Event::Cgroup(CgroupEvent::Named(id, names))] id names;
    24 [Event::Cgroup(CgroupEvent::Placed(process, id))] process id;
    25 [Event::Cgroup(CgroupEvent::State(id, state))] id state;
    26 [Event::Cgroup(CgroupEvent::Removed(id))] id;
    27 [Event::Cgroup(CgroupEvent::Advice { cache, status })] cache status;
    28 [Event::Cgroup(CgroupEvent::Traced(id))] id;
    29 [Event::Counted { process, context, file, tally, cause }] process context file tally + cause;
    30 [Event::Ran(process, time)] process time;
    31 [Event::Killed(process)] process;
    32 [Event::Discarded(process, range)] process range;
    33 [Event::Crowded { cache, by, pages }] cache by pages;
    34 [Event::Prefetch(status)] status;
    35 [Event::Cached(files)] files;
}

tagged! {
    Record;
    0 [Record::End(ending)] ending;
    13 [Record::Lost(events)] events;
}

tagged! {
    JournalEntry;
    0 [Opened];
    1 [JournalEntry::Input(In::Referenced { reference, rule, verdict })] reference rule verdict;
    2 [JournalEntry::Input(In::ReferencedByOther(range))] range;
    3 [JournalEntry::Input(In::Inserted { range, order, by })] range order by;
    4 [JournalEntry::Input(In::ReadFromDisk { pages, by })] pages by;
    5 [JournalEntry::Input(In::Evicted(range))] range;
    6 [JournalEntry::Input(In::Room(room))] room;
    7 [JournalEntry::Input(In::EventsLost)];
    8 [JournalEntry::Input(In::Idle)];
    9 [Decision(Advice::Drop { range, mapped_by })] range mapped_by;
    10 [Decision(Advice::Prefetch(range))] range;
    11 [JournalEntry::Input(In::Recalled(context, habit))] context habit;
    12 [JournalEntry::Input(In::Synced(file))] file;
}

impl Field for JournalEntry {
    fn put(&self, out: &mut Output) {
        assert!(self.put_tagged(out), "every entry has a tag");
    }

    fn get(input: &mut Input) -> Option<Self> {
        Self::get_tagged(input.get()?, input)?
    }
}

impl Output {
    /// Adds a record, unless it is of a kind that is not recorded.
    pub fn record(&mut self, record: &impl Tagged) {
        let body = self.bytes.len() + 1;
        if record.put_tagged(self) && self.bytes[body - 1] != REFERENCE {
            let length = self.bytes.len() - body;
            (length as u64).put(self);
            let written = self.bytes.len() - body - length;
            self.bytes[body..].rotate_right(written);
        }
    }
}

impl Record {
    /// What a later ampd has added at its end is skipped.
    pub fn read(input: &mut Input) -> Option<Self> {
        match input.get()? {
            REFERENCE => Self::of(REFERENCE, input),
            tag => Self::of(
                tag,
                &mut Input { rest: input.bytes()?, previous: input.previous, has_lengths: true },
            ),
        }
    }

    pub fn of(tag: u8, input: &mut Input) -> Option<Self> {
        match Event::get_tagged(tag, input)? {
            Some(event) => Some(Self::Event(event)),
            None => Some(Self::get_tagged(tag, input)?.unwrap_or(Self::Unknown)),
        }
    }
}
