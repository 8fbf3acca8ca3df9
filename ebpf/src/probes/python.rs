//! Python's frames, which lie on the heap. Two Python callers have the same native stack, so the
//! frames are hashed into its call site, and go with its copy.

use ampd_ebpf::{
    Field, MAX_PYTHON_FRAMES, PYTHON_HEAD_BYTES, PythonFrame, PythonLayout, PythonStack,
    code_print, kind, mix,
};
use aya_ebpf::helpers::generated::{bpf_loop, bpf_probe_read_user};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{LruHashMap, PerCpuArray};

use crate::kernel::{Entries, Object, Pointer, Table, opaque};
use crate::ring;
use crate::scratch::{Lease, Scratch};

/// `_PyRuntime` has its locks within this many bytes.
const RUNTIME_BYTES: u64 = 256 << 10;
const MAX_THREADS: u32 = 1024;
/// A `pthread_t` is the thread pointer on x86-64, and lies within this distance below it on arm64.
const MAX_PTHREAD_BYTES: u64 = 4096;
const HEAD_WORDS: usize = PYTHON_HEAD_BYTES / 8;
/// The smallest frame has this many bytes, and the page after it may be absent.
const FRAME_BYTES: u32 = 80;
/// The low bits of a reference to a code object may be a tag.
const TAG: u64 = 7;

#[repr(C)]
pub struct Walk {
    header: PythonStack,
    frames: [PythonFrame; MAX_PYTHON_FRAMES],
    /// The state of the walk. Kept in a map, it does not make the verifier unroll the loops.
    layout: PythonLayout,
    head: [u64; HEAD_WORDS],
    thread_pointer: u64,
    interpreter: u64,
    state: u64,
    next: u64,
    pub hash: u64,
}

#[map]
static PYTHONS: LruHashMap<u32, PythonLayout> = LruHashMap::with_max_entries(4096, 0);
#[map]
static PYTHON_WALK: PerCpuArray<Scratch<Walk>> = PerCpuArray::with_max_entries(1, 0);
/// The thread state last found for each thread ID.
#[unsafe(no_mangle)]
static THREAD_STATES: Table<u64, 4096> = Table::zeroed();

#[inline(always)]
fn layout_of(pid: u32) -> Option<&'static PythonLayout> {
    // SAFETY: an entry that is replaced meanwhile leads to reads that fail or match nothing.
    if ring::control().has_runtimes == 0 { None } else { unsafe { PYTHONS.get(pid) } }
}

/// A forked worker can read before the daemon has heard of it.
#[inline(always)]
pub fn inherit(parent: u32, child: u32) {
    if let Some(layout) = layout_of(parent) {
        PYTHONS.insert(child, layout, 0).ok();
    }
}

/// Whether a futex is one of the interpreter's own, as the GIL is. Passing that on hands over no work.
#[inline(always)]
pub fn is_own_lock(pid: u32, futex: u64) -> bool {
    layout_of(pid).is_some_and(|it| futex.wrapping_sub(it.interpreters) < RUNTIME_BYTES)
}

/// The current thread's Python frames, if it has any.
#[inline(always)]
pub fn walk(pid: u32, tid: u32) -> Option<Lease<Walk>> {
    let layout = layout_of(pid)?;
    let mut walk = Lease::take(&PYTHON_WALK)?;
    walk.layout = *layout;
    walk_frames(tid);
    (walk.header.count != 0).then_some(walk)
}

/// Sends the frames, under the lease that [`walk`] gave.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn send_frames(site: u64) -> u32 {
    let Some(walk) = leased() else { return 0 };
    (walk.header.kind, walk.header.site) = (kind::HEAP_FRAMES.into(), site);
    let bytes_for = |frames: usize| size_of::<PythonStack>() + frames * size_of::<PythonFrame>();
    // The bound comes last. Linux 7.3 loses one that arithmetic follows, and then verifies the whole
    // program five times over.
    let bytes = opaque(bytes_for(walk.header.count as usize) as u64) as usize;
    let bytes = bytes.min(bytes_for(MAX_PYTHON_FRAMES));
    // SAFETY: `bytes` is no more than the header and the frames, which are plain integers.
    ring::send(
        unsafe { core::slice::from_raw_parts((&raw const *walk).cast::<u8>(), bytes) },
        false,
    )
    .into()
}

