//! What lets a borrowed thread put itself right: code that is already in the target, and room for a
//! signal frame.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use rustix::fs::{FlockOperation, flock};
use rustix::process::{Resource, getrlimit};

use super::x86_64::{FRAME_BYTES, SIGNAL_RETURNS};
use crate::effects::readahead::not_now::NotNow;
use crate::os::maps::{self, MapsLine};
use crate::support::proc_paths::proc_path;
use crate::support::text::base_name;
use crate::support::units::PAGE_SIZE;

/// The main stack is taken to end here if it has no smaller limit.
const MAX_STACK_BYTES: u64 = 64 << 20;
/// A frame that was abandoned may yet be taken up, so each keeps its place.
const PLACES: u64 = 16;
/// If we die before a thread's signals are blocked, a handler can run just below its frame.
const HANDLER_BYTES: u64 = 64 << 10;
/// The first word of a place: its frame is finished with, or may be needed.
const FREE: [u8; 8] = *b"ampdfree";
const TAKEN: [u8; 8] = *b"ampdbusy";
const MAX_SEARCHED_BYTES: u64 = 256 << 20;
const SEARCH_STEP: usize = 256 << 10;

pub struct Lifeline {
    /// Locked, so that one ampd at a time has it.
    memory: File,
    /// The addresses of a call to `rt_sigreturn`, and of the instruction after it.
    pub signal_return: (u64, u64),
    pub frame: u64,
}

impl Lifeline {
    pub fn prepare(pid: u32) -> Result<Self> {
        let memory = File::options().read(true).write(true).open(proc_path(pid, "mem"));
        let memory = memory.context("ampd may not write to its memory")?;
        flock(&memory, FlockOperation::NonBlockingLockExclusive)
            .ok()
            .context(NotNow("another ampd is tuning it"))?;
        let maps = maps::read(pid);
        let signal_return = find_signal_return(&memory, &maps)
            .context("it has no code that returns from a signal")?;
        let frame =
            find_room(&memory, &maps, pid).context("its main stack has no room to spare")?;
        let lifeline = Self { memory, signal_return, frame };
        // The faults come now, and not while a thread is held.
        lifeline.memory.write_all_at(&[&FREE[..], &[0; FRAME_BYTES - 8]].concat(), frame)?;
        Ok(lifeline)
    }

    /// Whether the code is still there, and not replaced by an exec or an unloading.
    pub fn is_intact(&self) -> bool {
        let (start, end) = self.signal_return;
        let mut code = vec![0; (end - start) as usize];
        self.memory.read_exact_at(&mut code, start).is_ok() && SIGNAL_RETURNS.contains(&&*code)
    }

    pub fn tie(&self, mut frame: Vec<u8>) -> std::io::Result<()> {
        frame[..TAKEN.len()].copy_from_slice(&TAKEN);
        self.memory.write_all_at(&frame, self.frame)
    }

    pub fn untie(&self) {
        self.memory.write_all_at(&FREE, self.frame).ok();
    }

    pub fn word_at(&self, address: u64) -> Option<u64> {
        read_word(&self.memory, address).map(u64::from_ne_bytes)
    }
}

fn read_word(memory: &File, address: u64) -> Option<[u8; 8]> {
    let mut word = [0; 8];
    memory.read_exact_at(&mut word, address).ok().map(|()| word)
}

/// Looks in the C library, else in the program, which is mapped first. Neither is ever unloaded.
fn find_signal_return(memory: &File, maps: &[u8]) -> Option<(u64, u64)> {
    let code = || maps::parse(maps).filter(|line| line.executable && line.inode != 0);
    let is_libc = |line: &MapsLine| {
        ["libc.so", "libc-", "ld-musl"]
            .iter()
            .any(|it| base_name(line.path).starts_with(it.as_bytes()))
    };
    let mut piece = vec![0; SEARCH_STEP + SIGNAL_RETURNS[0].len()];
    code().filter(is_libc).chain(code().take(1)).find_map(|line| {
        let end = line.end.min(line.start + MAX_SEARCHED_BYTES);
        (line.start..end).step_by(SEARCH_STEP).find_map(|start| {
            let wanted = piece.len().min((end - start) as usize);
            let length = memory.read_at(&mut piece[..wanted], start).ok()?;
            SIGNAL_RETURNS.iter().find_map(|code| {
                let at = memchr::memmem::find(&piece[..length], code)?;
                Some((start + at as u64, start + (at + code.len()) as u64))
            })
        })
    })
}

/// The far end of the main stack, which a program reaches only as it overflows. The space under a
/// thread's own stack pointer will not do: in Go, or under any coroutine, it may be another's.
fn find_room(memory: &File, maps: &[u8], pid: u32) -> Option<u64> {
    let stack = maps::parse(maps).find(|line| line.path == b"[stack]")?;
    let limits = std::fs::read_to_string(proc_path(pid, "limits")).ok()?;
    let limit = limits.lines().find_map(|line| line.strip_prefix("Max stack size"))?;
    let its_limit = limit.split_whitespace().next()?.parse().ok();
    // The kernel grows the stack for us, and so within our own limit.
    let limits = [its_limit, getrlimit(Resource::Stack).current];
    let depth =
        limits.into_iter().flatten().fold(MAX_STACK_BYTES, u64::min) / PAGE_SIZE * PAGE_SIZE;
    let bottom = stack.end.checked_sub(depth)?;
    let end = bottom + HANDLER_BYTES;
    let first_word = |place| read_word(memory, place);
    let places = || (0..PLACES).map(|index| end + index * FRAME_BYTES as u64);
    let is_unreached = stack.start > end + 2 * PLACES * FRAME_BYTES as u64;
    let is_ours =
        || (bottom..=end).contains(&stack.start) && matches!(first_word(end), Some(FREE | TAKEN));
    let is_clear = maps::parse(maps).all(|line| line.end <= bottom || line.start >= stack.start);
    let is_vacant =
        |&place: &u64| first_word(place).is_some_and(|word| word == FREE || word == [0; 8]);
    (is_clear && (is_unreached || is_ours())).then(|| places().find(is_vacant))?
}
