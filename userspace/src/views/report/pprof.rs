//! A gzipped pprof profile: one sample for each context in each cgroup, labelled with both.

use std::io::{self, Write};
use std::sync::Arc;

use ampd_policies::Map;
use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

use crate::events::{CgroupNames, Counter, Frame, Probe, Unit, is_library};
use crate::model::profile::{ContextView, Snapshot, Tally, frame_name};
use crate::support::text;
use crate::support::units::PAGE_SIZE;

/// Each binary gets a range of addresses this large, so that offsets in two cannot be confused.
const MAPPING_BYTES: u64 = 1 << 40;

/// What the labels of samples tell apart.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Labelled {
    #[default]
    Contexts,
    Cgroups,
}

/// With an `earlier` snapshot, only what has happened since. Unused pages are then left out, since a
/// later use lowers their count.
pub fn write(
    earlier: Option<&Snapshot>,
    snapshot: &Snapshot,
    labelled: Labelled,
    out: &mut dyn Write,
) -> io::Result<()> {
    let mut builder = Builder { labelled, ..Builder::default() };
    builder.string("");
    // Stores put it in the name of each series. The values are not samples, so they need no scaling.
    let period_type = ValueType { kind: builder.string("storage"), unit: builder.string("count") };
    (builder.profile.period_type, builder.profile.period) = (Some(period_type), 1);
    let known = Counter::shown().filter(|(it, _)| snapshot.known(it.probe, ()).is_some());
    let types = known.map(|(counter, names)| match counter.unit {
        Unit::Events => (names.pprof, "count"),
        Unit::Pages => (names.pprof, "bytes"),
        Unit::Microseconds => (names.pprof, "microseconds"),
    });
    // A reader would otherwise take the last.
    let default = snapshot.known(Probe::Insertions, "disk_reads").unwrap_or("references");
    builder.profile.default_sample_type = builder.string(default);
    let has_unused = snapshot.all_pages_unused().is_some() && earlier.is_none();
    for (kind, unit) in types.chain(has_unused.then_some(("unused_reads", "bytes"))) {
        let sample_type = ValueType { kind: builder.string(kind), unit: builder.string(unit) };
        builder.profile.sample_types.push(sample_type);
    }
    // pprof takes the first mapping for the program.
    if let Some(program) = main_binary(snapshot) {
        builder.mapping(&text::safe(program));
    }
    let mut rest = snapshot.totals.tally - earlier.map(|it| it.totals.tally).unwrap_or_default();
    let nothing = Snapshot::default();
    for cgroup in snapshot.cgroups.iter() {
        let before = earlier.map(|it| {
            it.cgroups.iter().find(|it| it.id == cgroup.id).map_or(&nothing, |it| &it.profile)
        });
        rest = rest - builder.part(before, &cgroup.profile, Some(&cgroup.names), has_unused);
    }
    // Older recordings know no cgroups.
    if snapshot.cgroups.is_empty() {
        rest = rest - builder.part(earlier, snapshot, None, has_unused);
    }
    builder.remainder(values(snapshot, rest, has_unused.then_some(0)), Vec::new());
    let start = earlier.map(|it| it.elapsed).unwrap_or_default();
    let capture_nanos = snapshot.capture.started_unix_seconds.saturating_mul(1_000_000_000);
    builder.profile.time_nanos = capture_nanos.saturating_add(start.as_nanos() as u64);
    builder.profile.duration_nanos = snapshot.elapsed.saturating_sub(start).as_nanos() as u64;

    let mut gzip = GzEncoder::new(out, Compression::default());
    gzip.write_all(&builder.profile.encode_to_vec())?;
    gzip.finish().map(drop)
}

/// The outermost binary that is not a library, in the costliest context that has one.
fn main_binary(snapshot: &Snapshot) -> Option<&[u8]> {
    let frames = snapshot.tables.contexts.iter().flat_map(|it| it.stack.frames.iter().rev());
    // Code that is in no file has a name such as `[jit]`.
    let mut files = frames.map(|frame| &*frame.module).filter(|module| module.contains(&b'/'));
    files.find(|path| !is_library(path))
}

fn values(snapshot: &Snapshot, tally: Tally, unused: Option<u64>) -> Vec<u64> {
    let counts =
        Counter::shown().map(|(counter, _)| (snapshot.count(counter, tally), counter.unit));
    let scaled = |(count, unit): (Option<u64>, _)| {
        Some(count?.saturating_mul(if unit == Unit::Pages { PAGE_SIZE } else { 1 }))
    };
    counts.chain([(unused, Unit::Pages)]).filter_map(scaled).collect()
}

