use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use ampd_policies::advisor::{Advice, Habit, Input, Policy, Room, User};
use ampd_policies::detect::Verdict;
use ampd_policies::{Access, ContextId, FileId, PageRange, Pattern, ProcessId, Reference};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rustix::fs::{MemfdFlags, SealFlags};

use super::chunk::{self, CHUNK_HEADER_BYTES, FILE_HEADER_BYTES, Packer};
use super::fields::Output;
use super::*;
use crate::events::*;

/// Written by version 1 from `every_kind`. Never regenerate it.
const VERSION_1: &[u8] = include_bytes!("version-1.ampd");
/// The same, from `every_kind_of_version_5`.
const VERSION_5: &[u8] = include_bytes!("version-5.ampd");

fn reference(first: u64) -> Event {
    let range = PageRange { file: FileId(u64::MAX - 1), first, pages: 32 };
    Event::Reference(Reference {
        process: ProcessId(4242),
        context: ContextId(0x0123_4567_89ab_cdef),
        range,
        access: Access::Mapped,
        sampling: 4.into(),
        weight: 512,
    })
}

/// References that do not compress.
fn scattered() -> impl Iterator<Item = Event> {
    (0_u64..).map(|index| reference(index.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_pow(3)))
}

fn every_kind() -> Vec<Event> {
    let (process, context, file) = (ProcessId(4242), ContextId(7), FileId(8));
    let frame = Frame {
        module: b"/usr/bin/sqlite3"[..].into(),
        offset: 0x1234,
        symbol: Some("sqlite3_step".into()),
        file: Some(b"vdbe.c"[..].into()),
        line: Some(300),
        inlined: true,
    };
    let probe =
        ProbeStatus { probe: Probe::Faults, state: ProbeState::Broken, detail: "no".into() };
    let stack =
        Stack { frames: vec![frame, Frame::default()], failure: Some(StackFailure::TooDeep) };
    vec![
        Event::Start(Arc::new(Capture {
            target: b"pid 4242"[..].into(),
            kernel: "6.1.0".into(),
            started_unix_seconds: 1_700_000_000,
            probes: vec![probe],
        })),
        Event::Clock(Duration::from_nanos(1_500_000_001)),
        Event::Process { id: process, command: b"sqlite3"[..].into() },
        Event::file(file, b"/data/not \xff UTF-8\n"),
        Event::Context { id: context, stack: stack.into() },
        reference(1000),
        reference(1032),
        Event::Reference(Reference { access: Access::Write, ..Reference::default() }),
        Event::disk_use((process, context, file), 2048, (Cause::Read, Duration::ZERO)),
        Event::Memory(Memory {
            source: MemorySource::CgroupV2,
            limit: 1 << 28,
            used: 9,
            cached: 5,
            ..Memory::default()
        }),
        Event::Health(Arc::new(Health {
            rested: Duration::ZERO,
            probe_cpu: None,
            tunes_readahead: false,
            sampling: 4.into(),
            overloaded: true,
            advice_enabled: false,
            events_lost: 1,
            cpu: Duration::from_millis(2),
            resident_bytes: 3,
            kernel_map_bytes: 4,
            stacks_recognised: 5,
            stacks_unwound: 6,
            stacks_failed: vec![(StackFailure::Overload, 7)],
            names_failed: Vec::new(),
        })),
        Event::Advice(Arc::new(AdviceStatus {
            context,
            policy: "mru".into(),
            reason: "the loop does not fit".into(),
            pages_dropped: 1,
            pages_regretted: 2,
            pages_prefetched: 3,
            prefetches_used: 4,
            prefetches_wasted: 5,
            pages_saved: -6,
        })),
        Event::Note("naïve".into()),
        Event::Exit(process),
    ]
}

