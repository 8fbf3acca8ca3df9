//! Loops over large files in no fixed order.
//!
//! Dropping the newest pages would leave such a file cached in scattered pieces. The kernel takes
//! a miss that follows cached pages for a stream, reads megabytes ahead, and so brings back what
//! was dropped, in pieces that set off more of the same. These loops therefore give up whatever
//! lies furthest into the file, stray readahead included, and what stays is one stretch.

use super::Advisor;
use super::chunks::{Chunk, ChunkId, Fate};
use super::partition::PartitionId;
use super::types::{Advice, Pin};
use crate::Pattern;

/// A loop is irregular above this mean recency. In a fixed order it is 0, and reshuffled 0.25.
pub const IRREGULAR_RECENCY: f64 = 0.125;
/// Readahead has little room in chunks before this one.
const FIRST_CHUNK: u64 = 32;
/// A chunk is left alone for this many references after it was read in or used.
const SETTLING_PAGES: u64 = 768;

impl Advisor {
    /// Ranks a chunk that `by` has read in or used, if `by` is an irregular loop.
    pub(super) fn rank(&mut self, id: ChunkId, by: PartitionId) {
        let partition = &mut self.partitions[by];
        let applies = partition.is_irregular && partition.policy == Some(Pin::Mru);
        // A cache of single blocks has no readahead.
        if !applies || self.config.chunk_order == 0 || self.chunks[id].index < FIRST_CHUNK {
            return;
        }
        let entry = |id: ChunkId| (self.chunks[id].index, id);
        match &mut partition.ranked {
            Some(ranked) if ranked.len() < self.config.max_chunks => drop(ranked.insert(entry(id))),
            ranked => {
                let own = self.chunks.residents().filter(|&id| self.chunks[id].owner == by);
                *ranked = Some(own.map(entry).filter(|&(index, _)| index >= FIRST_CHUNK).collect());
            }
        }
    }

    /// Drops the furthest settled chunk of an irregular loop, if it has one.
    pub(super) fn drop_furthest(
        &mut self,
        by: PartitionId,
        advice: &mut Vec<Advice>,
    ) -> Option<u64> {
        let partition = &mut self.partitions[by];
        let ranked = partition.ranked.as_mut().filter(|_| partition.is_irregular)?;
        let cutoff = self.now.saturating_sub(SETTLING_PAGES);
        let (index, id) = *ranked.iter().rfind(|(_, id)| self.chunks[*id].last_use <= cutoff)?;
        ranked.remove(&(index, id));
        // In a first pass, all readahead is of pages that have yet to be used.
        let spares_unread = partition.pattern == Pattern::Sequential;
        let may_go = |chunk: &Chunk| {
            chunk.last_use <= cutoff && !chunk.shared && !(spares_unread && chunk.unread != 0)
        };
        let is_ours = self.chunks[id].index == index && self.chunks[id].owner == by;
        Some(if is_ours {
            self.drop_folios(id, u64::MAX, may_go, (by, Fate::Dropped), advice)
        } else {
            0
        })
    }
}
