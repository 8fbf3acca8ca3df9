//! Carrying out one cache's advice, on a thread of its own, so that a slow call delays nothing else.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::time::{Duration, Instant, SystemTime};

use ampd_policies::advisor::Advice;
use ampd_policies::{FileId, PageRange, ProcessId};
use lru::LruCache;
use rustix::fs::Advice::DontNeed;

use super::calls;
use super::fetcher::{Fetcher, Reply, Request};
use super::mapper::Mapper;
use crate::events::Locator;
use crate::support::{recent, text};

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
            open: recent(MAX_DESCRIPTORS),
            mapper: None,
            opened_at: Instant::now(),
            traced_since,
            fetcher: None,
            unanswered: 0,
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
    /// None marks a file that could not be opened.
    open: LruCache<FileId, Option<Arc<File>>>,
    mapper: Option<Mapper>,
    opened_at: Instant,
    traced_since: SystemTime,
    fetcher: Option<Fetcher>,
    unanswered: usize,
    /// The payer may have ended, so there is one try in each life of the descriptors.
    may_start_fetcher: bool,
    pending: Arc<AtomicU64>,
    /// Dropped last, which ends [`Executor::finish`].
    missing: Sender<FileId>,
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
                self.take_replies();
                self.fetcher.take_if(|it| it.last_request.elapsed() > FETCHER_IDLE);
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
            let file = self.open(advice.range().file, locator);
            if let Advice::Drop { range, mapped_by } = *advice {
                if let Some(file) =
                    file.filter(|it| !calls::may_be_dirty(it, range, self.traced_since))
                {
                    if let Some(process) = mapped_by {
                        self.page_out(process, locator, range, &mut is_fresh);
                    }
                    calls::advise(&file, range, DontNeed);
                }
                self.pending.fetch_sub(range.pages.into(), Ordering::Relaxed);
            } else if let Some(file) = file {
                self.prefetch(&file, group.iter().map(|it| it.0.range()).collect(), order.payer);
            }
        }
    }

    /// `is_fresh` says that the mappings have been read for this order.
    fn page_out(&mut self, by: ProcessId, file: &Locator, range: PageRange, is_fresh: &mut bool) {
        let stream = (by, range.file);
        let holds = |it: &Mapper| it.stream == stream && (*is_fresh || it.still_maps(file, range));
        if !self.mapper.as_ref().is_some_and(holds) {
            (self.mapper, *is_fresh) = (Mapper::of(stream, file), true);
        }
        self.mapper.iter().for_each(|mapper| mapper.page_out(range));
    }

    fn prefetch(&mut self, file: &File, ranges: Vec<PageRange>, payer: u32) {
        if self.unanswered >= MAX_QUEUED {
            self.take_replies();
        }
        if self.fetcher.is_none() && std::mem::take(&mut self.may_start_fetcher) {
            self.fetcher = Fetcher::start(payer).inspect_err(|error| log::warn!("{error:#}")).ok();
            self.unanswered = 0;
        }
        // A request that finds the fetcher behind is dropped: the reader would get there first.
        if let Some(fetcher) = self.fetcher.as_mut().filter(|_| self.unanswered < MAX_QUEUED)
            && fetcher.request(&[Request { number: 0, ranges, paths: None }], Some(file)).is_ok()
        {
            self.unanswered += 1;
        }
    }

    fn open(&mut self, id: FileId, locator: &Locator) -> Option<Arc<File>> {
        let open = || {
            let file = locator.open();
            if file.is_none() {
                log::info!("{} cannot be opened for advice", text::safe(&locator.path));
                self.missing.send(id).ok();
            }
            file.map(Arc::new)
        };
        self.open.get_or_insert(id, open).clone()
    }

    /// Ends a fetcher that is of no more use.
    fn take_replies(&mut self) {
        let mut times = Vec::new();
        while let Some(reply) = self.fetcher.as_mut().and_then(Fetcher::reply) {
            match reply {
                Reply::Fetched(batch) => times.extend(batch.iter().map(|it| it.took)),
                Reply::Failed(why) => {
                    log::warn!("nothing is prefetched: {why}");
                    self.fetcher = None;
                }
                Reply::Ended => self.fetcher = None,
            }
        }
        self.unanswered -= times.len();
        if let Some(longest) = times.iter().max() {
            log::info!("{} prefetches took up to {longest:.1?}", times.len());
        }
    }
}