fn every_kind_since_version_1() -> Vec<Event> {
    let (process, context) = (ProcessId(4242), ContextId(7));
    let range = PageRange { file: FileId(8), first: 1 << 40, pages: 512 };
    let reference = Reference { process, context, range, weight: 3, ..Reference::default() };
    let verdict = Verdict { context: Pattern::Loop, process: Pattern::Unknown, footprint: 99 };
    let by = User { context, rule: Some(Policy::None) };
    let inputs = [
        Input::Referenced { reference, rule: None, verdict: None },
        Input::Referenced { reference, rule: Some(Policy::DropFirst), verdict: Some(verdict) },
        Input::ReferencedByOther(range),
        Input::Inserted { range, order: 9, by: Some(by) },
        Input::Inserted { range, order: 0, by: None },
        Input::ReadFromDisk { pages: 5, by },
        Input::Evicted(range),
        Input::Room(Room { capacity: 1 << 36, free: 2, seconds: 3 }),
        Input::EventsLost,
        Input::Idle,
    ];
    let decisions = [
        Advice::Drop { range, mapped_by: Some(process) },
        Advice::Drop { range, mapped_by: None },
        Advice::Prefetch(range),
    ];
    let entries = inputs.map(JournalEntry::Input).into_iter();
    let entries =
        entries.chain(decisions.map(JournalEntry::Decision)).chain([JournalEntry::Opened]);
    let (id, name) = (CgroupId(1 << 40), |text: &[u8]| Some(Name::from(text)));
    let names = CgroupNames {
        path: b"/a\xff"[..].into(),
        container_id: name(b"1"),
        pod: name(b"2"),
        ..Default::default()
    };
    let of_cgroups = [
        CgroupEvent::WholeHost,
        CgroupEvent::Traced(id),
        CgroupEvent::Named(id, names.into()),
        CgroupEvent::Placed(process, id),
        CgroupEvent::State(
            id,
            CgroupState { cache: 3, sampling: 6.into(), ..Default::default() }.into(),
        ),
        CgroupEvent::Advice {
            cache: 3,
            status: AdviceStatus { context, ..Default::default() }.into(),
        },
        CgroupEvent::Removed(id),
    ];
    let journal = entries
        .zip([15, 300].into_iter().cycle())
        .map(|(entry, cache)| Event::Journal { cache, entry });
    journal.chain(of_cgroups.map(Event::Cgroup)).collect()
}

fn record_to(
    mut file: File,
    events: &[Event],
    per_chunk: usize,
    cap: Option<u64>,
) -> (Vec<u8>, Outcome) {
    let mut recorder = Recorder::start(file.try_clone().unwrap(), cap).unwrap();
    for batch in events.chunks(per_chunk) {
        batch.iter().for_each(|event| recorder.record(event));
        recorder.flush();
    }
    let outcome = recorder.finish();
    let mut bytes = Vec::new();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    (bytes, outcome)
}

fn record(events: &[Event], per_chunk: usize) -> Vec<u8> {
    let (bytes, outcome) = record_to(tempfile::tempfile().unwrap(), events, per_chunk, None);
    assert!(outcome.stopped_early.is_none());
    assert_eq!(outcome.bytes, bytes.len() as u64);
    bytes
}

/// The events, and the warning or error that followed them.
fn read(bytes: &[u8]) -> (Vec<Event>, Result<Option<String>, String>) {
    let mut events = Vec::new();
    let ending = Reader::new(bytes).and_then(|mut reader| {
        reader.try_for_each(|event| event.map(|event| events.push(event)))?;
        Ok(reader.warning().map(String::from))
    });
    (events, ending.map_err(|error| format!("{error:#}")))
}

fn chunk_ends(bytes: &[u8]) -> Vec<usize> {
    let next = |&start: &usize| {
        let stored = u32::from_le_bytes(*bytes.get(start + 4..)?.first_chunk()?);
        Some(start + CHUNK_HEADER_BYTES + stored as usize)
    };
    std::iter::successors(Some(FILE_HEADER_BYTES), next).skip(1).collect()
}

fn with_checksum(mut header: Vec<u8>) -> Vec<u8> {
    header.extend(crc32fast::hash(&header).to_le_bytes());
    header
}

#[test]
fn a_version_1_file_still_reads() {
    assert_eq!(read(VERSION_1), (every_kind(), Ok(None)));
}

fn every_kind_since_version_2() -> Vec<Event> {
    let (process, context, file) = (ProcessId(7), ContextId(8), FileId(9));
    vec![
        Event::Inserted(Insertion {
            process,
            context,
            order: 9,
            is_hinted: true,
            ..Insertion::default()
        }),
        Event::disk_use((process, context, file), 0, (Cause::Read, Duration::from_nanos(70_001))),
        Event::Readahead(Arc::new(ReadaheadStatus {
            process,
            file,
            is_off: true,
            times_turned_off: 2,
            refusal: Some("it is stopped".into()),
            longest_hold: Duration::from_micros(90),
            pages_saved: Some(77),
        })),
        Event::CountedReference(Reference { context, weight: 70, ..Reference::default() }),
        Event::Health(Arc::new(Health { rested: Duration::from_secs(3), ..Health::default() })),
        Event::WarmStart(WarmStatus {
            state: WarmState::NoRoom,
            pages_remembered: 900,
            pages_fetched: 300,
            pages_used: 200,
        }),
        Event::Journal {
            cache: 1,
            entry: JournalEntry::Input(Input::Recalled(
                context,
                Habit {
                    footprint: 4,
                    is_scattered: true,
                    reuse_times: [300; 8],
                    ..Habit::default()
                },
            )),
        },
    ]
}

