//! A sampled trace as a scale model of the whole.
//!
//! One page in `n`, chosen by hash, behaves in a cache `n` times smaller as all pages do in the
//! real one. Sampled pages are renumbered without gaps, so that a sequential read is still one.

use super::Request;
use crate::{FileId, Reference, Sampling};

/// Converts between a whole trace and its sample.
#[derive(Clone, Copy, Debug, Default)]
pub struct Miniature(pub Sampling);

impl Miniature {
    /// A request for each sampled page of `reference`, not yet numbered.
    #[inline]
    pub fn requests(self, reference: &Reference) -> impl Iterator<Item = Request> + use<> {
        let &Reference { process, context, range, access, .. } = reference;
        let (first, count) = match self.0 {
            Sampling::EXACT => (range.first, u64::from(range.pages)),
            sampling => match sampling.pages(range).count() as u64 {
                0 => (0, 0),
                count => (self.sampled_below(range.file, range.first), count),
            },
        };
        let request =
            Request { block: 0, process, context, file: range.file, page: 0, access, run: 0 };
        (0..count).map(move |index| {
            let run = if index == 0 { count as u32 } else { 0 };
            Request { page: first.wrapping_add(index), run, ..request }
        })
    }

    /// The size of the model of a cache, which is at least one block.
    pub fn capacity(self, cache_blocks: u64) -> usize {
        let rounded = cache_blocks.saturating_add(self.0.scale() / 2) >> self.0.shift();
        usize::try_from(rounded.max(1)).unwrap_or(usize::MAX)
    }

    /// What a count in the model stands for.
    pub fn scale_up(self, count: u64) -> u64 {
        count.saturating_mul(self.0.scale())
    }

    /// How many of a file's pages before `page` are sampled.
    ///
    /// Hashes form an arithmetic progression modulo 2^64, and a page is left out just when adding
    /// the right constant to its hash carries. So the answer is a difference of two floor sums.
    fn sampled_below(self, file: FileId, page: u64) -> u64 {
        let start = Sampling::hash(file, 0);
        let step = Sampling::hash(file, 1).wrapping_sub(start);
        let carry_if_left_out = u128::from(!(u64::MAX >> self.0.shift()));
        let sum = |start| floor_sum(page.into(), 1 << 64, step.into(), start);
        let left_out = sum(u128::from(start) + carry_if_left_out).wrapping_sub(sum(start.into()));
        page - left_out as u64
    }
}

/// The sum of `(step * i + start) / modulus` for `i` below `count`, wrapping, by Euclid's descent.
fn floor_sum(mut count: u128, mut modulus: u128, mut step: u128, mut start: u128) -> u128 {
    let mut sum = 0_u128;
    while count > 0 {
        sum = sum.wrapping_add((count * (count - 1) / 2).wrapping_mul(step / modulus));
        sum = sum.wrapping_add(count.wrapping_mul(start / modulus));
        step %= modulus;
        let top = step * count + start % modulus;
        (count, start, modulus, step) = (top / modulus, top % modulus, step, modulus);
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PageRange;

    #[test]
    fn sampled_pages_are_numbered_without_gaps() {
        for (file, shift, first) in
            [(0, 1, 0), (7, 4, 0), (u64::MAX, 7, 1 << 40), (9, 3, u64::MAX - 9999)]
        {
            let miniature = Miniature(Sampling::from(shift));
            let read = |step: u64| {
                let range = PageRange { file: FileId(file), first: first + 9 * step, pages: 9 };
                miniature.requests(&Reference { range, ..Reference::default() })
            };
            let pages: Vec<_> = (0..1000).flat_map(read).map(|request| request.page).collect();
            assert!(pages.len().abs_diff(9000 >> shift) < 5);
            assert!(pages.is_sorted_by(|left, right| left + 1 == *right));
            assert!(first > 0 || pages[0] == 0);
        }
    }
}
