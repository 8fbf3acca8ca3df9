//! Seeded streams of block numbers with a known pattern, for judging detectors.

use fastrand::Rng;

use crate::Pattern;

/// A stream and its true pattern.
#[derive(Clone, Debug)]
pub struct Stream {
    /// A few words for a table.
    pub name: &'static str,
    /// The right verdict.
    pub pattern: Pattern,
    /// The references.
    pub blocks: Vec<u64>,
}

/// The robustness streams, each of about `passes` times `blocks` references: seven with a pattern,
/// and a uniform random one with none.
pub fn robustness(blocks: u64, passes: u64, seed: u64) -> Vec<Stream> {
    let rng = &mut Rng::with_seed(seed);
    let length = blocks * passes;
    let clean = looping(blocks, passes);
    let shuffled_within = |span: u64, rng: &mut Rng| {
        let mut stream = clean.clone();
        stream.chunks_mut(span.max(1) as usize).for_each(|chunk| rng.shuffle(chunk));
        stream
    };
    let skipping = clean.iter().copied().filter(|_| rng.u8(..5) > 0).collect();
    let stray = |&block: &u64| if rng.u8(..10) == 0 { rng.u64(..blocks) } else { block };
    let noisy = clean.iter().map(stray).collect();
    let stream = |name, pattern, blocks| Stream { name, pattern, blocks };
    vec![
        stream("clean loop", Pattern::Loop, clean.clone()),
        stream("loop, reordered locally", Pattern::Loop, shuffled_within(blocks / 10, rng)),
        stream("loop, a fifth skipped", Pattern::Loop, skipping),
        stream("loop, a tenth noise", Pattern::Loop, noisy),
        stream("loop, reshuffled each pass", Pattern::Loop, shuffled_within(blocks, rng)),
        stream("sliding window", Pattern::Clustered, sliding(blocks / 16, 8, length, rng)),
        stream("recent blocks favoured", Pattern::Clustered, recent(blocks, length, rng)),
        stream("uniform random", Pattern::Other, uniform(blocks, length, rng)),
    ]
}

/// Every block in order, `passes` times.
pub fn looping(blocks: u64, passes: u64) -> Vec<u64> {
    (0..passes).flat_map(|_| 0..blocks).collect()
}

/// Every block equally likely.
pub fn uniform(blocks: u64, length: u64, rng: &mut Rng) -> Vec<u64> {
    (0..length).map(|_| rng.u64(..blocks)).collect()
}

/// Random blocks from a window that advances by one every `dwell` references.
pub fn sliding(window: u64, dwell: u64, length: u64, rng: &mut Rng) -> Vec<u64> {
    (0..length).map(|time| time / dwell + rng.u64(..window.max(1))).collect()
}

/// Blocks drawn by their depth in an LRU stack, which is exponential with a mean of an eighth.
pub fn recent(blocks: u64, length: u64, rng: &mut Rng) -> Vec<u64> {
    let mut stack: Vec<u64> = (0..blocks).collect();
    let draw = |_| {
        let depth = (-(1.0 - rng.f64()).ln() * blocks as f64 / 8.0) as usize;
        let block = stack.remove(stack.len().saturating_sub(depth + 1));
        stack.push(block);
        block
    };
    (0..length).map(draw).collect()
}

/// Block `n` drawn with a probability of about `1 / n`.
pub fn zipf(blocks: u64, length: u64, rng: &mut Rng) -> Vec<u64> {
    (0..length).map(|_| (blocks as f64).powf(rng.f64()) as u64).collect()
}

/// Four references in five go to one fifth of the blocks.
pub fn eighty_twenty(blocks: u64, length: u64, rng: &mut Rng) -> Vec<u64> {
    let hot = blocks / 5;
    let draw = |_| if rng.u8(..5) > 0 { rng.u64(..hot) } else { rng.u64(hot..blocks) };
    (0..length).map(draw).collect()
}
