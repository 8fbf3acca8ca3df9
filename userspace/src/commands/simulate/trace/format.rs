//! The formats of traces.

use std::path::Path;

use super::roles::{Role, TENCENT, Use};
use crate::events::recording;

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
    /// oracleGeneral has no signature, but libCacheSim's files have it in their names.
    pub fn of(path: &Path, head: &[u8]) -> Self {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        if !head.is_empty() && head.iter().zip(recording::MAGIC).all(|(&byte, magic)| byte == magic)
        {
            Self::Recording
        } else if name.contains("oraclegeneral") && head.contains(&0) {
            Self::OracleGeneral
        } else {
            Self::Text
        }
    }

    /// The columns that are used, if it is a published collection. Those come without a header.
    pub fn columns(self) -> Option<Vec<Use>> {
        use Role::*;
        Some(match self {
            // Timestamp, Hostname, DiskNumber, Type, Offset, Size, ResponseTime
            Self::Msr => vec![(1, Disk), (2, Disk), (3, Operation), (4, Offset), (5, Size)],
            // ASU, LBA, Size, Opcode, Timestamp
            Self::Spc => vec![(0, Disk), (1, Sector), (2, Size), (3, Operation)],
            // First block, number of blocks, an unused field, request number
            Self::Arc => vec![(0, Block), (1, Count)],
            // Timestamp, then the named ones
            Self::Tencent => (1..).zip(TENCENT.map(|(_, role)| role)).collect(),
            _ => return None,
        })
    }
}
