//! Reading ahead for one cgroup on one filesystem: from the model's orders to the fetcher, and back.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ampd_policies::ahead::{
    Ahead, Conditions, Entry, Fetch, Files, Listing, Order, Pace, Pacer, Path, REQUEST_PAGES,
    Reader, requests, slots,
};
use ampd_policies::{FileId, Map, ProcessId};
use anyhow::{Result, bail};
use lru::LruCache;

use crate::advice::pins::Pins;
use crate::effects::fetcher::{BATCH, Fetched, Fetcher, Job, Reply, Request, Source};
use crate::model::profile::Profile;
use crate::os::memory::Domain;
use crate::support::recent;
use crate::support::units::PAGE_SIZE;

/// Readers are followed for this long after the last order.
const ACTIVE: Duration = Duration::from_millis(300);
/// The fetcher keeps the target's cgroup and filesystems busy, so it ends when idle this long.
const FETCHER_IDLE: Duration = Duration::from_secs(2);
const LANE_IDLE: Duration = Duration::from_secs(30);
/// A fetcher that has ended is replaced after this long.
const RESTART: Duration = Duration::from_millis(100);
const MEMORY_INTERVAL: Duration = Duration::from_millis(5);
const LONGEST_FINISH: Duration = Duration::from_secs(2);
const MAX_PRETENDED: usize = 16_384;

struct Pending {
    slots: u64,
    /// The directory that is being listed, and its entries so far.
    listing: Option<(Path, Vec<Entry>)>,
}

pub struct Lane {
    pub ahead: Ahead,
    conditions: Conditions,
    domain: Domain,
    /// The process that waited last.
    payer: ProcessId,
    fetcher: Option<Fetcher>,
    /// The thread that waits for the last one to end, which a stalled disk can hold up.
    ending: Option<JoinHandle<()>>,
    has_failed: bool,
    pace: Option<Pace>,
    pending: Map<usize, Pending>,
    requests: usize,
    /// The pages of this filesystem that have lately left the cache.
    evicted: u64,
    /// The requests' worth of pages that were ordered while advice was off.
    pretended: LruCache<(FileId, u64), ()>,
    now: Duration,
    last_wait: Duration,
    last_order: Option<Duration>,
    memory_read: Duration,
    next_start: Duration,
}

impl Lane {
    /// None if the process has ended.
    pub fn new(payer: ProcessId, latency: f64, now: Duration) -> Option<Self> {
        let mut domain = Domain::of(payer.0).ok()?;
        let capacity = domain.read().ok()?.cache_pages();
        let (ahead, fetcher, ending, has_failed, pace, pending, requests, last_order) =
            Default::default();
        let (conditions, pretended) =
            (Conditions { latency, capacity, ..Conditions::default() }, recent(MAX_PRETENDED));
        let (last_wait, memory_read, next_start) = (now, now, now);
        let mut lane = Self {
            ahead,
            conditions,
            domain,
            payer,
            fetcher,
            ending,
            has_failed,
            pace,
            pending,
            requests,
            evicted: 0,
            pretended,
            now,
            last_wait,
            last_order,
            memory_read,
            next_start,
        };
        lane.read_memory();
        lane.set_time(now);
        Some(lane)
    }

    pub fn set_time(&mut self, now: Duration) {
        self.now = now;
        self.conditions.now = now.as_secs_f64();
        self.conditions.slot_seconds =
            self.pace.map_or(Pacer::guess(self.conditions.latency), |it| it.slot_seconds);
        self.ahead.update(self.conditions);
    }

    pub fn waited(
        &mut self,
        by: Reader,
        file: FileId,
        (seconds, latency): (f64, f64),
        profile: &Profile,
    ) {
        (self.payer, self.last_wait, self.conditions.latency) = (by.process, self.now, latency);
        self.ahead.waited(by, file, seconds, profile);
    }

