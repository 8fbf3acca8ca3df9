//! Filling in the probes' placeholders with what this kernel and this run need.

use ampd_ebpf::PLACEHOLDER;
use anyhow::{Context, Result};
use object::{Object, ObjectSection, SectionKind};

/// The first byte of an instruction that loads 64 bits, half of them from the next instruction.
const LOAD_CONSTANT: u8 = 0x18;
/// The first two bytes of a call to a function of the kernel's.
const CALL_KERNEL: [u8; 2] = [0x85, 0x20];

/// A BPF instruction. Its second half is an immediate value.
type Instruction = [[u8; 4]; 2];

/// The object with each placeholder replaced by its entry in `constants`, and each call to
/// `bpf_rdonly_cast` aimed at the BTF ID `cast`.
pub fn link(object: &[u8], constants: &[u64], cast: u32) -> Result<Vec<u8>> {
    let mut linked = object.to_vec();
    let file = object::File::parse(object)?;
    let code = file.sections().filter(|section| section.kind() == SectionKind::Text);
    for (start, length) in code.filter_map(|section| section.file_range()) {
        let code = bytemuck::try_cast_slice_mut(&mut linked[start as usize..][..length as usize]);
        fill_in(code.ok().context("the probes' code is cut short")?, constants, cast)?;
    }
    Ok(linked)
}

fn fill_in(mut code: &mut [Instruction], constants: &[u64], cast: u32) -> Result<()> {
    while let Some([operation, low]) = code.split_off_first_mut() {
        let is_placeholder = *low == PLACEHOLDER.to_le_bytes();
        if operation[0] == LOAD_CONSTANT {
            let [_, high] = code.split_off_first_mut().context("a load is cut short")?;
            if is_placeholder {
                let number = (u32::from_le_bytes(*high) as usize).wrapping_sub(1);
                let value = constants.get(number).context("the probes are of another version")?;
                [*low, *high] = bytemuck::cast(value.to_le_bytes());
            }
        } else if is_placeholder && operation.starts_with(&CALL_KERNEL) {
            *low = cast.to_le_bytes();
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use ampd_ebpf::{FIELD_COUNT, SETTING_COUNT};

    use super::*;
    use crate::probes::loading::OBJECT;

    fn count(object: &[u8], word: u32) -> usize {
        object.windows(4).filter(|&bytes| bytes == word.to_le_bytes()).count()
    }

    /// The compiler could hide a placeholder by deriving it from another, or by splitting it.
    #[test]
    fn every_constant_reaches_the_code_and_no_placeholder_is_left() {
        let marks = Vec::from_iter((0x5eed_0000..).take(FIELD_COUNT + SETTING_COUNT));
        let constants = Vec::from_iter(marks.iter().map(|&mark| u64::from(mark)));
        let linked = link(OBJECT, &constants, 0x5eed_ca57).unwrap();
        assert_eq!(count(&linked, PLACEHOLDER), 0);
        for mark in marks.into_iter().chain([0x5eed_ca57]) {
            assert!(count(&linked, mark) > count(OBJECT, mark), "{mark:x} is unused");
        }
    }

    #[test]
    fn too_few_constants_are_refused() {
        assert!(link(OBJECT, &[0; FIELD_COUNT], 0).is_err());
    }
}