/// A profile, and the numbers that it has given to things so far.
#[derive(Default)]
struct Builder {
    profile: Profile,
    labelled: Labelled,
    strings: Map<String, u64>,
    mappings: Map<u64, u64>,
    functions: Map<(u64, u64), u64>,
    locations: Map<(u64, u64, Vec<Line>), u64>,
}

impl Builder {
    /// Adds the samples of one cgroup, and returns their sum.
    fn part(
        &mut self,
        earlier: Option<&Snapshot>,
        part: &Snapshot,
        names: Option<&CgroupNames>,
        has_unused: bool,
    ) -> Tally {
        let attributes = names.into_iter().flat_map(CgroupNames::attributes);
        let labels =
            Vec::from_iter(attributes.map(|(key, name)| self.label(key, &text::safe(name))));
        let before = earlier.iter().flat_map(|it| it.tables.contexts.iter());
        let before = Map::from_iter(before.map(|it| (it.id, it.tally)));
        let all = part.totals.tally - earlier.map(|it| it.totals.tally).unwrap_or_default();
        let mut rest = all;
        for context in part.tables.contexts.iter() {
            let own = context.tally - before.get(&context.id).copied().unwrap_or_default();
            if earlier.is_none() || !own.is_zero() {
                let unused = has_unused.then(|| part.pages_unused(context).unwrap_or(0));
                self.sample(context, values(part, own, unused), labels.clone());
                rest = rest - own;
            }
        }
        self.remainder(values(part, rest, has_unused.then_some(0)), labels);
        all
    }

    fn remainder(&mut self, values: Vec<u64>, labels: Vec<Label>) {
        if values.iter().any(|&value| value != 0) {
            let locations = vec![self.placeholder("[left out]")];
            self.profile.samples.push(Sample { locations, values, labels });
        }
    }

    fn label(&mut self, key: &str, text: &str) -> Label {
        Label { key: self.string(key), text: self.string(text) }
    }

    fn sample(&mut self, context: &ContextView, values: Vec<u64>, mut labels: Vec<Label>) {
        // A location is a real frame with the functions that were inlined into it.
        let frames = context.stack.frames.split_inclusive(|frame| !frame.inlined);
        let mut locations: Vec<_> = frames.map(|frames| self.call_site(frames)).collect();
        if !context.stack.is_complete() {
            locations.push(self.placeholder("[incomplete]"));
        }
        let own = [
            ("pattern", context.pattern.name().into()),
            ("context", context.hex_id()),
            ("command", text::safe(&context.command)),
            // OpenTelemetry's name for the same.
            ("process.executable.name", text::safe(&context.command)),
        ];
        if self.labelled == Labelled::Contexts {
            labels.extend(own.map(|(key, text)| self.label(key, &text)));
        }
        self.profile.samples.push(Sample { locations, values, labels });
    }

    fn call_site(&mut self, frames: &[Arc<Frame>]) -> u64 {
        let lines = frames.iter().map(|frame| {
            let file = frame.file.as_ref().map(text::safe).unwrap_or_default();
            Line {
                function: self.function(&frame_name(frame), &file),
                line: frame.line.unwrap_or(0).into(),
            }
        });
        let lines = lines.collect();
        let mapping = self.mapping(&text::safe(&frames[0].module));
        self.location(mapping, mapping * MAPPING_BYTES + frames[0].offset % MAPPING_BYTES, lines)
    }

    fn placeholder(&mut self, name: &str) -> u64 {
        let line = Line { function: self.function(name, ""), line: 0 };
        self.location(0, 0, vec![line])
    }

    fn location(&mut self, mapping: u64, address: u64, lines: Vec<Line>) -> u64 {
        *self.locations.entry((mapping, address, lines.clone())).or_insert_with(|| {
            push(&mut self.profile.locations, |id| Location { id, mapping, address, lines })
        })
    }

    fn function(&mut self, name: &str, file: &str) -> u64 {
        let (name, file) = (self.string(name), self.string(file));
        let add = || push(&mut self.profile.functions, |id| Function { id, name, file });
        *self.functions.entry((name, file)).or_insert_with(add)
    }

