//! From wanted pages to requests for the disk.
//!
//! File order makes large requests, and the order of need gets pages there in time. So pages are
//! taken in waves, in order of need, and sorted within each. A wave is as large as all before it,
//! so no page comes more than twice as late as it could.

use super::{CHUNK_ORDER, Wanted};
use crate::tuner::REQUEST_PAGES;
use crate::{FileId, Map, PageRange};

const FIRST_WAVE_PAGES: u64 = 256;
/// A piece holds the disk for so few pages and requests that the program's own soon get a turn.
pub const PIECE_PAGES: u64 = 128;
/// See [`PIECE_PAGES`].
pub const PIECE_REQUESTS: usize = 8;
/// Gaps are read too, to save requests, while they add no more than this fraction.
const GAP_SHARE: u64 = 16;

/// Requests to one file that are made together.
pub type Piece = Vec<PageRange>;

/// The pieces that fetch `wanted` into `room` pages, in order.
pub fn plan(wanted: &[Wanted], room: u64) -> Vec<Piece> {
    let (mut pieces, mut wave, mut pages, mut wave_end) = (vec![], vec![], 0, FIRST_WAVE_PAGES);
    for chunk in choose(wanted, room) {
        wave.push(chunk);
        pages += chunk.count();
        if pages >= wave_end {
            pieces.extend(cut(bridge(runs(std::mem::take(&mut wave)))));
            wave_end = 2 * pages;
        }
    }
    pieces.extend(cut(bridge(runs(wave))));
    pieces
}

/// If not all fits, a fetched page may be evicted before its use. That leaves the first and the hot.
fn choose(wanted: &[Wanted], room: u64) -> impl Iterator<Item = Wanted> {
    let fits = wanted.iter().map(Wanted::count).sum::<u64>() <= room;
    let mut pages = 0;
    wanted.iter().copied().filter(move |chunk| {
        let is_taken = fits || pages + chunk.count() <= room / if chunk.is_hot { 2 } else { 16 };
        pages += if is_taken { chunk.count() } else { 0 };
        is_taken
    })
}

/// Runs of pages in file order. Files keep the order in which they were first needed.
fn runs(mut wave: Vec<Wanted>) -> Vec<PageRange> {
    let mut places = Map::<FileId, usize>::default();
    for (place, chunk) in wave.iter().enumerate() {
        places.entry(chunk.file).or_insert(place);
    }
    wave.sort_by_key(|chunk| (places[&chunk.file], chunk.index));
    wave.iter().flat_map(|it| PageRange::runs(it.file, it.index << CHUNK_ORDER, it.pages)).collect()
}

/// Joins runs across gaps that cost less than a request, the smallest gaps first.
fn bridge(mut runs: Vec<PageRange>) -> Vec<PageRange> {
    let gap = |before: &PageRange, after: &PageRange| {
        after.first.checked_sub(before.end()).filter(|_| before.file == after.file)
    };
    let mut budget = runs.iter().map(|run| u64::from(run.pages)).sum::<u64>() / GAP_SHARE;
    for widest in 0..REQUEST_PAGES as u64 {
        runs.dedup_by(|after, before| match gap(before, after) {
            Some(gap) if gap <= widest.min(budget) && before.pages < 1 << 30 => {
                budget -= gap;
                before.pages += gap as u32 + after.pages;
                true
            }
            _ => false,
        });
    }
    runs
}

fn cut(runs: Vec<PageRange>) -> Vec<Piece> {
    let mut pieces: Vec<Piece> = Vec::new();
    for run in runs {
        for first in (run.first..run.end()).step_by(PIECE_PAGES as usize) {
            let part =
                PageRange { first, pages: (run.end() - first).min(PIECE_PAGES) as u32, ..run };
            let has_room = |piece: &&mut Piece| {
                let pages: u32 = piece.iter().chain([&part]).map(|range| range.pages).sum();
                piece[0].file == run.file
                    && piece.len() < PIECE_REQUESTS
                    && u64::from(pages) <= PIECE_PAGES
            };
            match pieces.last_mut().filter(has_room) {
                Some(piece) => piece.push(part),
                None => pieces.push(vec![part]),
            }
        }
    }
    pieces
}
