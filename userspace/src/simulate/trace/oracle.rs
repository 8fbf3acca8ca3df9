//! libCacheSim's oracleGeneral: little-endian u32 time, u64 block, u32 size, i64 next access.
//!
//! Every object counts as one block, and `opt` works out the next access for itself.

use std::io::Read;

use anyhow::{Result, ensure};

use super::{Sink, reference_to};

const RECORD_BYTES: usize = 24;
const BUFFER_BYTES: usize = 4096 * RECORD_BYTES;

fn field(record: &[u8; RECORD_BYTES], offset: usize) -> [u8; 8] {
    std::array::from_fn(|index| record[offset + index])
}

/// Whether each next access is a possible position or "never". In text none is.
pub fn is_plausible(head: &[u8]) -> bool {
    let (records, _) = head.as_chunks();
    let next_access = |record| i64::from_le_bytes(field(record, 16));
    let possible = |next| (-2..1 << 40).contains(&next) || next == i64::MAX;
    !records.is_empty() && records.iter().map(next_access).all(possible)
}

pub fn read(mut input: impl Read, mut sink: impl Sink) -> Result<()> {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    let mut count = 0;
    loop {
        buffer.clear();
        input.by_ref().take(BUFFER_BYTES as u64).read_to_end(&mut buffer)?;
        let (records, rest) = buffer.as_chunks();
        for record in records {
            sink(&reference_to(u64::from_le_bytes(field(record, 4))))?;
        }
        count += records.len();
        ensure!(
            rest.is_empty(),
            "record {} has {} of its 24 bytes; the file is cut short, or is not oracleGeneral",
            count + 1,
            rest.len()
        );
        if buffer.len() < BUFFER_BYTES {
            return Ok(());
        }
    }
}
