//! Carrying out one cache's advice, on a thread of its own, so that a slow call delays nothing else.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::time::{Duration, Instant, SystemTime};

use ampd_policies::advisor::Advice;
use ampd_policies::{FileId, PageRange, ProcessId};

use super::calls;
use super::fetcher::{Fetcher, Reply, Request};
use super::mapper::Mapper;
use crate::events::Locator;

/// More orders or prefetches than this are not queued: late advice is poor advice.
const MAX_QUEUED: usize = 64;
const MAX_DESCRIPTORS: usize = 32;
/// A descriptor holds a deleted file's space and blocks unmounting, so none is kept for longer.
const DESCRIPTOR_LIFE: Duration = Duration::from_millis(500);
/// The fetcher keeps the target's cgroup from being removed, so it ends when idle this long.
const FETCHER_IDLE: Duration = Duration::from_secs(2);
const LONGEST_FINISH: Duration = Duration::from_secs(2);

pub struct Order {
    pub advice: Vec<(Advice, Locator)>,
    /// A process whose cgroups are to pay for prefetch.
    pub payer: u32,
}

fn pages_dropped((advice, _): &(Advice, Locator)) -> u64 {
    if let Advice::Drop { range, .. } = advice { range.pages.into() } else { 0 }
}

/// Its thread ends soon after this is dropped.
pub struct Executor {
    orders: SyncSender<Order>,
    pending: Arc<AtomicU64>,
    missing: Receiver<FileId>,
}

impl Executor {
    pub fn start(traced_since: SystemTime) -> std::io::Result<Self> {
        let ((orders, waiting), (report, missing)) = (sync_channel(MAX_QUEUED), channel());
        let pending = Arc::<AtomicU64>::default();
        let worker = Worker {
            open: Vec::new(),
            mapper: None,
            opened_at: Instant::now(),
            traced_since,
            prefetch: None,
            may_start_fetcher: true,
            pending: pending.clone(),
            missing: report,
        };
        std::thread::Builder::new()
            .name("ampd-advice".into())
            .spawn(move || worker.serve(&waiting))?;
        Ok(Self { orders, pending, missing })
    }

    pub fn submit(&self, order: Order) {
        let pages = order.advice.iter().map(pages_dropped).sum();
        self.pending.fetch_add(pages, Ordering::Relaxed);
        if self.orders.try_send(order).is_err() {
            log::info!("advice is left undone, as earlier advice is still being carried out");
            self.pending.fetch_sub(pages, Ordering::Relaxed);
        }
    }

    /// The pages that have been ordered dropped and are not yet free.
    pub fn pending(&self) -> u64 {
        self.pending.load(Ordering::Relaxed)
    }

    /// Files that were no longer at their paths.
    pub fn missing(&self) -> impl Iterator<Item = FileId> {
        self.missing.try_iter()
    }

    /// Waits for the fetcher to leave the target's cgroup, unless the thread is stuck.
    pub fn finish(self) {
        drop(self.orders);
        while self.missing.recv_timeout(LONGEST_FINISH).is_ok() {}
    }
}

struct Worker {
    /// Oldest first. None marks a file that could not be opened.
    open: Vec<(FileId, Option<File>)>,
    mapper: Option<Mapper>,
    opened_at: Instant,
    traced_since: SystemTime,
    prefetch: Option<Prefetch>,
    /// The payer may have ended, so there is one try in each life of the descriptors.
    may_start_fetcher: bool,
    pending: Arc<AtomicU64>,
    /// Dropped last, which ends [`Executor::finish`].
    missing: Sender<FileId>,
}

struct Prefetch {
    fetcher: Fetcher,
    unanswered: usize,
    last_request: Instant,
}

