//! Programs of several phases, made from a seed, for finding those that advice harms.
//!
//! `workload generated` runs one on the real kernel, and [`model`] on the model of it.

pub mod model;
mod order;

use std::fmt;

use fastrand::Rng;
pub use order::{Order, Step};

use crate::{MIB, PAGE};

/// The memory that the programs are sized for, in bytes.
pub const LIMIT: u64 = 96 * MIB;
/// The names of the files that they read.
pub const FILES: [&str; 3] = ["a", "b", "c"];
/// The size of each.
pub const FILE_BYTES: u64 = 3 * LIMIT;
/// How many stacks a program has at most.
pub const STACKS: usize = 4;

/// How a phase reaches its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// `pread`.
    Read,
    /// `sendfile`.
    Sendfile,
    /// A mapping of the whole file.
    Mapping,
}

/// Passes in one order over one stretch of a file. Sizes are in pages.
#[derive(Clone, Copy, Debug)]
pub struct Phase {
    /// The order of a pass.
    pub order: Order,
    /// How it reads.
    pub route: Route,
    /// An index into [`FILES`].
    pub file: usize,
    /// Where the stretch begins.
    pub first: u64,
    /// The size of one access.
    pub block: u64,
    /// How many of those the stretch holds.
    pub blocks: u64,
    /// How many passes.
    pub passes: u64,
    /// Whether its descriptors and mapping stay until the program ends.
    pub stays_open: bool,
    /// Its first reader's stack, unless the program has only one.
    stack: Option<usize>,
    seed: u64,
}

/// The phases of the program with this seed.
pub fn program(seed: u64) -> Vec<Phase> {
    let random = &mut Rng::with_seed(seed);
    let has_several_stacks = random.bool();
    (0..random.usize(2..=4))
        .map(|number| Phase::new(has_several_stacks.then_some(number), random))
        .collect()
}

impl Phase {
    fn new(stack: Option<usize>, random: &mut Rng) -> Self {
        let limit = LIMIT / PAGE;
        let block = 16 << random.u32(0..=4);
        let percent = if random.bool() { random.u64(30..90) } else { random.u64(105..250) };
        let blocks = limit * percent / 100 / block;
        let spare = FILE_BYTES / PAGE / block - blocks;
        Self {
            order: Order::new(limit / block, random),
            route: [Route::Read, Route::Sendfile, Route::Mapping][random.usize(..3)],
            file: random.usize(..FILES.len()),
            first: if random.bool() { 0 } else { random.u64(..spare) * block },
            block,
            blocks,
            passes: random.u64(1..=8),
            stays_open: random.bool(),
            stack,
            seed: random.u64(..),
        }
    }

    /// Every access, in order.
    pub fn steps(&self) -> Vec<Step> {
        let random = &mut Rng::with_seed(self.seed);
        (0..self.passes).flat_map(|pass| self.order.pass(pass, self.blocks, random)).collect()
    }

    /// The page at which an access begins.
    pub fn page_of(&self, step: Step) -> u64 {
        self.first + step.block * self.block
    }

    /// The stack from which an access is made.
    pub fn stack_of(&self, step: Step) -> usize {
        self.stack.map_or(0, |first| (first + step.reader) % STACKS)
    }
}

/// Such as `4× loop of a 0+140 MiB by Read 64K`.
impl fmt::Display for Phase {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { order, route, passes, .. } = self;
        let [first, length] = [self.first, self.block * self.blocks].map(|it| it * PAGE / MIB);
        let (file, block) = (FILES[self.file], self.block * PAGE / 1024);
        write!(out, "{passes}× {order} of {file} {first}+{length} MiB by {route:?} {block}K")
    }
}

/// A program in one line.
pub fn describe(phases: &[Phase]) -> String {
    let stacks = if phases[0].stack.is_some() { "several stacks" } else { "one stack" };
    format!("{stacks}: {}", Vec::from_iter(phases.iter().map(Phase::to_string)).join(", "))
}
