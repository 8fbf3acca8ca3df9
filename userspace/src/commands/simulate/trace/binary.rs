//! Traces of fixed-size records: plain lists of little-endian numbers, and oracleGeneral.

use std::io::Read;
use std::ops::Range;

use anyhow::{Result, ensure};

use super::sink::{Sink, reference_to};

const RECORDS_AT_ONCE: usize = 4096;

/// Reads records of `BYTES` bytes, each with a block number at `place`.
#[inline]
pub fn read<const BYTES: usize>(
    mut input: impl Read,
    place: Range<usize>,
    mut sink: impl Sink,
) -> Result<()> {
    let (mut buffer, mut count) = (Vec::with_capacity(RECORDS_AT_ONCE * BYTES), 0);
    while input.by_ref().take((RECORDS_AT_ONCE * BYTES) as u64).read_to_end(&mut buffer)? > 0 {
        let (records, rest) = buffer.as_chunks::<BYTES>();
        for record in records {
            let mut block = [0; 8];
            block[..place.len()].copy_from_slice(&record[place.clone()]);
            sink(&reference_to(u64::from_le_bytes(block)))?;
        }
        count += records.len();
        ensure!(
            rest.is_empty(),
            "record {} has {} of its {BYTES} bytes; the file is cut short, or has another --format",
            count + 1,
            rest.len()
        );
        buffer.clear();
    }
    Ok(())
}
