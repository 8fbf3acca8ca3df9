//! Event streams with known answers, for the tests of the model and of every view.

use std::sync::Arc;
use std::time::Duration;

use ampd_policies::{ContextId, FileId, PageRange, ProcessId, Reference, Sampling};

use super::{Profile, Snapshot};
use crate::events::*;

/// Markup, quotes, separators, a formula, an escape sequence and invalid UTF-8.
pub const HOSTILE: &[u8] =
    b"=1+1;</script><img src=x onerror=alert(1)>\"'\\\n\x1b[2J\xc2\x9b\xff 7";
pub const SCAN: ContextId = ContextId(0x5ca9);
pub const LOOKUP: ContextId = ContextId(0x100c);
pub const SCANNED_PAGES: u64 = 8192;
pub const PASSES: u64 = 6;
pub const PROCESS: ProcessId = ProcessId(4242);

pub fn memory() -> Memory {
    let (source, uses) = (MemorySource::CgroupV2, MemoryUses::default());
    Memory { source, limit: 24 << 20, used: 23 << 20, cached: 21 << 20, uses }
}

pub fn snapshot_of(events: impl IntoIterator<Item = Event>) -> Snapshot {
    profile_of(events).snapshot()
}

pub fn profile_of(events: impl IntoIterator<Item = Event>) -> Profile {
    let mut profile = Profile::new();
    events.into_iter().for_each(|event| profile.apply(&event));
    profile
}

/// What a miss brings in, at 100 µs for the request and 10 for each page.
pub fn miss(context: ContextId, file: u64, first: u64, pages: u32) -> Vec<Event> {
    let (process, file) = (PROCESS, FileId(file << 32));
    let range = PageRange { file, first, pages };
    let waited = Duration::from_micros(100 + 10 * u64::from(pages));
    vec![
        Event::Inserted(Insertion { process, context, range, ..Insertion::default() }),
        Event::disk_use((process, context, file), pages, (Cause::Read, waited)),
    ]
}

/// A stall that reads nothing.
pub fn stall(context: ContextId, cause: Cause, millis: u64) -> Event {
    Event::disk_use((PROCESS, context, FileId(1 << 32)), 0, (cause, Duration::from_millis(millis)))
}

/// A reference that was not sampled, and with `misses` its disk read.
pub fn read(context: ContextId, file: u64, first: u64, pages: u32, misses: bool) -> Vec<Event> {
    let range = PageRange { file: FileId(file << 32), first, pages };
    let reference =
        Reference { process: PROCESS, context, range, weight: pages, ..Reference::default() };
    let miss = if misses { miss(context, file, first, pages) } else { Vec::new() };
    miss.into_iter().chain([Event::Reference(reference)]).collect()
}

pub fn file(number: u64, path: &[u8]) -> Event {
    Event::file(FileId(number << 32), path)
}

pub fn advisable_file(number: u64) -> Event {
    let path: Name = format!("/srv/{number}").as_bytes().into();
    let locator = Locator { path: path.clone(), ..Locator::default() };
    let access = Some(FileAccess { locator, readahead: 32, pages: 1 << 20 }.into());
    Event::File { id: FileId(number << 32), path, kind: FileKind::Plain, access }
}

/// A whole stack of these functions of one program, above the C library's `pread64`.
pub fn context(id: ContextId, functions: &[&str]) -> Event {
    let frame = |module: &str, symbol: &str| Frame {
        module: module.as_bytes().into(),
        offset: symbol.bytes().map(u64::from).sum::<u64>() * 16,
        symbol: Some(symbol.into()),
        ..Frame::default()
    };
    let own = functions.iter().map(|function| frame("/usr/bin/store", function));
    let frames = [frame("/usr/lib/libc.so.6", "pread64")].into_iter().chain(own).collect();
    Event::Context { id, stack: Arc::new(Stack { frames, failure: None }) }
}

/// The start of a capture of a store in 24 MiB of memory.
pub fn start() -> Vec<Event> {
    let capture =
        Capture {
            target: b"pid 4242"[..].into(),
            kernel: "6.12.0".into(),
            started_unix_seconds: 1_800_000_000,
            probes: Vec::from([Probe::Reads, Probe::Waits, Probe::Stalls].map(|probe| {
                ProbeStatus { probe, state: ProbeState::Working, detail: "tracepoint".into() }
            })),
        };
    let health = Health {
        advice_enabled: true,
        stacks_unwound: 3,
        stacks_failed: vec![(StackFailure::TooDeep, 1)],
        ..Health::default()
    };
    vec![
        Event::Start(capture.into()),
        Event::Health(health.into()),
        Event::Memory(memory()),
        Event::Process { id: PROCESS, command: b"store"[..].into() },
        file(1, b"/srv/store/rows.db"),
        file(2, b"/etc/store.conf"),
        context(SCAN, &["read_page", "cursor_next", "run_query", "main"]),
        context(LOOKUP, &["read_page", "cursor_seek", "run_query", "main"]),
        context(ContextId(1), &["load_config", "main"]),
    ]
}

