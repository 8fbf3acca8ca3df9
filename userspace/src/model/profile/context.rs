//! All that is known about one context.

use std::cmp::Reverse;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ampd_policies::detect::{AmpDetector, Classifier};
use ampd_policies::{ContextId, FileId, PageRange, Pattern, ProcessId, Reference};

use super::distinct::DistinctPages;
use super::files::Files;
use super::plot::Plot;
use super::snapshot::{ContextView, DiskUse, FileView};
use super::stacks::SharedStack;
use super::stalls::Stalls;
use super::tally::{Meter, Tally};
use crate::events::{AdviceStatus, Name, PREFETCH};

/// How many files a context lists, normally and once it has lost its detail.
const MAX_FILES: usize = 32;
const MAX_FILES_SHRUNK: usize = 2;
/// How many of the processes that ran it are remembered.
const MAX_PROCESSES: usize = 64;
/// How many contexts it lists as having prefetched for it.
const MAX_PREFETCHERS: usize = 4;
/// Readahead never brings in so few pages of a stream, whatever the size of the kernel's.
const SINGLE_PAGES: u32 = 4;
const LITTLE_PAGES: u64 = 1024;
/// A context gets no plot until this many of its pages have been sampled: most never get there.
const PLOT_AFTER: u32 = 64;
/// What a detector takes for each page in its list, and the longest that the list gets.
const DETECTOR_BYTES_PER_PAGE: usize = 16;
const DETECTOR_PAGES: u64 = 512;

/// A file among a context's costliest, found as in Space-Saving (Metwally and others, 2005).
#[derive(Clone, Copy, Debug)]
struct FileUse {
    file: FileId,
    /// Since it last joined the list, so never too high.
    tally: Tally,
    /// Its cost, plus that of the file that it replaced.
    standing: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Context {
    pub meter: Meter,
    pub disk: DiskUse,
    pub stalls: Option<Arc<Stalls>>,
    /// The page after those that it last brought in.
    next_in_order: (FileId, u64),
    pub stack: SharedStack,
    /// The latest first.
    processes: Vec<ProcessId>,
    command: Option<Name>,
    pub pages_hinted: u64,
    /// The pages that it has used of those that ampd read ahead.
    pub pages_prefetched: u64,
    prefetched_by: Vec<(ContextId, u64)>,
    files: Vec<FileUse>,
    pub distinct: DistinctPages,
    plot: Plot,
    /// Pages sampled since its detector was made.
    touches: u32,
    /// The pattern and recency from a detector that was freed.
    old_verdict: (Pattern, Option<f32>),
    pub advice: Option<Arc<AdviceStatus>>,
    view: OnceLock<Arc<ContextView>>,
}

impl Context {
    pub fn new(second: u32) -> Self {
        Self { meter: Meter::starting(second), ..Self::default() }
    }

    /// Drops the cached view. The table does so before it allows a change.
    pub fn changing(&mut self) -> &mut Self {
        self.view.take();
        self
    }

    pub fn was_advised(&self) -> bool {
        self.advice
            .as_ref()
            .is_some_and(|advice| advice.pages_dropped > 0 || advice.pages_prefetched > 0)
    }

    /// Whether it does little but fault in a few pages, as of a library.
    pub fn only_maps_a_little(&self) -> bool {
        self.meter.total.faults > self.meter.total.references / 2
            && self.distinct.rough() < LITTLE_PAGES
    }

    /// Whether it has done anything worth a row.
    pub fn is_used(&self) -> bool {
        !self.meter.total.is_zero()
            || self.touches > 0
            || self.pages_hinted > 0
            || self.was_advised()
    }

    /// Notes the process that last ran it.
    pub fn run_by(&mut self, process: ProcessId, command: impl FnOnce() -> Option<Name>) {
        if self.processes.first() != Some(&process) || self.command.is_none() {
            self.processes.retain(|&known| known != process);
            self.processes.truncate(MAX_PROCESSES - 1);
            self.processes.insert(0, process);
            self.command = command();
        }
    }

    pub fn count(&mut self, file: FileId, tally: Tally, second: u32) {
        self.meter.add(tally, second);
        if let Some(known) = self.files.iter_mut().find(|known| known.file == file) {
            known.tally += tally;
            known.standing += tally.cost();
        } else if self.files.len() < MAX_FILES {
            self.files.reserve_exact(1);
            self.files.push(FileUse { file, tally, standing: tally.cost() });
        } else if !tally.is_zero()
            && let Some(least) =
                self.files.iter_mut().min_by(|a, b| a.standing.total_cmp(&b.standing))
        {
            *least = FileUse { file, tally, standing: least.standing + tally.cost() };
        }
    }

    pub fn bring_in(&mut self, PageRange { file, first, pages }: PageRange) {
        let expected =
            std::mem::replace(&mut self.next_in_order, (file, first.wrapping_add(pages.into())));
        if expected == (file, first) && pages <= SINGLE_PAGES {
            self.disk.single_in_order += u64::from(pages);
        }
    }

    /// Its disk reads, or the pages that it asked for on others' behalf if those are more.
    pub fn pages_caused(&self) -> u64 {
        self.meter.total.pages_read.max(self.pages_hinted)
    }

    /// Gives up at most `pages` of its disk reads, and returns how many, and in how many misses.
    pub fn give_up_reads(&mut self, file: FileId, pages: u64) -> (u64, u64) {
        let read = self.meter.total.pages_read;
        let given = Tally { pages_read: pages.min(read), ..Tally::default() };
        let share = given.pages_read as f64 / read as f64;
        let misses = (self.disk.misses as f64 * share).round() as u64;
        self.disk.misses -= misses.min(self.disk.misses);
        self.meter.remove(given);
        if let Some(known) = self.files.iter_mut().find(|known| known.file == file) {
            known.tally = known.tally - given;
        }
        (given.pages_read, misses)
    }

