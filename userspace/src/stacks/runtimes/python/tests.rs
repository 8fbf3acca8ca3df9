use std::process::Command;

use super::*;
use crate::stacks::runtimes::testing::{Mutated, Waiting};

/// Prints the address of a code object, then the line of each of its instructions, or 0.
const SCRIPT: &str = "
import argparse
code = argparse.ArgumentParser._parse_known_args.__code__
lines = [line or 0 for start, end, line in code.co_lines() for _ in range(start, end, 2)]
print(id(code), *lines, flush=True)
input()";

fn start() -> Option<(Waiting, Layout, Target, PythonFrame)> {
    let python = Waiting::start(Command::new("/usr/bin/python3").args(["-c", SCRIPT]))?;
    let (layout, memory) = (python.find(layout_of).unwrap(), Target::of(python.child.id()));
    let code = python.line.split(' ').next()?.parse().unwrap();
    let print = code::print(&memory, &layout, code).unwrap();
    Some((python, layout, memory, PythonFrame { code, print, ..PythonFrame::default() }))
}

#[test]
fn every_instruction_has_the_line_that_python_gives_it() {
    let Some((python, layout, memory, seen)) = start() else { return };
    let code = Code::read(&memory, &layout, &seen).unwrap();
    for (index, line) in (0..).zip(python.line.split_whitespace().skip(1)) {
        let place = code.place(&layout, index);
        assert_eq!(place.frame().unwrap().line.unwrap_or(0).to_string(), line);
    }
    assert!(Code::read(&memory, &layout, &PythonFrame { print: !seen.print, ..seen }).is_none());
}

#[test]
fn damaged_memory_gives_a_bounded_frame_or_none() {
    let Some((_python, layout, memory, seen)) = start() else { return };
    let mut read = 0;
    for seed in 0..3000 {
        let memory =
            Mutated { memory: &memory, rarity: 12, rng: fastrand::Rng::with_seed(seed).into() };
        let Some(code) = Code::read(&memory, &layout, &seen) else { continue };
        read += 1;
        for minor in [10, 11] {
            let place = code.place(&Layout { minor, ..layout }, seed);
            assert!(place.frame().unwrap().symbol.as_ref().unwrap().len() <= 1024);
        }
    }
    assert!((100..2900).contains(&read), "{read}");
}

/// The parts of 3.14's table that are read, with `added` after each.
fn table(added: &[u64]) -> Vec<u64> {
    let start = [u64::from_le_bytes(*b"xdebugpy"), 0, 0, 9000, 760, 784, 8000, 7280, 7264, 7336];
    let thread = [&[328, 0, 8, 16, 72], added, &[152, 160, 232, 32]].concat();
    let (frame, code) =
        ([88, 8, 0, 56, 80, 74], [216, 112, 120, 128, 136, 68, 52, 96, 104, 208, 0]);
    [&start[..], &thread, &frame, &code, &[0; 16]].join(added)
}

#[test]
fn a_published_table_is_read_whatever_a_release_adds_to_it() {
    let known = Layout::published(&table(&[]), 0, 14).unwrap();
    assert_eq!((known.probe.thread_id, known.probe.mark, known.instructions), (152, 74, 208));
    for added in [&[80][..], &[80, 88], &[0, 24, 96, 104]] {
        assert_eq!(Layout::published(&table(added), 0, 14), Some(known), "{added:?}");
    }
}

#[test]
fn a_damaged_table_gives_offsets_that_the_probes_can_reach_or_none() {
    for seed in 0..3000 {
        let (mut table, mut rng) = (table(&[]), fastrand::Rng::with_seed(seed));
        let at = rng.usize(..table.len());
        table[at] = rng.u64(..) >> rng.u32(..64);
        table.truncate(rng.usize(..200));
        let Some(Layout { probe, .. }) = Layout::published(&table, u64::MAX, 15) else { continue };
        assert!([probe.instruction, probe.mark, probe.name].iter().all(|&offset| offset < 248));
    }
}
