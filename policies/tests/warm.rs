//! What is remembered, how it is fetched, and when fetching stops.

use std::collections::BTreeSet;

use ampd_policies::warm::{MAX_CHUNKS, Touch, Trust, Wanted, WorkingSet, plan};
use ampd_policies::{FileId, PageRange};
use fastrand::Rng;

const FILE: FileId = FileId(1);

fn range(first: u64, pages: u32) -> PageRange {
    PageRange { file: FILE, first, pages }
}

fn whole(indices: impl IntoIterator<Item = u64>) -> Vec<Wanted> {
    indices
        .into_iter()
        .map(|index| Wanted { file: FILE, index, pages: u64::MAX, is_hot: false })
        .collect()
}

fn pages_of(wanted: &[Wanted]) -> impl Iterator<Item = (FileId, u64)> {
    wanted.iter().flat_map(|it| {
        (0..64).filter(|bit| it.pages >> bit & 1 == 1).map(|bit| (it.file, it.index * 64 + bit))
    })
}

fn planned(wanted: &[Wanted], room: u64) -> Vec<(FileId, u64)> {
    let ranges = plan(wanted, room).into_iter().flatten();
    ranges.flat_map(|it| (it.first..it.end()).map(move |page| (it.file, page))).collect()
}

#[test]
fn start_up_and_what_stays_in_use_are_kept_in_order_of_need_and_readahead_is_not() {
    let mut set = WorkingSet::default();
    set.touch(range(640, 128), Touch::ReadIn);
    set.touch(range(640, 2), Touch::Used(2));
    set.touch(range(0, 1), Touch::Used(1));
    for (seconds, page) in [(100, 6400), (100, 1280), (200, 1280), (300, 1920), (900, 1920)] {
        set.set_time(seconds);
        set.touch(range(page, 1), Touch::Used(1));
    }
    assert_eq!(Vec::from_iter(pages_of(&set.wanted()).map(|it| it.1)), [640, 641, 0, 1920]);
    assert!(!set.needs_every_reference());
}

#[test]
fn a_fault_stands_for_as_much_of_its_window_as_was_read() {
    let mut set = WorkingSet::default();
    set.touch(range(16, 16), Touch::Mapped);
    set.touch(range(30, 20), Touch::ReadIn);
    assert_eq!(Vec::from_iter(pages_of(&set.wanted()).map(|it| it.1)), [30, 31]);
}

#[test]
fn a_full_table_keeps_what_was_needed_first() {
    let mut set = WorkingSet::default();
    (0..2 * MAX_CHUNKS as u64).for_each(|index| set.touch(range(index * 64, 64), Touch::Used(64)));
    let wanted = set.wanted();
    assert!(wanted.len() <= MAX_CHUNKS && wanted.starts_with(&whole(0..MAX_CHUNKS as u64 / 2)));
}

#[test]
fn a_plan_has_every_page_with_little_more_and_none_much_later_than_its_turn() {
    let mut random = Rng::with_seed(1);
    for _ in 0..50 {
        let chunks: BTreeSet<_> =
            (0..300).map(|_| (random.u64(0..3), random.u64(0..200))).collect();
        let mut wanted = Vec::from_iter(chunks.into_iter().map(|(file, index)| Wanted {
            file: FileId(file),
            index,
            pages: random.u64(..) | random.u64(..),
            is_hot: false,
        }));
        random.shuffle(&mut wanted);
        let planned = planned(&wanted, u64::MAX);
        let places = std::collections::HashMap::<_, _>::from_iter(planned.iter().zip(0..));
        assert!(planned.len() <= pages_of(&wanted).count() * 17 / 16);
        for (turn, page) in pages_of(&wanted).enumerate() {
            assert!(places[&page] <= turn * 9 / 4 + 400, "{turn}: {}", places[&page]);
        }
    }
}

#[test]
fn a_coarse_sample_finds_the_hot_chunk_and_none_in_an_even_loop() {
    let mut set = WorkingSet::default();
    for index in (0..4).flat_map(|_| 0..160) {
        set.touch(range(index * 64, 64), Touch::Used(if index % 16 == 0 { 1024 } else { 0 }));
    }
    (0..20).for_each(|_| set.touch(range(5 * 64, 1), Touch::Used(100)));
    let hot = set.wanted().into_iter().filter(|it| it.is_hot).map(|it| it.index);
    assert_eq!(Vec::from_iter(hot), [5]);
}

#[test]
fn of_more_than_fits_only_the_first_and_the_hot_are_fetched() {
    let mut wanted = whole(0..100);
    wanted[90].is_hot = true;
    let chunks = BTreeSet::from_iter(planned(&wanted, 32 * 64).iter().map(|it| it.1 / 64));
    assert_eq!(chunks, BTreeSet::from([0, 1, 90]));
}

#[test]
fn the_lead_is_earned_by_pages_that_needed_the_disk_and_lost_to_strays() {
    let mut trust = Trust::new(&whole(0..4000));
    trust.touch(range(0, 640), Touch::Used(640));
    assert_eq!(trust.allowance(), 0, "another program may share cached pages");
    trust.touch(range(640, 1), Touch::ReadIn);
    let first = trust.allowance();
    trust.note_fetched(range(704, first as u32), first);
    assert!(first > 0 && trust.allowance() == 0);
    trust.touch(range(704, 64), Touch::Used(64));
    assert!(trust.used == 64 && trust.allowance() > 640);
    (0..3).for_each(|_| trust.stray());
    assert!(trust.is_refuted() && trust.allowance() == 0);
}
