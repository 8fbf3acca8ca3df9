//! A synthetic target in which every context is busy, and the first few far busier.

use std::sync::Arc;
use std::time::Duration;

use ampd_policies::{ContextId, FileId, PageRange, ProcessId, Reference, Sampling};

use crate::events::{Event, Frame, Stack};
use crate::model::profile::Profile;

const CONTEXTS: u64 = 10_000;
const FILES: u64 = 200_000;
const PROCESSES: u32 = 10_000;
const FUNCTIONS: u64 = 4000;
const DEPTH: u64 = 24;
const REFERENCES_PER_SECOND: u32 = 100_000;

#[derive(Default)]
pub struct Load {
    step: u64,
}

impl Load {
    pub fn describe(&self, profile: &mut Profile) {
        for number in 0..FILES {
            let path = format!("/srv/index/segments/{:04}/part-{number:06}.seg", number / 16);
            profile.apply(&Event::File { id: file(number), path: path.as_bytes().into() });
        }
        for id in (0..PROCESSES).map(ProcessId) {
            profile.apply(&Event::Process { id, command: b"worker"[..].into() });
            if id.0 >= 8 {
                profile.apply(&Event::Exit(id));
            }
        }
        for number in 0..CONTEXTS {
            // Stacks share their outer frames, and differ more towards the leaves.
            let frames = (0..DEPTH)
                .map(|depth| frame(mix((number >> (depth / 2)) * DEPTH + depth) % FUNCTIONS));
            let stack = Arc::new(Stack { frames: frames.collect(), failure: None });
            profile.apply(&Event::Context { id: ContextId(number), stack });
        }
    }

    /// Applies a second of events, and says how many were references.
    pub fn second(&mut self, profile: &mut Profile) -> u32 {
        for _ in 0..REFERENCES_PER_SECOND {
            self.step += 1;
            let (step, random) = (self.step, mix(self.step));
            let (context, file, first) = match step % 2 {
                0 => (step / 2 % 8, file(step / 2 % 8), step / 16 % 10_000 * 4),
                _ => (step / 2 % CONTEXTS, file(random % FILES), random >> 60),
            };
            let (process, context) = (ProcessId(context as u32 % 8), ContextId(context));
            let range = PageRange { file, first, pages: 4 };
            let sampling = Sampling::from(2);
            profile.apply(&Event::Reference(Reference {
                process,
                context,
                range,
                sampling,
                weight: 4,
                ..Reference::default()
            }));
            if random % 8 == 0 {
                profile.apply(&Event::disk_read(process, context, file, 4, Duration::ZERO));
            }
            if step % 1000 == 0 {
                profile.apply(&Event::Clock(Duration::from_secs(step) / REFERENCES_PER_SECOND));
            }
        }
        REFERENCES_PER_SECOND
    }
}

fn frame(number: u64) -> Frame {
    Frame {
        module: b"/usr/lib/libsearch.so"[..].into(),
        offset: number * 64,
        symbol: Some(format!("search::index::Segment::function_{number}").into()),
        file: Some(format!("src/index/segment_{}.rs", number / 40).as_bytes().into()),
        line: Some(number as u32 % 900),
        inlined: false,
    }
}

fn file(number: u64) -> FileId {
    FileId(mix(number))
}

fn mix(number: u64) -> u64 {
    std::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), number)
}
