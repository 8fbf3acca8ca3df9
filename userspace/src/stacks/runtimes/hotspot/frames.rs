//! Stepping over one frame of generated code.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ampd_policies::Map;
use smart_default::SmartDefault;

use super::buffers;
use super::code_cache::{self, Compiled, Heap, Scope};
use super::method::{self, Method};
use super::structs::{Structs, Vm};
use crate::events::StackFailure;
use crate::stacks::runtimes::memory::Memory;
use crate::stacks::unwind::arch::{FRAME_POINTER, IS_ARM64};
use crate::stacks::unwind::place::Place;
use crate::stacks::unwind::{Cursor, Step};

/// How far below its frame pointer an interpreted frame keeps each of these.
const CALLERS_STACK_POINTER: u64 = 8;
const METHOD: u64 = 24;
const BYTECODE: u64 = if IS_ARM64 { 72 } else { 64 };
/// What has been read is trusted for this long, since classes and code are unloaded in the end.
const MEMORY_SPAN: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 4096;
/// The most scopes that are searched for a method's uses of buffers.
const MAX_STOPS: usize = 2048;

pub struct Frames {
    structs: Structs,
    major: u64,
    pub heaps: Vec<Heap>,
    interpreter: Range<u64>,
    known: Known,
}

/// What has been read lately.
#[derive(SmartDefault)]
struct Known {
    #[default(Instant::now())]
    since: Instant,
    methods: Map<u64, Arc<Method>>,
    /// By code blob and the number of its compilation.
    buffer_users: Map<(u64, u64), Vec<Place>>,
}

impl Frames {
    /// None if the JVM is not ready. The error says what it is, if not a known version.
    pub fn read(memory: &dyn Memory, symbols: &[u64]) -> Option<Result<Self, String>> {
        let structs = Structs::read(memory, symbols)?;
        let major =
            structs.field(memory, 0, "Abstract_VM_Version._vm_major_version", 4).unwrap_or(0);
        if !matches!(major, 17..=21 | 25) {
            return Some(Err(if major == 0 { "this JVM".into() } else { format!("Java {major}") }));
        }
        let vm = Vm { memory, structs: &structs, major };
        let queue = vm.pointer(0, "AbstractInterpreter._code")?;
        let start = vm.pointer(queue, "StubQueue._stub_buffer")?;
        let interpreter = start..start.checked_add(vm.int(queue, "StubQueue._buffer_limit")?)?;
        let heaps = code_cache::heaps(vm)?;
        Some(Ok(Self { structs, major, heaps, interpreter, known: Known::default() }))
    }

    pub fn step(&mut self, memory: &dyn Memory, cursor: &mut Cursor, address: u64) -> Option<Step> {
        let heap = self.heaps.iter().find(|heap| heap.code.contains(&address))?;
        let vm = Vm { memory, structs: &self.structs, major: self.major };
        if self.known.since.elapsed() > MEMORY_SPAN || self.known.methods.len() > MAX_REMEMBERED {
            self.known = Known::default();
        }
        if self.interpreter.contains(&address) {
            return Some(self.known.step_interpreted(vm, cursor));
        }
        let found = heap.blob(vm, address).and_then(|blob| self.known.in_blob(vm, blob, address));
        Some(found.ok_or(StackFailure::UnreadableRuntime).and_then(|(places, words)| {
            // Stubs that record no size keep a frame pointer.
            if words > 0 {
                cursor.step_over(8 * words)?
            } else {
                cursor.step_by_frame_pointer()?
            }
            Ok(places)
        }))
    }
}

impl Known {
    fn method(&mut self, vm: Vm, address: u64) -> Option<Arc<Method>> {
        if let Some(known) = self.methods.get(&address) {
            return Some(known.clone());
        }
        let method = Arc::new(Method::read(vm, address)?);
        self.methods.insert(address, method.clone());
        Some(method)
    }

