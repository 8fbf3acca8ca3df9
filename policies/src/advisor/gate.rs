//! The only way out for advice: what may never be touched, and what the kernel can do.
//!
//! Victims are chosen elsewhere with no thought for either.

use super::chunks::{Chunk, Chunks, pages_in};
use super::ids::{ChunkId, Class, Kind, PartitionId};
use super::types::Advice;

/// The kernel writes a dirty page back within this many seconds, by default.
pub const WRITEBACK_SECONDS: u32 = 40;

pub struct Gate {
    pub advice: Vec<Advice>,
    pub now: u64,
    pub seconds: u32,
}

/// Pages of a chunk that have been chosen to go.
pub struct Release {
    pub chunk: ChunkId,
    pub pages: u64,
    pub adviser: PartitionId,
    /// Its user has just swept past. Any other mapped page may be in use without a trace.
    pub is_behind_sweep: bool,
}

impl Gate {
    /// Drops each folio whose pages have all been released now, and returns how many pages that is.
    pub fn release(&mut self, chunks: &mut Chunks, release: Release) -> u64 {
        let Release { chunk: id, pages, adviser, is_behind_sweep } = release;
        if !self.allows(&chunks[id]) || (chunks[id].mapper.is_some() && !is_behind_sweep) {
            self.try_later(chunks, id);
            return 0;
        }
        let chunk = &mut chunks[id];
        chunk.released |= pages & chunk.resident();
        let sharers = Vec::from_iter(chunks.sharing_folio(id));
        let kept = |chunk: &Chunk| {
            if self.allows(chunk) { chunk.resident() & !chunk.released } else { chunk.resident() }
        };
        let kept = sharers.iter().fold(0, |pages, &sharer| pages | kept(&chunks[sharer]));
        let spared = whole_folios(kept, chunks[id].order);
        let mapped_by = sharers.iter().find_map(|&sharer| chunks[sharer].mapper);
        let mut dropped = 0;
        for sharer in sharers {
            let chunk = &mut chunks[sharer];
            let going = chunk.released & !spared & !chunk.dropping;
            if going != 0 {
                (chunk.dropping, chunk.adviser) = (chunk.dropping | going, adviser);
                dropped += pages_in(going);
                self.advice.extend(
                    chunks.ranges(sharer, going).map(|range| Advice::Drop { range, mapped_by }),
                );
                // The kernel may refuse.
                if chunks[sharer].entries().next().is_none() {
                    self.try_later(chunks, sharer);
                }
            }
        }
        dropped
    }

    fn allows(&self, chunk: &Chunk) -> bool {
        !chunk.is_excluded && self.seconds >= chunk.dirty_until && self.now >= chunk.foreign_until
    }

    /// Hands a chunk to the default partition, which offers it again once it has grown old.
    fn try_later(&self, chunks: &mut Chunks, id: ChunkId) {
        let stamp = chunks.stamp(self.now);
        chunks[id].fresh = chunks[id].resident();
        chunks.enqueue(id, Class::used(PartitionId::DEFAULT), stamp);
        chunks.dequeue(id, Kind::Unread);
    }

    /// Sorts drops and joins those that touch, since a folio goes only if one call covers it.
    pub fn merge_drops(&mut self) {
        self.advice.sort_by_key(|advice| (advice.range().file, advice.range().first));
        self.advice.dedup_by(|next, last| match (next, last) {
            (
                Advice::Drop { range: next, mapped_by },
                Advice::Drop { range, mapped_by: mapper },
            ) if next.file == range.file && next.first == range.end() && range.pages < 1 << 30 => {
                range.pages += next.pages;
                *mapper = mapper.or(*mapped_by);
                true
            }
            _ => false,
        });
    }
}

/// Widens `mask` to whole folios of this order.
fn whole_folios(mask: u64, order: u8) -> u64 {
    let pages = 1u32 << order.min(6);
    let folio = u64::MAX >> (64 - pages);
    let folios = (0..64).step_by(pages as usize).map(|first| folio << first);
    if order == 0 { mask } else { folios.filter(|folio| mask & folio != 0).sum() }
}
