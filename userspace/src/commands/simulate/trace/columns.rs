//! How a row of a table becomes a reference.

use ampd_policies::{ContextId, FileId, ProcessId, Reference};
use anyhow::{Context, Result, ensure};

use super::names::{Lookalikes, Names};
use super::options::TraceOptions;
use super::roles::{self, Role, Use};
use super::rows::Fields;
use super::sink::{MAX_BLOCKS_AT_ONCE, reference_to};
use super::values::{self, parse_number, quote};

/// Spreads file numbers apart, since a page's hash depends on the sum of file and page.
const FILE_SPACING: u64 = 0xd6e8_feb8_6659_fd93;
const SECTOR_BYTES: u64 = 512;
const UNNAMED: &str = "\"\"";

pub struct Columns {
    /// Whether commas in a number set off thousands.
    has_commas: bool,
    /// Each column's name, quoted for messages.
    labels: Vec<String>,
    uses: Vec<Use>,
    block_size: u64,
    offset_unit: u64,
    size_unit: u64,
    /// Whether sizes are taken for bytes, though the table may be of a disk, which deals in sectors.
    expects_whole_sectors: bool,
    names: Names,
    keys: Names,
    lookalikes: Lookalikes,
    empty_rows: u64,
    rows_of_part_sectors: u64,
}

impl Columns {
    pub fn new(
        has_commas: bool,
        header: &Fields,
        offered: &[Use],
        first_row: &Fields,
        options: &TraceOptions,
    ) -> Result<Self> {
        let uses = roles::settle(offered, header, first_row)?;
        let has = |role| uses.iter().any(|&(_, other)| other == role);
        ensure!(
            !options.has_units() || has(Role::Offset) || has(Role::Sector),
            "--offset-unit and --size-unit need offset and size columns; name them with --columns"
        );
        let unit = |role| if has(role) { SECTOR_BYTES } else { 1 };
        let is_disk =
            has(Role::Sector) || has(Role::Disk) && !has(Role::File) && !has(Role::Descriptor);
        Ok(Self {
            has_commas,
            labels: header.iter().map(|name| quote(name)).collect(),
            block_size: options.block_size,
            offset_unit: options.offset_unit.unwrap_or(unit(Role::Sector)),
            size_unit: options.size_unit.unwrap_or(unit(Role::Sectors)),
            expects_whole_sectors: is_disk && options.size_unit.is_none(),
            uses,
            names: Names::default(),
            keys: Names::default(),
            lookalikes: Lookalikes::default(),
            empty_rows: 0,
            rows_of_part_sectors: 0,
        })
    }

    /// The names of the columns that have no role.
    pub fn ignored(&self) -> Vec<&str> {
        let is_used = |index| self.uses.iter().any(|&(used, _)| used == index);
        let labels = self.labels.iter().enumerate();
        let unused = labels.filter(|&(index, label)| !is_used(index) && label != UNNAMED);
        unused.map(|(_, label)| label.as_str()).collect()
    }

    pub fn reference(&mut self, fields: &Fields) -> Result<Reference> {
        let width = self.labels.len();
        let found = fields.len();
        ensure!(
            found <= width,
            "expected {width} fields, and found {found}; a number may have commas only in quotes"
        );
        let mut reference = reference_to(0);
        let (mut offset, mut size, mut blocks, mut file) = (None, 0, 1, None);
        let column =
            |index: usize| (&self.labels[index], fields.get(index).map_or(&[][..], |it| it));
        // First, so that a comment's words are not numbered as names.
        for &(index, role) in &self.uses {
            let (label, field) = column(index);
            let may_be_unknown = matches!(role, Role::Disk | Role::Process | Role::Context);
            ensure!(!field.is_empty() || may_be_unknown, "column {label} is empty");
        }
        for &(index, role) in &self.uses {
            let (label, field) = column(index);
            let number = || number(field, label, self.has_commas);
            match role {
                Role::Block | Role::Object => reference.range.first = number()?,
                Role::Count => blocks = number()?,
                Role::Key => reference.range.first = self.keys.number(field).into(),
                Role::Offset | Role::Sector => offset = Some(number()?),
                Role::Size | Role::Sectors => size = number()?,
                Role::File => {
                    let number = self.names.number_within(file, field);
                    self.lookalikes.add(number, field);
                    file = Some(number);
                }
                Role::Disk | Role::Descriptor => file = Some(self.names.number_within(file, field)),
                Role::Process => reference.process = ProcessId(self.names.number(field)),
                Role::Context => reference.context = ContextId(self.names.number(field).into()),
                Role::Operation | Role::Type => reference.access = values::parse_operation(field)?,
                Role::IsWrite => reference.access = values::parse_is_write(field)?,
            }
        }
        if let Some(offset) = offset {
            (reference.range.first, blocks) =
                self.blocks_of(offset, size).context("offset plus size is over 2^64")?;
        }
        ensure!(
            blocks <= MAX_BLOCKS_AT_ONCE.into(),
            "it spans {blocks} blocks, and the limit is {MAX_BLOCKS_AT_ONCE}"
        );
        let last = reference.range.first.checked_add(blocks.saturating_sub(1));
        ensure!(last.is_some(), "block plus count is over 2^64");
        self.empty_rows += u64::from(blocks == 0);
        reference.range.file = FileId(FILE_SPACING.wrapping_mul(file.unwrap_or(0).into()));
        reference.range.pages = blocks as u32;
        reference.weight = blocks as u32;
        Ok(reference)
    }

    /// The first block that an extent overlaps, and how many it does.
    fn blocks_of(&mut self, offset: u64, size: u64) -> Option<(u64, u64)> {
        let (offset, size) =
            (offset.checked_mul(self.offset_unit)?, size.checked_mul(self.size_unit)?);
        self.rows_of_part_sectors += u64::from(!size.is_multiple_of(SECTOR_BYTES));
        let first = offset / self.block_size;
        let Some(after_first) = size.checked_sub(1) else { return Some((first, 0)) };
        Some((first, offset.checked_add(after_first)? / self.block_size - first + 1))
    }

    /// What was odd about the rows.
    pub fn warnings(self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.lookalikes.warning);
        if self.empty_rows > 0 {
            warnings.push(format!("rows of size 0, which touch no block: {}", self.empty_rows));
        }
        if self.expects_whole_sectors && self.rows_of_part_sectors > 0 {
            warnings.push(format!(
                "sizes were read as bytes, and {} are not whole sectors; if the table counts in \
                 sectors, pass --offset-unit 512 --size-unit 512",
                self.rows_of_part_sectors
            ));
        }
        warnings
    }
}

fn number(field: &[u8], label: &str, has_commas: bool) -> Result<u64> {
    let grouped = || values::parse_grouped(str::from_utf8(field).ok()?, &[',']);
    parse_number(field).or_else(|| grouped().filter(|_| has_commas)).with_context(|| {
        format!(
            "{} in column {label} is not a number {}",
            quote(field),
            values::why_no_number(field)
        )
    })
}
