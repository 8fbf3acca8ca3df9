//! What a table's columns mean, going by their names.

use anyhow::{Result, bail, ensure};

use super::rows::Fields;
use super::values::{parse_number, parse_operation, quote};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Block,
    /// How many blocks, from `Block` on.
    Count,
    /// Any text, which stands for one block.
    Key,
    /// Becomes `Block` if the first row has a number here, and otherwise `Key`.
    Object,
    Offset,
    Size,
    /// An offset in sectors.
    Sector,
    /// A size in sectors.
    Sectors,
    File,
    /// A host, a disk or the like. All such columns and `File` together name the file.
    Disk,
    /// Names a file within a process.
    Descriptor,
    Process,
    Context,
    Operation,
    /// Becomes `Operation` if the first row has one here.
    Type,
    IsWrite,
}

/// Each role, its main names, and names that count only if no column has a main one.
const NAMES: [(Role, &str, &str); 16] = [
    (Role::Block, "block blocknumber blockid page", "blockno blkno pagenumber pageid startblock"),
    (Role::Count, "count", "blocks nblocks numblocks blockcount pages npages"),
    (Role::Key, "key", ""),
    (Role::Object, "objid", "object objectid lbn"),
    (Role::Offset, "offset", "offsetbytes byteoffset"),
    (Role::Size, "size length", "len bytes sizebytes lengthbytes iosize"),
    (Role::Sector, "sector", "lba"),
    (Role::Sectors, "sectors", "nsectors nrsector nrsectors"),
    (Role::File, "file filename path", "fileid filepath pathname"),
    (
        Role::Disk,
        "host hostname disk disknumber diskid device deviceid dev volume volumeid asu lun inode ino",
        "",
    ),
    (Role::Descriptor, "fd", ""),
    (Role::Process, "process pid", ""),
    (Role::Context, "context", ""),
    (Role::Operation, "operation op", ""),
    (Role::Type, "opcode", "type iotype optype rw"),
    (Role::IsWrite, "iswrite", ""),
];

/// A column's position, and what it is used for.
pub type Use = (usize, Role);

/// A name without its case and punctuation.
pub fn plain(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name).to_lowercase();
    name.replace([' ', '_', '-', '#', '(', ')', '[', ']'], "")
}

fn is_among(name: &[u8], names: &str) -> bool {
    let name = plain(name);
    names.split_whitespace().any(|known| known == name)
}

impl Role {
    pub fn named(name: &[u8]) -> Option<Self> {
        let found =
            NAMES.iter().find(|(_, main, more)| is_among(name, main) || is_among(name, more));
        found.map(|&(role, ..)| role)
    }

    /// Whether it says which block a row is about.
    pub fn locates(self) -> bool {
        matches!(self, Self::Block | Self::Key | Self::Object | Self::Offset | Self::Sector)
    }
}

/// Under Tencent's header, offset and size are not in bytes.
pub const TENCENT: [(&str, Role); 4] = [
    ("offset", Role::Sector),
    ("size", Role::Sectors),
    ("iotype", Role::IsWrite),
    ("volumeid", Role::Disk),
];

/// The roles under a header, if it has a column that locates blocks.
pub fn named(header: &Fields) -> Option<Vec<Use>> {
    let find = |&(name, role): &(&str, Role)| {
        Some((header.iter().position(|it| plain(it) == name)?, role))
    };
    let uses = TENCENT.iter().map(find).collect::<Option<_>>().unwrap_or_else(|| suggested(header));
    uses.iter().any(|(_, role)| role.locates()).then_some(uses)
}

fn suggested(header: &Fields) -> Vec<Use> {
    let is_main =
        |name: &[u8], role| NAMES.iter().any(|row| row.0 == role && is_among(name, row.1));
    let role_of = |name: &[u8]| {
        let is_taken = |role| header.iter().any(|other| is_main(other, role));
        Role::named(name).filter(|&role| is_main(name, role) || !is_taken(role))
    };
    header.iter().enumerate().filter_map(|(index, name)| Some((index, role_of(name)?))).collect()
}

/// Keeps the roles that make sense together, and settles those that depend on the first row.
pub fn settle(offered: &[Use], header: &Fields, first_row: &Fields) -> Result<Vec<Use>> {
    use Role::*;
    let has = |role| offered.iter().any(|&(_, other)| other == role);
    ensure!(!has(Block) || !has(Offset), "there is both a block and an offset column; {CHOOSE}");
    let has_size = has(Size) || has(Sectors);
    let Some(locator) = [Block, Offset, Sector, Object, Key].into_iter().find(|&role| has(role))
    else {
        bail!("--columns needs a block, key, offset or sector");
    };
    let is_extent = matches!(locator, Offset | Sector);
    ensure!(!is_extent || has_size, "an offset column needs a size column; {CHOOSE}");
    let settled = |&(index, role): &Use| {
        let value = first_row.get(index).map_or(&[][..], |value| value);
        let role = match role {
            Object if locator == Object && parse_number(value).is_some() => Block,
            Object if locator == Object => Key,
            Object | Key if locator == Offset && !has(File) => Disk,
            _ if role.locates() && role != locator => return None,
            Count if locator != Block => return None,
            Size | Sectors if !is_extent => return None,
            Sectors if has(Size) => return None,
            Descriptor if has(File) => return None,
            Type | IsWrite if has(Operation) => return None,
            Type if has(IsWrite) => return None,
            Type => parse_operation(value).map(|_| Operation).ok()?,
            _ => role,
        };
        Some((index, role))
    };
    let mut uses: Vec<Use> = offered.iter().filter_map(settled).collect();
    for (position, &(index, role)) in uses.iter().enumerate() {
        if let Some(&(twin, _)) = uses[..position].iter().find(|it| it.1 == role && role != Disk) {
            let (twin, name) = (quote(header[twin]), quote(header[index]));
            bail!("columns {twin} and {name} mean the same; {CHOOSE}");
        }
    }
    let column_of = |role| uses.iter().find(|it| it.1 == role).map(|it| it.0);
    if let (Some(_), Some(process)) = (column_of(Descriptor), column_of(Process)) {
        uses.push((process, Disk));
    }
    Ok(uses)
}

const CHOOSE: &str = "say which to use with --columns";
