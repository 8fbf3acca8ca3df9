//! Fetching the rest of a file, or of a stretch of one, once waiting there has cost as much.
//!
//! This is the rule for renting skis: whatever comes next, no more is wasted than has been paid already.

use super::disk::slots;
use super::tab::Tab;
use super::{Fetch, Orders};
use crate::{FileId, Map, PageRange, table_size};

/// The smallest stretch has 2^11 pages, and each of the others four times as many as the last.
const ORDERS: std::ops::RangeInclusive<u32> = 11..=29;
const MAX_STRETCHES: usize = table_size(15);
/// One or two waits say nothing of the rest, however small it is.
const LEAST_WAITS: u32 = 3;
/// A part of a file must have this many times its share of the file's waits.
const HOT: f64 = 3.0;

#[derive(Clone, Copy, Default)]
struct Stretch {
    tab: Tab,
    waits: u32,
    /// The pages that have been read in or ordered.
    present: u64,
}

#[derive(Default)]
pub struct Stretches(Map<(PageRange, u32), Stretch>);

/// The stretches that hold a page, the largest first. That is the whole file, unless it is vast.
fn holding(file: FileId, page: u64, size: u64) -> impl Iterator<Item = (PageRange, u32)> + Clone {
    let orders =
        (0..=(ORDERS.end() - ORDERS.start()) / 2).rev().map(|step| ORDERS.start() + 2 * step);
    orders
        .filter(move |&order| page < size && (order == *ORDERS.start() || 1 << (order - 2) < size))
        .map(move |order| {
            let first = page >> order << order;
            (PageRange { file, first, pages: (size - first).min(1 << order) as u32 }, order)
        })
}

impl Stretches {
    pub fn note_miss(&mut self, range: PageRange, size: u64) {
        if self.0.len() >= MAX_STRETCHES {
            self.0.retain(|_, it| it.waits >= LEAST_WAITS);
            if self.0.len() >= MAX_STRETCHES / 2 {
                self.0.clear();
            }
        }
        for key in holding(range.file, range.first, size) {
            self.0.entry(key).or_default().present += u64::from(range.pages);
        }
    }

    pub fn pay(&mut self, file: FileId, page: u64, size: u64, seconds: f64, orders: &mut Orders) {
        let (conditions, stretches) = (orders.conditions, holding(file, page, size));
        let (mut whole, mut chosen) = (None, None);
        for key @ (range, _) in stretches.clone() {
            let Some(stretch) = self.0.get_mut(&key) else { return };
            stretch.waits += 1;
            let paid = stretch.tab.add(seconds, conditions.now);
            let density = f64::from(stretch.waits) / f64::from(range.pages);
            let is_hot = whole.is_none_or(|whole| density >= HOT * whole);
            whole = whole.or(Some(density));
            let rest = u64::from(range.pages).saturating_sub(stretch.present);
            let is_due =
                stretch.waits >= LEAST_WAITS && paid >= conditions.seconds_for(slots(rest));
            if rest > 0 && is_hot && is_due && orders.has_room_for(rest) {
                chosen = chosen.or(Some((key, rest)));
            }
            if rest == 0 {
                break;
            }
        }
        let Some(((range, order), rest)) = chosen else { return };
        orders.buy(Fetch::Pages(range));
        for key in stretches.filter(|it| it.1 >= order) {
            let stretch = self.0.entry(key).or_default();
            stretch.tab.add(-conditions.seconds_for(slots(rest)), conditions.now);
            stretch.present += rest;
        }
    }
}
