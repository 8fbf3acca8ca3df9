//! CPython, from 3.10 on.
//!
//! The probe lists a thread's frames while they stand still, and this names them afterwards. Each call
//! from C into Python leaves something on the native stack, whose address says where they belong.

mod code;
mod layout;
mod lines;
mod qualify;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use ampd_ebpf::{MAX_PYTHON_FRAMES, PythonFrame, PythonLayout, PythonStack};
use ampd_policies::Map;
use parking_lot::Mutex;

use self::code::Code;
use self::layout::Layout;
use super::Loaded;
use super::memory::{Memory, Target};
use super::unsupported::Unsupported;
use crate::events::StackFailure;
use crate::stacks::unwind::place::{Place, discount};
use crate::stacks::unwind::{Binary, Cursor, Runtime, Sample};
use crate::support::text::base_name;

/// The code objects that have been read are forgotten at about this size.
const MAX_CODE_BYTES: usize = 1 << 20;
const BYTES_BESIDE_LINES: usize = 256;

/// By address and print, and with their total size. Forked workers share it.
#[derive(Default)]
struct Codes(Map<(u64, u32), Arc<Code>>, usize);

struct Python {
    binary: u64,
    layout: Layout,
    memory: Target,
    codes: Arc<Mutex<Codes>>,
}

pub(super) fn recognise(loaded: &Loaded) -> Option<Box<dyn Runtime>> {
    let binary = loaded.binary.table.identity;
    Some(match layout_of(loaded)? {
        Ok(layout) => Box::new(Python {
            binary,
            layout,
            memory: Target::of(loaded.pid),
            codes: Arc::default(),
        }),
        Err(what) => {
            let note = format!(
                "ampd cannot name the functions of {what}. It reads those of 3.10 and later."
            );
            Box::new(Unsupported { binary, note: Some(note) })
        }
    })
}

fn layout_of(loaded: &Loaded) -> Option<Result<Layout, String>> {
    let is_likely = loaded.binary.table.has_python_section
        || loaded.is_named("python")
        || loaded.is_named("libpython");
    let names = ["_PyRuntime", "Py_Version", "Py_NewRef", "Py_GetVersion"];
    let memory = is_likely.then(|| Target::of(loaded.pid))?;
    Some(match loaded.symbols(names)? {
        [Some(runtime), Some(version), ..] => {
            Layout::of(&memory, runtime, memory.field(version, 2, 1)? as u8)
        }
        // That function came in 3.10, and the version in 3.11.
        [Some(runtime), None, Some(_), _] => Layout::of(&memory, runtime, 10),
        [.., Some(_)] => Err("a Python older than 3.10".into()),
        _ => return None,
    })
}

impl Python {
    /// The frames of each call from C, innermost first, with its address on the native stack.
    fn calls(&self, sample: &Sample) -> Option<Vec<(u64, Vec<Place>)>> {
        let (header, frames) = crate::support::split::<PythonStack>(sample.heap_frames)?;
        let frames = frames
            .chunks_exact(size_of::<PythonFrame>())
            .map(bytemuck::pod_read_unaligned::<PythonFrame>);
        let (stack, layout) = (Cursor::new(&sample.registers, sample.stack), &self.layout);
        let (mut calls, mut places, mut c_frame) = (Vec::new(), Vec::new(), header.c_frame);
        for frame in frames {
            if frame.mark >= layout.probe.least_empty_mark.into() {
                calls.push((frame.address, std::mem::take(&mut places)));
                continue;
            }
            places.extend(self.place(&frame)?);
            if layout.minor == 10 || (layout.minor == 11 && frame.mark != 0) {
                calls.push((c_frame, std::mem::take(&mut places)));
                c_frame =
                    stack.peek(c_frame.wrapping_add(layout.outer_c_frame)).unwrap_or(u64::MAX);
            }
        }
        calls.push((u64::MAX, places));
        Some(calls)
    }

    /// None if its code cannot be read, and nothing if Python would hide it.
    fn place(&self, frame: &PythonFrame) -> Option<Option<Place>> {
        let key = (frame.code, frame.print);
        let known = self.codes.lock().0.get(&key).cloned();
        let code = known.or_else(|| {
            let code = Arc::new(Code::read(&self.memory, &self.layout, frame)?);
            let Codes(known, bytes) = &mut *self.codes.lock();
            if *bytes > MAX_CODE_BYTES {
                (*known, *bytes) = Default::default();
            }
            *bytes += BYTES_BESIDE_LINES + code.line_table.len();
            known.insert(key, code.clone());
            Some(code)
        })?;
        let progress = self.layout.progress(&self.memory, frame)?;
        Some((!code.is_hidden()).then(|| code.place(&self.layout, progress)))
    }
}

impl Runtime for Python {
    fn refine(&mut self, places: &mut Vec<Place>, sample: &Sample) -> Result<(), StackFailure> {
        if sample.heap_frames.is_empty() {
            return Ok(());
        }
        let mut calls =
            self.calls(sample).ok_or(StackFailure::UnreadableRuntime)?.into_iter().peekable();
        discount(places, self.binary);
        let mut native = std::mem::take(places).into_iter().peekable();
        while let Some(place) = native.next() {
            let end = native.peek().map_or(0, |caller| caller.stack_pointer);
            // They come just before the interpreter's frame that runs them, as if it had called them.
            while let Some((_, frames)) = calls.next_if(|(address, _)| *address < end) {
                places.extend(frames);
            }
            places.push(place);
        }
        places.extend(calls.flat_map(|(_, frames)| frames));
        let is_whole = sample.heap_frames.len() < MAX_PYTHON_FRAMES * size_of::<PythonFrame>();
        if is_whole { Ok(()) } else { Err(StackFailure::TooDeep) }
    }

    /// Above a greenlet's entry lies whatever the thread last left there.
    fn starts_stacks(&self, binary: &Binary) -> bool {
        base_name(&binary.module.path).starts_with(b"_greenlet.")
    }

    fn python_layout(&self) -> Option<PythonLayout> {
        Some(self.layout.probe)
    }

    fn for_child(&self, pid: u32) -> Option<Box<dyn Runtime>> {
        Some(Box::new(Self { memory: Target::of(pid), codes: self.codes.clone(), ..*self }))
    }
}
