//! What the unwinder knows of each processor. Both are always compiled, and so always checked.

use std::sync::LazyLock;

use gimli::Vendor;

pub const IS_ARM64: bool = cfg!(target_arch = "aarch64");
pub const HOST: Processor = if IS_ARM64 { ARM64 } else { X86_64 };

pub const REGISTERS: usize = HOST.registers.len();
pub const FRAME_POINTER: usize = HOST.frame_pointer;
pub const STACK_POINTER: usize = HOST.stack_pointer;
pub const PROGRAM_COUNTER: usize = REGISTERS - 1;

/// How many bytes before a return address tell whether a call put it there.
pub const CALL_BYTES: usize = 7;

pub struct Processor {
    /// The members of `pt_regs`, in the order of DWARF's register numbers.
    pub registers: &'static [&'static str],
    frame_pointer: usize,
    stack_pointer: usize,
    /// The register in which a call leaves its return address, unless that goes on the stack.
    pub link: Option<usize>,
    pub vendor: Vendor,
    /// The call that this code could end in.
    pub call_ending: fn(&[u8; CALL_BYTES]) -> Option<Call>,
}

#[derive(Debug, PartialEq)]
pub struct Call {
    /// How far past its return address a direct call leads.
    pub displacement: Option<i32>,
    /// It always leads to the same function, unlike a call through a register.
    pub is_fixed: bool,
}

#[rustfmt::skip]
const X86_64: Processor = Processor {
    registers: &[
        "ax", "dx", "cx", "bx", "si", "di", "bp", "sp", "r8", "r9", "r10", "r11", "r12", "r13",
        "r14", "r15", "ip",
    ],
    frame_pointer: 6,
    stack_pointer: 7,
    link: None,
    vendor: Vendor::Default,
    call_ending: x86_64_call,
};

#[rustfmt::skip]
const ARM64: Processor = Processor {
    registers: &[
        "regs[0]", "regs[1]", "regs[2]", "regs[3]", "regs[4]", "regs[5]", "regs[6]", "regs[7]",
        "regs[8]", "regs[9]", "regs[10]", "regs[11]", "regs[12]", "regs[13]", "regs[14]",
        "regs[15]", "regs[16]", "regs[17]", "regs[18]", "regs[19]", "regs[20]", "regs[21]",
        "regs[22]", "regs[23]", "regs[24]", "regs[25]", "regs[26]", "regs[27]", "regs[28]",
        "regs[29]", "regs[30]", "sp", "pc",
    ],
    frame_pointer: 29,
    stack_pointer: 31,
    link: Some(30),
    vendor: Vendor::AArch64,
    call_ending: arm64_call,
};

/// The size of a process's address space. The kernel puts each main stack at its top.
pub static ADDRESS_LIMIT: LazyLock<u64> =
    LazyLock::new(|| (rustix::param::linux_execfn().as_ptr().addr() as u64).next_power_of_two());

/// A return address without the signature that arm64 may put in its top bits.
pub fn unsigned(address: u64) -> u64 {
    if IS_ARM64 { address % *ADDRESS_LIMIT } else { address }
}

fn x86_64_call(code: &[u8; CALL_BYTES]) -> Option<Call> {
    if let [.., 0xe8, a, b, c, d] = *code {
        return Some(Call { displacement: Some(i32::from_le_bytes([a, b, c, d])), is_fixed: true });
    }
    let is_indirect = [2, 3, 4, 6, 7].into_iter().any(|length| {
        let at = CALL_BYTES - length;
        code[at] == 0xff && (code[at + 1] >> 3) & 7 == 2
    });
    let is_through_got = matches!(code, [.., 0xff, 0x15, _, _, _, _]);
    is_indirect.then_some(Call { displacement: None, is_fixed: is_through_got })
}

fn arm64_call(code: &[u8; CALL_BYTES]) -> Option<Call> {
    let instruction = u32::from_le_bytes(*code.last_chunk()?);
    // `bl` counts instructions from itself, in 26 signed bits.
    if instruction >> 26 == 0b10_0101 {
        let displacement = ((instruction << 6).cast_signed() >> 4) - 4;
        return Some(Call { displacement: Some(displacement), is_fixed: true });
    }
    // `blr`, and its forms that check a signature.
    (instruction & 0xfeff_f000 == 0xd63f_0000)
        .then_some(Call { displacement: None, is_fixed: false })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arm64_calls_are_told_from_jumps_and_returns() {
        let call = |instruction: u32| {
            let [a, b, c, d] = instruction.to_le_bytes();
            arm64_call(&[0, 0, 0, a, b, c, d]).map(|call| call.displacement)
        };
        assert_eq!([0x9400_0003, 0x97ff_fffe].map(call), [Some(Some(8)), Some(Some(-12))]);
        assert_eq!([0xd63f_0020, 0xd73f_0822].map(call), [Some(None); 2]);
        assert_eq!([0x1400_0003, 0xd61f_0020, 0xd65f_03c0].map(call), [None; 3]);
    }
}
