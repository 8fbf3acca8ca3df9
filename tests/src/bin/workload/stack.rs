//! The frames between a job and its accesses.
//!
//! Each function passes a value of its own to `black_box` after its call. That keeps the optimiser
//! from turning the call into a jump, and from merging functions or call sites that look alike.

use std::hint::black_box;

use anyhow::Result;
use fastrand::Rng;

type Access<'a> = &'a mut dyn FnMut() -> Result<()>;

#[derive(clap::Args)]
pub struct Shape {
    /// Go through `caller_a` or one of its twins, which reach the data with the same ip and sp
    #[arg(long, default_value = "a")]
    caller: Caller,
    /// Recurse this deep first
    #[arg(long, default_value_t = 0)]
    depth: u32,
    /// Go through this many frames of 16 KiB
    #[arg(long, default_value_t = 0)]
    large_frames: u32,
    /// Choose each access's stack at random from this many
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=8192))]
    stacks: u32,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Caller {
    A,
    B,
    C,
    D,
}

const TWINS: [fn(Access) -> Result<()>; 4] = [caller_a, caller_b, caller_c, caller_d];

/// Makes an access through one of the twin callers.
pub fn through(twin: usize, access: Access) -> Result<()> {
    black_box(TWINS[twin])(access)
}

impl Shape {
    #[inline(never)]
    pub fn call(&self, random: &mut Rng, access: Access) -> Result<()> {
        let caller = black_box(TWINS[self.caller as usize]);
        black_box(match self {
            Self { depth: 1.., .. } => caller(&mut || recurse(self.depth, access)),
            Self { large_frames: 1.., .. } => {
                caller(&mut || large_frame(self.large_frames, access))
            }
            Self { stacks: 2.., .. } => caller(&mut || fork_0(random.u32(..self.stacks), access)),
            _ => caller(access),
        })
    }
}

macro_rules! callers {
    ($($name:ident $mark:literal),*) => {$(
        #[inline(never)]
        fn $name(access: Access) -> Result<()> {
            let outcome = access();
            black_box($mark);
            outcome
        }
    )*};
}

callers!(caller_a 1, caller_b 2, caller_c 3, caller_d 4);

#[inline(never)]
fn recurse(depth: u32, access: Access) -> Result<()> {
    let outcome = if depth == 1 { access() } else { recurse(depth - 1, access) };
    black_box(depth);
    outcome
}

#[inline(never)]
fn large_frame(count: u32, access: Access) -> Result<()> {
    let frame = [0u8; 16 << 10];
    black_box(&frame);
    let outcome = if count == 1 { access() } else { large_frame(count - 1, access) };
    black_box(&frame);
    outcome
}

/// A chain of functions that each call the next from one of two places, by one bit of `route`.
macro_rules! forks {
    ($last:ident) => {
        fn $last(_route: u32, access: Access) -> Result<()> {
            access()
        }
    };
    ($name:ident $next:ident $($rest:ident)*) => {
        #[inline(never)]
        fn $name(route: u32, access: Access) -> Result<()> {
            if route & 1 == 0 {
                let outcome = $next(route >> 1, access);
                black_box(0u8);
                outcome
            } else {
                let outcome = $next(black_box(route >> 1), access);
                black_box(1u64);
                outcome
            }
        }
        forks!($next $($rest)*);
    };
}

forks!(fork_0 fork_1 fork_2 fork_3 fork_4 fork_5 fork_6 fork_7 fork_8 fork_9 fork_10 fork_11 fork_12 leaf);
