//! Stepping over one frame of generated code.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ampd_policies::Map;
use smart_default::SmartDefault;

use super::buffers;
use super::chunks::Chunks;
use super::code_cache::{self, Compiled, Heap, Scope};
use super::method::{self, Method};
use super::structs::{Structs, Vm};
use crate::events::StackFailure;
use crate::stacks::runtimes::memory::Memory;
use crate::stacks::unwind::arch::{FRAME_POINTER, IS_ARM64, unsigned};
use crate::stacks::unwind::place::Place;
use crate::stacks::unwind::{Cursor, Step};

/// How far below its frame pointer an interpreted frame keeps each of these.
const CALLERS_STACK_POINTER: u64 = 8;
const METHOD: u64 = 24;
const LOCALS: u64 = BYTECODE - 8;
const BYTECODE: u64 = if IS_ARM64 { 72 } else { 64 };
/// What has been read is trusted for this long, since classes and code are unloaded in the end.
const MEMORY_SPAN: Duration = Duration::from_secs(1);
const MAX_REMEMBERED: usize = 4096;
/// The most scopes that are searched for a method's uses of buffers.
const MAX_STOPS: usize = 2048;
/// A virtual thread's outermost frame. Those of its carrier lie beyond.
const VIRTUAL_START: &str = "jdk.internal.vm.Continuation.enter";
/// The innermost frame of one that is parked.
const VIRTUAL_YIELD: &str = "jdk.internal.vm.Continuation.yield0";
/// Frames on the heap cannot be recognised by the probes, so they are read at most this often in a span.
const MAX_HEAP_WALKS: u32 = 200;
const MAX_HEAP_FRAMES: usize = 1024;

pub struct Frames {
    structs: Structs,
    major: u64,
    pub heaps: Vec<Heap>,
    interpreter: Range<u64>,
    known: Known,
    /// Read when first needed.
    chunks: Option<Option<Chunks>>,
    /// The method of the latest frame.
    latest: Option<Arc<str>>,
}

/// What has been read lately.
#[derive(SmartDefault)]
struct Known {
    #[default(Instant::now())]
    since: Instant,
    methods: Map<u64, Arc<Method>>,
    /// By return address, and by code blob: each with the number of its compilation.
    at_stops: Map<(u64, u64), Vec<Place>>,
    buffer_users: Map<(u64, u64), Vec<Place>>,
    heap_walks: u32,
}

impl Frames {
    /// None if the JVM is not ready. The error says what it is, if not a known version.
    pub fn read(memory: &dyn Memory, symbols: &[u64]) -> Option<Result<Self, String>> {
        let structs = Structs::read(memory, symbols)?;
        let major =
            structs.field(memory, 0, "Abstract_VM_Version._vm_major_version", 4).unwrap_or(0);
        if !matches!(major, 17..=26) {
            return Some(Err(if major == 0 { "this JVM".into() } else { format!("Java {major}") }));
        }
        let vm = Vm { memory, structs: &structs, major };
        let queue = vm.pointer(0, "AbstractInterpreter._code")?;
        let start = vm.pointer(queue, "StubQueue._stub_buffer")?;
        let interpreter = start..start.checked_add(vm.int(queue, "StubQueue._buffer_limit")?)?;
        let heaps = code_cache::heaps(vm)?;
        Some(Ok(Self {
            structs,
            major,
            heaps,
            interpreter,
            known: Known::default(),
            chunks: None,
            latest: None,
        }))
    }

    pub fn step(&mut self, memory: &dyn Memory, cursor: &mut Cursor, address: u64) -> Option<Step> {
        self.heaps.iter().find(|heap| heap.code.contains(&address))?;
        let remembered = self.known.methods.len().max(self.known.at_stops.len());
        if self.known.since.elapsed() > MEMORY_SPAN || remembered > MAX_REMEMBERED {
            self.known = Known::default();
        }
        Some(self.pass(memory, cursor, address).inspect(|places| {
            self.latest = places.last().and_then(name_of).or(self.latest.take());
            if places.last().is_some_and(|it| is_in(it, VIRTUAL_START)) {
                cursor.finish();
            }
        }))
    }

    fn pass(&mut self, memory: &dyn Memory, cursor: &mut Cursor, address: u64) -> Step {
        let vm = Vm { memory, structs: &self.structs, major: self.major };
        if self.interpreter.contains(&address) {
            return self.known.step_interpreted(vm, cursor);
        }
        let blob = self.blob(vm, address).ok_or(StackFailure::UnreadableRuntime)?;
        // A return to such a stub brings more of a virtual thread's frames back.
        if blob.1.windows(12).any(|it| it.eq_ignore_ascii_case(b"continuation")) {
            return self.leave_stack(memory, cursor).ok_or(StackFailure::OnHeap);
        }
        let (places, words) =
            self.known.in_blob(vm, &blob, address).ok_or(StackFailure::UnreadableRuntime)?;
        // Stubs that record no size keep a frame pointer.
        if words > 0 {
            cursor.step_over(8 * words)?
        } else {
            cursor.step_by_frame_pointer()?
        }
        Ok(places)
    }

