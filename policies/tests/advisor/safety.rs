//! What must hold whatever the workload.

use ampd_policies::advisor::{self, Advice, Advisor, Config, Input, Policy, Room};
use ampd_policies::detect::Classifier;
use ampd_policies::kernel::{Pace, Settings};
use ampd_policies::{Access, ContextId, ProcessId, Reference, Sampling};
use fastrand::Rng;

use crate::machine::{CACHE, LARGE, Machine, STEP, User, range, reader, steps};

const RULES: [Option<Policy>; 5] =
    [None, Some(Policy::Mru), Some(Policy::DropFirst), Some(Policy::Lfu), Some(Policy::None)];

#[test]
fn dirty_pages_and_readahead_are_never_dropped() {
    for seed in 0..16 {
        let mut rng = Rng::with_seed(seed);
        let (pages, max_order) = (rng.u64(40..64) * 512, [0, 2, 4, 7][seed as usize / 4]);
        let settings = Settings { max_order, ..Settings::linux(rng.u64(1..256)) };
        let mut machine =
            Machine::with(settings, Pace { delay: 0, second: u64::MAX, ..Pace::live() });
        machine.cache.kernel.extend_file(range(1, 0, 0).file, pages);
        let user = User { rule: RULES[seed as usize % 4], ..reader(1, 1) };
        let writer = User { access: Access::Write, ..reader(2, 1) };
        for first in (0..4).flat_map(|_| steps(0..pages)) {
            machine.touch(user, first, STEP);
            if rng.u32(0..64) == 0 {
                machine.touch(writer, rng.u64(0..pages), 1);
            }
        }
        let counts = machine.counts;
        assert!(counts.dropped > 0, "seed {seed}: {counts:?}");
        assert_eq!((counts.dirty_drops, counts.readahead_drops), (0, 0), "seed {seed}");
    }
}

/// Each history has loops, scans and random reads by several contexts over shared files.
#[test]
fn no_advice_touches_an_excluded_dirty_or_foreign_page() {
    let mut advised = 0;
    for seed in 0..24 {
        let mut rng = Rng::with_seed(seed);
        let settings = Settings { max_order: rng.u8(0..10), ..Settings::linux(rng.u64(0..5) * 32) };
        let mut machine =
            Machine::with(settings, Pace { delay: 0, second: u64::MAX, ..Pace::live() });
        let rules: [_; 4] = std::array::from_fn(|_| RULES[rng.usize(..4)]);
        let (mut cursors, mut foreign) = ([0; 4], Vec::new());
        for _ in 0..8000 {
            let (who, file) = (rng.usize(..4), rng.u64(..3));
            // File 0 is excluded by its path, and context 9 by its name.
            let by_path = |file, rule| if file == 0 { Some(Policy::None) } else { rule };
            let (user, first) = match rng.u32(..200) {
                0 => (User { rule: Some(Policy::None), ..reader(9, file) }, rng.u64(..CACHE)),
                1 => (
                    User { access: Access::Write, rule: by_path(file, None), ..reader(8, file) },
                    rng.u64(..CACHE),
                ),
                2 => {
                    let first = rng.u64(..CACHE);
                    if machine.cached(file, first..first + 1) == 1 {
                        machine.tell(Input::ReferencedByOther(range(file, first, 1)));
                        foreign.push((range(file, first, 1), machine.counts.read));
                    }
                    continue;
                }
                _ => {
                    let file = who as u64 % 3;
                    let leap = if who == 3 && seed % 2 == 0 { rng.u64(..CACHE) } else { STEP };
                    cursors[who] = (cursors[who] + leap) % CACHE;
                    (
                        User { rule: by_path(file, rules[who]), ..reader(who as u32, file) },
                        cursors[who],
                    )
                }
            };
            machine.touch(user, first, STEP);
            foreign.retain(|&(_, then)| machine.counts.read < then + CACHE);
            for advice in &machine.advice {
                let pages = advice.range();
                assert_ne!(pages.file, range(0, 0, 0).file, "seed {seed}");
                let is_drop = matches!(advice, Advice::Drop { .. });
                assert!(
                    !is_drop || foreign.iter().all(|(it, _)| !it.overlaps(pages)),
                    "seed {seed}"
                );
            }
        }
        let counts = machine.counts;
        assert_eq!((counts.excluded_advised, counts.dirty_drops), (0, 0), "seed {seed}");
        advised += counts.advised;
    }
    assert!(advised > 24 * CACHE, "{advised}");
}

