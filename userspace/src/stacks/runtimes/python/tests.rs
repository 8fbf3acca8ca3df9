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
        let instruction =
            if layout.minor == 10 { index } else { seen.code + layout.instructions + 2 * index };
        let place = code.place(&layout, &PythonFrame { instruction, ..seen });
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
            let instruction = seen.code + layout.instructions + seed;
            let place =
                code.place(&Layout { minor, ..layout }, &PythonFrame { instruction, ..seen });
            assert!(place.frame().unwrap().symbol.as_ref().unwrap().len() <= 1024);
        }
    }
    assert!((100..2900).contains(&read), "{read}");
}
