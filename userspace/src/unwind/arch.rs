//! What the unwinder knows of x86-64.

/// The members of `pt_regs`, in the order of DWARF's register numbers.
pub const REGISTER_NAMES: [&str; REGISTERS] = [
    "ax", "dx", "cx", "bx", "si", "di", "bp", "sp", "r8", "r9", "r10", "r11", "r12", "r13", "r14",
    "r15", "ip",
];
pub const REGISTERS: usize = 17;
pub const FRAME_POINTER: usize = 6;
pub const STACK_POINTER: usize = 7;
/// Also DWARF's column for the return address.
pub const PROGRAM_COUNTER: usize = 16;

/// How many bytes before a return address [`ends_in_call`] looks at.
pub const CALL_BYTES: usize = 7;

/// Whether the last instruction in `code` could be a call.
pub fn ends_in_call(code: &[u8; CALL_BYTES]) -> bool {
    let direct = code[CALL_BYTES - 5] == 0xe8;
    let indirect = [2, 3, 4, 6, 7].into_iter().any(|length| {
        let at = CALL_BYTES - length;
        code[at] == 0xff && (code[at + 1] >> 3) & 7 == 2
    });
    direct || indirect
}
