//! Telling a trace's format and encoding from its first bytes.

use std::io::{self, Cursor, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::oracle;
use crate::events::recording;

const HEAD_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Made by `ampd --record`
    Recording,
    /// One block number a line, or a table with a header
    Text,
    /// libCacheSim's 24-byte records
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
    /// Block numbers of 32 bits, little-endian
    U32le,
    /// Block numbers of 64 bits, little-endian
    U64le,
    /// The MSR Cambridge traces
    Msr,
    /// The SPC format of the UMass traces
    Spc,
    /// The traces of the ARC paper
    Arc,
    /// The Tencent block storage traces
    Tencent,
}

impl Format {
    pub fn detect(head: &[u8]) -> Result<Self> {
        if !head.is_empty() && head.iter().zip(recording::MAGIC).all(|(&byte, magic)| byte == magic)
        {
            return Ok(Self::Recording);
        }
        let is_tar =
            head.get(257..).is_some_and(|rest| rest.starts_with(b"ustar")) && head.contains(&0);
        ensure!(
            !is_tar && !head.starts_with(b"PK\x03\x04"),
            "it is a tar or zip archive, or a workbook; unpack it, or save it as CSV"
        );
        let text = encoding(head).decode_with_bom_removal(head).0;
        if oracle::is_plausible(head) {
            Ok(Self::OracleGeneral)
        } else if text.matches('\0').count() * 16 <= text.len() {
            Ok(Self::Text)
        } else {
            bail!(
                "neither a recording, UTF-8 or UTF-16 text, nor clearly oracleGeneral; name it with \
                 --format, such as u64le or u32le for a binary list"
            )
        }
    }
}

/// UTF-16 shows by its byte-order mark, or by the zeros in ASCII characters.
pub fn encoding(head: &[u8]) -> &'static Encoding {
    match (Encoding::for_bom(head), head) {
        (Some((encoding, _)), _) => encoding,
        (None, [1..=255, 0, 1..=255, 0, ..] | [1..=255, 0]) => UTF_16LE,
        (None, [0, 1..=255, 0, 1..=255, ..] | [0, 1..=255]) => UTF_16BE,
        _ => UTF_8,
    }
}

/// The first bytes of `input`, and a reader that still yields all of it.
pub fn peek<R: Read>(mut input: R) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}
