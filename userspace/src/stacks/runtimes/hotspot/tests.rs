use std::process::Command;

use super::*;
use crate::stacks::runtimes::testing::{Mutated, Waiting};
use crate::stacks::unwind::arch::{FRAME_POINTER, REGISTERS, STACK_POINTER};

/// Run from source, it leaves much of the compiler in the code cache.
const SOURCE: &str = "class Wait { public static void main(String[] none) throws Exception {
    System.out.println(); System.in.read(); } }";

#[test]
fn any_address_in_a_damaged_code_cache_gives_bounded_frames_or_a_reason() {
    let directory = tempfile::tempdir().unwrap();
    let source = directory.path().join("Wait.java");
    std::fs::write(&source, SOURCE).unwrap();
    let Some(java) = Waiting::start(Command::new("java").arg(source)) else { return };
    let (symbols, memory) = (java.find(symbols_of), Target::of(java.child.id()));
    let mut frames = Frames::read(&memory, &symbols).unwrap().unwrap();
    let (mut rng, mut named) = (fastrand::Rng::with_seed(1), 0);
    for seed in 0..3000 {
        let memory =
            Mutated { memory: &memory, rarity: 40, rng: fastrand::Rng::with_seed(seed).into() };
        let address = frames.heaps[rng.usize(..frames.heaps.len())].code.start + rng.u64(..1 << 20);
        let stack = Vec::from_iter((0..1024).map(|_| rng.u8(..)));
        let mut registers = [0; REGISTERS];
        (registers[STACK_POINTER], registers[FRAME_POINTER]) = (0x8000, 0x8100);
        let step = frames.step(&memory, &mut Cursor::new(&registers, &stack), address);
        let places = step.expect("it is in the cache").unwrap_or_default();
        assert!(places.len() <= 256);
        named += usize::from(!places.is_empty());
        if seed % 100 == 0 {
            Frames::read(&Mutated { rarity: 2000, ..memory }, &symbols);
        }
    }
    assert!(named > 100, "{named}");
}
