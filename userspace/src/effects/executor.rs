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
use super::mapper::Mapper;
use crate::events::Locator;
use crate::support::{recent, text};

/// More orders than this are not queued: late advice is poor advice.
const MAX_QUEUED: usize = 64;
const MAX_DESCRIPTORS: usize = 32;
/// A descriptor holds a deleted file's space and blocks unmounting, so none is kept for longer.
const DESCRIPTOR_LIFE: Duration = Duration::from_millis(500);

pub type Order = Vec<(Advice, Locator)>;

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
            pending: pending.clone(),
            missing: report,
        };
        std::thread::Builder::new()
            .name("ampd-advice".into())
            .spawn(move || worker.serve(&waiting))?;
        Ok(Self { orders, pending, missing })
    }

    pub fn submit(&self, order: Order) {
        let pages = order.iter().map(|(advice, _)| u64::from(advice.range().pages)).sum();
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
}

struct Worker {
    /// None marks a file that could not be opened.
    open: LruCache<FileId, Option<Arc<File>>>,
    mapper: Option<Mapper>,
    opened_at: Instant,
    traced_since: SystemTime,
    pending: Arc<AtomicU64>,
    missing: Sender<FileId>,
}

impl Worker {
    fn serve(mut self, orders: &Receiver<Order>) {
        loop {
            let received =
                orders.recv_timeout(DESCRIPTOR_LIFE.saturating_sub(self.opened_at.elapsed()));
            if self.opened_at.elapsed() >= DESCRIPTOR_LIFE {
                self.open.clear();
                (self.mapper, self.opened_at) = (None, Instant::now());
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
        for (advice, locator) in order {
            let Advice::Drop { range, mapped_by } = *advice else { continue };
            let file = self.open(range.file, locator);
            if let Some(file) = file.filter(|it| !calls::may_be_dirty(it, range, self.traced_since))
            {
                if let Some(process) = mapped_by {
                    self.page_out(process, locator, range, &mut is_fresh);
                }
                calls::advise(&file, range, DontNeed);
            }
            self.pending.fetch_sub(range.pages.into(), Ordering::Relaxed);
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
}