fn every_kind_of_version_5() -> Vec<Event> {
    [every_kind(), every_kind_since_version_1(), every_kind_since_version_2()].concat()
}

#[test]
fn versions_2_to_5_still_read() {
    // Each of those only added kinds of record.
    for version in 2..=5_u32 {
        let header = with_checksum([&MAGIC[..], &version.to_le_bytes()].concat());
        let bytes = [&header, &VERSION_5[FILE_HEADER_BYTES..]].concat();
        assert_eq!(read(&bytes), (every_kind_of_version_5(), Ok(None)));
    }
}

#[test]
fn later_fields_and_kinds_are_skipped_and_missing_ones_have_their_defaults() {
    let file =
        |length, extra: &[u8]| [&[5, length, 8, 0, 0, 0, 0, 0, 0, 0, 1, b'a'], extra].concat();
    let records = [file(10, &[]), vec![200, 2, 7, 7], file(13, &[0, 9, 9]), vec![0, 1, 0]].concat();
    let bytes = [chunk::file_header(), Packer::new().unwrap().pack(0, &records).unwrap()].concat();
    assert_eq!(read(&bytes), (vec![Event::file(FileId(8), b"a"); 2], Ok(None)));
}

#[test]
fn the_documented_bytes_are_what_is_written() {
    let mut encoder = Output::default();
    let range = PageRange { file: FileId(0), first: 300, pages: 2 };
    let reference = Reference { process: ProcessId(9), range, weight: 2, ..Reference::default() };
    encoder.record(&Event::Reference(reference));
    encoder.record(&Event::Reference(Reference {
        range: PageRange { first: 302, ..range },
        ..reference
    }));
    encoder.record(&Event::Exit(ProcessId(9)));
    assert_eq!(encoder.bytes, [7, 0x61, 0xd8, 0x04, 9, 2, 2, 7, 0, 0, 4, 1, 9]);
}

#[test]
fn a_cut_at_any_byte_yields_the_whole_chunks_and_a_warning() {
    let events = every_kind();
    let bytes = record(&events, 1);
    let ends = chunk_ends(&bytes);
    for length in 0..bytes.len() {
        let whole = ends.iter().filter(|&&end| end <= length).count();
        let (read, ending) = read(&bytes[..length]);
        assert_eq!(read, events[..whole]);
        assert!(ending.unwrap().unwrap().contains("cut short"));
    }
}

#[test]
fn a_flip_of_any_bit_is_an_error_and_never_data() {
    let events = every_kind();
    for bit in 0..VERSION_1.len() * 8 {
        let mut bytes = VERSION_1.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        let (read, ending) = read(&bytes);
        assert!(events.starts_with(&read) && ending.is_err(), "bit {bit}");
    }
}

#[test]
fn a_missing_chunk_and_trailing_data_are_errors() {
    let mut bytes = record(&every_kind(), 1);
    assert!(read(&bytes.repeat(2)).1.unwrap_err().contains("data follows its end"));
    let ends = chunk_ends(&bytes);
    bytes.drain(ends[1]..ends[2]);
    assert!(read(&bytes).1.unwrap_err().contains("found chunk 3 in place of chunk 2"));
}

#[test]
fn a_newer_version_is_refused_by_name() {
    let header = with_checksum([&MAGIC[..], &999_u32.to_le_bytes()].concat());
    assert!(read(&header).1.unwrap_err().contains("format version 999"));
    assert!(read(b"1\n2\n").1.unwrap_err().contains("not an ampd recording"));
}

#[test]
fn an_oversized_chunk_is_refused_unread() {
    for sizes in [[u32::MAX, 1], [1, u32::MAX]] {
        let header = [0, sizes[0], sizes[1], 0].map(u32::to_le_bytes).concat();
        let bytes = [chunk::file_header(), with_checksum(header)].concat();
        let mut reader = Reader::new(bytes.chain(io::repeat(0))).unwrap();
        assert!(format!("{:#}", reader.next().unwrap().unwrap_err()).contains("limit is 4 MiB"));
        assert!(reader.next().is_none());
    }
}

