//! Handing snapshots to whoever shows them, no more often and in no more detail than they need.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::model::profile::{Profile, Snapshot};

const VIEW_INTERVAL: Duration = Duration::from_millis(450);
pub const STATUS_LINE_INTERVAL: Duration = Duration::from_secs(2);
/// A scraper's snapshots are this many times as far apart as one takes to make, up to a limit.
const REST_FACTOR: u32 = 1000;
const LONGEST_REST: Duration = Duration::from_secs(5);

/// The most demanding of those that look.
#[derive(Clone, Copy, PartialEq)]
pub enum Audience {
    Dashboard,
    Scraper,
    StatusLine,
}

impl Audience {
    /// The time until the next snapshot, after one that took this long.
    fn interval(self, took: Duration) -> Duration {
        match self {
            Self::Dashboard => VIEW_INTERVAL,
            Self::Scraper => (took * REST_FACTOR).clamp(VIEW_INTERVAL, LONGEST_REST),
            Self::StatusLine => STATUS_LINE_INTERVAL,
        }
    }
}

pub struct Publisher {
    snapshots: watch::Sender<Arc<Snapshot>>,
    pub audience: Audience,
    due: Instant,
}

impl Publisher {
    pub fn new(audience: Audience) -> (Self, watch::Receiver<Arc<Snapshot>>) {
        let (snapshots, viewer) = watch::channel(Arc::default());
        (
            Self { snapshots, audience, due: Instant::now() + audience.interval(Duration::ZERO) },
            viewer,
        )
    }

    pub fn send(&self, snapshot: Arc<Snapshot>) {
        self.snapshots.send_replace(snapshot);
    }

    pub fn send_if_due(&mut self, profile: &Profile) {
        let began = Instant::now();
        if began < self.due {
            return;
        }
        if self.audience != Audience::StatusLine {
            self.send(Arc::new(profile.snapshot()));
        } else if self.snapshots.borrow().totals != profile.totals() {
            self.send(Arc::new(profile.outline()));
        }
        self.due = began + self.audience.interval(began.elapsed());
    }
}