    fn step_interpreted(&mut self, vm: Vm, cursor: &mut Cursor) -> Step {
        let frame = cursor.register(FRAME_POINTER)?;
        let method = cursor.peek(frame.wrapping_sub(METHOD)).ok_or(StackFailure::TooDeep)?;
        let method = self.method(vm, method).ok_or(StackFailure::UnreadableRuntime)?;
        // A bytecode's address tells its method too, which spares the probe a word.
        let bytecode = match method.bytecodes.is_empty() {
            true => cursor.read(frame.wrapping_sub(METHOD)).map(|_| None)?,
            false => Some(cursor.read(frame.wrapping_sub(BYTECODE))?),
        };
        if bytecode.is_some_and(|address| !method.bytecodes.contains(&address)) {
            return Err(StackFailure::UnreadableRuntime);
        }
        cursor.step_by_frame_pointer()?;
        cursor.find_stack_pointer_at(frame.wrapping_sub(CALLERS_STACK_POINTER));
        Ok(Vec::from_iter(method.place(bytecode.map(|it| (it - method.bytecodes.start) as u32))))
    }

    /// The frames at an address, and how many words they take.
    fn in_blob(&mut self, vm: Vm, blob: u64, address: u64) -> Option<(Vec<Place>, u64)> {
        let words =
            vm.int(blob, "CodeBlob._frame_size").filter(|&words| words < 1 << 31).unwrap_or(0);
        if !vm.memory.c_string(vm.pointer(blob, "CodeBlob._name")?)?.ends_with(b"nmethod") {
            return Some((Vec::new(), words));
        }
        let compiled = Compiled::read(vm, blob)?;
        let places = match compiled.stop_at(address) {
            Some(stop) => self.places(vm, &compiled.scopes(vm, stop)?)?,
            None => {
                let key = (blob, vm.int(blob, "nmethod._compile_id")?);
                if !self.buffer_users.contains_key(&key) {
                    let users = self.between_stops(vm, &compiled)?;
                    self.buffer_users.insert(key, users);
                }
                self.buffer_users.get(&key)?.clone()
            }
        };
        Some((places, words))
    }

    fn places(&mut self, vm: Vm, scopes: &[Scope]) -> Option<Vec<Place>> {
        let place = |&(method, at): &Scope| self.method(vm, method).map(|it| it.place(Some(at)));
        Some(scopes.iter().map(place).collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Where no scope was recorded, the code is using a buffer, or is a native method. Each use of a
    /// buffer has checks, which do have scopes. What all of those share is true of this one too.
    fn between_stops(&mut self, vm: Vm, compiled: &Compiled) -> Option<Vec<Place>> {
        let mut shared: Option<(Vec<Scope>, bool)> = None;
        for &(_, stop) in compiled.stops.iter().take(MAX_STOPS) {
            let scopes = compiled.scopes(vm, stop)?;
            let methods: Vec<_> =
                scopes.iter().map(|it| self.method(vm, it.0)).collect::<Option<_>>()?;
            let Some(height) = buffers::tower(methods.iter().map(|it| &*it.name)) else { continue };
            let users = &scopes[height..];
            let (known, has_line) = shared.get_or_insert_with(|| (users.to_vec(), true));
            let same =
                known.iter().rev().zip(users.iter().rev()).take_while(|(a, b)| a == b).count();
            if same < known.len().max(users.len()) {
                // The first scope to differ may still be in the same method.
                let [ours, theirs] =
                    [&known[..], users].map(|it| it.iter().rev().nth(same).map(|it| it.0));
                let is_same_method = ours.is_some() && ours == theirs;
                *has_line = !is_same_method && (*has_line || same < known.len());
                known.drain(..known.len() - same - usize::from(is_same_method));
            }
        }
        let whole = [(compiled.method, 0)];
        let (scopes, has_line) = match &shared {
            Some((scopes, has_line)) if !scopes.is_empty() => (&scopes[..], *has_line),
            _ => (&whole[..], false),
        };
        let innermost = self.method(vm, scopes[0].0)?;
        let mut first = innermost.place(has_line.then_some(scopes[0].1));
        if let Some(identity) = first.as_mut().and_then(|it| it.identity.as_mut()) {
            *identity = method::identity(&innermost.name);
        }
        Some(first.into_iter().chain(self.places(vm, &scopes[1..])?).collect())
    }
}
