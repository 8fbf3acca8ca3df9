//! One pattern over one file or directory.

use std::io::{BufRead, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;

use crate::hint::{Mapping, Prefetch};
use crate::pattern::Pattern;
use crate::source::{Source, Via};
use crate::stack::Shape;
use crate::truth::Truth;

/// How far ahead of an access `--prefetch` asks.
const PREFETCH_DISTANCE: u64 = 2 << 20;

/// Reads data files in a known pattern. Join jobs with `then` to run them in turn, and with `and`
/// to give them a thread each. `workload generated SEED` runs a generated program instead.
#[derive(clap::Parser)]
#[command(name = "workload", no_binary_name = true)]
pub struct Job {
    pattern: Pattern,
    /// A data file, or a directory whose files are opened and read in turn on each pass
    pub path: PathBuf,
    /// How to reach the data
    #[arg(long, default_value = "pread")]
    via: Via,
    /// How `--via mmap` maps the file
    #[arg(long, default_value = "normal")]
    mapping: Mapping,
    /// Before each access, ask for the block that lies 2 MiB further on
    #[arg(long)]
    prefetch: Option<Prefetch>,
    /// At the end, print the page references and the distinct pages of one file
    #[arg(long)]
    truth: bool,
    /// Let the main thread exit first. Only the first job's flag counts
    #[arg(long)]
    pub leader_exits: bool,
    /// Bytes in each access [default: 4K for random patterns, else 64K]
    #[arg(long, value_parser = size)]
    block: Option<u64>,
    /// Where in the file to start
    #[arg(long, value_parser = size, default_value = "0")]
    offset: u64,
    /// How much of the file to use [default: the rest]
    #[arg(long, value_parser = size)]
    length: Option<u64>,
    /// How many passes to make
    #[arg(long, default_value_t = 1)]
    passes: u64,
    /// The most accesses in a pass
    #[arg(long, default_value_t = usize::MAX, hide_default_value = true)]
    accesses: usize,
    /// How many times to repeat all of this thread's jobs
    #[arg(long, default_value_t = 1)]
    pub rounds: u64,
    /// Make one pass for each line of input, until it ends, and print `pass` after each
    #[arg(long)]
    paced: bool,
    /// Make passes until the other threads have finished
    #[arg(long)]
    pub background: bool,
    /// Microseconds to sleep after each access
    #[arg(long, default_value_t = 0)]
    delay: u64,
    /// Anonymous memory to hold meanwhile
    #[arg(long, value_parser = size, default_value = "0")]
    ballast: u64,
    /// Do not verify: the file is not a data file, or only the system call should take time
    #[arg(long)]
    unchecked: bool,
    /// The seed of the random patterns
    #[arg(long, default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    shape: Shape,
}

impl Job {
    pub fn run(&self, round: u64, finished: &AtomicBool) -> Result<()> {
        let _ballast = std::hint::black_box(vec![1u8; self.ballast as usize]);
        let mut random = Rng::with_seed(self.seed ^ (round << 32));
        let files = ampd_tests::files_under(&self.path)?;
        let mut held = if self.path.is_dir() { None } else { Some(self.open(&self.path)?) };
        let (mut pass, mut truth) = (0, self.truth.then(Truth::default));
        while self.goes_on(pass, finished)? {
            for path in &files {
                let mut opened;
                let source = match &mut held {
                    Some(source) => source,
                    None => {
                        opened = self.open(path)?;
                        &mut opened
                    }
                };
                self.pass(source, &mut random, &mut truth)?;
            }
            if self.paced {
                std::io::stdout().write_all(b"pass\n")?;
            }
            pass += 1;
        }
        truth.inspect(Truth::print);
        Ok(())
    }

    fn block(&self) -> u64 {
        self.block.unwrap_or(self.pattern.default_block())
    }

    fn open(&self, path: &Path) -> Result<Source> {
        Source::open(path, self.via, self.mapping, self.block(), !self.unchecked)
    }

    fn goes_on(&self, pass: u64, finished: &AtomicBool) -> Result<bool> {
        Ok(if self.paced {
            std::io::stdin().lock().skip_until(b'\n')? > 0
        } else if self.background {
            !finished.load(Ordering::Relaxed)
        } else {
            pass < self.passes
        })
    }

    fn pass(&self, source: &mut Source, random: &mut Rng, truth: &mut Option<Truth>) -> Result<()> {
        let block = self.block();
        let end = self.length.map_or_else(|| source.size(), |length| Ok(self.offset + length))?;
        let mut route = random.fork();
        for index in
            self.pattern.blocks((end - self.offset).div_ceil(block), random).take(self.accesses)
        {
            let offset = self.offset + index * block;
            let length = block.min(end - offset) as usize;
            if let Some(truth) = truth {
                truth.count(offset, length as u64);
            }
            if let Some(prefetch) = self.prefetch {
                prefetch.ask_ahead(&source.file, (offset + PREFETCH_DISTANCE) % end, block)?;
            }
            self.shape.call(&mut route, &mut || source.access(offset, length))?;
            if self.delay > 0 {
                std::thread::sleep(Duration::from_micros(self.delay));
            }
        }
        Ok(())
    }
}

fn size(text: &str) -> Result<u64> {
    let units = [('K', 10), ('M', 20), ('G', 30)];
    let scaled = units.iter().find_map(|&(unit, shift)| Some((text.strip_suffix(unit)?, shift)));
    let (digits, shift) = scaled.unwrap_or((text, 0));
    Ok(digits.parse::<u64>()? << shift)
}
