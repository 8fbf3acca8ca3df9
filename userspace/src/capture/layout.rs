//! Where this kernel keeps what the probes read. No offset is compiled in.

use ampd_ebpf::{FIELD_COUNT, FIELD_PATHS, Field, REGISTER_WORDS};
use anyhow::{Context, Result};

use super::btf::KernelTypes;
use crate::unwind::arch::{REGISTER_NAMES, REGISTERS};

pub struct Layout {
    pub offsets: [u32; FIELD_COUNT],
    pub large_folio_mask: u64,
    pub upid_size: u64,
    /// The BTF IDs of `bpf_rdonly_cast` and `struct pt_regs`, or zeros before Linux 6.2.
    pub cast_function: u32,
    pub registers_type: u32,
    pub registers: RegisterLayout,
}

/// Which word of `pt_regs` holds each register.
#[derive(Clone, Copy)]
pub struct RegisterLayout {
    by_dwarf_number: [usize; REGISTERS],
    system_call: usize,
}

impl Layout {
    pub fn from_btf(btf: &[u8]) -> Result<Self> {
        let types = KernelTypes::parse(btf).context("cannot use the kernel's BTF")?;
        let missing = |name: &str| {
            format!("this kernel has no `{name}`; ampd needs Linux 6.1 or later on x86-64")
        };
        let mut offsets = [0; FIELD_COUNT];
        for (offset, names) in offsets.iter_mut().zip(FIELD_PATHS) {
            let found = names.iter().find_map(|name| types.offset(name));
            *offset = found.with_context(|| missing(names[0]))?;
        }
        let mut by_dwarf_number = [0; REGISTERS];
        for (word, name) in by_dwarf_number.iter_mut().zip(REGISTER_NAMES) {
            let path = format!("pt_regs.{name}");
            let found = types.offset(&path).map(|offset| offset as usize / 8);
            *word = found.filter(|&word| word < REGISTER_WORDS).with_context(|| missing(&path))?;
        }
        let head = types.enumerator("pageflags", "PG_head").with_context(|| missing("PG_head"))?;
        let system_call = offsets[Field::RegsSyscall as usize] as usize / 8;
        let cast = types.function_id("bpf_rdonly_cast").zip(types.struct_id("pt_regs"));
        let (cast_function, registers_type) = cast.unwrap_or_default();
        Ok(Self {
            offsets,
            cast_function,
            registers_type,
            large_folio_mask: 1 << head,
            upid_size: types.size("upid").with_context(|| missing("upid"))?.into(),
            registers: RegisterLayout { by_dwarf_number, system_call },
        })
    }
}

impl RegisterLayout {
    pub fn registers(&self, saved: &[u64; REGISTER_WORDS]) -> [u64; REGISTERS] {
        self.by_dwarf_number.map(|word| saved[word])
    }

    /// Whether the thread entered the kernel by a fault rather than a system call.
    pub fn faulted(&self, saved: &[u64; REGISTER_WORDS]) -> bool {
        saved.get(self.system_call) == Some(&u64::MAX)
    }
}