#[test]
fn the_size_cap_holds_and_is_reported() {
    let events: Vec<_> = scattered().take(3000).collect();
    let (bytes, outcome) = record_to(tempfile::tempfile().unwrap(), &events, 100, Some(8192));
    assert!(matches!(outcome.stopped_early, Some(Stop::SizeCap)));
    assert!((6000..=8192).contains(&bytes.len()));
    let (read, ending) = read(&bytes);
    assert!(!read.is_empty() && events.starts_with(&read));
    assert!(ending.unwrap().unwrap().contains("size cap"));
}

#[test]
fn a_file_that_cannot_grow_keeps_its_whole_chunks() {
    let file = File::from(rustix::fs::memfd_create("small", MemfdFlags::ALLOW_SEALING).unwrap());
    file.set_len(8192).unwrap();
    rustix::fs::fcntl_add_seals(&file, SealFlags::GROW).unwrap();
    let events: Vec<_> = scattered().take(3000).collect();
    let (bytes, outcome) = record_to(file, &events, 100, None);
    assert!(matches!(outcome.stopped_early, Some(Stop::WriteFailed(_))));
    assert_eq!(chunk_ends(&bytes).last(), Some(&bytes.len()));
    let (read, ending) = read(&bytes);
    assert!(!read.is_empty() && events.starts_with(&read) && ending.unwrap().is_some());
}

#[test]
fn a_full_disk_is_named_in_the_outcome() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    let mut recorder = Recorder::start(full, None).unwrap();
    scattered().take(100_000).for_each(|event| recorder.record(&event));
    assert!(recorder.finish().stopped_early.unwrap().to_string().contains("No space left"));
}

#[test]
fn a_stalled_disk_costs_counted_references_and_no_descriptions() {
    const EVENTS: usize = 1_000_000;
    let (mut pipe, stalled) = io::pipe().unwrap();
    let mut recorder = Recorder::start(OwnedFd::from(stalled).into(), None).unwrap();
    scattered().take(EVENTS).for_each(|event| recorder.record(&event));
    let description = Event::file(FileId(1), b"late");
    recorder.record(&description);
    let finishing = std::thread::spawn(|| recorder.finish());
    let (mut references, mut lost, mut described) = (0, 0, false);
    for event in Reader::new(&mut pipe).unwrap() {
        match event.unwrap() {
            Event::Health(health) => lost = health.events_lost,
            Event::Reference(_) => references += 1,
            event => described = event == description,
        }
    }
    assert!(lost > 0 && described);
    assert_eq!(references + lost, EVENTS as u64);
    assert_eq!(finishing.join().unwrap().events_lost, lost);
}

fn any_event() -> impl Strategy<Value = Event> {
    let wide = || prop_oneof![0..3_u64, any::<u64>(), Just(u64::MAX)];
    let reference = ([wide(), wide(), wide(), wide(), wide(), wide()], 0..3_usize, 0..32_u8)
        .prop_map(|([process, context, file, first, pages, weight], access, shift)| {
            Event::Reference(Reference {
                process: ProcessId(process as u32),
                context: ContextId(context),
                range: PageRange { file: FileId(file), first, pages: pages as u32 },
                access: [Access::Read, Access::Write, Access::Mapped][access],
                sampling: shift.into(),
                weight: weight as u32,
            })
        });
    let file = any::<(u64, Vec<u8>)>().prop_map(|(id, path)| Event::file(FileId(id), &path));
    let others = proptest::sample::select(every_kind_of_version_5());
    prop_oneof![4 => reference, 1 => file, 2 => others]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(100) })]

    #[test]
    fn a_recording_reads_back_as_written(
        events in proptest::collection::vec(any_event(), 0..100),
        per_chunk in 1..50_usize,
    ) {
        prop_assert_eq!(read(&record(&events, per_chunk)), (events, Ok(None)));
    }

    #[test]
    fn garbled_records_under_a_good_checksum_never_pass_for_complete(
        changes in proptest::collection::vec(any::<(proptest::sample::Index, u8)>(), 1..8),
    ) {
        let mut encoder = Output::default();
        every_kind().iter().for_each(|event| encoder.record(event));
        for (index, byte) in changes {
            *index.get_mut(&mut encoder.bytes) = byte;
        }
        let chunk = Packer::new().unwrap().pack(0, &encoder.bytes).unwrap();
        prop_assert_ne!(read(&[chunk::file_header(), chunk].concat()).1, Ok(None));
    }
}
