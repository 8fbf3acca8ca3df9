//! OPT (Belady, 1966): evict the block whose next use is furthest away.
//!
//! A cached block is known by the time of its next use alone. So the cache is a set of times, a
//! reference hits if the present time is in the set, and the victim is the set's greatest member.

use crate::request::Block;

const NEVER: u32 = u32::MAX;

/// For each reference of a whole trace, when its block is next used.
#[derive(Clone, Debug)]
pub struct Future {
    next_use: Vec<u32>,
}

impl Future {
    /// The longest trace, at four bytes of memory a reference.
    pub const MAX_REFERENCES: usize = NEVER as usize;

    /// Looks ahead through a trace of at most [`Self::MAX_REFERENCES`].
    pub fn of(mut trace: Vec<Block>) -> Self {
        let blocks = trace.iter().max().map_or(0, |&last| last as usize + 1);
        let mut upcoming = vec![NEVER; blocks];
        for (time, slot) in trace.iter_mut().enumerate().rev() {
            *slot = std::mem::replace(&mut upcoming[*slot as usize], time as u32);
        }
        Self { next_use: trace }
    }

    /// The fewest misses that any cache of this size can have, if it admits every missed block.
    pub fn misses(&self, capacity: usize) -> u64 {
        let mut awaited = Times::below(self.next_use.len());
        let (mut misses, mut never_used_again) = (0, 0_usize);
        for (time, &next_use) in self.next_use.iter().enumerate() {
            // A time that has passed stays in the set, where it is less than any that matters.
            if !awaited.contains(time) {
                misses += 1;
                if misses > capacity {
                    match never_used_again {
                        0 => awaited.remove_greatest(),
                        _ => never_used_again -= 1,
                    }
                }
            }
            match next_use {
                NEVER => never_used_again += 1,
                _ => awaited.insert(next_use as usize),
            }
        }
        misses as u64
    }
}

/// A set of times: a bitmap, under bitmaps of which words are not zero.
struct Times {
    levels: Vec<Vec<u64>>,
}

impl Times {
    fn below(limit: usize) -> Self {
        let above = |&words: &usize| (words > 1).then(|| words.div_ceil(64));
        let sizes = std::iter::successors(Some(limit.div_ceil(64)), above);
        Self { levels: sizes.map(|words| vec![0; words]).collect() }
    }

    fn contains(&self, time: usize) -> bool {
        self.levels[0][time / 64] >> (time % 64) & 1 == 1
    }

    fn insert(&mut self, mut index: usize) {
        for level in &mut self.levels {
            level[index / 64] |= 1 << (index % 64);
            index /= 64;
        }
    }

    fn remove_greatest(&mut self) {
        let descend =
            |word: usize, level: &Vec<u64>| word * 64 + (level[word] | 1).ilog2() as usize;
        let mut index = self.levels.iter().rev().fold(0, descend);
        for level in &mut self.levels {
            level[index / 64] &= !(1 << (index % 64));
            if level[index / 64] != 0 {
                break;
            }
            index /= 64;
        }
    }
}