    fn mapping(&mut self, module: &str) -> u64 {
        let file = self.string(module);
        // Saying that it has symbols keeps a reader from opening the path to look for them.
        let mapping = |id| Mapping {
            id,
            start: id * MAPPING_BYTES,
            limit: (id + 1) * MAPPING_BYTES,
            file,
            has_functions: true,
            has_files: true,
            has_lines: true,
            has_inlined_frames: true,
        };
        *self.mappings.entry(file).or_insert_with(|| push(&mut self.profile.mappings, mapping))
    }

    fn string(&mut self, text: &str) -> u64 {
        let add = || push(&mut self.profile.strings, |_| text.into()) - 1;
        *self.strings.entry(text.into()).or_insert_with(add)
    }
}

/// Adds a row under the next ID, counting from 1.
fn push<T>(table: &mut Vec<T>, row: impl FnOnce(u64) -> T) -> u64 {
    let id = table.len() as u64 + 1;
    table.push(row(id));
    id
}

// The part of pprof's `profile.proto` that we write. Its int64 fields are never negative here, so
// uint64 encodes them alike.

#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, tag = "9")]
    time_nanos: u64,
    #[prost(uint64, tag = "10")]
    duration_nanos: u64,
    #[prost(message, optional, tag = "11")]
    period_type: Option<ValueType>,
    #[prost(uint64, tag = "12")]
    period: u64,
    #[prost(uint64, tag = "14")]
    default_sample_type: u64,
}

#[derive(Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    kind: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    values: Vec<u64>,
    #[prost(message, repeated, tag = "3")]
    labels: Vec<Label>,
}

#[derive(Clone, Message)]
struct Label {
    #[prost(uint64, tag = "1")]
    key: u64,
    #[prost(uint64, tag = "2")]
    text: u64,
}

#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    start: u64,
    #[prost(uint64, tag = "3")]
    limit: u64,
    #[prost(uint64, tag = "5")]
    file: u64,
    #[prost(bool, tag = "7")]
    has_functions: bool,
    #[prost(bool, tag = "8")]
    has_files: bool,
    #[prost(bool, tag = "9")]
    has_lines: bool,
    #[prost(bool, tag = "10")]
    has_inlined_frames: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping: u64,
    #[prost(uint64, tag = "3")]
    address: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Clone, PartialEq, Eq, Hash, Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function: u64,
    #[prost(uint64, tag = "2")]
    line: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
    #[prost(uint64, tag = "4")]
    file: u64,
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::events::{Event, Stack};
    use crate::model::profile::fixtures::{SCAN, read, snapshot_of};

    fn profile_of(snapshot: &Snapshot, labelled: Labelled) -> Profile {
        let (mut packed, mut bytes) = (Vec::new(), Vec::new());
        write(None, snapshot, labelled, &mut packed).unwrap();
        flate2::read::GzDecoder::new(&packed[..]).read_to_end(&mut bytes).unwrap();
        Profile::decode(&bytes[..]).unwrap()
    }

    #[test]
    fn a_store_gets_a_period_and_one_set_of_labels_for_many_contexts() {
        let reads = (1..=50).flat_map(|id| read(ampd_policies::ContextId(id), 1, 0, 8, true));
        let profile = profile_of(&snapshot_of(reads), Labelled::Cgroups);
        assert_eq!(profile.samples.len(), 50);
        assert!(profile.samples.iter().all(|it| it.labels.is_empty()));
        assert_eq!(profile.strings[profile.period_type.unwrap().kind as usize], "storage");
    }

    #[test]
    fn the_first_mapping_is_the_program() {
        let libc = "/usr/lib/libc.so.6";
        for modules in [
            [libc, "/usr/lib/libstore.so", "/opt/my.solver", libc, "/opt/my.solver"],
            [libc, "[jit]", "/opt/addon.node", "/opt/my.solver", libc],
        ] {
            let frame =
                |module: &str| Frame { module: module.as_bytes().into(), ..Frame::default() };
            let stack = Arc::new(Stack { frames: modules.map(frame).into(), failure: None });
            let events = [Event::Context { id: SCAN, stack }].into_iter();
            let profile = profile_of(
                &snapshot_of(events.chain(read(SCAN, 1, 0, 8, true))),
                Labelled::Contexts,
            );
            assert_eq!(profile.strings[profile.mappings[0].file as usize], "/opt/my.solver");
        }
    }
}
