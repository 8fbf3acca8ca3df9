//! Pages leaving the cache. That happens in whichever task reclaims, so it is filtered by file.
//!
//! Neighbours mostly leave together. Each processor merges them into a run, and sends that at the
//! latest when it switches tasks.

use ampd_ebpf::{Field, Pages, kind};
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;

use crate::files::{self, Inode};
use crate::folios::Extent;
use crate::kernel::{Entries, Object, Pointer};
use crate::{ring, threads};

/// The advisor hears this soon that reclaim is at work.
const MAX_RUN_PAGES: u32 = 128;

#[map]
static EVICTED: PerCpuArray<Pages> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn evicted(folio: Object) {
    let task = Object::current_task();
    let discarder =
        threads::known(task.load(Field::TaskPid)).filter(|it| it.registers(task).in_discard());
    let (kind, pid) = discarder.map_or((kind::EVICT, 0), |thread| (kind::DISCARD, thread.pid));
    if (ring::control().advising == 0 && pid == 0) || ring::control().resting != 0 {
        return;
    }
    let file = Inode::of(folio.follow(Field::FolioMapping)).id();
    extend(kind, pid, file, Extent::of(folio));
}

/// The fetcher's pages come in one at a time, and are merged in the same way.
#[inline(always)]
pub fn fetched(pid: u32, file: u64, extent: Extent) {
    extend(kind::FETCH, pid, file, extent);
}

#[inline(always)]
fn extend(kind: u8, pid: u32, file: u64, extent: Extent) {
    let Some(run) = EVICTED.entry(0) else { return };
    let touches =
        extent.first == run.first + u64::from(run.pages) || extent.last() + 1 == run.first;
    if (run.kind, run.file) == (kind, file) && touches && (1..MAX_RUN_PAGES).contains(&run.pages) {
        (run.first, run.pages) = (run.first.min(extent.first), run.pages + extent.pages());
    } else if kind == kind::FETCH || files::is_watched(file) {
        send(run);
        (run.kind, run.pid, run.file) = (kind, pid, file);
        (run.first, run.pages, run.order) = (extent.first, extent.pages(), extent.order);
    }
}

#[inline(always)]
pub fn flush() {
    if let Some(run) = EVICTED.entry(0) {
        send(run);
    }
}

/// Pages that have come back must first be heard to have left.
#[inline(always)]
pub fn flush_if_among(inserted: &Pages) {
    let end = |run: &Pages| run.first + u64::from(run.pages);
    let overlaps = |run: &&mut Pages| run.first < end(inserted) && inserted.first < end(run);
    if let Some(run) = EVICTED.entry(0).filter(overlaps) {
        send(run);
    }
}

#[inline(always)]
fn send(run: &mut Pages) {
    if run.pages != 0 {
        ring::send(run, false);
        run.pages = 0;
    }
}
