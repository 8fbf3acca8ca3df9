//! What a table's columns mean, and how a row becomes a reference.

use std::borrow::Cow;

use ampd_policies::{Access, ContextId, FileId, PageRange, ProcessId, Reference};
use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;

use super::MAX_BLOCKS_AT_ONCE;
use crate::text;

/// Spreads file numbers apart, since a page's hash depends on the sum of file and page.
const FILE_SPACING: u64 = 0xd6e8_feb8_6659_fd93;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Block,
    Offset,
    Size,
    File,
    Process,
    Context,
    Operation,
}

impl Role {
    fn named(name: &[u8]) -> Option<Self> {
        let letters = name.iter().filter(|byte| !b" _-#".contains(byte));
        Some(match &letters.map(u8::to_ascii_lowercase).collect::<Vec<_>>()[..] {
            b"block" | b"blocknumber" | b"blockid" | b"page" | b"objid" => Self::Block,
            b"offset" => Self::Offset,
            b"size" | b"length" => Self::Size,
            b"file" | b"filename" | b"path" => Self::File,
            b"process" | b"pid" => Self::Process,
            b"context" => Self::Context,
            b"operation" | b"op" => Self::Operation,
            _ => return None,
        })
    }
}

pub type Fields<'a> = [Cow<'a, [u8]>];

pub struct Columns {
    /// Each column's name, which may be empty, and its role.
    columns: Vec<(String, Option<Role>)>,
    block_size: u64,
    /// A number for each name of a file, process or context.
    names: HashMap<Vec<u8>, u32>,
}

impl Columns {
    /// Whether a row names a column that locates blocks.
    pub fn is_header(fields: &Fields) -> bool {
        fields.iter().any(|name| matches!(Role::named(name), Some(Role::Block | Role::Offset)))
    }

    pub fn new(header: &Fields, block_size: u64) -> Result<Self> {
        let mut columns: Vec<(String, Option<Role>)> = Vec::new();
        for name in header {
            let (role, name) = (Role::named(name), quote(name));
            if let Some((twin, _)) =
                columns.iter().find(|(_, other)| role.is_some() && *other == role)
            {
                bail!("columns {twin} and {name} mean the same; rename one");
            }
            columns.push((name, role));
        }
        let has = |role| columns.iter().any(|(_, other)| *other == Some(role));
        match (has(Role::Block), has(Role::Offset), has(Role::Size)) {
            (true, true, _) => bail!("there is both a block and an offset column; rename one"),
            (false, _, false) => bail!("an offset column needs a size column"),
            (true, _, true) => {
                columns
                    .iter_mut()
                    .for_each(|(_, role)| *role = role.filter(|&role| role != Role::Size));
            }
            _ => {}
        }
        Ok(Self { columns, block_size, names: HashMap::default() })
    }

    /// The names of the columns that have no role.
    pub fn ignored(&self) -> Vec<&str> {
        let unused = self.columns.iter().filter(|(name, role)| role.is_none() && name != UNNAMED);
        unused.map(|(name, _)| name.as_str()).collect()
    }

    pub fn reference(&mut self, fields: &Fields) -> Result<Reference> {
        let width = self.columns.len();
        let missing = self.columns.iter().skip(fields.len()).any(|(name, _)| name != UNNAMED);
        let extra = fields.iter().skip(width).any(|field| !field.is_empty());
        ensure!(!missing && !extra, "expected {width} fields, and found {}", fields.len());
        let mut reference = super::reference_to(0);
        let (mut offset, mut size) = (None, 0);
        for ((name, role), field) in self.columns.iter().zip(fields) {
            let Some(role) = role else { continue };
            ensure!(!field.is_empty(), "column {name} is empty");
            let number = || parse_number(field).with_context(|| not_a_number(field, name));
            let mut identity = || identify(&mut self.names, field);
            match role {
                Role::Block => reference.range.first = number()?,
                Role::Offset => offset = Some(number()?),
                Role::Size => size = number()?,
                Role::File => {
                    reference.range.file = FileId(FILE_SPACING.wrapping_mul(identity().into()))
                }
                Role::Process => reference.process = ProcessId(identity()),
                Role::Context => reference.context = ContextId(identity().into()),
                Role::Operation => reference.access = parse_operation(field)?,
            }
        }
        if let Some(offset) = offset {
            reference.range = self.blocks_of(reference.range.file, offset, size)?;
            reference.weight = reference.range.pages;
        }
        Ok(reference)
    }

    fn blocks_of(&self, file: FileId, offset: u64, size: u64) -> Result<PageRange> {
        let first = offset / self.block_size;
        let Some(after_first) = size.checked_sub(1) else {
            return Ok(PageRange { file, first, pages: 0 });
        };
        let last = offset.checked_add(after_first).context("offset plus size is over 2^64")?;
        let pages = last / self.block_size - first + 1;
        ensure!(
            pages <= MAX_BLOCKS_AT_ONCE.into(),
            "it spans {pages} blocks, and the limit is {MAX_BLOCKS_AT_ONCE}"
        );
        Ok(PageRange { file, first, pages: pages as u32 })
    }
}

const UNNAMED: &str = "\"\"";

fn identify(names: &mut HashMap<Vec<u8>, u32>, name: &[u8]) -> u32 {
    let next = names.len() as u32;
    names.get(name).copied().unwrap_or_else(|| *names.entry(name.to_vec()).or_insert(next))
}

/// A whole number, in decimal or after `0x`. `1.000` and `1,000` could be two things, so are none.
pub fn parse_number(text: &[u8]) -> Option<u64> {
    let (digits, radix) = match text {
        [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
        // A data frame writes whole numbers so once their column has had a gap.
        [digits @ .., b'.', b'0'] | digits => (digits, 10),
    };
    let append = |number: u64, &digit: &u8| {
        number.checked_mul(radix.into())?.checked_add(char::from(digit).to_digit(radix)?.into())
    };
    digits.iter().try_fold(0, append).filter(|_| !digits.is_empty())
}

fn not_a_number(field: &[u8], column: &str) -> String {
    format!(
        "{} in column {column} is not a number from 0 to 2^64 - 1 in plain digits",
        quote(field)
    )
}

fn parse_operation(field: &[u8]) -> Result<Access> {
    let is_any =
        |names: &[&str]| names.iter().any(|name| field.eq_ignore_ascii_case(name.as_bytes()));
    if is_any(&["read", "r"]) {
        Ok(Access::Read)
    } else if is_any(&["write", "w"]) {
        Ok(Access::Write)
    } else if is_any(&["mapped", "mmap", "m"]) {
        Ok(Access::Mapped)
    } else {
        bail!("the operation {} is not read, write or mapped", quote(field))
    }
}

/// Text from the trace, short and safe to print.
pub fn quote(field: &[u8]) -> String {
    format!("\"{}\"", text::fit(&text::safe(field), 40))
}
