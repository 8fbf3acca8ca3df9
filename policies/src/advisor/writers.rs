//! Dropping behind a writer whose pages nobody reads, once they have reached the disk.
//!
//! This is no bet on what is kept, so no other page goes for it. It ends if the pages are read back.

use super::gate::{Gate, Release};
use super::ids::{ChunkId, Class, Kind, PartitionId};
use super::types::Policy;
use super::victims::MAX_STEPS;
use super::{Advisor, NOTABLE_SHARE};
use crate::{Access, FileId, Map, Pattern};

/// A writer's pages are being read back once this fraction of them has been.
const READ_BACK_SHARE: f32 = 16.0;

/// The chunks of each file that have been written since it was last synced.
#[derive(Default)]
pub struct Unsynced {
    by_file: Map<FileId, Vec<ChunkId>>,
    chunks: usize,
}

impl Unsynced {
    /// Those that it has no room for wait until the kernel must have written them.
    pub fn add(&mut self, file: FileId, chunk: ChunkId, most: usize) {
        if self.chunks >= most {
            *self = Self::default();
        }
        self.by_file.entry(file).or_default().push(chunk);
        self.chunks += 1;
    }
}

impl Advisor {
    pub(super) fn synced(&mut self, file: FileId) {
        for id in self.unsynced.by_file.remove(&file).unwrap_or_default() {
            self.unsynced.chunks -= 1;
            if self.chunks[id].file == file {
                self.chunks[id].dirty_until = 0;
            }
        }
    }

    /// Whether it has lately been writing much, and each page once.
    pub(super) fn writes_once(&self, id: PartitionId) -> bool {
        let (partition, capacity) = (&self.partitions[id], self.capacity());
        partition.latest.access == Access::Write
            && partition.pattern == Pattern::Sequential
            && partition.rule != Some(Policy::None)
            && partition.footprint > capacity / NOTABLE_SHARE
            && self.now - partition.last_use <= capacity.saturating_mul(2)
    }

    /// The writers to drop behind, given how many pages others use again and again. Without
    /// any, a writer must be well on the way to pushing out everything.
    pub(super) fn choose_writers(&mut self, reused: u64) {
        let is_unread = |&id: &PartitionId| {
            let reuse = self.samples.reuse.get(&Class::used(id));
            reuse.is_some_and(|it| it.returns() < it.pages() / READ_BACK_SHARE)
        };
        let does_harm = |&id: &PartitionId| {
            reused > self.capacity() / NOTABLE_SHARE
                || self.partitions[id].footprint > self.capacity() / 4
        };
        let is_allowed = self.pressure.is_on && !self.is_cautious();
        let writers = self.partitions.ids().filter(|&id| is_allowed && self.writes_once(id));
        self.ranking.writers = writers.filter(does_harm).filter(is_unread).collect();
        self.ranking.writers.sort();
    }

    /// Drops about `wanted` of their oldest clean pages, if there are so many, and returns how many.
    pub(super) fn drop_behind_writers(&mut self, wanted: u64, gate: &mut Gate) -> u64 {
        let mut dropped = 0;
        for adviser in self.ranking.writers.clone() {
            let class = Class::used(adviser);
            let oldest = self.chunks.queue(class, self.now).take(MAX_STEPS);
            let clean = oldest.filter(|&(stamp, id)| {
                self.chunks[id].dirty_until <= gate.seconds && self.is_settled(class, stamp, id)
            });
            for (_, chunk) in Vec::from_iter(clean) {
                if dropped >= wanted {
                    break;
                }
                let pages = self.chunks[chunk].pages(Kind::Used);
                self.chunks.dequeue(chunk, Kind::Used);
                let release = Release { chunk, pages, adviser, is_behind_sweep: false };
                dropped += gate.release(&mut self.chunks, release);
            }
        }
        dropped
    }
}
