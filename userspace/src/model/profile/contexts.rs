//! The table of contexts, and its two bounds: on rows, and on the memory that their detail takes.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use ampd_policies::detect::Classifier;
use ampd_policies::{ContextId, FileId, Map};
use itertools::Itertools;

use super::context::Context;
use super::files::Files;
use super::share::Share;
use super::snapshot::{LeftOut, Tables};
use super::tally::{Tally, least_quarter};

/// What is left after an eviction is still over 10,000.
const MAX_CONTEXTS: usize = 14_000;
/// For detectors, plots, counts of distinct pages and lists of files.
const DETAIL_BYTES: usize = 5 << 20;
const LEAST_DETAIL_BYTES: usize = 128 << 10;
/// A context is minor below this fraction of the busiest one's references and disk reads.
const MINOR_BELOW: u64 = 100;
/// Fewer pages than this from disk are minor, even if nothing else read any.
const MINOR_PAGES_READ: u64 = 512;
/// A shorter stall than this is minor in the same way.
const MINOR_MICROS: u64 = 500_000;

#[derive(Clone, Debug, Default)]
pub struct Contexts {
    contexts: Map<ContextId, Box<Context>>,
    evicted: u64,
    share: Share,
}

impl Contexts {
    pub fn get(&self, id: ContextId) -> Option<&Context> {
        self.contexts.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: ContextId) -> Option<&mut Context> {
        self.contexts.get_mut(&id).map(|context| context.changing())
    }

    pub fn entry(
        &mut self,
        id: ContextId,
        second: u32,
        classifier: &mut Classifier,
    ) -> &mut Context {
        if self.is_full() && !self.contexts.contains_key(&id) {
            self.make_room(second, classifier);
        }
        self.contexts.entry(id).or_insert_with(|| Box::new(Context::new(second))).changing()
    }

    pub fn keep_to(&mut self, share: Share, second: u32, classifier: &mut Classifier) {
        self.share = share;
        self.make_room(second, classifier);
        self.trim(second, classifier);
        self.contexts.shrink_to_fit();
    }

    fn is_full(&self) -> bool {
        self.contexts.len() >= self.share.of(MAX_CONTEXTS, 1)
    }

    fn make_room(&mut self, second: u32, classifier: &mut Classifier) {
        while self.is_full() {
            let rows =
                self.contexts.iter().map(|(&id, context)| (significance(context, second), id));
            for id in least_quarter(rows) {
                let was_used = self.contexts.remove(&id).is_some_and(|context| context.is_used());
                self.evicted += u64::from(was_used);
                classifier.forget_context(id);
            }
        }
    }

    /// Drops the cached views that show this file's path.
    pub fn rename(&mut self, file: FileId) {
        self.contexts.values_mut().filter(|it| it.lists(file)).for_each(|it| _ = it.changing());
    }

    pub fn tick(&mut self, interval: Duration, classifier: &Classifier) {
        for (&id, context) in &mut self.contexts {
            if context.tick(interval) {
                context.follow_footprint(classifier.context(id));
            }
        }
    }

    /// Over the budget, takes the detail of the least significant contexts.
    pub fn trim(&mut self, second: u32, classifier: &mut Classifier) {
        let mut bytes: usize = self.contexts.values().map(|context| context.detail_bytes()).sum();
        let most = self.share.of(DETAIL_BYTES, LEAST_DETAIL_BYTES);
        if bytes <= most {
            return;
        }
        let detailed = self.contexts.iter_mut().filter(|(_, context)| context.detail_bytes() > 0);
        let rows = detailed.map(|(&id, context)| (significance(context, second), id, context));
        for (_, id, context) in
            rows.sorted_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)))
        {
            if bytes <= most / 4 * 3 {
                break;
            }
            bytes -= context.detail_bytes();
            context.shrink(classifier.context(id));
            classifier.forget_context(id);
        }
    }

    /// The part of the tables that is about contexts.
    pub fn views(
        &self,
        classifier: &Classifier,
        files: &Files,
        total: Tally,
        keeps_minor: fn(Tally) -> bool,
    ) -> Tables {
        let used = || self.contexts.iter().filter(|(_, context)| context.is_used());
        let most =
            |of: fn(Tally) -> u64| used().map(|(_, it)| of(it.meter.total)).max().unwrap_or(0);
        let (most_read, most_references) = (most(|it| it.pages_read), most(|it| it.references));
        let longest_stall = most(|it| it.micros_stalled);
        let mut rows: Vec<_> = used()
            .map(|(&id, context)| {
                let total = context.meter.total;
                let is_major = context.was_advised()
                    || (total.references >= (most_references / MINOR_BELOW).max(1)
                        && !context.only_maps_a_little())
                    || total.micros_stalled >= (longest_stall / MINOR_BELOW).max(MINOR_MICROS)
                    || context.pages_caused() >= (most_read / MINOR_BELOW).max(MINOR_PAGES_READ);
                ((!is_major, Reverse(total.rank()), id), context)
            })
            .collect();
        rows.sort_unstable_by_key(|&(order, _)| order);
        let major_contexts = rows.partition_point(|((is_minor, ..), _)| !is_minor);
        let listed =
            rows.iter().filter(|((is_minor, ..), it)| !is_minor || keeps_minor(it.meter.total));
        let contexts: Arc<[_]> =
            listed.map(|&((.., id), it)| it.view(id, classifier, files)).collect();
        let rows = self.evicted + (rows.len() - contexts.len()) as u64;
        let contexts_left_out = LeftOut::of(rows, total, contexts.iter().map(|it| it.tally));
        Tables { contexts, major_contexts, contexts_left_out, ..Tables::default() }
    }
}

/// The advisor depends on the detectors of the contexts that it advises, so those go last.
fn significance(context: &Context, second: u32) -> f64 {
    let tally = Tally { pages_read: context.pages_caused(), ..context.meter.total };
    let idle_seconds = second.saturating_sub(context.meter.last_used);
    tally.significance(idle_seconds) * if context.was_advised() { 1e9 } else { 1.0 }
}
