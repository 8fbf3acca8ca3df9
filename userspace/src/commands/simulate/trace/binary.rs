//! Traces of fixed-size records: plain lists of little-endian numbers, and oracleGeneral.

use std::io::Read;

use anyhow::{Result, ensure};

use super::oracle::Record;
use super::{Sink, reference_to};

const RECORDS_AT_ONCE: usize = 4096;

/// Reads block numbers of `BYTES` bytes each.
pub fn read_list<const BYTES: usize>(input: impl Read, mut sink: impl Sink) -> Result<()> {
    for_each_record(input, "a list of such numbers", |record: &[u8; BYTES]| {
        let mut bytes = [0; 8];
        bytes[..BYTES].copy_from_slice(record);
        sink(&reference_to(u64::from_le_bytes(bytes)))
    })
}

/// Returns whether any record was the last for its block, as some are in every whole trace.
pub fn read_oracle(input: impl Read, mut sink: impl Sink) -> Result<bool> {
    let mut has_last_access = false;
    for_each_record(input, "oracleGeneral", |bytes| {
        let record = Record::new(bytes);
        has_last_access |= record.is_last_access();
        sink(&reference_to(record.block))
    })?;
    Ok(has_last_access)
}

fn for_each_record<const BYTES: usize>(
    mut input: impl Read,
    format: &str,
    mut take: impl FnMut(&[u8; BYTES]) -> Result<()>,
) -> Result<()> {
    let buffer_bytes = RECORDS_AT_ONCE * BYTES;
    let mut buffer = Vec::with_capacity(buffer_bytes);
    let mut count = 0;
    loop {
        buffer.clear();
        input.by_ref().take(buffer_bytes as u64).read_to_end(&mut buffer)?;
        let (records, rest) = buffer.as_chunks();
        records.iter().try_for_each(&mut take)?;
        count += records.len();
        ensure!(
            rest.is_empty(),
            "record {} has {} of its {BYTES} bytes; the file is cut short, or is not {format}",
            count + 1,
            rest.len()
        );
        if buffer.len() < buffer_bytes {
            return Ok(());
        }
    }
}