/// The store scans 32 MiB again and again, between lookups in another 4.
pub fn scans_and_lookups() -> Vec<Event> {
    let mut events = start();
    events.extend(read(ContextId(1), 2, 0, 1, true));
    let (mut random, mut millis) = (1_u64, 0);
    for pass in 0..PASSES {
        for first in (0..SCANNED_PAGES).step_by(32) {
            millis += 8;
            events.push(Event::Clock(Duration::from_millis(millis)));
            events.push(Event::Ran(PROCESS, Duration::from_micros(500)));
            events.extend(read(SCAN, 1, first, 32, pass < 2 || first >= SCANNED_PAGES / 2));
            for _ in 0..4 {
                random = random * 48271 % 0x7fff_ffff;
                events.extend(read(LOOKUP, 1, SCANNED_PAGES + random % 1024, 1, pass < 2));
            }
        }
        events.push(Event::Advice(Arc::new(AdviceStatus {
            context: SCAN,
            policy: "mru".into(),
            reason: "the loop is larger than memory".into(),
            pages_dropped: pass * SCANNED_PAGES / 2,
            pages_saved: (pass.saturating_sub(1) * SCANNED_PAGES / 2) as i64,
            ..AdviceStatus::default()
        })));
    }
    events
}

/// The same on a whole host, where the store is in a pod of this name, and another process runs the
/// same scan over what fits.
pub fn on_a_host(pod: &[u8]) -> Vec<Event> {
    let (store, cron, neighbour) = (CgroupId(1), CgroupId(2), ProcessId(7));
    let name = |text: &[u8]| Some(Name::from(text));
    let in_pod = CgroupNames {
        path: pod.into(),
        pod: name(pod),
        namespace: name(b"shop"),
        container: name(b"main"),
        ..Default::default()
    };
    let in_unit = CgroupNames {
        path: b"/system.slice/cron.service"[..].into(),
        unit: name(b"cron.service"),
        ..Default::default()
    };
    let mut events = start();
    events.push(Event::Process { id: neighbour, command: b"store"[..].into() });
    events.push(Event::Cgroup(CgroupEvent::WholeHost));
    for (id, names, process) in [(store, in_pod, PROCESS), (cron, in_unit, neighbour)] {
        let state = CgroupState { cache: id.0, memory: memory(), sampling: Sampling::EXACT };
        let news = [
            CgroupEvent::Named(id, names.into()),
            CgroupEvent::Placed(process, id),
            CgroupEvent::State(id, state.into()),
        ];
        events.extend(news.map(Event::Cgroup));
    }
    let small_scans = (0..4).flat_map(|_| read(SCAN, 2, 0, 512, false));
    events.extend(small_scans.map(|event| match event {
        Event::Reference(it) => Event::Reference(Reference { process: neighbour, ..it }),
        other => other,
    }));
    events.extend(scans_and_lookups().into_iter().skip(start().len()));
    events
}

/// The same, with [`HOSTILE`] for every name that a target controls.
pub fn hostile_names() -> Vec<Event> {
    let text = String::from_utf8_lossy(HOSTILE);
    let frame = Frame { module: HOSTILE.into(), file: Some(HOSTILE.into()), ..Frame::default() };
    let frames = vec![Frame { symbol: Some(text.as_ref().into()), ..frame.clone() }, frame];
    let mut events = scans_and_lookups();
    events[0] = Event::Start(Capture { target: HOSTILE.into(), ..Capture::default() }.into());
    events[3] = Event::Process { id: PROCESS, command: HOSTILE.into() };
    events.extend([
        file(1, HOSTILE),
        Event::Context {
            id: SCAN,
            stack: Stack { frames, failure: Some(StackFailure::TooDeep) }.into(),
        },
        Event::Note(text.as_ref().into()),
    ]);
    events
}

/// The same, on a kernel where this probe does not work.
pub fn without(probe: Probe) -> Vec<Event> {
    let probes =
        vec![ProbeStatus { probe, state: ProbeState::Unsupported, detail: "no tracepoint".into() }];
    let mut events = scans_and_lookups();
    events[0] = Event::Start(Capture { probes, ..Capture::default() }.into());
    events
}

/// The stream as capture would give it under `sampling`, with the weights left exact.
pub fn sampled(events: Vec<Event>, sampling: Sampling) -> Vec<Event> {
    let sample = |event| match event {
        Event::Reference(reference) => Event::Reference(Reference { sampling, ..reference }),
        other => other,
    };
    events.into_iter().map(sample).collect()
}
