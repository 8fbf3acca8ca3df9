//! Where this kernel keeps what the probes read. No offset is compiled in.

use ampd_ebpf::{FIELD_COUNT, FIELD_PATHS, Field, REGISTER_WORDS, Setting};
use anyhow::{Context, Result};

use super::btf::{FUNCTION, KernelTypes, STRUCT};
use crate::stacks::unwind::arch::{HOST, REGISTERS};

pub struct Layout {
    pub offsets: [u32; FIELD_COUNT],
    /// Those of the settings that come from the kernel's types.
    pub settings: Vec<(Setting, u64)>,
    /// The BTF ID of `bpf_rdonly_cast`, or zero before Linux 6.2.
    pub cast_function: u32,
    pub registers: RegisterLayout,
}

/// Which word of `pt_regs` holds each register.
#[derive(Clone, Copy)]
pub struct RegisterLayout {
    by_dwarf_number: [usize; REGISTERS],
    system_call: usize,
}

impl Layout {
    /// `btrfs` is the BTF of that module, if it is one.
    pub fn from_btf(btf: &[u8], btrfs: Option<&[u8]>) -> Result<Self> {
        let mut types = KernelTypes::parse(btf).context("cannot use the kernel's BTF")?;
        btrfs.and_then(|module| types.add(module));
        let mut offsets = [0; FIELD_COUNT];
        for (offset, names) in offsets.iter_mut().zip(FIELD_PATHS) {
            let found = names.iter().find_map(|name| types.offset(name));
            *offset = found.with_context(|| missing(names[0]))?;
        }
        let (subvolume_pointer, subvolume_id) = subvolume(&types).unwrap_or_default();
        let mut by_dwarf_number = [0; REGISTERS];
        for (word, name) in by_dwarf_number.iter_mut().zip(HOST.registers) {
            let path = format!("pt_regs.{name}");
            let found = types.offset(&path).map(|offset| offset as usize / 8);
            *word = found.filter(|&word| word < REGISTER_WORDS).with_context(|| missing(&path))?;
        }
        let flag = |name| types.enumerator("pageflags", name).with_context(|| missing(name));
        let iowait = FIELD_PATHS[Field::TaskInIowait as usize][0];
        let iowait = types.bit_offset(iowait).with_context(|| missing(iowait))?;
        let system_call = offsets[Field::RegsSyscall as usize] as usize / 8;
        let cast = types.id(FUNCTION, "bpf_rdonly_cast").zip(types.id(STRUCT, "pt_regs"));
        let (cast_function, registers_type) = cast.unwrap_or_default();
        let registers = RegisterLayout { by_dwarf_number, system_call };
        let settings = vec![
            (Setting::LargeFolioMask, 1 << flag("PG_head")?),
            (Setting::UpToDateMask, 1 << flag("PG_uptodate")?),
            (Setting::IowaitMask, 1 << (iowait % 8)),
            (Setting::UpidSize, types.size("upid").with_context(|| missing("upid"))?.into()),
            (Setting::RegistersType, registers_type.into()),
            (Setting::RegisterBytes, registers.bytes()),
            (Setting::SubvolumePointer, subvolume_pointer.into()),
            (Setting::SubvolumeId, subvolume_id.into()),
        ];
        Ok(Self { offsets, settings, cast_function, registers })
    }
}

fn subvolume(types: &KernelTypes) -> Option<(u32, u32)> {
    let inode = types.offset("btrfs_inode.vfs_inode")?;
    let pointer = inode.checked_sub(types.offset("btrfs_inode.root")?)?;
    Some((pointer, types.offset("btrfs_root.root_key.objectid")?))
}

/// Says why the kernel may lack a type or member.
fn missing(name: &str) -> String {
    let fix = match name {
        _ if name.starts_with("task_struct.ioac") => {
            "ampd counts disk reads by it, so use a kernel built with CONFIG_TASK_IO_ACCOUNTING=y"
        }
        _ if name.contains("cgroup") || name.starts_with("css_set") => {
            "use a kernel built with CONFIG_CGROUPS=y"
        }
        _ => "ampd needs Linux 6.1 or later on x86-64 or arm64",
    };
    format!("this kernel has no `{name}`; {fix}")
}

impl RegisterLayout {
    /// How much of `pt_regs` holds all that is needed. It ends at the top of the kernel's stack.
    fn bytes(&self) -> u64 {
        8 * (self.by_dwarf_number.into_iter().fold(self.system_call, usize::max) as u64 + 1)
    }

    pub fn registers(&self, saved: &[u64; REGISTER_WORDS]) -> [u64; REGISTERS] {
        self.by_dwarf_number.map(|word| saved[word])
    }

    /// Whether the thread entered the kernel by a fault rather than a system call.
    pub fn faulted(&self, saved: &[u64; REGISTER_WORDS]) -> bool {
        saved.get(self.system_call).is_some_and(|&number| number as u32 == u32::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernel_without_io_accounting_is_told_the_option() {
        let Ok(mut btf) = std::fs::read("/sys/kernel/btf/vmlinux") else { return };
        let name = b"\0read_bytes\0";
        let at = btf.windows(name.len()).position(|bytes| bytes == name).unwrap();
        btf[at + 1] = b'_';
        let error = Layout::from_btf(&btf, None).err().unwrap().to_string();
        assert!(error.contains("CONFIG_TASK_IO_ACCOUNTING"), "{error}");
    }
}