#[test]
fn written_pages_may_be_dropped_once_they_have_reached_the_disk() {
    let (mut machine, user) = (Machine::new(), User { rule: Some(Policy::Mru), ..reader(1, 1) });
    machine.sweep(User { access: Access::Write, ..reader(2, 1) }, 0..CACHE, 1);
    machine.sweep(user, 0..CACHE + 256, 1);
    assert_eq!(machine.counts.dirty_drops, 0);
    machine.cache.idle_seconds += 60;
    machine.sweep(user, CACHE / 2..CACHE, 1);
    assert!(machine.counts.dirty_drops > 0);
}

/// Events may be lost or reordered, so the advisor cannot rely on their making sense.
#[test]
fn arbitrary_events_never_panic_or_yield_empty_advice() {
    let mut advised = 0;
    for seed in 0..48 {
        let mut rng = Rng::with_seed(seed);
        let max_chunks = [4, 200, Config::for_kernel().max_chunks][seed as usize % 3];
        let mut advisor = Advisor::new(Config { max_chunks, ..Config::for_kernel() });
        let (mut verdicts, mut cursors) = (Classifier::default(), [0; 4]);
        let mut room = Room { capacity: 2048, free: 0, seconds: 0 };
        for _ in 0..4000 {
            let who = rng.usize(0..4);
            let (context, rule) = (ContextId(who as u64), RULES[(who + seed as usize) % 5]);
            cursors[who] = (cursors[who] + 24) % 4800;
            let pages = match rng.u32(0..16) {
                0 => range(rng.u64(0..4), rng.u64(0..4800), rng.u64(0..600)),
                1 => range(rng.u64(..), (1 << 51) - rng.u64(0..99), rng.u64(0..99)),
                _ => range(who as u64 % 3, cursors[who], 8),
            };
            let access = match rng.u32(0..32) {
                0 => Access::Write,
                1 => Access::Mapped,
                _ => Access::Read,
            };
            if rng.u32(0..4) != 0 {
                let order = if rng.u32(0..16) == 0 { rng.u8(0..10) } else { 0 };
                let by = (rng.u32(0..8) != 0).then_some(advisor::User { context, rule });
                advisor.take(&Input::Inserted { range: pages, order, by });
            }
            let input = match rng.u32(0..256) {
                0 => Input::EventsLost,
                1..16 => {
                    let capacity =
                        [0, 1, 1 << 32, u64::MAX].get(rng.usize(..40)).map_or(2048, |&it| it);
                    room = Room {
                        capacity,
                        free: rng.u64(0..300),
                        seconds: room.seconds + rng.u32(0..15),
                    };
                    continue;
                }
                16..24 => Input::ReferencedByOther(pages),
                24..48 => Input::Evicted(range(rng.u64(0..3), rng.u64(0..4800), 200)),
                _ => {
                    let reference = Reference {
                        process: ProcessId(rng.u32(0..2)),
                        context,
                        range: pages,
                        access,
                        sampling: Sampling::from(rng.u8(0..2)),
                        weight: pages.pages * rng.u32(0..3),
                    };
                    verdicts.observe(&reference);
                    Input::of_reference(reference, rule, &verdicts)
                }
            };
            advisor.take(&input);
            let advice = (rng.u32(0..4) == 0).then(|| advisor.take(&Input::Room(room)));
            for advice in advice.into_iter().flatten() {
                let range = advice.range();
                assert!(range.pages > 0, "seed {seed}");
                advised += 1;
                if rng.u32(0..4) != 0 {
                    advisor.take(&Input::Evicted(range));
                }
            }
        }
        assert!(advisor.statuses().count() <= 4);
    }
    assert!(advised > 1000, "{advised}");
}

#[test]
fn stale_pages_stay_if_a_rule_excludes_them() {
    let [plain, excluded] = [None, Some(Policy::None)].map(|rule| {
        let mut machine = Machine::new();
        machine.sweep(reader(1, 1), 0..LARGE, 3);
        machine.sweep(User { rule, ..reader(2, 2) }, 0..128, 1);
        machine.sweep(reader(1, 1), 0..LARGE, 4);
        machine.drops_in(2)
    });
    assert_eq!((plain, excluded), (128, 0));
}
