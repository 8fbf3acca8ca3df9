//! Telling a trace's compression, format and encoding from its first bytes.

use std::io::{self, BufReader, Cursor, Read};

use anyhow::{Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::oracle;
use crate::recording;

const HEAD_BYTES: u64 = 4096;

pub type Input = Box<dyn Read + Send>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Made by `ampd --record`
    Recording,
    /// One block number a line, or a table with a header
    Text,
    /// libCacheSim's 24-byte records
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
}

impl Format {
    pub fn detect(head: &[u8]) -> Result<Self> {
        if !head.is_empty() && head.iter().zip(recording::MAGIC).all(|(&byte, magic)| byte == magic)
        {
            return Ok(Self::Recording);
        }
        let text = encoding(head).decode_with_bom_removal(head).0;
        if oracle::is_plausible(head) {
            Ok(Self::OracleGeneral)
        } else if text.matches('\0').count() * 16 <= text.len() {
            Ok(Self::Text)
        } else {
            bail!(
                "neither a recording, UTF-8 or UTF-16 text, nor oracleGeneral; name it with --format"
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

pub fn decompress(input: impl Read + Send + 'static) -> io::Result<Input> {
    let (head, input) = peek(input)?;
    Ok(match head[..] {
        [0x1f, 0x8b, 8, ..] => {
            Box::new(flate2::bufread::MultiGzDecoder::new(BufReader::new(input)))
        }
        // The second is a skippable frame, which pzstd puts first.
        [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0x50..=0x5f, 0x2a, 0x4d, 0x18, 4, 0, 0, 0, _, _, _, _, 0x28, 0xb5, ..] => {
            Box::new(zstd::Decoder::new(input)?)
        }
        _ => Box::new(input),
    })
}
