//! What must hold whatever the workload.

use ampd_policies::advisor::{Advice, Advisor, Config, Pin, Room};
use ampd_policies::detect::Classifier;
use ampd_policies::{Access, ContextId, ProcessId, Reference, Sampling};
use fastrand::Rng;

use crate::kernel::{CACHE, Kernel, LARGE, STEP, User, range, reader, steps};

const PINS: [Option<Pin>; 5] =
    [None, Some(Pin::Mru), Some(Pin::DropFirst), Some(Pin::Lfu), Some(Pin::Exclude)];

#[test]
fn dirty_pages_and_readahead_are_never_dropped() {
    for seed in 0..16 {
        let (mut kernel, mut rng) = (Kernel::new(), Rng::with_seed(seed));
        let pages = rng.u64(40..64) * 512;
        kernel.folio_order = [0, 2, 4, 7][seed as usize / 4];
        kernel.readahead = Some((rng.u64(1..512), pages));
        let user = User { pin: PINS[seed as usize % 4], ..reader(1, 1) };
        let writer = User { access: Access::Write, ..reader(2, 1) };
        for first in (0..4).flat_map(|_| steps(0..pages)) {
            kernel.touch(user, first, STEP);
            if rng.u32(0..64) == 0 {
                kernel.touch(writer, rng.u64(0..pages), 1);
            }
        }
        let counts = kernel.counts;
        assert!(counts.dropped > 0, "seed {seed}: {counts:?}");
        assert_eq!((counts.dirty_drops, counts.readahead_drops), (0, 0), "seed {seed}");
    }
}

#[test]
fn unused_prefetches_are_never_dropped() {
    for seed in 0..6 {
        let (mut kernel, mut rng) = (Kernel::new(), Rng::with_seed(seed));
        let (pages, stride) = (rng.u64(2..6), rng.u64(13..40));
        let strider = User { pin: PINS[seed as usize % 3], ..reader(1, 1) };
        // A slow reader leaves its prefetched pages waiting while a loop asks for room.
        for (turn, first) in (0..4).flat_map(|_| steps(0..LARGE)).enumerate() {
            kernel.touch(User { pin: strider.pin, ..reader(2, 1) }, first, STEP);
            if turn % 4 == 0 {
                kernel.touch(strider, turn as u64 / 4 * stride, pages);
            }
        }
        let counts = kernel.counts;
        assert!(counts.dropped > 0 && counts.prefetched > 0, "seed {seed}: {counts:?}");
        assert_eq!(counts.prefetch_drops, 0, "seed {seed}");
    }
}

#[test]
fn written_pages_may_be_dropped_once_they_have_reached_the_disk() {
    let (mut kernel, user) = (Kernel::new(), User { pin: Some(Pin::Mru), ..reader(1, 1) });
    kernel.sweep(User { access: Access::Write, ..reader(2, 1) }, 0..CACHE, 1);
    kernel.sweep(user, 0..CACHE + 256, 1);
    assert_eq!(kernel.counts.dirty_drops, 0);
    kernel.seconds += 60;
    kernel.sweep(user, CACHE / 2..CACHE, 1);
    assert!(kernel.counts.dirty_drops > 0);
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
            let (context, pin) = (ContextId(who as u64), PINS[(who + seed as usize) % 5]);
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
                let by = (rng.u32(0..8) != 0).then_some((context, pin));
                advisor.inserted_folios(pages, order, by);
            }
            match rng.u32(0..256) {
                0 => advisor.note_lost_events(),
                1 => room.capacity = [0, 1, 2048, 1 << 32][rng.usize(0..4)],
                2..8 => room = Room { capacity: 2048, free: rng.u64(0..300), ..room },
                8..16 => room.seconds += rng.u32(0..30),
                16..24 => advisor.observe_foreign(pages, access),
                24..48 => advisor.evicted(range(rng.u64(0..3), rng.u64(0..4800), 200)),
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
                    advisor.observe(&reference, &verdicts, pin);
                }
            }
            let mut advice = Vec::new();
            if rng.u32(0..4) == 0 {
                advisor.advise(room, &verdicts, &mut advice);
            }
            for advice in advice {
                let (Advice::Drop { range, .. } | Advice::Prefetch(range)) = advice;
                assert!(range.pages > 0, "seed {seed}");
                advised += 1;
                match advice {
                    _ if rng.u32(0..4) == 0 => {}
                    Advice::Drop { .. } => advisor.evicted(range),
                    Advice::Prefetch(_) => advisor.inserted_folios(range, 0, None),
                }
            }
        }
        assert!(advisor.statuses().count() <= 4);
    }
    assert!(advised > 1000, "{advised}");
}

#[test]
fn readahead_is_spared_in_a_chunk_that_the_reader_has_left() {
    let (mut kernel, mut rng) = (Kernel::new(), Rng::with_seed(5));
    kernel.readahead = Some((8, u64::MAX));
    let user = User { pin: Some(Pin::DropFirst), ..reader(1, 1) };
    for piece in 0..1024 {
        kernel.touch(user, piece * 4096 + rng.u64(0..16) * 64, 48);
    }
    assert!(kernel.counts.dropped > 0);
    assert_eq!(kernel.counts.readahead_drops, 0);
}

#[test]
fn stale_pages_stay_if_a_rule_excludes_them() {
    let [plain, excluded] = [None, Some(Pin::Exclude)].map(|pin| {
        let mut kernel = Kernel::new();
        kernel.sweep(reader(1, 1), 0..LARGE, 3);
        kernel.sweep(User { pin, ..reader(2, 2) }, 0..128, 1);
        kernel.sweep(reader(1, 1), 0..LARGE, 4);
        kernel.drops_in(2)
    });
    assert_eq!((plain, excluded), (128, 0));
}

#[test]
fn abandoned_prefetches_are_never_dropped() {
    let (mut kernel, strider) = (Kernel::new(), reader(2, 2));
    kernel.sweep(reader(1, 1), 0..LARGE, 3);
    for read in 0..40 {
        kernel.touch(strider, read * 50, 4);
    }
    kernel.sweep(reader(1, 1), 0..LARGE, 6);
    let tally = kernel.status(strider).tally;
    assert!(tally.prefetched > tally.prefetches_used, "{tally:?}");
    assert_eq!(kernel.counts.prefetch_drops, 0);
}
