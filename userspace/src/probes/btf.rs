//! Member offsets from the kernel's BTF. rustc emits no CO-RE relocations, and aya keeps the
//! offsets to itself.

use ampd_policies::Map;
use anyhow::{Context, Result, ensure};

const MAGIC: u32 = 0xeb9f;
pub const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
pub const FUNCTION: u32 = 12;
/// `typedef`, `volatile`, `const`, `restrict` and type tags, which only refer to another type.
const ALIASES: [u32; 5] = [8, 9, 10, 11, 18];
const MAX_NESTING: usize = 16;

#[derive(Clone, Copy)]
struct Type<'a> {
    /// Where its name lies among the strings.
    name: u32,
    kind: u32,
    /// Whether members' offsets share their word with a bit-field size.
    has_bit_fields: bool,
    size_or_type: u32,
    body: &'a [u8],
}

#[derive(Default)]
pub struct KernelTypes<'a> {
    /// By ID less one.
    types: Vec<Type<'a>>,
    named: Map<&'a [u8], Vec<Type<'a>>>,
    /// The kernel's, then a module's, whose offsets go on from the kernel's.
    strings: Vec<&'a [u8]>,
}

fn word(bytes: &[u8], index: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(index * 4..)?.first_chunk()?))
}

impl<'a> KernelTypes<'a> {
    pub fn parse(btf: &'a [u8]) -> Result<Self> {
        ensure!(word(btf, 0).is_some_and(|first| first & 0xffff == MAGIC), "it is not BTF");
        let mut this = Self::default();
        this.add(btf).context("it is cut short, or of a newer kind")?;
        Ok(this)
    }

    /// Takes in the kernel's types, and then those of at most one module.
    pub fn add(&mut self, btf: &'a [u8]) -> Option<()> {
        let section = |field| {
            let start = word(btf, 1)? as usize + word(btf, field)? as usize;
            btf.get(start..)?.get(..word(btf, field + 1)? as usize)
        };
        self.strings.push(section(4)?);
        let mut rest = section(2)?;
        while !rest.is_empty() {
            let info = word(rest, 1)?;
            let (kind, items) = ((info >> 24) & 0x1f, (info & 0xffff) as usize);
            let body_words = match kind {
                2 | 7..=12 | 16 | 18 => 0,
                1 | 14 | 17 => 1,
                3 => 3,
                ENUM | 13 => 2 * items,
                STRUCT | UNION | 15 | 19 => 3 * items,
                _ => return None,
            };
            let (body, after) = rest.get(12..)?.split_at_checked(4 * body_words)?;
            let found = Type {
                name: word(rest, 0)?,
                kind,
                has_bit_fields: info >> 31 == 1,
                size_or_type: word(rest, 2)?,
                body,
            };
            if matches!(kind, STRUCT | ENUM) {
                let name = self.string(found.name)?;
                self.named.entry(name).or_default().push(found);
            }
            self.types.push(found);
            rest = after;
        }
        Some(())
    }

    /// The byte offset of `struct.member.member`, looking through anonymous members. The path may
    /// end in an index into an array of 64-bit words, as in `[2]`.
    pub fn offset(&self, path: &str) -> Option<u32> {
        let (path, index) =
            path.strip_suffix(']').map_or(Some((path, "0")), |it| it.split_once('['))?;
        Some(self.bit_offset(path)? / 8 + 8 * index.parse::<u32>().ok()?)
    }

    pub fn bit_offset(&self, path: &str) -> Option<u32> {
        let (name, members) = path.split_once('.')?;
        self.named.get(name.as_bytes())?.iter().find_map(|&outer| {
            let descend = |(offset, within), name: &str| {
                let (further, member) = self.member(within, name.as_bytes(), MAX_NESTING)?;
                Some((offset + further, member))
            };
            Some(members.split('.').try_fold((0, outer), descend)?.0)
        })
    }

    pub fn size(&self, name: &str) -> Option<u32> {
        Some(self.named.get(name.as_bytes())?.first()?.size_or_type)
    }

