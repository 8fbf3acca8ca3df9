//! The order in which a pass visits its blocks.

use std::fmt;

use fastrand::Rng;

/// One access.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    /// Each reader has a descriptor of its own.
    pub reader: usize,
    /// Its number within the phase's stretch.
    pub block: u64,
}

/// A kind of pass.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    /// From first to last.
    Loop,
    /// The same, and backwards on every other pass.
    Zigzag,
    /// Each block once, in a new order on every pass.
    Shuffle,
    /// A grid of this many columns, stored by rows and read by columns.
    Tiles(u64),
    /// Readers that go from first to last, each this many blocks behind the one before.
    Trailing(u64),
    /// As many accesses as there are blocks, each to any of them.
    Random,
}

impl Order {
    /// The most readers that a pass has.
    pub const READERS: usize = 3;

    /// Any order, for a cache of `cached` blocks.
    pub(super) fn new(cached: u64, random: &mut Rng) -> Self {
        let (columns, lag) = (random.u64(4..=32), cached * random.u64(5..50) / 100);
        let (tiles, trailing) = (Self::Tiles(columns), Self::Trailing(lag));
        [Self::Loop, Self::Zigzag, Self::Shuffle, tiles, trailing, Self::Random][random.usize(..6)]
    }

    /// The accesses of the pass with this number, over `count` blocks.
    pub fn pass(self, pass: u64, count: u64, random: &mut Rng) -> Vec<Step> {
        let mut blocks = Vec::from_iter(0..count);
        match self {
            Self::Zigzag if pass % 2 == 1 => blocks.reverse(),
            Self::Loop | Self::Zigzag => {}
            Self::Shuffle => random.shuffle(&mut blocks),
            Self::Tiles(columns) => blocks.sort_by_key(|block| block % columns),
            Self::Random => blocks.fill_with(|| random.u64(..count)),
            Self::Trailing(lag) => {
                let own = |reader| (0..count).map(move |block| Step { reader, block });
                let mut steps = Vec::from_iter((0..Self::READERS).flat_map(own));
                steps.sort_by_key(|step| step.block + lag * step.reader as u64);
                return steps;
            }
        }
        blocks.into_iter().map(|block| Step { reader: 0, block }).collect()
    }
}

impl fmt::Display for Order {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}
