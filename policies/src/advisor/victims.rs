//! Choosing what to drop: the chunk that is worth least, by the reuse times of its class.
//!
//! That is AMP's sizing by marginal gain, page by page. Some partitions *drive* advice, because
//! their verdict or a rule calls for it. Any other gives up a chunk only in place of a driver's that
//! is worth more, and with no driver's to be had, the kernel is left to choose.
//!
//! Worth is learnt from the past. Once the target has moved on, age decides in its place.

use std::collections::BTreeSet;

use super::chunks::{Queued, Stamp};
use super::gate::{Gate, Release};
use super::ids::{ChunkId, Class, Kind, PartitionId};
use super::reuse::Reuse;
use super::types::Policy;
use super::{Advisor, NOTABLE_SHARE};
use crate::{FileId, Map, Pattern};

/// A search within one queue looks at this many chunks at most.
pub const MAX_STEPS: usize = 512;
/// Worths within this factor cannot be told apart: ages are counted in steps of about as much.
const ALIKE: f32 = 1.25;

/// How victims are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Choice {
    #[default]
    ByWorth,
    /// The oldest pages of the classes that are out of use, and that the kernel would not keep active.
    ByAge,
    /// The oldest of all that are overdue. The kernel would cling to what a lost bet has kept.
    Undo,
}

/// What the latest review settled.
#[derive(Default)]
pub struct Ranking {
    pub drivers: Vec<PartitionId>,
    pub choice: Choice,
    pub is_rereading: bool,
    /// See [`super::writers`].
    pub writers: Vec<PartitionId>,
    /// The partitions whose mapped pages get spot checks.
    pub sweeps: Vec<PartitionId>,
    /// The classes that may give way, by the least that any of their chunks can be worth.
    others: Vec<(f32, Class)>,
    /// The chunks of scattered loops, by how far into their files they lie.
    pub by_place: BTreeSet<(FileId, u64, ChunkId)>,
    /// The worth of pages on which there is no evidence.
    assumed: Reuse,
}

impl Ranking {
    pub fn has_work(&self) -> bool {
        !self.drivers.is_empty() || !self.writers.is_empty() || self.choice == Choice::Undo
    }
}

#[derive(Clone, Copy)]
struct Candidate {
    worth: f32,
    class: Class,
    chunk: ChunkId,
}

/// What each class has offered in one round of drops, with that chunk's stamp then.
type Offers = Map<Class, (Option<Candidate>, Option<Stamp>)>;

impl Advisor {
    /// Orders the classes, until the next review. While advice is cautious, only drivers give way.
    pub(super) fn rank_others(&mut self) {
        let interval = self.next_review - self.now;
        let partitions = self.partitions.ids().chain([PartitionId::DEFAULT]);
        let classes = partitions
            .flat_map(|partition| [Kind::Used, Kind::Unread].map(|kind| Class { partition, kind }));
        let mut others = Vec::from_iter(classes.filter_map(|class| {
            let (oldest, _) = self.chunks.queue(class, self.now).next()?;
            let reuse = self.reuse(class);
            Some((reuse.worth(reuse.cheapest_age(self.age(oldest) + interval)), class))
        }));
        others.retain(|(_, class)| {
            let is_mapped = self.partitions[class.partition].mapper().is_some();
            !self.is_cautious() && (!is_mapped || self.is_notable(*class))
        });
        others.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        self.ranking.others = others;
    }

    /// Drops at least `wanted` pages, if that many may go, and returns how many. With `only`, just the
    /// partitions under that rule give any up.
    pub(super) fn drop_pages(&mut self, wanted: u64, only: Option<Policy>, gate: &mut Gate) -> u64 {
        let (mut dropped, mut offers) = (0, Offers::default());
        while dropped < wanted
            && let Some(victim) = self.choose(only, &mut offers)
        {
            offers.remove(&victim.class);
            let release = self.take_victim(victim);
            dropped += gate.release(&mut self.chunks, release);
        }
        dropped
    }

    fn choose(&self, only: Option<Policy>, offers: &mut Offers) -> Option<Candidate> {
        if self.ranking.choice != Choice::ByWorth {
            return only.is_none().then(|| self.oldest_idle())?;
        }
        let mut offer = |class: Class| {
            let stamp_of =
                |it: Option<Candidate>| it.map(|it| self.chunks[it.chunk].stamp(class.kind));
            match offers.get(&class) {
                // Any victim can move a chunk to the default class, or take it out of another.
                Some(&(known, stamp))
                    if stamp_of(known) == stamp && class.partition != PartitionId::DEFAULT =>
                {
                    known
                }
                _ => {
                    let fresh = self.offer(class);
                    offers.insert(class, (fresh, stamp_of(fresh)));
                    fresh
                }
            }
        };
        let drivers = self.ranking.drivers.iter().copied();
        let drivers = drivers.filter(|&id| only.is_none() || self.partitions[id].rule == only);
        let own = drivers.filter_map(|partition| offer(Class::used(partition)));
        let mut best = own.min_by(|a, b| a.worth.total_cmp(&b.worth))?;
        for &(least, class) in &self.ranking.others {
            if least >= best.worth || only.is_some() {
                break;
            }
            best = offer(class).filter(|other| other.worth < best.worth).unwrap_or(best);
        }
        Some(best)
    }