    /// Takes over disk reads that `asker` set off for it.
    pub fn take_over_reads(&mut self, asker: ContextId, file: FileId, pages: u64, second: u32) {
        self.count(file, Tally { pages_read: pages, ..Tally::default() }, second);
        self.pages_prefetched += if asker == PREFETCH { pages } else { 0 };
        if let Some((_, known)) = self.prefetched_by.iter_mut().find(|(id, _)| *id == asker) {
            *known += pages;
        } else {
            self.prefetched_by.truncate(MAX_PREFETCHERS - 1);
            self.prefetched_by.push((asker, pages));
        }
        self.prefetched_by.sort_by_key(|&(_, pages)| Reverse(pages));
    }

    /// Takes in a sampled page, and says whether the plot should follow the footprint again.
    pub fn touch(&mut self, reference: &Reference, page: u64, hash: u64, millis: u32) -> bool {
        self.distinct.insert(hash, reference.sampling);
        self.touches = self.touches.saturating_add(1);
        self.touches > PLOT_AFTER && self.plot.offer(reference.range.file, page, hash, millis)
    }

    pub fn follow_footprint(&mut self, detector: Option<&AmpDetector>) {
        self.plot.follow(detector.map_or(0, AmpDetector::footprint));
    }

    /// Ends an interval, and says whether the context was busy in it.
    pub fn tick(&mut self, interval: Duration) -> bool {
        if self.meter.tick(interval) {
            self.view.take();
        }
        !self.meter.rate.is_zero()
    }

    pub fn lists(&self, file: FileId) -> bool {
        self.files.iter().any(|known| known.file == file)
    }

    /// About how much [`Self::shrink`] and freeing the detector would save.
    pub fn detail_bytes(&self) -> usize {
        if self.touches == 0 && self.files.len() <= MAX_FILES_SHRUNK {
            return 0;
        }
        let listed = self.distinct.rough().min(self.touches.into()).min(DETECTOR_PAGES);
        // The view holds a second copy of the plot, and a path for each file.
        size_of::<AmpDetector>()
            + listed.next_power_of_two() as usize * DETECTOR_BYTES_PER_PAGE
            + self.distinct.heap_bytes()
            + 2 * self.plot.heap_bytes()
            + self.files.len() * (size_of::<FileUse>() + size_of::<FileView>() + 64)
    }

    /// Keeps the counts, the stack and the verdict of a detector that is about to be freed.
    pub fn shrink(&mut self, detector: Option<&AmpDetector>) {
        let (pattern, recency) = self.verdict(detector);
        self.old_verdict = (pattern, recency.map(|recency| recency as f32));
        self.touches = 0;
        self.plot = Plot::default();
        self.distinct.shrink();
        self.files.sort_by(|a, b| b.standing.total_cmp(&a.standing));
        self.files.truncate(MAX_FILES_SHRUNK);
        self.files.shrink_to_fit();
        self.view.take();
    }

    pub fn view(&self, id: ContextId, classifier: &Classifier, files: &Files) -> Arc<ContextView> {
        Arc::clone(self.view.get_or_init(|| Arc::new(self.build_view(id, classifier, files))))
    }

    fn build_view(&self, id: ContextId, classifier: &Classifier, files: &Files) -> ContextView {
        let detector = classifier.context(id);
        let (pattern, recency) = self.verdict(detector);
        let mut files: Box<[_]> =
            self.files.iter().map(|it| files.view(it.file, it.tally)).collect();
        files.sort_by_key(|file| Reverse(file.tally.rank()));
        let references = self.meter.total.references;
        let distinct_pages =
            self.distinct.estimate().clamp(references.min(1), references.max(self.touches.into()));
        ContextView {
            id,
            pattern,
            recency,
            histogram: detector.map(AmpDetector::histogram).unwrap_or_default(),
            tally: self.meter.total,
            rate: self.meter.rate,
            last_used: self.meter.last_used,
            disk: self.disk,
            stalls: self.stalls.clone(),
            pages_hinted: self.pages_hinted,
            pages_prefetched: self.pages_prefetched,
            prefetched_by: self.prefetched_by.as_slice().into(),
            distinct_pages,
            footprint: match detector.map_or(0, AmpDetector::footprint) {
                // The detector's sample is the smaller, so trust it only for a real change.
                // The part of a mapping that stays in memory only seems to have been left.
                _ if self.meter.total.faults > references / 2 => distinct_pages,
                recent if recent > 0 && recent < distinct_pages / 4 * 3 => recent,
                _ => distinct_pages,
            },
            processes: self.processes.as_slice().into(),
            command: self.command.clone().unwrap_or_default(),
            stack: self.stack.clone(),
            files,
            plot: self.plot.clone(),
            advice: self.advice.clone(),
            group: None,
        }
    }

    /// A new detector takes a loop for one pass at first, so it needs repeats to overrule the old.
    fn verdict(&self, detector: Option<&AmpDetector>) -> (Pattern, Option<f64>) {
        let (old, old_recency) = self.old_verdict;
        match detector.map(|detector| (detector.pattern(), detector.recency())) {
            Some(new) if old == Pattern::Unknown => new,
            Some(new) if !matches!(new.0, Pattern::Unknown | Pattern::Sequential) => new,
            _ => (old, old_recency.map(f64::from)),
        }
    }
}
