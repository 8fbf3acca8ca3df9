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

/// How far past `code` the call that ends it leads, if that is a direct call.
pub fn call_displacement(code: &[u8; CALL_BYTES]) -> Option<i32> {
    let [.., opcode, a, b, c, d] = *code;
    (opcode == 0xe8).then(|| i32::from_le_bytes([a, b, c, d]))
}

/// Whether `code` ends in a call that always leads to one function: directly, or through the GOT.
pub fn ends_in_fixed_call(code: &[u8; CALL_BYTES]) -> bool {
    matches!(code, [.., 0xe8, _, _, _, _] | [.., 0xff, 0x15, _, _, _, _])
}

/// Whether the last instruction in `code` could be a call.
pub fn ends_in_call(code: &[u8; CALL_BYTES]) -> bool {
    let indirect = [2, 3, 4, 6, 7].into_iter().any(|length| {
        let at = CALL_BYTES - length;
        code[at] == 0xff && (code[at + 1] >> 3) & 7 == 2
    });
    indirect || call_displacement(code).is_some()
}
