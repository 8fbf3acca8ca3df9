//! One start of the target: handing remembered pages to the fetcher, as trust and memory allow.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use ampd_policies::FileId;
use ampd_policies::warm::{CHUNK_ORDER, PIECE_PAGES, PIECE_REQUESTS, Piece, Trust, Wanted, plan};
use anyhow::{Result, bail};
use itertools::Itertools;
use rustix::io::Errno;

use super::names::Names;
use crate::effects::fetcher::{BATCH, Fetched, Fetcher, Job, Reply, Request, Source};
use crate::events::{WarmState, WarmStatus};
use crate::os::memory::Domain;
use crate::support::units::PAGE_SIZE;

/// The fetcher is given this many full pieces' worth of pages, and of files, at most.
const MAX_PIECES: usize = 128;
/// This fraction of the limit is left free, so that fetching never sets off reclaim.
const SPARE_SHARE: u64 = 16;
/// After this many, a killed fetcher is replaced only when the target next uses a remembered page.
const MAX_REPLACED: u32 = 3;
/// The fetcher keeps the target's cgroup and filesystems busy, so it ends when idle this long.
const FETCHER_IDLE: Duration = Duration::from_secs(1);

struct Fetching {
    fetcher: Fetcher,
    owner: u32,
    domain: Domain,
    /// The pages to leave free.
    spare: u64,
}

#[derive(Default)]
pub struct WarmStart {
    pub trust: Trust,
    /// The process that last showed that it wants the pages.
    pub owner: Option<u32>,
    /// Empty once planned, which waits for an owner and so for its limit.
    wanted: Vec<Wanted>,
    other_memory: u64,
    last_pages: HashMap<FileId, u64>,
    pieces: Vec<Piece>,
    /// Whether those are all that is wanted.
    fits: bool,
    next: usize,
    ordered: BTreeSet<usize>,
    /// The moved directories that the pieces before `next` were sought in.
    moves: usize,
    fetcher: Option<Fetching>,
    /// The fetchers that were killed, and replaced at once.
    replaced: u32,
    status: WarmStatus,
}

fn pages_in(piece: &Piece) -> u64 {
    piece.iter().map(|range| u64::from(range.pages)).sum()
}

impl WarmStart {
    pub fn new(wanted: Vec<Wanted>, other_memory: u64) -> Self {
        let ends = wanted.iter().filter_map(|chunk| {
            Some((chunk.file, chunk.index << CHUNK_ORDER | u64::from(chunk.pages.checked_ilog2()?)))
        });
        let last_pages = ends.into_grouping_map().max();
        let pages_remembered = wanted.iter().map(Wanted::count).sum();
        let status = WarmStatus { pages_remembered, ..WarmStatus::default() };
        let trust = Trust::new(&wanted);
        Self { trust, wanted, other_memory, last_pages, status, ..Self::default() }
    }

    pub fn status(&self) -> WarmStatus {
        WarmStatus { pages_fetched: self.trust.fetched, pages_used: self.trust.used, ..self.status }
    }

    pub fn is_fetching(&self) -> bool {
        !self.ordered.is_empty()
    }

    /// Takes in the fetcher's news, and gives it more to do if `may_fetch`. An error ends the start.
    pub fn advance(&mut self, may_fetch: bool, names: &Names) -> Result<()> {
        self.take_replies().inspect_err(|_| self.status.state = WarmState::Failed)?;
        let moves = names.moves.len();
        // A piece is never ordered twice at once, or the answers could not be told apart.
        if !self.is_fetching() && std::mem::replace(&mut self.moves, moves) != self.moves {
            self.next = 0;
        }
        let is_over =
            self.wanted.is_empty() && self.next == self.pieces.len() && !self.is_fetching();
        let state = match self.status.state {
            WarmState::Failed => Ok(WarmState::Failed),
            _ if is_over && !self.fits => Ok(WarmState::NoRoom),
            _ if is_over => Ok(WarmState::Done),
            _ if self.trust.is_refuted() => Ok(WarmState::Unused),
            _ if !may_fetch || self.trust.allowance() < PIECE_PAGES => Ok(WarmState::Waiting),
            _ if self.moves != moves => Ok(WarmState::Fetching),
            _ => self.order(names),
        };
        self.status.state = *state.as_ref().unwrap_or(&WarmState::Failed);
        let must_stop = !may_fetch || self.trust.is_refuted() || is_over;
        let is_idle = |it: &Fetching| {
            self.ordered.is_empty() && it.fetcher.last_request.elapsed() > FETCHER_IDLE
        };
        if self.fetcher.as_ref().is_some_and(|it| must_stop || is_idle(it)) {
            self.stop();
        }
        state.map(drop)
    }