    pub fn enumerator(&self, enumeration: &str, name: &str) -> Option<u32> {
        let mut items = self.named.get(enumeration.as_bytes())?.first()?.body.chunks_exact(8);
        let is_wanted = |item: &&[u8]| {
            word(item, 0).and_then(|offset| self.string(offset)) == Some(name.as_bytes())
        };
        word(items.find(is_wanted)?, 1)
    }

    pub fn id(&self, kind: u32, name: &str) -> Option<u32> {
        let is_it = |it: &Type| it.kind == kind && self.string(it.name) == Some(name.as_bytes());
        Some(self.types.iter().position(is_it)? as u32 + 1)
    }

    fn member(&self, within: Type<'a>, name: &[u8], depth: usize) -> Option<(u32, Type<'a>)> {
        if !matches!(within.kind, STRUCT | UNION) {
            return None;
        }
        within.body.chunks_exact(12).find_map(|member| {
            let mask = if within.has_bit_fields { 0xff_ffff } else { u32::MAX };
            let offset = word(member, 2)? & mask;
            let kind = self.resolve(word(member, 1)?)?;
            match self.string(word(member, 0)?)? {
                [] => {
                    let (further, found) = self.member(kind, name, depth.checked_sub(1)?)?;
                    Some((offset + further, found))
                }
                own => (own == name).then_some((offset, kind)),
            }
        })
    }

    fn resolve(&self, mut id: u32) -> Option<Type<'a>> {
        for _ in 0..MAX_NESTING {
            let found = *self.types.get((id as usize).checked_sub(1)?)?;
            if !ALIASES.contains(&found.kind) {
                return Some(found);
            }
            id = found.size_or_type;
        }
        None
    }

    fn string(&self, offset: u32) -> Option<&'a [u8]> {
        let mut offset = offset as usize;
        for strings in &self.strings {
            if offset < strings.len() {
                return strings[offset..].split(|&byte| byte == 0).next();
            }
            offset -= strings.len();
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn btf_of(types: &[u32], strings: &[u8]) -> Vec<u8> {
        let length = size_of_val(types) as u32;
        let header = [MAGIC | 1 << 16, 24, 0, length, length, strings.len() as u32];
        [bytemuck::cast_slice(&header), bytemuck::cast_slice(types), strings].concat()
    }

    /// `struct outer { int first; union { int shared; }; }`
    fn sample() -> Vec<u8> {
        let int = [0, 1 << 24, 4, 32];
        let union = [0, UNION << 24 | 1, 4, 13, 1, 0];
        let outer = [1, STRUCT << 24 | 2, 8, 7, 1, 0, 0, 2, 32];
        btf_of(&[&int[..], &union, &outer].concat(), b"\0outer\0first\0shared\0")
    }

    #[test]
    fn finds_members_inside_anonymous_unions() {
        let btf = sample();
        let types = KernelTypes::parse(&btf).unwrap();
        assert_eq!(types.offset("outer.first"), Some(0));
        assert_eq!(types.offset("outer.shared"), Some(4));
        assert_eq!(types.offset("outer.absent"), None);
        assert_eq!(types.size("outer"), Some(8));
        assert_eq!((types.id(STRUCT, "outer"), types.id(FUNCTION, "outer")), (Some(3), None));
    }

    #[test]
    fn a_modules_types_and_names_go_on_from_the_kernels() {
        let kernel = sample();
        let module = btf_of(&[20, STRUCT << 24 | 1, 16, 27, 3, 64], b"module\0inner\0");
        let mut types = KernelTypes::parse(&kernel).unwrap();
        types.add(&module).unwrap();
        assert_eq!(types.offset("module.inner.shared"), Some(12));
    }

    #[test]
    fn refuses_btf_cut_at_any_byte() {
        let btf = sample();
        assert!((0..btf.len()).all(|length| KernelTypes::parse(&btf[..length]).is_err()));
    }
}
