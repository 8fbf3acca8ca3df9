//! Emptying the ring buffer. Records are only copied here, into buffers that are used again.

use std::sync::mpsc::{Receiver, Sender, channel};

use ampd_ebpf::{Pages, StackCopy, kind};
use aya::maps::{MapData, RingBuf};

/// A batch is handed over once it has this many bytes.
const BATCH_BYTES: usize = 64 << 10;
/// With this many batches waiting to be decoded, records stay in the ring buffer.
const BATCHES: usize = 32;
/// This many keep their memory while they are not in use. Only a burst needs more.
const KEPT_BATCHES: usize = 4;

/// Records, each after its length. A batch goes back to the drain when it is dropped.
pub struct Batch {
    bytes: Vec<u8>,
    home: Sender<Vec<u8>>,
}

impl Batch {
    pub fn records(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let (length, after) = rest.split_first_chunk()?;
            let (record, after) = after.split_at_checked(u32::from_ne_bytes(*length) as usize)?;
            rest = after;
            Some(record)
        })
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(2 * BATCH_BYTES);
        self.home.send(std::mem::take(&mut self.bytes)).ok();
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Drained {
    Nothing,
    All,
    /// The decoder is behind. Try again shortly.
    Blocked,
}

pub struct Drain {
    ring: RingBuf<MapData>,
    home: Sender<Vec<u8>>,
    returned: Receiver<Vec<u8>>,
    /// The most recently returned come last, so that a quiet run touches few.
    spare: Vec<Vec<u8>>,
}

impl Drain {
    pub fn new(ring: RingBuf<MapData>) -> Self {
        let (home, returned) = channel();
        Self { ring, home, returned, spare: vec![Vec::new(); BATCHES] }
    }

    pub fn run(&mut self, mut deliver: impl FnMut(Batch)) -> Drained {
        self.spare.extend(self.returned.try_iter());
        self.spare.iter_mut().rev().skip(KEPT_BATCHES).for_each(Vec::shrink_to_fit);
        let mut outcome = Drained::Nothing;
        while let Some(mut bytes) = self.spare.pop() {
            while bytes.len() < BATCH_BYTES
                && let Some(record) = self.ring.next()
            {
                for record in parts(&record).into_iter().filter(|it| !it.is_empty()) {
                    bytes.extend_from_slice(&(record.len() as u32).to_ne_bytes());
                    bytes.extend_from_slice(record);
                }
            }
            let emptied = bytes.len() < BATCH_BYTES;
            if bytes.is_empty() {
                self.spare.push(bytes);
            } else {
                deliver(Batch { bytes, home: self.home.clone() });
                outcome = Drained::All;
            }
            if emptied {
                return outcome;
            }
        }
        Drained::Blocked
    }
}

impl std::os::fd::AsRawFd for Drain {
    fn as_raw_fd(&self) -> std::os::fd::RawFd {
        self.ring.as_raw_fd()
    }
}

/// A miss may be two records in one. A stack's is one of a few fixed sizes, and may be mostly unused.
fn parts(record: &[u8]) -> [&[u8]; 2] {
    let parts = match record.first() {
        Some(&kind::INSERT) => record.split_at_checked(size_of::<Pages>()).map(Into::into),
        Some(&kind::STACK) => crate::support::split::<StackCopy>(record).and_then(|(copy, _)| {
            Some([record.get(..size_of::<StackCopy>() + copy.length as usize)?, &[]])
        }),
        _ => None,
    };
    parts.unwrap_or([record, &[]])
}

#[test]
fn a_miss_is_split_into_its_insertion_and_its_disk_read() {
    use bytemuck::{Zeroable, bytes_of};

    let mut miss = ampd_ebpf::Miss::zeroed();
    (miss.run.kind, miss.disk.kind) = (kind::INSERT, kind::DISK_READ.into());
    assert_eq!(parts(bytes_of(&miss)), [bytes_of(&miss.run), bytes_of(&miss.disk)]);
    assert_eq!(parts(bytes_of(&miss.run)), [bytes_of(&miss.run), &[]]);
}