    /// The oldest chunk of those that are not expected back. If that is among many mapped ones that
    /// have had no spot check, there is none: only the kernel can tell whether they are in use.
    fn oldest_idle(&self) -> Option<Candidate> {
        let idle = self.ranking.others.iter().filter_map(|&(_, class)| {
            let checks = &self.partitions[class.partition].spot_checks;
            let checked = checks.longest_unused(class, &self.chunks).map(|(chunk, _)| chunk);
            let oldest = self.chunks.queue(class, self.now).next();
            let (stamp, chunk) = checked.or(oldest)?;
            let is_known = self.chunks[chunk].mapper.is_none() || checked.is_some();
            let is_idle = !self.is_expected(class, stamp) && self.is_settled(class, stamp, chunk);
            let counts = is_idle && (is_known || self.is_notable(class));
            counts.then_some((stamp, class, chunk, is_known))
        });
        let (_, class, chunk, is_known) = idle.min()?;
        is_known.then_some(Candidate { worth: 0.0, class, chunk })
    }

    fn is_expected(&self, class: Class, stamp: Stamp) -> bool {
        // Pages from before every use was seen may only seem to be unread.
        let kind = if stamp.time() <= self.followed_since { Kind::Used } else { class.kind };
        let reuse = self.reuse(Class { kind, ..class });
        match self.ranking.choice {
            Choice::Undo => reuse.latest.expects(self.age(stamp), self.now),
            _ => reuse.latest.expects(0, self.now) || reuse.active_less_inactive > 0,
        }
    }

    /// The chunk of a class that is worth least.
    fn offer(&self, class: Class) -> Option<Candidate> {
        let (partition, reuse) = (&self.partitions[class.partition], self.reuse(class));
        let is_settled = |&(stamp, id): &Queued| self.is_settled(class, stamp, id);
        let up_to = |time: u64| self.chunks.queue(class, time);
        // Unread pages settle by age alone.
        let lag = if class.kind == Kind::Unread { self.config.lag + 1 } else { 0 };
        let newest_by = |time: u64| {
            up_to(time.min(self.now.saturating_sub(lag))).rev().take(MAX_STEPS).find(is_settled)
        };
        let oldest = up_to(self.now).next().filter(is_settled)?;
        let at = |worth, (_, chunk): Queued| Candidate { worth, class, chunk };
        let rule = partition.rule.filter(|_| class.kind == Kind::Used);
        match rule {
            // What stays mapped only seems to grow old, unless a spot check shows that it does.
            _ if partition.mapper().is_some() => {
                let worth = |age: u64| match rule {
                    Some(Policy::DropFirst) => 0.0,
                    _ => reuse.worth(age.max(self.young())),
                };
                let cheapest = reuse.cheapest_age(self.age(oldest.0).min(self.capacity()));
                let drives =
                    class.kind == Kind::Used && self.ranking.drivers.contains(&class.partition);
                let ages = [0, cheapest].into_iter().filter(|_| drives);
                let swept = ages.filter_map(|age| newest_by(self.now - age));
                let swept = swept.map(|it| at(worth(self.age(it.0)), it));
                let unused = partition
                    .spot_checks
                    .longest_unused(class, &self.chunks)
                    .map(|(it, since)| at(worth(self.now - since).max(worth(self.age(it.0))), it));
                swept.chain(unused).min_by(|a, b| a.worth.total_cmp(&b.worth))
            }
            Some(Policy::DropFirst) => Some(at(0.0, oldest)),
            Some(Policy::Mru) => {
                newest_by(self.now).map(|newest| at(reuse.worth(self.young()), newest))
            }
            Some(Policy::Lfu) => {
                let old = up_to(self.now).take(MAX_STEPS).filter(is_settled);
                let rarest = old.min_by_key(|&(_, id)| self.chunks[id].returns)?;
                Some(at(reuse.worth(self.age(rarest.0)), rarest))
            }
            _ => {
                let cheapest = newest_by(self.now - reuse.cheapest_age(self.age(oldest.0)));
                let chunks = [Some(oldest), cheapest, newest_by(self.now)].into_iter().flatten();
                let candidates = chunks.map(|chunk| at(self.worth(reuse, chunk.0), chunk));
                let best = candidates.min_by(|a, b| a.worth.total_cmp(&b.worth))?;
                // Worth allows for latecomers, but one that has never come back yields to one that
                // has. Without this, the published trace `gli` gains a quarter less.
                let yields = !self.chunks[oldest.1].has_returned
                    && oldest.0.time() >= self.followed_since
                    && reuse.is_overdue(self.age(oldest.0));
                Some(if yields && self.chunks[best.chunk].has_returned {
                    at(best.worth, oldest)
                } else {
                    best
                })
            }
        }
    }

