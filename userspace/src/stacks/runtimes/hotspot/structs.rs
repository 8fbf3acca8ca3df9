//! The layout of HotSpot's own structures, from the tables in which it describes them.

use ampd_policies::Map;
use itertools::Itertools;

use crate::stacks::runtimes::memory::Memory;

const MAX_ENTRIES: u64 = 8192;

/// The exported variables that lead to the tables and say how to read them.
pub const SYMBOLS: [&str; 11] = [
    "gHotSpotVMStructs",
    "gHotSpotVMStructEntryArrayStride",
    "gHotSpotVMStructEntryTypeNameOffset",
    "gHotSpotVMStructEntryFieldNameOffset",
    "gHotSpotVMStructEntryIsStaticOffset",
    "gHotSpotVMStructEntryOffsetOffset",
    "gHotSpotVMStructEntryAddressOffset",
    "gHotSpotVMTypes",
    "gHotSpotVMTypeEntryArrayStride",
    "gHotSpotVMTypeEntryTypeNameOffset",
    "gHotSpotVMTypeEntrySizeOffset",
];

/// By `Type.field`, a field's offset or a static field's address; and by `Type`, its size.
pub struct Structs(Map<String, u64>);

impl Structs {
    /// `symbols` has the address of each of [`SYMBOLS`].
    pub fn read(memory: &dyn Memory, symbols: &[u64]) -> Option<Self> {
        let mut values = symbols.iter().map_while(|&it| memory.word(it, 0));
        let (fields, stride, owner, name, is_static, offset, address) = values.next_tuple()?;
        let (types, type_stride, type_name, size) = values.next_tuple()?;
        let text = |entry, at| String::from_utf8(memory.c_string(memory.word(entry, at)?)?).ok();
        let entries = |first: u64, stride: u64| {
            (0..MAX_ENTRIES).map(move |index| first.wrapping_add(index.wrapping_mul(stride)))
        };
        let fields = entries(fields, stride).map_while(|entry| {
            let place = if memory.field(entry, is_static, 4)? == 0 { offset } else { address };
            let name = format!("{}.{}", text(entry, owner)?, text(entry, name)?);
            Some((name, memory.word(entry, place)?))
        });
        let sizes = entries(types, type_stride)
            .map_while(|it| Some((text(it, type_name)?, memory.word(it, size)?)));
        Some(Self(fields.chain(sizes).collect()))
    }

    pub fn get(&self, name: &str) -> Option<u64> {
        self.0.get(name).copied()
    }

    /// The field of an object, of `size` bytes. A static field's object is at zero.
    pub fn field(&self, memory: &dyn Memory, object: u64, name: &str, size: usize) -> Option<u64> {
        memory.field(object, self.get(name)?, size)
    }
}

/// A JVM's memory, with its layout.
#[derive(Clone, Copy)]
pub struct Vm<'a> {
    pub memory: &'a dyn Memory,
    pub structs: &'a Structs,
    pub major: u64,
}

impl Vm<'_> {
    pub fn pointer(self, object: u64, name: &str) -> Option<u64> {
        self.structs.field(self.memory, object, name, 8)
    }

    pub fn int(self, object: u64, name: &str) -> Option<u64> {
        self.structs.field(self.memory, object, name, 4)
    }

    pub fn short(self, object: u64, name: &str) -> Option<u64> {
        self.structs.field(self.memory, object, name, 2)
    }

    /// The address just after an object of this type, where some keep an array.
    pub fn after(self, object: u64, kind: &str) -> Option<u64> {
        Some(object.wrapping_add(self.structs.get(kind)?))
    }
}
