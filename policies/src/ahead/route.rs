//! A loop that jumps from place to place, in the same order on each pass.
//!
//! Each place where it lands remembers where it landed next.

use super::disk::{SLOT_PAGES, requests, slots};
use super::streams::NEAR;
use super::{Fetch, Orders};
use crate::{ContextId, FileId, Map, PageRange, table_size};

const MAX_LANDINGS: usize = table_size(16);
const MAX_CONTEXTS: usize = 1024;
/// The most landings to stay ahead by, and pages to fetch at each. Further on, it is a stream.
const LANDINGS_AHEAD: usize = 64;
const MAX_PAGES: u64 = 256;
/// The share of recent landings that must have followed the same one as last time.
const MIN_ACCURACY: f32 = 0.75;

type Place = (FileId, u64);

#[derive(Clone, Copy, Default)]
struct Landing {
    pages: u16,
    is_ordered: bool,
    next: Option<Place>,
}

#[derive(Clone, Copy, Default)]
struct Route {
    /// The latest landing, and how far it has read on from there.
    here: Place,
    end: u64,
    accuracy: f32,
}

#[derive(Default)]
pub struct Routes {
    landings: Map<Place, Landing>,
    by_context: Map<ContextId, Route>,
}

impl Routes {
    pub fn touch(&mut self, range: PageRange, orders: &mut Orders) {
        // With memory to spare, what it comes back to is still cached.
        if orders.conditions.free > orders.conditions.capacity / 2 {
            return;
        }
        let is_lost = || self.by_context.values().all(|it| it.accuracy < MIN_ACCURACY / 2.0);
        if self.by_context.len() >= MAX_CONTEXTS
            || (self.landings.len() >= MAX_LANDINGS && is_lost())
        {
            *self = Self::default();
        }
        let route = self.by_context.entry(orders.by.context).or_default();
        let (file, first) = route.here;
        if range.file != file || !(first..=route.end + NEAR as u64).contains(&range.first) {
            let here = (range.file, range.first);
            let expected = self.landings.get_mut(&route.here).and_then(|it| it.next.replace(here));
            route.accuracy += (f32::from(expected == Some(here)) - route.accuracy) / 8.0;
            (route.here, route.end) = (here, range.end());
            if self.landings.len() < MAX_LANDINGS || self.landings.contains_key(&here) {
                self.landings.entry(here).or_default().is_ordered = false;
            }
            if route.accuracy >= MIN_ACCURACY {
                go_ahead(&mut self.landings, here, orders);
            }
        }
        route.end = route.end.max(range.end());
        let pages = (route.end - route.here.1).min(MAX_PAGES) as u16;
        self.landings.entry(route.here).and_modify(|it| it.pages = pages);
    }
}

fn go_ahead(landings: &mut Map<Place, Landing>, here: Place, orders: &mut Orders) {
    let (mut next, mut room) = (landings.get(&here).and_then(|it| it.next), orders.window());
    for _ in 0..LANDINGS_AHEAD {
        let Some(((file, start), landing)) = next.and_then(|it| Some((it, landings.get_mut(&it)?)))
        else {
            return;
        };
        let Some(left) = room.checked_sub(slots(landing.pages.into()) * SLOT_PAGES) else { return };
        let end = start + u64::from(landing.pages);
        if !std::mem::replace(&mut landing.is_ordered, true) {
            requests(file, start..end).for_each(|it| orders.foresee(Fetch::Pages(it)));
        }
        (next, room) = (landing.next, left);
    }
}
