//! Running a seccomp filter, to learn beforehand whether it would allow a call.

use libc::{
    BPF_ADD, BPF_ALU, BPF_AND, BPF_DIV, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT, BPF_JMP, BPF_JSET,
    BPF_LD, BPF_LDX, BPF_LSH, BPF_MISC, BPF_MUL, BPF_NEG, BPF_OR, BPF_RET, BPF_RSH, BPF_ST,
    BPF_STX, BPF_SUB, BPF_XOR,
};

use super::x86_64::AUDIT_ARCH;

/// `struct seccomp_data`, in the words that a filter loads.
pub struct Call([u32; 16]);

impl Call {
    pub fn new(number: libc::c_long, program_counter: u64, arguments: [u64; 6]) -> Self {
        let mut words = [number as u64 | u64::from(AUDIT_ARCH) << 32; 8];
        words[1] = program_counter;
        words[2..].copy_from_slice(&arguments);
        Self(bytemuck::cast(words))
    }

    /// False also for a filter that cannot be understood.
    pub fn is_allowed_by(&self, filter: &[u64]) -> bool {
        let action = self.verdict(filter).map(|verdict| verdict & libc::SECCOMP_RET_ACTION_FULL);
        matches!(action, Some(libc::SECCOMP_RET_ALLOW | libc::SECCOMP_RET_LOG))
    }

    /// Jumps only go forwards, so this ends.
    fn verdict(&self, filter: &[u64]) -> Option<u32> {
        let (mut a, mut x, mut memory, mut next) = (0u32, 0u32, [0u32; 16], 0);
        loop {
            let instruction = *filter.get(next)?;
            let (code, k) = (instruction as u32 & 0xffff, (instruction >> 32) as u32);
            let operand = if code & libc::BPF_X == 0 { k } else { x };
            let loaded = || match code & 0xe0 {
                libc::BPF_IMM => Some(k),
                libc::BPF_ABS => self.0.get(k as usize / 4).copied(),
                libc::BPF_MEM => memory.get(k as usize).copied(),
                libc::BPF_LEN => Some(size_of::<Self>() as u32),
                _ => None,
            };
            next += 1;
            match (code & 7, code & 0xf0) {
                (BPF_LD, _) => a = loaded()?,
                (BPF_LDX, _) => x = loaded()?,
                (BPF_ST, _) => *memory.get_mut(k as usize)? = a,
                (BPF_STX, _) => *memory.get_mut(k as usize)? = x,
                (BPF_ALU, operation) => a = calculate(operation, a, operand)?,
                (BPF_JMP, BPF_JA) => next += k as usize,
                (BPF_JMP, test) => {
                    let shift = if compare(test, a, operand)? { 16 } else { 24 };
                    next += usize::from((instruction >> shift) as u8);
                }
                (BPF_RET, source) => return Some(if source == 0 { k } else { a }),
                (BPF_MISC, 0) => x = a,
                _ => a = x,
            }
        }
    }
}

fn calculate(operation: u32, a: u32, operand: u32) -> Option<u32> {
    match operation {
        BPF_ADD => Some(a.wrapping_add(operand)),
        BPF_SUB => Some(a.wrapping_sub(operand)),
        BPF_MUL => Some(a.wrapping_mul(operand)),
        BPF_DIV => a.checked_div(operand),
        BPF_OR => Some(a | operand),
        BPF_AND => Some(a & operand),
        BPF_XOR => Some(a ^ operand),
        BPF_LSH => a.checked_shl(operand),
        BPF_RSH => a.checked_shr(operand),
        BPF_NEG => Some(a.wrapping_neg()),
        _ => None,
    }
}

fn compare(test: u32, a: u32, operand: u32) -> Option<bool> {
    match test {
        BPF_JEQ => Some(a == operand),
        BPF_JGT => Some(a > operand),
        BPF_JGE => Some(a >= operand),
        BPF_JSET => Some(a & operand != 0),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use libc::{BPF_ABS, SECCOMP_RET_ALLOW, SECCOMP_RET_KILL_PROCESS, SYS_madvise};

    use super::*;

    fn instruction(code: u32, k: u32, [yes, no]: [u64; 2]) -> u64 {
        u64::from(code) | yes << 16 | no << 24 | u64::from(k) << 32
    }

    #[test]
    fn a_filter_can_judge_by_the_call_and_its_arguments() {
        let filter = [
            instruction(BPF_LD | BPF_ABS, 0, [0, 0]),
            instruction(BPF_JMP | BPF_JEQ, SYS_madvise as u32, [0, 3]),
            instruction(BPF_LD | BPF_ABS, 32, [0, 0]),
            instruction(BPF_JMP | BPF_JGT, 0, [0, 1]),
            instruction(BPF_RET, SECCOMP_RET_KILL_PROCESS, [0, 0]),
            instruction(BPF_RET, SECCOMP_RET_ALLOW, [0, 0]),
        ];
        let allows =
            |call, third| Call::new(call, 0, [9, 9, third, 0, 0, 0]).is_allowed_by(&filter);
        assert!(allows(SYS_madvise, 0) && !allows(SYS_madvise, 1) && allows(libc::SYS_read, 1));
    }

    #[test]
    fn noise_is_not_taken_for_permission() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let filter = Vec::from_iter((0..8).map(|_| rng.u64(..) & 0xf_0303_00ff));
            assert!(!Call::new(SYS_madvise, 0, [0; 6]).is_allowed_by(&filter));
        }
    }
}
