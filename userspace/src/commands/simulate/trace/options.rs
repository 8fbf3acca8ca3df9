//! What the user can say about a trace.

use std::num::NonZeroUsize;
use std::str::FromStr;

use anyhow::{Result, ensure};
use encoding_rs::Encoding;

use super::format::Format;
use super::roles::{Role, Use};
use crate::support::units;

#[derive(Clone, Debug, clap::Args)]
pub struct TraceOptions {
    /// The trace's format [default: a recording or text, by its content]
    #[arg(long)]
    pub format: Option<Format>,
    /// The columns to use, by name or by number from 1, such as offset=3,size=4,file=volume
    #[arg(long, value_name = "ROLE=COLUMN", value_delimiter = ',')]
    pub columns: Vec<Choice>,
    /// Lines of a text to leave out, such as 2,3
    #[arg(long, value_name = "NUMBERS", value_delimiter = ',')]
    pub skip_lines: Vec<u64>,
    /// The encoding of a text that has no byte-order mark, such as utf-16le
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,
    /// The bytes in one unit of a table's offsets, such as 512 for sectors
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    pub offset_unit: Option<u64>,
    /// The bytes in one unit of a table's sizes
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    pub size_unit: Option<u64>,
    /// The bytes in a block, for offsets in a table and for cache sizes in bytes
    #[arg(long, value_name = "SIZE", default_value = "4K", value_parser = units::parse_size)]
    pub block_size: u64,
}

fn parse_encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label(name.as_bytes()).ok_or("give a name such as utf-16le or windows-1252")
}

impl TraceOptions {
    pub fn published_columns(&self) -> Option<Vec<Use>> {
        self.format?.columns()
    }

    pub fn has_units(&self) -> bool {
        self.offset_unit.is_some() || self.size_unit.is_some()
    }

    /// Refuses options that would have no effect on a trace that is no table.
    pub fn ensure_none_for_tables(&self) -> Result<()> {
        ensure!(
            self.columns.is_empty() && !self.has_units(),
            "it is not a table; leave out --columns, --offset-unit and --size-unit"
        );
        Ok(())
    }
}

/// One item of `--columns`.
#[derive(Clone, Debug)]
pub struct Choice {
    pub role: Role,
    pub column: Column,
}

#[derive(Clone, Debug)]
pub enum Column {
    Number(NonZeroUsize),
    Name(String),
}

impl FromStr for Choice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (role, column) = text
            .split_once('=')
            .map(|(role, column)| (role, column.trim()))
            .filter(|(_, column)| !matches!(*column, "" | "0"))
            .ok_or("write ROLE=COLUMN, with a name or a number from 1, such as block=2")?;
        let role = Role::named(role.as_bytes()).ok_or(
            "the roles are block count key offset size sector sectors file disk fd process \
             context operation is_write",
        )?;
        let column = column.parse().map_or_else(|_| Column::Name(column.into()), Column::Number);
        Ok(Self { role, column })
    }
}
