//! The order in which a pass visits blocks.

use ampd_tests::KIB;
use ampd_tests::generated::Order;
use fastrand::Rng;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Pattern {
    /// Every block in order. One pass is a sequential read
    Loop,
    /// Every block, in a new order on each pass
    Shuffled,
    /// Every sixteenth block in order
    Strided,
    /// Three readers in order, each a tenth of the file behind the one before
    Trailing,
    /// Moves through the file, and often goes back to one of the last few blocks
    Clustered,
    /// Random blocks from a window, a quarter of the file wide, that slides through it
    Window,
    /// Random blocks, all equally likely
    Uniform,
    /// Random blocks: a fifth of them, scattered through the file, get four fifths of the accesses
    Skewed,
}

const STRIDE: usize = 16;
const ACCESSES_PER_STEP: u64 = 4;

impl Pattern {
    pub fn default_block(self) -> u64 {
        match self {
            Self::Loop | Self::Shuffled | Self::Trailing => 64 * KIB,
            _ => 4 * KIB,
        }
    }

    /// One pass over `count` blocks.
    pub fn blocks(self, count: u64, random: &mut Rng) -> Box<dyn Iterator<Item = u64> + '_> {
        let steps = |count| (0..count * ACCESSES_PER_STEP).map(|turn| turn / ACCESSES_PER_STEP);
        match self {
            Self::Loop => Box::new(0..count),
            Self::Shuffled => {
                let mut order: Vec<u64> = (0..count).collect();
                random.shuffle(&mut order);
                Box::new(order.into_iter())
            }
            Self::Strided => Box::new((0..count).step_by(STRIDE)),
            Self::Trailing => {
                let steps = Order::Trailing(count / 10).pass(0, count, random);
                Box::new(steps.into_iter().map(|step| step.block))
            }
            Self::Clustered => Box::new(steps(count).map(|newest| {
                let distance = -(1.0 - random.f64()).ln() * 16.0;
                newest.saturating_sub(distance as u64)
            })),
            Self::Window => {
                let width = count.div_ceil(4);
                Box::new(steps(count - width).map(move |start| start + random.u64(..width)))
            }
            Self::Uniform => Box::new((0..count).map(move |_| random.u64(..count))),
            Self::Skewed => Box::new((0..count).map(move |_| {
                let exponent = 0.2f64.ln() / 0.8f64.ln();
                let rank = (random.f64().powf(exponent) * count as f64) as u64;
                // Multiplying by a prime greater than `count` permutes the blocks.
                rank * 2_147_483_647 % count
            })),
        }
    }
}