    fn blob(&self, vm: Vm, address: u64) -> Option<Blob> {
        let blob =
            self.heaps.iter().find(|heap| heap.code.contains(&address))?.blob(vm, address)?;
        Some((blob, vm.memory.c_string(vm.pointer(blob, "CodeBlob._name")?)?))
    }

    /// The rest of a virtual thread's frames. The thread has gone on meanwhile, and may be parked again.
    fn leave_stack(&mut self, memory: &dyn Memory, cursor: &mut Cursor) -> Option<Vec<Place>> {
        let vm = Vm { memory, structs: &self.structs, major: self.major };
        cursor.witness.is_partial = true;
        self.known.heap_walks += 1;
        (self.known.heap_walks <= MAX_HEAP_WALKS).then_some(())?;
        let core = self.known.methods.values().find(|it| it.name.starts_with("java."));
        let core = core
            .or_else(|| self.known.methods.values().find(|it| it.name.starts_with("sun.nio.")))?
            .class;
        let chunks = self.chunks.get_or_insert_with(|| Chunks::read(vm, core)).as_ref()?;
        let continuation = cursor.read(chunks.find_continuation(vm, cursor)?).ok()?;
        let mut places = Vec::new();
        for words in chunks.of(vm, continuation)? {
            self.walk_chunk(memory, &words, &mut places)?;
        }
        is_in(places.last()?, VIRTUAL_START).then_some(())?;
        let on_stack_too = places.iter().rposition(|it| name_of(it) == self.latest);
        if places.iter().any(|it| is_in(it, VIRTUAL_YIELD)) {
            places.drain(..=on_stack_too?);
        } else if on_stack_too.is_some() {
            // Either it recurses, or it was parked again and is only part of the way back.
            return None;
        }
        Some(places)
    }

    /// Each frame follows its caller's frame pointer and its own return address.
    fn walk_chunk(
        &mut self,
        memory: &dyn Memory,
        words: &[u64],
        places: &mut Vec<Place>,
    ) -> Option<()> {
        let vm = Vm { memory, structs: &self.structs, major: self.major };
        let word = |at: usize, bytes_below: u64| {
            words.get(at.checked_sub(bytes_below as usize / 8)?).copied()
        };
        let plus = |at: usize, distance: u64| at.wrapping_add(distance as usize);
        // An interpreted callee extends its caller's frame, which began at the second.
        let (mut top, mut own_top) = (2, 2);
        while top + 2 < words.len() {
            let address = unsigned(word(top, 8)?);
            let next = if self.interpreter.contains(&address) {
                let frame = plus(top - 2, word(top, 16)?);
                let method = self.known.method(vm, word(frame, METHOD)?)?;
                let bytecode = word(frame, BYTECODE).filter(|it| method.bytecodes.contains(it));
                places
                    .extend(method.place(bytecode.map(|it| (it - method.bytecodes.start) as u32)));
                own_top = plus(frame, word(frame, CALLERS_STACK_POINTER)?);
                let is_last = plus(frame, word(frame, LOCALS)?) >= words.len() - 1;
                if is_last { words.len() } else { frame + 2 }
            } else {
                let (found, size) = self.known.in_blob(vm, &self.blob(vm, address)?, address)?;
                places.extend(found);
                own_top = plus(own_top, size);
                own_top.min(words.len())
            };
            top = Some(next).filter(|&next| next > top && places.len() < MAX_HEAP_FRAMES)?;
        }
        Some(())
    }
}

/// A `CodeBlob`, and its name.
type Blob = (u64, Vec<u8>);

fn name_of(place: &Place) -> Option<Arc<str>> {
    place.frame()?.symbol.clone()
}

fn is_in(place: &Place, method: &str) -> bool {
    name_of(place).as_deref() == Some(method)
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
    fn in_blob(
        &mut self,
        vm: Vm,
        &(blob, ref name): &Blob,
        address: u64,
    ) -> Option<(Vec<Place>, u64)> {
        let words =
            vm.int(blob, "CodeBlob._frame_size").filter(|&words| words < 1 << 31).unwrap_or(0);
        if !name.ends_with(b"nmethod") {
            return Some((Vec::new(), words));
        }
        let compilation = vm.int(blob, "nmethod._compile_id")?;
        if let Some(places) = self.at_stops.get(&(address, compilation)) {
            return Some((places.clone(), words));
        }
        let compiled = Compiled::read(vm, blob)?;
        let places = match compiled.stop_at(address) {
            Some(stop) => {
                let places = self.places(vm, &compiled.scopes(vm, stop)?)?;
                self.at_stops.entry((address, compilation)).or_insert(places).clone()
            }
            None => {
                let key = (blob, compilation);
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
