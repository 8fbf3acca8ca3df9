//! Explaining reads that the probes cannot see, so that silence is not mistaken for idleness.

use ampd_ebpf::context;

use crate::effects::{Effects, Part};
use crate::events::{Bypass, Cause, Event};
use crate::model::profile::Profile;
use crate::support::text::safe;

/// Reads outside the page cache are remarked on when one thread does this many pages at once.
const NOTABLE_PAGES: u64 = 256;

/// Each kind is explained once.
#[derive(Default)]
pub struct BlindSpots(Vec<Bypass>);

impl Part for BlindSpots {
    fn observe(&mut self, event: &Event, profile: &Profile, effects: &mut Effects) {
        let (bypass, path) = match event {
            Event::Uncached(bypass, path) => (*bypass, Some(path.clone())),
            Event::Counted { cause: Cause::Direct, file, .. }
                if !self.0.contains(&Bypass::Direct) =>
            {
                (Bypass::Direct, profile.file_path(*file))
            }
            Event::Counted { context, tally, .. }
                if context.0 == context::UNCACHED && tally.pages_read >= NOTABLE_PAGES =>
            {
                (Bypass::Direct, None)
            }
            _ => return,
        };
        if self.0.contains(&bypass) {
            return;
        }
        self.0.push(bypass);
        let note = match (bypass, path.map(safe)) {
            (_, None) => "some disk reads bypassed the page cache, as O_DIRECT and swap do; \
                          advice does not apply to them"
                .into(),
            (Bypass::Direct, Some(path)) => format!(
                "{path} is open with O_DIRECT: its reads bypass the page cache, \
                 so they have no pattern and advice does not apply"
            ),
            (Bypass::Tmpfs, Some(path)) => format!(
                "{path} is on tmpfs: it lives in memory and is never read from disk, \
                 so its reads are not profiled and advice does not apply"
            ),
        };
        effects.events.push(Event::Note(note.into()));
    }
}

#[test]
fn each_kind_is_explained_once() {
    let events = [Bypass::Direct, Bypass::Tmpfs, Bypass::Direct]
        .map(|it| Event::Uncached(it, b"/db"[..].into()));
    assert_eq!(Effects::of(&mut BlindSpots::default(), events).events.len(), 2);
}
