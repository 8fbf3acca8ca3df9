//! Reading ahead on slow disks: which disks those are, and who is told what.
//!
//! | file | job |
//! |---|---|
//! | this one | Measures each disk, and starts a lane for each cgroup that waits for a slow one. |
//! | `lane` | Carries out one lane's orders. |
//! | `savings` | Estimates the seconds saved. |

mod lane;
mod savings;

use std::sync::Arc;
use std::time::Duration;

use ampd_policies::ahead::{Files, Latency, Path, Reader};
use ampd_policies::{Access, FileId, Map, PageRange, ProcessId};

use self::lane::Lane;
use self::savings::Savings;
use super::pins::Pins;
use super::rules::Rules;
use crate::effects::{Effects, Part};
use crate::events::{
    Cause, CgroupId, Event, Frame, Insertion, PREFETCH, PrefetchStatus, Stack, Tally,
};
use crate::model::profile::Profile;
use crate::probes::Order;

const MAX_DISKS: usize = 1024;
const MAX_LANES: usize = 16;
const RETRY: Duration = Duration::from_secs(30);

pub struct Prefetching {
    may_fetch: bool,
    is_switched_off: bool,
    is_resting: bool,
    /// By device.
    disks: Map<u32, Latency>,
    /// Until when each disk that only seemed slow is left alone.
    fast_until: Map<u32, Duration>,
    lanes: Map<(Option<CgroupId>, u32), Lane>,
    pins: Pins<()>,
    savings: Savings,
    status: PrefetchStatus,
    reported: PrefetchStatus,
    has_fetched: bool,
}

impl Files for Profile {
    fn pages(&self, file: FileId) -> u64 {
        self.files().extent(file).map_or(0, |(_, pages)| pages)
    }

    fn path(&self, file: FileId) -> Option<Path> {
        self.file_path(file).filter(|path| path.starts_with(b"/"))
    }
}

impl Prefetching {
    /// If it may not fetch, it only works out what it would gain.
    pub fn new(may_fetch: bool, rules: Rules) -> Self {
        let (disks, fast_until, lanes, savings, status, reported) = Default::default();
        let (pins, [is_switched_off, is_resting, has_fetched]) =
            (Pins::new(rules, Rules::forbids_prefetch), [false; 3]);
        Self {
            may_fetch,
            is_switched_off,
            is_resting,
            disks,
            fast_until,
            lanes,
            pins,
            savings,
            status,
            reported,
            has_fetched,
        }
    }

    pub fn is_fetching(&self) -> bool {
        self.lanes.values().any(Lane::is_fetching)
    }

    /// Waits for the fetchers to leave the target's cgroups, unless they are stuck.
    pub fn finish(&mut self) {
        self.lanes.drain().for_each(|(_, lane)| lane.finish());
    }

    fn lane(&mut self, process: ProcessId, file: FileId, profile: &Profile) -> Option<&mut Lane> {
        if self.lanes.is_empty() {
            return None;
        }
        self.lanes.get_mut(&(profile.cgroup_of(process), profile.files().extent(file)?.0))
    }

    fn waited(&mut self, by: Reader, file: FileId, tally: Tally, profile: &Profile) -> Option<()> {
        let key @ (_, device) = (profile.cgroup_of(by.process), profile.files().extent(file)?.0);
        if self.fast_until.contains_key(&device) {
            return None;
        }
        let is_helped = self.lanes.iter().any(|(key, lane)| key.1 == device && lane.is_active());
        let (seconds, now) = (tally.seconds_stalled(), profile.elapsed());
        if self.disks.len() >= MAX_DISKS {
            self.disks.clear();
        }
        let disk = self.disks.entry(device).or_default();
        // A wait for what is already on its way is no measure of the disk.
        if !is_helped && seconds > 0.0 {
            disk.note(tally.pages_read, seconds);
        }
        let (readahead, latency) = (profile.files().readahead(file)?, disk.if_slow());
        self.savings.note(by.context, tally, is_helped, (readahead, latency.unwrap_or(0.0)));
        let latency = latency.filter(|_| seconds > 0.0)?;
        self.status.latency = Duration::from_secs_f64(latency);
        if !self.lanes.contains_key(&key) && self.lanes.len() < MAX_LANES {
            self.lanes.insert(key, Lane::new(by.process, latency, now)?);
        }
        let lane = self.lanes.get_mut(&key)?;
        if lane.would_have_fetched(file, profile) {
            self.status.avoidable += Duration::from_micros(tally.micros_stalled);
        }
        lane.waited(by, file, (seconds, latency), profile);
        Some(())
    }