    /// Whether the latest miss in this file is one that orders would have come before.
    pub fn would_have_fetched(&self, file: FileId, profile: &Profile) -> bool {
        let miss = self.ahead.last_miss().filter(|it| it.file == file);
        let was_ordered =
            miss.is_some_and(|it| self.pretended.contains(&(file, it.first / REQUEST_PAGES)));
        was_ordered
            || (self.fetcher.is_none()
                && profile.path(file).is_some_and(|it| self.ahead.is_among_many(&it)))
    }

    /// If this is its fetcher, the process to charge.
    pub fn fetched_by(&mut self, fetcher: ProcessId) -> Option<ProcessId> {
        self.fetcher.as_ref().filter(|it| it.id() == fetcher.0)?;
        self.ahead.fetched();
        Some(self.payer)
    }

    pub fn is_fetching(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn is_active(&self) -> bool {
        self.is_fetching() || self.last_order.is_some_and(|at| self.now < at + ACTIVE)
    }

    pub fn has_found_disk_fast(&self) -> bool {
        self.pace.is_some_and(|it| !it.is_slow)
    }

    pub fn is_idle(&self) -> bool {
        let has_ended =
            self.fetcher.is_none() && self.ending.as_ref().is_none_or(JoinHandle::is_finished);
        has_ended && (self.has_found_disk_fast() || self.now > self.last_wait + LANE_IDLE)
    }

    /// An error is returned once, and ends its fetching.
    pub fn act(&mut self, may_fetch: bool, pins: &mut Pins<()>, profile: &Profile) -> Result<()> {
        self.take_replies().inspect_err(|_| self.has_failed = true)?;
        if self.now >= self.memory_read + MEMORY_INTERVAL {
            self.read_memory();
            self.ahead.review(profile.totals().pages_prefetched, profile.prefetches_used());
        }
        let orders = self.ahead.take_orders(self.pending.values().map(|it| it.slots).sum());
        let (orders, forbidden) =
            orders.into_iter().partition::<Vec<_>, _>(|it| is_allowed(it, pins, profile));
        forbidden.iter().for_each(|it| self.refuse(&it.fetch));
        let may_fetch = may_fetch && !self.has_found_disk_fast();
        let is_idle = |it: &Fetcher| it.last_request.elapsed() > FETCHER_IDLE;
        if !may_fetch
            || (orders.is_empty()
                && !self.is_fetching()
                && self.fetcher.as_ref().is_some_and(is_idle))
        {
            self.stop();
        }
        if !may_fetch {
            orders.iter().for_each(|it| self.pretend(&it.fetch));
            return Ok(());
        }
        if !orders.is_empty()
            && self.fetcher.is_none()
            && !self.has_failed
            && self.now >= self.next_start
        {
            self.fetcher =
                Some(Fetcher::start(self.payer.0).inspect_err(|_| self.has_failed = true)?);
            self.conditions.capacity = self.domain.read().map_or(0, |it| it.cache_pages());
        }
        self.send(orders, profile);
        Ok(())
    }

    pub fn finish(mut self) {
        self.stop();
        let began = Instant::now();
        while self.ending.as_ref().is_some_and(|it| !it.is_finished())
            && began.elapsed() < LONGEST_FINISH
        {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Room that was made by pushing pages out is not free, or advice's headroom would be.
    pub fn note_eviction(&mut self, pages: u32) {
        self.evicted += u64::from(pages);
    }

    fn read_memory(&mut self) {
        let since = self.now - std::mem::replace(&mut self.memory_read, self.now);
        self.evicted -=
            (self.evicted as f64 * since.div_duration_f64(LANE_IDLE).min(1.0)).ceil() as u64;
        let free = self.domain.unused_bytes().unwrap_or(0) / PAGE_SIZE;
        self.conditions.free = free.saturating_sub(self.evicted);
    }

    fn pretend(&mut self, fetch: &Fetch) {
        if let Fetch::Pages(range) = fetch {
            self.pretended.put((range.file, range.first / REQUEST_PAGES), ());
        }
    }

    fn refuse(&mut self, fetch: &Fetch) {
        if let Fetch::Directory { path, .. } = fetch {
            self.ahead.listed(path, Listing::Refused);
        }
    }

    fn send(&mut self, orders: Vec<Order>, profile: &Profile) {
        let mut requests = Vec::new();
        for Order { fetch, by, is_foreseen } in orders {
            for job in jobs(fetch, profile) {
                self.requests += 1;
                requests.push(Request {
                    number: self.requests,
                    reader: by.process.0,
                    is_urgent: is_foreseen,
                    job,
                });
            }
        }
        // What finds the fetcher behind is left undone: the reader would get there first.
        for batch in requests.chunks(BATCH) {
            if self.fetcher.as_mut().is_none_or(|it| it.request(batch).is_err()) {
                break;
            }
            self.last_order = Some(self.now);
            self.pending.extend(batch.iter().map(|request| {
                let pending = match &request.job {
                    Job::Read(_, ranges) => {
                        Pending { slots: slots(ranges[0].pages.into()), listing: None }
                    }
                    Job::List { path, .. } => {
                        Pending { slots: 1, listing: Some((path.clone(), Vec::new())) }
                    }
                };
                (request.number, pending)
            }));
        }
    }

    fn take_replies(&mut self) -> Result<()> {
        while let Some(reply) = self.fetcher.as_mut().and_then(Fetcher::reply) {
            match reply {
                Reply::Fetched(batch, pace) => {
                    self.pace = pace.or(self.pace);
                    batch.into_iter().for_each(|it| self.take_in(it));
                }
                Reply::Entries(number, part) => {
                    let listing = self.pending.get_mut(&number).and_then(|it| it.listing.as_mut());
                    listing.into_iter().for_each(|(_, entries)| entries.extend_from_slice(&part));
                }
                Reply::Ended => self.stop(),
                Reply::Failed(why) => {
                    self.stop();
                    bail!(why);
                }
            }
        }
        Ok(())
    }

    fn take_in(&mut self, Fetched { number, listing, .. }: Fetched) {
        match (self.pending.remove(&number).and_then(|it| it.listing), listing) {
            (Some((path, entries)), Some(Listing::Entries(_))) => {
                self.ahead.listed(&path, Listing::Entries(entries))
            }
            (Some((path, _)), Some(listing)) => self.ahead.listed(&path, listing),
            _ => {}
        }
    }

    fn stop(&mut self) {
        let Some(fetcher) = self.fetcher.take() else { return };
        self.ending = std::thread::Builder::new().spawn(|| drop(fetcher)).ok();
        (self.last_order, self.next_start) = (None, self.now + RESTART);
        self.pending.clear();
    }
}

fn is_allowed(Order { fetch, by, .. }: &Order, pins: &mut Pins<()>, profile: &Profile) -> bool {
    let Reader { process, context } = *by;
    match fetch {
        Fetch::Pages(range) => pins.get(profile, (process, context, range.file)),
        Fetch::File(path, _) => pins.get_by_path(profile, (process, context), path),
        // A rule on a directory covers what is in it.
        Fetch::Directory { path, .. } => {
            pins.get_by_path(profile, (process, context), &[path, &b"/*"[..]].concat())
        }
    }
    .is_none()
}

fn jobs(fetch: Fetch, profile: &Profile) -> Vec<Job> {
    match fetch {
        Fetch::Pages(range) => Vec::from_iter(
            profile.files().locator(range.file).map(|it| Job::Read(Source::Used(it), vec![range])),
        ),
        Fetch::File(path, pages) => {
            let pieces = requests(FileId::default(), 0..pages);
            pieces.map(|range| Job::Read(Source::Listed(path.clone()), vec![range])).collect()
        }
        Fetch::Directory { path, beside, most } => vec![Job::List { path, beside, most }],
    }
}
