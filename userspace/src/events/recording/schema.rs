//! The numbers that the format gives to records and variants. None may ever change.

use ampd_policies::advisor::Policy;
use ampd_policies::{Access, Pattern};

use crate::events::{MemorySource, Probe, ProbeState, StackFailure, WarmState};

/// The most items in a list.
pub const MAX_ITEMS: usize = 1 << 16;

/// The first byte of each kind of record.
pub mod tag {
    pub const END: u8 = 0;
    pub const START: u8 = 1;
    pub const CLOCK: u8 = 2;
    pub const PROCESS: u8 = 3;
    pub const EXIT: u8 = 4;
    pub const FILE: u8 = 5;
    pub const CONTEXT: u8 = 6;
    pub const REFERENCE: u8 = 7;
    pub const DISK_READ: u8 = 8;
    pub const MEMORY: u8 = 9;
    pub const HEALTH: u8 = 10;
    pub const ADVICE: u8 = 11;
    pub const NOTE: u8 = 12;
    pub const LOST: u8 = 13;
    pub const INSERTED: u8 = 14;
    pub const JOURNAL: u8 = 15;
    pub const DISK_WAIT: u8 = 16;
    pub const READAHEAD: u8 = 17;
    pub const WARM_START: u8 = 18;
    pub const COUNTED_REFERENCE: u8 = 19;
    pub const HEALTH_WITH_GAPS: u8 = 20;
    pub const WIDE_JOURNAL: u8 = 21;
    pub const WHOLE_HOST: u8 = 22;
    pub const CGROUP: u8 = 23;
    pub const PLACED: u8 = 24;
    pub const CGROUP_STATE: u8 = 25;
    pub const CGROUP_REMOVED: u8 = 26;
    pub const CACHE_ADVICE: u8 = 27;
    pub const TRACED_CGROUP: u8 = 28;
}

/// The first byte of each kind of journal entry.
pub mod entry {
    pub const OPENED: u8 = 0;
    pub const REFERENCED: u8 = 1;
    pub const REFERENCED_BY_OTHER: u8 = 2;
    pub const INSERTED: u8 = 3;
    pub const READ_FROM_DISK: u8 = 4;
    pub const EVICTED: u8 = 5;
    pub const ROOM: u8 = 6;
    pub const EVENTS_LOST: u8 = 7;
    pub const IDLE: u8 = 8;
    pub const DROP: u8 = 9;
    pub const PREFETCH: u8 = 10;
    pub const RECALLED: u8 = 11;
}

/// Which fields a reference spells out. The rest are as in the chunk's previous reference.
pub mod present {
    pub const PROCESS: u8 = 1;
    pub const CONTEXT: u8 = 2;
    pub const FILE: u8 = 4;
    pub const ACCESS: u8 = 8;
    pub const SAMPLING: u8 = 16;
    pub const PAGES: u8 = 32;
    pub const WEIGHT: u8 = 64;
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
    ($name:ident: $($variant:ident = $code:literal),+) => {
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
    };
}

coded!(Ending: Complete = 0, SizeCap = 1, WriteFailed = 2);
coded!(Access: Read = 0, Write = 1, Mapped = 2);
coded!(Policy: Mru = 0, Lfu = 1, DropFirst = 2, Lru = 3, None = 4);
coded!(Pattern: Loop = 0, Sequential = 1, Clustered = 2, Probabilistic = 3, Other = 4, Unknown = 5);
coded!(
    Probe: Reads = 0, Faults = 1, Writes = 2, Insertions = 3, Evictions = 4, Processes = 5,
    Waits = 6
);
coded!(ProbeState: Working = 0, Unsupported = 1, Broken = 2);
coded!(WarmState: Waiting = 0, Fetching = 1, Done = 2, NoRoom = 3, Unused = 4, Failed = 5);
coded!(MemorySource: Host = 0, CgroupV1 = 1, CgroupV2 = 2);
coded!(
    StackFailure: NoUserStack = 0, UnknownMapping = 1, UnreadableBinary = 2, NoUnwindInfo = 3,
    TooDeep = 4, Overload = 5, UnknownRuntime = 6, UnreadableRuntime = 7
);
