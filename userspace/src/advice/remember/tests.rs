use ampd_policies::{Map, Pattern};
use proptest::prelude::*;

use super::format::{Refusal, decode, encode, file_key};
use super::*;
use crate::events::Name;

fn paths(paths: &[&str]) -> Map<FileId, Name> {
    paths.iter().map(|path| (file_key(path.as_bytes()), path.as_bytes().into())).collect()
}

fn knowledge() -> Knowledge {
    let mut paths = paths(&["/srv/a"]);
    paths.insert(file_key(b"/\xff\n"), b"/\xff\n"[..].into());
    let habit = Habit {
        pattern: Pattern::Loop,
        footprint: 9,
        was_starving: true,
        is_scattered: false,
        reuse_times: [5; 8],
    };
    Knowledge {
        commands: vec![7],
        habits: vec![(ContextId(3), habit)],
        wanted: vec![
            Wanted { file: file_key(b"/\xff\n"), index: 1 << 30, pages: 5, is_hot: true },
            Wanted { file: file_key(b"/srv/a"), index: 0, pages: u64::MAX, is_hot: false },
        ],
        waste: [(file_key(b"/srv/a"), 32.0)].into_iter().collect(),
        paths,
        other_memory: 1 << 33,
        short_runs: 2,
    }
}

#[test]
fn version_1_is_what_is_written_and_it_reads_back() {
    let stored = include_bytes!("version-1.remembered");
    assert_eq!(decode(stored), Ok(knowledge()));
    assert_eq!(encode(&knowledge()), stored);
}

#[test]
fn every_cut_and_every_flipped_bit_is_refused() {
    let bytes = encode(&knowledge());
    for at in 1..bytes.len() {
        assert_eq!(decode(&bytes[..at]), Err(Refusal::Damaged));
        for bit in 0..8 {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1 << bit;
            assert!(decode(&flipped).is_err());
        }
    }
}

proptest! {
    #![proptest_config(crate::support::property_tests::seeded())]

    #[test]
    fn whatever_passes_the_checksum_can_be_planned(changes in prop::collection::vec(any::<(usize, u8)>(), 1..6)) {
        let mut bytes = encode(&knowledge());
        let length = bytes.len() - 4;
        bytes.truncate(length);
        changes.into_iter().for_each(|(at, byte)| bytes[at % length] = byte);
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        if let Ok(knowledge) = decode(&bytes) {
            let pieces = ampd_policies::warm::plan(&knowledge.wanted, u64::MAX);
            prop_assert!(pieces.iter().flatten().all(|it| knowledge.paths.contains_key(&it.file)));
            prop_assert!(WarmStart::new(knowledge.wanted, 0).status().pages_remembered <= 128);
        }
    }
}

#[test]
fn a_file_under_a_new_directory_shows_where_its_neighbours_are() {
    let mut names = Names::default();
    names.recall(paths(&["/r/41/db/index", "/r/41/a/data", "/r/41/b/data", "/r/410/x"]));
    let mut meet = |path: &str| names.meet(FileId(0), &path.as_bytes().into()).remembered;
    assert_eq!(meet("/r/42/a/data"), None, "two files have that name");
    assert_eq!(meet("/r/42/db/index"), Some(file_key(b"/r/41/db/index")));
    assert_eq!(meet("/r/42/b/data"), Some(file_key(b"/r/41/b/data")));
    let places = |path: &str| names.places_of(file_key(path.as_bytes()));
    assert_eq!(
        places("/r/41/a/data"),
        [b"/r/42/a/data", b"/r/41/a/data"].map(|it| Name::from(&it[..]))
    );
    assert_eq!(places("/r/410/x").len(), 1);
}

#[test]
fn the_pages_that_a_run_uses_are_there_for_the_next() {
    use crate::model::profile::fixtures::{SCAN, advisable_file, read};
    let directory = tempfile::tempdir().unwrap();
    let open = || Opened::at(&directory.path().join("remembered")).unwrap();
    let mut part = Remembering::new(open(), Rules::default(), false);
    let effects =
        Effects::of(&mut part, [advisable_file(1)].into_iter().chain(read(SCAN, 1, 64, 9, true)));
    assert_eq!(effects.orders, [Order::ReportEveryUse(true)]);
    part.finish(&Advisors::new(false, false, None, Rules::default()), None).unwrap();
    let Opened(_, saved) = open();
    assert_eq!(
        (saved.paths, saved.wanted[0].index, saved.wanted[0].count()),
        (paths(&["/srv/1"]), 1, 9)
    );
}