    fn worth(&self, reuse: &Reuse, stamp: Stamp) -> f32 {
        let worth = reuse.worth(self.age(stamp));
        match self.now - self.followed_since {
            watched if watched < self.age(stamp) && worth > 0.0 => {
                worth.max(self.ranking.assumed.worth(watched))
            }
            _ => worth,
        }
    }

    /// Whether the reader has moved on, so that its pages are neither in use nor in flight.
    pub(super) fn is_settled(&self, class: Class, stamp: Stamp, id: ChunkId) -> bool {
        let moved =
            self.partitions[class.partition].progress.wrapping_sub(self.chunks[id].progress);
        match class.kind {
            _ if class.partition == PartitionId::DEFAULT => self.age(stamp) > self.config.lag,
            Kind::Used => {
                u64::from(moved) >= self.config.lag || self.age(stamp) > self.capacity() / 4
            }
            Kind::Unread => self.age(stamp) > self.config.lag,
        }
    }

    /// Takes a victim's pages out of their queue.
    fn take_victim(&mut self, Candidate { worth, class, chunk: id }: Candidate) -> Release {
        let adviser = class.partition;
        let stamp = self.chunks[id].stamp(class.kind);
        // Not so where new pages are wanted again soon, as by a reader that trails another.
        let is_like_any_other = worth == 0.0
            || (self.age(stamp) < self.capacity()
                && self.reuse(class).worth(self.young()) <= worth * ALIKE);
        if is_like_any_other
            && self.ranking.choice == Choice::ByWorth
            && class.kind == Kind::Used
            && let Some(release) = self.take_furthest(self.chunks[id].file, adviser)
        {
            return release;
        }
        let chunk = &mut self.chunks[id];
        let (pages, has_older) = match class.kind {
            Kind::Unread => (chunk.unread, false),
            // The pages from before its latest visit stay, and are judged by their own age.
            Kind::Used => {
                let older = chunk.pages(Kind::Used) & !chunk.released & !chunk.fresh;
                (std::mem::replace(&mut chunk.fresh, older), older != 0)
            }
        };
        let stamp = if has_older { chunk.earlier } else { Stamp::default() };
        if adviser == PartitionId::DEFAULT {
            chunk.dropping = 0;
        }
        self.chunks.enqueue(id, class, stamp);
        let is_behind_sweep = self.partitions[adviser].mapper().is_some();
        Release { chunk: id, pages, adviser, is_behind_sweep }
    }

    /// See [`super::scattered`].
    fn take_furthest(&mut self, file: FileId, adviser: PartitionId) -> Option<Release> {
        let capacity = self.capacity();
        let is_scattered = |id: PartitionId| self.partitions[id].is_scattered(capacity);
        let is_ready = |&&(_, _, id): &&(FileId, u64, ChunkId)| {
            self.chunks[id].entries().all(|(class, stamp)| self.is_settled(class, stamp, id))
        };
        let own = (file, 0, ChunkId::default())..(file, u64::MAX, ChunkId::default());
        let mut furthest = self.ranking.by_place.range(own).rev().take(MAX_STEPS);
        let entry @ (_, index, id) = *is_scattered(adviser).then(|| furthest.find(is_ready))??;
        self.ranking.by_place.remove(&entry);
        let (chunk, mut pages) = (self.chunks[id].clone(), 0);
        // In a first pass, all readahead is of pages that have yet to be used.
        let spares_unread = self.partitions[adviser].pattern == Pattern::Sequential;
        for (Class { partition, kind }, _) in chunk.entries() {
            // The entry may have outlived its chunk, or its chunk's use by a scattered loop.
            let is_current = (chunk.file, chunk.index) == (file, index) && is_scattered(partition);
            if is_current && (kind == Kind::Used || !spares_unread) {
                pages |= chunk.pages(kind);
                self.chunks.dequeue(id, kind);
            }
        }
        Some(Release { chunk: id, pages, adviser, is_behind_sweep: false })
    }

    fn is_notable(&self, class: Class) -> bool {
        let pages = self.reuse(class).pages() as u64 * self.samples.scale();
        pages > self.capacity() / NOTABLE_SHARE
    }

    fn reuse(&self, class: Class) -> &Reuse {
        self.samples.reuse.get(&class).map_or(&self.ranking.assumed, Box::as_ref)
    }

    fn age(&self, stamp: Stamp) -> u64 {
        self.now.saturating_sub(stamp.time())
    }

    /// An age at which a page has just been left, and its prompt returns are over.
    fn young(&self) -> u64 {
        self.config.lag.max(self.capacity() / 64)
    }
}