    /// Ends the fetcher. What it had yet to do can be ordered again.
    pub fn stop(&mut self) {
        if let Some(Fetching { mut fetcher, .. }) = self.fetcher.take() {
            while let Some(Reply::Fetched(batch, _)) = fetcher.reply() {
                self.take_in(batch);
            }
        }
        self.next =
            std::mem::take(&mut self.ordered).first().map_or(self.next, |&it| it.min(self.next));
    }

    fn take_replies(&mut self) -> Result<()> {
        let next = |it: &mut Fetching| Some((it.fetcher.reply()?, it.owner));
        while let Some((reply, owner)) = self.fetcher.as_mut().and_then(next) {
            match reply {
                Reply::Fetched(batch, _) => self.take_in(batch),
                Reply::Entries(..) => {}
                Reply::Failed(why) => {
                    self.stop();
                    bail!(why);
                }
                Reply::Ended => {
                    self.owner.take_if(|it| *it == owner);
                    if self.replaced < MAX_REPLACED && crate::os::is_alive(owner) {
                        self.replaced += 1;
                        self.owner.get_or_insert(owner);
                    }
                    self.stop();
                }
            }
        }
        Ok(())
    }

    fn take_in(&mut self, batch: Vec<Fetched>) {
        for Fetched { number, pages, .. } in
            batch.into_iter().filter(|it| self.ordered.remove(&it.number))
        {
            for (&range, pages) in self.pieces[number].iter().zip(pages) {
                self.trust.note_fetched(range, pages);
            }
        }
    }

    fn order(&mut self, names: &Names) -> Result<WarmState> {
        if self.fetcher.is_none() {
            // By the time that memory comes free, the start is over.
            if self.status.state == WarmState::NoRoom {
                return Ok(WarmState::NoRoom);
            }
            self.fetcher = self.start_fetcher()?;
        }
        let Some(fetcher) = &mut self.fetcher else { return Ok(WarmState::Waiting) };
        let free =
            (fetcher.domain.free_bytes().unwrap_or(0) / PAGE_SIZE).saturating_sub(fetcher.spare);
        let mut pages: u64 = self.ordered.iter().map(|&it| pages_in(&self.pieces[it])).sum();
        let most_pages = free.min(self.trust.allowance()).min(MAX_PIECES as u64 * PIECE_PAGES);
        let mut orders = Vec::new();
        while let Some(piece) = self.pieces.get(self.next)
            && self.ordered.len() < MAX_PIECES * PIECE_REQUESTS
        {
            if !piece.iter().all(|&range| self.trust.has_passed(range)) {
                pages += pages_in(piece);
                if self.ordered.is_empty() && pages > free {
                    return Ok(WarmState::NoRoom);
                }
                if pages > most_pages {
                    break;
                }
                let (number, file) = (self.next, piece[0].file);
                let (places, last_page) = (names.places_of(file), self.last_pages[&file]);
                let job = Job::Read(Source::Remembered { places, last_page }, piece.clone());
                orders.push(Request { number, reader: fetcher.owner, is_urgent: false, job });
                self.ordered.insert(number);
            }
            self.next += 1;
        }
        for batch in orders.chunks(BATCH) {
            match fetcher.fetcher.request(batch) {
                Err(Errno::AGAIN) => {
                    self.next = batch[0].number;
                    self.ordered.retain(|&number| number < self.next);
                    break;
                }
                Err(Errno::MSGSIZE) => {
                    self.ordered.retain(|&it| batch.iter().all(|request| request.number != it))
                }
                _ => {}
            }
        }
        Ok(WarmState::Fetching)
    }

    /// None if the owner has ended.
    fn start_fetcher(&mut self) -> Result<Option<Fetching>> {
        let Some(owner) = self.owner.take() else { return Ok(None) };
        let Ok(mut domain) = Domain::of(owner) else { return Ok(None) };
        let Ok(memory) = domain.read() else { return Ok(None) };
        let spare = memory.limit / SPARE_SHARE / PAGE_SIZE;
        if !self.wanted.is_empty() {
            let room = memory
                .cache_pages()
                .min(memory.limit.saturating_sub(self.other_memory) / PAGE_SIZE);
            let room = room.saturating_sub(spare);
            self.pieces = plan(&std::mem::take(&mut self.wanted), room);
            self.fits = self.status.pages_remembered <= room;
        }
        let fetcher = Fetcher::start(owner)?;
        self.owner = Some(owner);
        Ok(Some(Fetching { fetcher, owner, domain, spare }))
    }
}
