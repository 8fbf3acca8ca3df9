//! Carrying advice out, on a thread of its own, so that a slow call delays nothing else.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::time::{Duration, Instant, SystemTime};

use ampd_policies::FileId;
use ampd_policies::advisor::Advice;

use super::calls;
use super::fetcher::Channel;
use super::mapper::Mapper;
use crate::os::Locator;

/// More orders than this are not queued: late advice is poor advice.
const MAX_ORDERS: usize = 64;
const MAX_DESCRIPTORS: usize = 32;
/// A descriptor holds a deleted file's space and blocks unmounting, so none is kept for longer.
const DESCRIPTOR_LIFE: Duration = Duration::from_millis(500);

pub struct Order {
    pub advice: Vec<(Advice, Locator)>,
    pub prefetcher: Option<Channel>,
    /// The pages that have been ordered dropped and are not yet free.
    pub pending: Arc<AtomicU64>,
}

fn pages_dropped(advice: &Advice) -> u64 {
    if let Advice::Drop { range, .. } = advice { range.pages.into() } else { 0 }
}

pub struct Executor {
    orders: SyncSender<Order>,
    missing: Receiver<FileId>,
}

impl Executor {
    pub fn start() -> std::io::Result<Self> {
        let (orders, waiting) = sync_channel(MAX_ORDERS);
        let (report, missing) = channel();
        let worker = Worker {
            open: Vec::new(),
            mapper: None,
            opened_at: Instant::now(),
            started: SystemTime::now(),
            missing: report,
        };
        std::thread::Builder::new()
            .name("ampd-advice".into())
            .spawn(move || worker.serve(&waiting))?;
        Ok(Self { orders, missing })
    }

    pub fn submit(&self, order: Order) {
        let pages = order.advice.iter().map(|(advice, _)| pages_dropped(advice)).sum();
        let pending = order.pending.clone();
        pending.fetch_add(pages, Ordering::Relaxed);
        if self.orders.try_send(order).is_err() {
            pending.fetch_sub(pages, Ordering::Relaxed);
        }
    }

    /// Files that were no longer at their paths.
    pub fn missing(&self) -> impl Iterator<Item = FileId> {
        self.missing.try_iter()
    }
}

struct Worker {
    /// Oldest first. None marks a file that could not be opened.
    open: Vec<(FileId, Option<File>)>,
    mapper: Option<Mapper>,
    opened_at: Instant,
    started: SystemTime,
    missing: Sender<FileId>,
}

impl Worker {
    fn serve(mut self, orders: &Receiver<Order>) {
        while let Ok(first) = orders.recv() {
            self.opened_at = Instant::now();
            let mut next = Some(first);
            while let Some(order) = next {
                self.carry_out(&order);
                let left = DESCRIPTOR_LIFE.checked_sub(self.opened_at.elapsed());
                next = left.and_then(|left| orders.recv_timeout(left).ok());
            }
            self.open.clear();
            self.mapper = None;
        }
    }

    fn carry_out(&mut self, order: &Order) {
        let (started, mut mapper, mut is_fresh) = (self.started, self.mapper.take(), false);
        for (advice, locator) in &order.advice {
            match (*advice, self.file(advice.range().file, locator)) {
                (Advice::Drop { range, mapped_by }, Some(file))
                    if !calls::may_be_dirty(file, range, started) =>
                {
                    if let Some(process) = mapped_by {
                        let stream = (process, range.file);
                        let holds = |it: &Mapper| {
                            it.stream == stream && (is_fresh || it.still_maps(locator, range))
                        };
                        if !mapper.as_ref().is_some_and(holds) {
                            (mapper, is_fresh) = (Mapper::of(stream, locator), true);
                        }
                        mapper.iter().for_each(|mapper| mapper.page_out(range));
                    }
                    calls::drop_pages(file, range);
                }
                (Advice::Prefetch(range), Some(file)) => {
                    if let Some(prefetcher) = &order.prefetcher {
                        prefetcher.request(file, range);
                    }
                }
                _ => {}
            }
            order.pending.fetch_sub(pages_dropped(advice), Ordering::Relaxed);
        }
        self.mapper = mapper;
    }

    fn file(&mut self, id: FileId, locator: &Locator) -> Option<&File> {
        let position = self.open.iter().rposition(|(open, _)| *open == id).unwrap_or_else(|| {
            if self.open.len() >= MAX_DESCRIPTORS {
                self.open.remove(0);
            }
            let file = locator.open_by_path().or_else(|| locator.open_through_reader());
            if file.is_none() {
                self.missing.send(id).ok();
            }
            self.open.push((id, file));
            self.open.len() - 1
        });
        self.open[position].1.as_ref()
    }
}