#[inline(always)]
fn leased() -> Option<&'static mut Walk> {
    PYTHON_WALK.entry(0).map(|scratch| &mut scratch.contents)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_frames(tid: u32) -> u32 {
    let Some(walk) = leased() else { return 0 };
    (walk.header.count, walk.hash) = (0, 0);
    walk.thread_pointer = Object::current_task().load(Field::TaskThreadPointer);
    // A read releases the GIL, so Python's own idea of the current thread is of no use.
    let state = THREAD_STATES.slot(tid.into());
    walk.fetch(walk.layout.interpreters, 16);
    (walk.interpreter, walk.state) = (walk.head[0], 0);
    // A thread has a state in each interpreter that it has entered. The newest comes first.
    if walk.head[0] != walk.head[1] || !walk.is_own(*state) || walk.enter(*state) == 0 {
        // SAFETY: the function has the signature that the helper calls, and takes no context.
        unsafe { bpf_loop(MAX_THREADS, pass_thread as *mut _, core::ptr::null_mut(), 0) };
        *state = walk.state;
        if !walk.is_own(*state) {
            return 0;
        }
        walk.enter(*state);
    }
    // SAFETY: as above.
    unsafe { bpf_loop(MAX_PYTHON_FRAMES as u32, take_frame as *mut _, core::ptr::null_mut(), 0) };
    0
}

#[inline(never)]
extern "C" fn pass_thread(_index: u64, _context: *const u8) -> i64 {
    let Some(walk) = leased().filter(|it| it.state | it.interpreter != 0) else { return 1 };
    if walk.state == 0 {
        walk.state = walk.word(walk.interpreter + u64::from(walk.layout.threads));
        walk.interpreter = walk.word(walk.interpreter + walk.layout.next_interpreter);
    } else if walk.is_own(walk.state) && walk.is_running(walk.state) {
        return 1;
    } else {
        walk.state = walk.word(walk.state + u64::from(walk.layout.next_thread));
    }
    0
}

#[inline(never)]
extern "C" fn take_frame(index: u64, _context: *const u8) -> i64 {
    let Some(walk) = leased().filter(|it| it.next != 0) else { return 1 };
    let bytes = FRAME_BYTES.max(u32::from(walk.layout.instruction) + 8);
    if !walk.fetch(walk.next, bytes) {
        return 1;
    }
    let slot = opaque(index) as usize % MAX_PYTHON_FRAMES;
    let mark = walk.field(walk.layout.mark) as u8;
    walk.frames[slot] = PythonFrame {
        address: walk.next,
        code: walk.field(walk.layout.code) & !TAG,
        instruction: walk.field(walk.layout.instruction),
        print: 0,
        mark: if walk.layout.mark == 0 { 0 } else { mark.into() },
    };
    walk.next = walk.field(walk.layout.previous);
    walk.header.count += 1;
    if walk.frames[slot].mark >= walk.layout.least_empty_mark.into() {
        return 0;
    }
    walk.fetch(walk.frames[slot].code, u32::from(walk.layout.name) + 8);
    let (file, line) = (walk.field(walk.layout.file), walk.field(walk.layout.first_line));
    let hash = walk.word(walk.field(walk.layout.name) + u64::from(walk.layout.hash));
    let frame = &mut walk.frames[slot];
    frame.print = code_print(file, hash, line as u32);
    walk.hash = mix(mix(walk.hash, frame.code ^ u64::from(frame.print) << 32), frame.instruction);
    0
}

impl Walk {
    #[inline(always)]
    fn is_own(&mut self, state: u64) -> bool {
        let thread = self.word(state + u64::from(self.layout.thread_id));
        state != 0 && self.thread_pointer.wrapping_sub(thread) < MAX_PTHREAD_BYTES
    }

    /// From 3.15, an idle state keeps a frame without code.
    #[inline(always)]
    fn is_running(&mut self, state: u64) -> bool {
        let frame = self.enter(state);
        let mark = self.word(frame + u64::from(self.layout.mark)) as u8;
        frame != 0 && u16::from(mark) < self.layout.least_empty_mark
    }

    /// Goes to a thread state's innermost frame, and returns its address.
    #[inline(always)]
    fn enter(&mut self, state: u64) -> u64 {
        self.header.c_frame = self.word(state + u64::from(self.layout.c_frame));
        let holder = if self.layout.is_frame_in_c_frame != 0 { self.header.c_frame } else { state };
        self.next = self.word(holder + u64::from(self.layout.frame));
        self.next
    }

    /// Copies the start of an object to `head`. A failure leaves zeros.
    #[inline(always)]
    fn fetch(&mut self, address: u64, bytes: u32) -> bool {
        let bytes = opaque(bytes.into()).min(8 * HEAD_WORDS as u64) as u32;
        // SAFETY: `bytes` is at most the size of `head`, and the helper checks the source.
        unsafe {
            bpf_probe_read_user(self.head.as_mut_ptr().cast(), bytes, address as *const _) == 0
        }
    }

    #[inline(always)]
    fn word(&mut self, address: u64) -> u64 {
        self.fetch(address, 8);
        self.head[0]
    }

    /// What lies in `head` from this offset to the end of its word.
    #[inline(always)]
    fn field(&self, offset: u16) -> u64 {
        self.head[opaque(u64::from(offset) / 8) as usize % HEAD_WORDS] >> (offset % 8 * 8)
    }
}