impl Worker {
    fn serve(mut self, orders: &Receiver<Order>) {
        loop {
            let received =
                orders.recv_timeout(DESCRIPTOR_LIFE.saturating_sub(self.opened_at.elapsed()));
            if self.opened_at.elapsed() >= DESCRIPTOR_LIFE {
                self.open.clear();
                (self.mapper, self.opened_at, self.may_start_fetcher) =
                    (None, Instant::now(), true);
                self.prefetch
                    .take_if(|it| !it.take_replies() || it.last_request.elapsed() > FETCHER_IDLE);
            }
            match received {
                Ok(order) => self.carry_out(&order),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
    }

    fn carry_out(&mut self, order: &Order) {
        let mut is_fresh = false;
        let go_together = |a: &(Advice, _), b: &(Advice, _)| matches!((a.0, b.0), (Advice::Prefetch(a), Advice::Prefetch(b)) if a.file == b.file);
        for group in order.advice.chunk_by(go_together) {
            let (advice, locator) = &group[0];
            let index = self.open(advice.range().file, locator);
            if let Advice::Drop { range, mapped_by } = *advice {
                self.drop_pages(index, range, mapped_by.map(|it| (it, locator)), &mut is_fresh);
                self.pending.fetch_sub(range.pages.into(), Ordering::Relaxed);
            } else {
                self.prefetch(index, group.iter().map(|it| it.0.range()).collect(), order.payer);
            }
        }
    }

    /// `is_fresh` says that the mappings have been read for this order.
    fn drop_pages(
        &mut self,
        index: usize,
        range: PageRange,
        mapped_by: Option<(ProcessId, &Locator)>,
        is_fresh: &mut bool,
    ) {
        let file = self.open[index].1.as_ref();
        let Some(file) = file.filter(|it| !calls::may_be_dirty(it, range, self.traced_since))
        else {
            return;
        };
        if let Some((process, locator)) = mapped_by {
            let stream = (process, range.file);
            let holds =
                |it: &Mapper| it.stream == stream && (*is_fresh || it.still_maps(locator, range));
            if !self.mapper.as_ref().is_some_and(holds) {
                (self.mapper, *is_fresh) = (Mapper::of(stream, locator), true);
            }
            self.mapper.iter().for_each(|mapper| mapper.page_out(range));
        }
        calls::drop_pages(file, range);
    }

    fn prefetch(&mut self, index: usize, ranges: Vec<PageRange>, payer: u32) {
        self.prefetch.take_if(|it| it.unanswered >= MAX_QUEUED && !it.take_replies());
        if self.prefetch.is_none() && std::mem::take(&mut self.may_start_fetcher) {
            let started = Fetcher::start(payer).inspect_err(|error| log::warn!("{error:#}")).ok();
            self.prefetch = started.map(|fetcher| Prefetch {
                fetcher,
                unanswered: 0,
                last_request: Instant::now(),
            });
        }
        // A request that finds the fetcher behind is dropped: the reader would get there first.
        if let Some(prefetch) = self.prefetch.as_mut().filter(|it| it.unanswered < MAX_QUEUED)
            && let Some(file) = &self.open[index].1
            && prefetch
                .fetcher
                .request(&[Request { number: 0, ranges, paths: None }], Some(file))
                .is_ok()
        {
            (prefetch.unanswered, prefetch.last_request) =
                (prefetch.unanswered + 1, Instant::now());
        }
    }

    /// Returns the file's place among the open ones.
    fn open(&mut self, id: FileId, locator: &Locator) -> usize {
        self.open.iter().rposition(|(open, _)| *open == id).unwrap_or_else(|| {
            if self.open.len() >= MAX_DESCRIPTORS {
                self.open.remove(0);
            }
            let file = locator.open();
            if file.is_none() {
                log::info!(
                    "{} cannot be opened for advice",
                    crate::support::text::safe(&locator.path)
                );
                self.missing.send(id).ok();
            }
            self.open.push((id, file));
            self.open.len() - 1
        })
    }
}

impl Prefetch {
    /// Returns whether the fetcher is still of use.
    fn take_replies(&mut self) -> bool {
        let mut times = Vec::new();
        loop {
            match self.fetcher.reply() {
                Some(Reply::Fetched(batch)) => times.extend(batch.iter().map(|it| it.took)),
                Some(Reply::Failed(why)) => break log::warn!("nothing is prefetched: {why}"),
                Some(Reply::Ended) => break,
                None => {
                    self.unanswered -= times.len();
                    times
                        .iter()
                        .max()
                        .inspect(|it| log::info!("{} prefetches took up to {it:.1?}", times.len()));
                    return true;
                }
            }
        }
        false
    }
}