    /// Its pages join the stream as if a context of the target had asked for them ahead of use.
    fn fetched(
        &mut self,
        fetcher: ProcessId,
        range: PageRange,
        order: u8,
        events: &mut Vec<Event>,
    ) {
        let Some(process) = self.lanes.values_mut().find_map(|it| it.fetched_by(fetcher)) else {
            return;
        };
        if !std::mem::replace(&mut self.has_fetched, true) {
            let (module, symbol) = (b"[ampd]"[..].into(), Some("read ahead by ampd".into()));
            let frames = vec![Frame { module, symbol, ..Frame::default() }];
            events.push(Event::Context {
                id: PREFETCH,
                stack: Arc::new(Stack { frames, failure: None }),
            });
            events.push(Event::Named(PREFETCH));
        }
        let context = PREFETCH;
        events.extend([
            Event::Inserted(Insertion {
                process,
                context,
                range,
                order,
                is_hinted: true,
                is_leased: false,
            }),
            Event::disk_use(
                (process, context, range.file),
                range.pages,
                (Cause::Read, Duration::ZERO),
            ),
        ]);
    }
}

impl Part for Prefetching {
    fn observe(&mut self, event: &Event, profile: &Profile, effects: &mut Effects) {
        match *event {
            _ if event.subject().is_some_and(|(_, context, _)| context == PREFETCH) => {}
            Event::Counted { process, context, file, tally, cause: Cause::Read } => {
                self.waited(Reader { process, context }, file, tally, profile);
            }
            // A program that asks ahead for itself needs no help.
            Event::Inserted(Insertion { process, context, range, is_hinted: false, .. }) => {
                if let Some(lane) = self.lane(process, range.file, profile) {
                    lane.ahead.missed(Reader { process, context }, range, profile);
                }
            }
            Event::Reference(it) | Event::Progress(it) if it.access != Access::Write => {
                if let Some(lane) = self.lane(it.process, it.range.file, profile) {
                    lane.ahead.used(
                        Reader { process: it.process, context: it.context },
                        it.range,
                        it.access,
                        profile,
                    );
                }
            }
            Event::Fetched(fetcher, range, order) => {
                self.fetched(fetcher, range, order, &mut effects.events)
            }
            Event::Evicted(range) if !self.lanes.is_empty() => {
                let device = profile.files().extent(range.file).map(|(device, _)| device);
                let lanes = self.lanes.iter_mut().filter(|(key, _)| Some(key.1) == device);
                lanes.for_each(|(_, lane)| lane.note_eviction(range.pages));
            }
            Event::Clock(now) => self.lanes.values_mut().for_each(|lane| lane.set_time(now)),
            Event::Process { .. } | Event::Cgroup(_) => self.pins.refresh(),
            Event::Named(context) => self.pins.note_named(context),
            Event::AdviceSwitched(on) => self.is_switched_off = !on,
            Event::Resting(is_resting) => self.is_resting = is_resting,
            _ => {}
        }
    }

    fn act(&mut self, profile: &Profile, effects: &mut Effects) {
        let may_fetch = self.may_fetch && !self.is_switched_off && !self.is_resting;
        for lane in self.lanes.values_mut() {
            if let Err(error) = lane.act(may_fetch, &mut self.pins, profile) {
                effects
                    .events
                    .push(Event::Note(format!("ampd cannot read ahead: {error:#}.").into()));
            }
        }
        let is_active = self.lanes.values().any(Lane::is_active);
        effects.orders.push(Order::ReportPromptly(may_fetch && !self.lanes.is_empty(), is_active));
    }

    fn tick(&mut self, profile: &Profile, effects: &mut Effects) {
        self.pins.refresh();
        self.act(profile, effects);
        let fast = self.lanes.iter().filter(|(_, lane)| lane.has_found_disk_fast());
        for (&(_, device), _) in fast {
            self.fast_until.entry(device).or_insert(profile.elapsed() + RETRY);
            self.disks.remove(&device);
        }
        self.fast_until.retain(|_, until| profile.elapsed() < *until);
        self.lanes.retain(|_, lane| !lane.is_idle());
    }

    fn report(&mut self, profile: &Profile, effects: &mut Effects) {
        if self.has_fetched {
            self.status.micros_saved = self.savings.micros(profile);
        }
        if std::mem::replace(&mut self.reported, self.status) != self.status {
            effects.events.push(Event::Prefetch(self.status));
        }
    }
}
