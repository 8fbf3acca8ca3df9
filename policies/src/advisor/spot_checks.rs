//! Finding out whether the kept pages of a mapping are still in use.
//!
//! A page that stays mapped raises no event. So they are taken in batches, in the order of their
//! last use, and the last folio of each is dropped. When it comes back, the whole batch counts as
//! used again. Until then the batch grows old, like any pages that are not used.

use super::Advisor;
use super::chunks::{Chunks, Queued, Stamp, pages_in};
use super::gate::{Gate, Release};
use super::ids::{ChunkId, Class, Kind, PartitionId};
use crate::{FileId, Sampling};

/// A batch is at most this fraction of the cache, unless it would then have fewer folios than this.
const BATCH_SHARE: u64 = 8;

/// A batch, and the pages that were dropped to stand for it.
#[derive(Clone, Copy, Debug)]
struct SpotCheck {
    /// The batch is what this class's queue holds after the first stamp, up to the second.
    class: Class,
    after: Stamp,
    until: Stamp,
    chunk: (FileId, u64),
    pages: u64,
    /// When they were dropped.
    at: u64,
}

impl SpotCheck {
    fn batch(self, chunks: &Chunks) -> impl Iterator<Item = Queued> {
        chunks.between(self.class, self.after, self.until)
    }
}

/// Those of one partition.
#[derive(Debug, Default)]
pub struct SpotChecks {
    /// Oldest first.
    waiting: Vec<SpotCheck>,
    /// Where the next batch of each kind begins, and the partition's progress at the last look.
    covered: [Stamp; 2],
    progress: u32,
}

impl SpotChecks {
    /// The chunk that is known to have gone unused longest, and since when.
    pub fn longest_unused(&self, class: Class, chunks: &Chunks) -> Option<(Queued, u64)> {
        let mut own = self.waiting.iter().filter(|check| check.class == class);
        own.find_map(|check| Some((check.batch(chunks).next()?, check.at)))
    }
}

impl Advisor {
    /// Drops a folio for each batch that a sweep has left behind it. Returns how many pages.
    pub(super) fn place_spot_checks(&mut self, id: PartitionId, gate: &mut Gate) -> u64 {
        let most = self.capacity() / BATCH_SHARE;
        let partition = &mut self.partitions[id];
        let (progress, checks) = (partition.progress, &mut partition.spot_checks);
        if u64::from(progress.wrapping_sub(checks.progress)) < most / 4 {
            return 0;
        }
        checks.progress = progress;
        checks.waiting.retain(|check| check.batch(&self.chunks).next().is_some());
        let mut dropped = 0;
        for class in [Kind::Used, Kind::Unread].map(|kind| Class { partition: id, kind }) {
            while let Some((until, last)) = self.end_of_batch(class, most) {
                for chunk in Vec::from_iter(self.chunks.sharing_folio(last)) {
                    let release =
                        Release { chunk, pages: u64::MAX, adviser: id, is_behind_sweep: true };
                    dropped += gate.release(&mut self.chunks, release);
                }
                let (last, checks) = (&self.chunks[last], &mut self.partitions[id].spot_checks);
                let after = std::mem::replace(&mut checks.covered[class.kind as usize], until);
                let (chunk, pages, at) = ((last.file, last.index), last.dropping, self.now);
                let check = SpotCheck { class, after, until, chunk, pages, at };
                checks.waiting.extend((pages != 0).then_some(check));
            }
        }
        dropped
    }

    /// The last chunk of the next batch, once there is enough for one.
    fn end_of_batch(&self, class: Class, most: u64) -> Option<Queued> {
        let (partition, mut pages) = (&self.partitions[class.partition], 0);
        let covered = partition.spot_checks.covered[class.kind as usize];
        // With batches of one size, unused pages could share one with the same used page for good.
        let size = most - Sampling::hash(FileId(0), covered.time()) % (most / 2 + 1);
        // Faults do not show every use of what they read ahead, but new readahead has yet to be used.
        let too_new = if class.kind == Kind::Used { 0 } else { 2 * most };
        let newest = Stamp::end_of(self.now.saturating_sub(too_new));
        self.chunks.between(class, covered, newest).find(|&(_, id)| {
            let chunk = &self.chunks[id];
            pages += pages_in(chunk.pages(class.kind));
            let behind = u64::from(partition.progress.wrapping_sub(chunk.progress));
            pages >= size.max(BATCH_SHARE << chunk.order)
                && (class.kind == Kind::Unread || behind >= self.config.lag + (1 << chunk.order))
        })
    }

    /// Takes in that these pages of a chunk have come in.
    pub(super) fn answer_spot_check(&mut self, id: ChunkId, mask: u64) {
        let (chunk, adviser) = (&self.chunks[id], self.chunks[id].adviser);
        let waiting = &mut self.partitions[adviser].spot_checks.waiting;
        let is_it = |it: &SpotCheck| it.chunk == (chunk.file, chunk.index) && it.pages & mask != 0;
        let Some(check) = waiting.iter().position(is_it).map(|at| waiting.remove(at)) else {
            return;
        };
        for (_, id) in Vec::from_iter(check.batch(&self.chunks)) {
            let pages = self.chunks[id].pages(check.class.kind) & !self.chunks[id].dropping;
            if pages != 0 {
                let progress = &mut self.partitions[adviser].progress;
                *progress = progress.wrapping_add(pages.count_ones());
                self.use_pages(id, pages, adviser);
            }
            for range in self.chunks.ranges(id, pages) {
                self.use_samples(range, Sampling::EXACT, adviser);
            }
        }
    }
}
