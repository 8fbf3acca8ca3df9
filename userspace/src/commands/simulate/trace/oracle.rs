//! The record of libCacheSim's oracleGeneral, and how to know a format that has no signature.
//!
//! Every object counts as one block, and `opt` works out the next access for itself.

use foldhash::HashSet;

pub struct Record {
    time: u32,
    pub block: u64,
    size: u32,
    /// The position in the trace of the next access to this block.
    next_access: i64,
}

impl Record {
    #[inline]
    pub fn new(bytes: &[u8; 24]) -> Self {
        fn field<const BYTES: usize>(bytes: &[u8; 24], offset: usize) -> [u8; BYTES] {
            std::array::from_fn(|index| bytes[offset + index])
        }
        Self {
            time: u32::from_le_bytes(field(bytes, 0)),
            block: u64::from_le_bytes(field(bytes, 4)),
            size: u32::from_le_bytes(field(bytes, 12)),
            next_access: i64::from_le_bytes(field(bytes, 16)),
        }
    }

    pub fn is_last_access(&self) -> bool {
        matches!(self.next_access, -2 | -1 | i64::MAX)
    }
}

/// Whether all records are possible and most are typical: time runs forwards, the object has a
/// size, and its next access lies ahead, at a position of its own.
///
/// Three small 64-bit numbers make a record with no size. Three large ones, or six 32-bit numbers,
/// make one whose next access is billions of records away.
pub fn is_plausible(head: &[u8]) -> bool {
    let (records, _) = head.as_chunks();
    let (mut typical, mut time, mut positions) = (0, 0, HashSet::default());
    for (position, record) in (0..).zip(records.iter().map(Record::new)) {
        let next = record.next_access;
        if !record.is_last_access() && !(0..1 << 40).contains(&next) {
            return false;
        }
        let leads_on = record.size > 0 && (position..1 << 32).contains(&next);
        let is_linked = record.is_last_access() || leads_on && positions.insert(next);
        typical += usize::from(is_linked && record.time >= time);
        time = record.time;
    }
    typical * 3 > records.len() * 2
}
