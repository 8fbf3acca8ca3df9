//! Runtimes that name their generated code in `/tmp/perf-PID.map`.
//!
//! Such a frame is known by its function alone. Its address differs in each run and in each tier.

mod v8;

use std::fs::File;
use std::time::{Duration, Instant};

use super::Loaded;
use crate::events::{StackFailure, identity_of};
use crate::stacks::symbols::{PerfMap, generated_frame};
use crate::stacks::unwind::place::{Origin, Place, discount};
use crate::stacks::unwind::{Code, Runtime, Sample, present_view};

/// A binary's name, what it is, and what makes it write a map.
const ENGINES: [(&str, &str, &str); 6] = [
    ("node", "JavaScript", NODE_FLAGS),
    ("nodejs", "JavaScript", NODE_FLAGS),
    ("libnode.so", "JavaScript", NODE_FLAGS),
    ("libcoreclr.so", ".NET", "DOTNET_PerfMapEnabled=1 in its environment"),
    ("beam.smp", "Erlang", "+JPperf true"),
    ("libruby", "Ruby", "--yjit-perf"),
];
const NODE_FLAGS: &str = "--perf-basic-prof --interpreted-frames-native-stack";
/// A map can lag a little behind its code, so one stack without names proves nothing.
const NAMELESS_STACKS: u32 = 8;
/// A missing map is looked for no more often than this.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
struct Engine {
    binary: u64,
    language: &'static str,
    flags: &'static str,
}

pub struct PerfMapped {
    pid: u32,
    engine: Option<Engine>,
    file: Option<File>,
    next_try: Instant,
    map: PerfMap,
    /// Stacks that ran through the engine's generated code with no name, before any had one.
    nameless: Option<u32>,
}

pub(super) fn recognise(loaded: &Loaded) -> Option<Box<dyn Runtime>> {
    let &(_, language, flags) = ENGINES.iter().find(|engine| loaded.is_named(engine.0))?;
    let engine = Engine { binary: loaded.binary.table.identity, language, flags };
    Some(Box::new(PerfMapped { engine: Some(engine), ..PerfMapped::new(loaded.pid) }))
}

impl PerfMapped {
    pub fn new(pid: u32) -> Self {
        let (map, next_try) = (PerfMap::default(), Instant::now());
        Self { pid, engine: None, file: None, next_try, map, nameless: Some(0) }
    }

    fn name(&mut self, address: u64) -> Option<Place> {
        if self.file.is_none() && self.next_try <= Instant::now() {
            self.next_try = Instant::now() + RETRY_INTERVAL;
            self.file = PerfMap::open(&present_view(self.pid));
        }
        let (name, offset) = self.map.look_up(self.file.as_ref()?, address)?;
        Some(v8::place(&name).unwrap_or_else(|| {
            Place::named(generated_frame(Some(&name), offset), Some(identity_of(name.as_bytes())))
        }))
    }
}

impl Runtime for PerfMapped {
    fn refine(&mut self, places: &mut Vec<Place>, _: &Sample) -> Result<(), StackFailure> {
        let (mut has_names, mut is_generated) = (false, false);
        for place in places.iter_mut() {
            match &place.origin {
                Origin::Machine { code: Code::Generated, offset, .. } => {
                    is_generated = true;
                    if let Some(named) = self.name(*offset) {
                        (*place, has_names) = (named, true);
                    }
                }
                Origin::Machine { code: Code::Binary(binary), offset, .. } => {
                    // An interpreter that was generated ahead of time has no unwind table.
                    is_generated |=
                        self.engine.is_some_and(|it| it.binary == binary.table.identity)
                            && binary.table.row(*offset).is_none();
                }
                _ => {}
            }
        }
        self.nameless = self.nameless.filter(|_| !has_names).map(|it| it + u32::from(is_generated));
        if let Some(engine) = self.engine.filter(|_| has_names) {
            discount(places, engine.binary);
        }
        Ok(())
    }

    fn for_child(&self, pid: u32) -> Option<Box<dyn Runtime>> {
        Some(Box::new(Self { engine: self.engine, ..Self::new(pid) }))
    }

    fn take_note(&mut self) -> Option<String> {
        let Engine { language, flags, .. } = self.engine?;
        self.nameless.take_if(|count| *count >= NAMELESS_STACKS)?;
        Some(format!("To see {language} functions, start the program with {flags}."))
    }
}
