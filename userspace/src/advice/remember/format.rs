//! The file of `--remember`. `docs/remember.md` describes its layout.

use ampd_policies::advisor::Habit;
use ampd_policies::warm::{CHUNK_ORDER, MAX_CHUNKS, Wanted};
use ampd_policies::{ContextId, FileId, Map};
use bytemuck::{Pod, Zeroable};

use crate::events::Name;
use crate::events::recording::Coded;
use crate::support::text;
use crate::support::units::PAGE_SIZE;

const MAGIC: [u8; 8] = *b"\x89AMPDMEM";
const VERSION: u32 = 1;
pub const MAX_BYTES: u64 = 32 << 20;
/// With these bounds and that on chunks, no file passes [`MAX_BYTES`].
const MAX_PATH_BYTES: usize = 24 << 20;
pub const MAX_HABITS: usize = 1024;
pub const MAX_COMMANDS: usize = 16;
/// No file has a chunk beyond this.
const MAX_INDEX: u64 = (i64::MAX as u64 / PAGE_SIZE) >> CHUNK_ORDER;

/// What one run passes on to the next. Its files go by [`file_key`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Knowledge {
    /// Hashes of the command lines that used the pages.
    pub commands: Vec<u64>,
    pub habits: Vec<(ContextId, Habit)>,
    /// As the target sees them.
    pub paths: Map<FileId, Name>,
    /// Those needed soonest come first.
    pub wanted: Vec<Wanted>,
    /// The files whose readahead was off, with the pages that it read for each one used.
    pub waste: Map<FileId, f64>,
    /// The most memory that the target held outside the page cache, in bytes.
    pub other_memory: u64,
    /// How many runs in a row have ended too early to replace `wanted`.
    pub short_runs: u32,
}

/// A hash of any bytes that is the same in every run and release.
pub fn stable_hash(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |hash, &byte| ampd_ebpf::mix(hash, byte.into()))
}

pub fn file_key(path: &[u8]) -> FileId {
    FileId(stable_hash(path))
}

pub const LEFT_ALONE: &str = "it is left as it is, and nothing will be remembered";

#[derive(Debug, PartialEq, Eq, derive_more::Display)]
pub enum Refusal {
    #[display("was not written by --remember; {LEFT_ALONE}")]
    Foreign,
    #[display("has format version {_0}, from a newer ampd; {LEFT_ALONE}")]
    Newer(u32),
    #[display("is larger than the limit of {}; {LEFT_ALONE}", text::bytes(MAX_BYTES))]
    TooLarge,
    #[display("is damaged; ampd starts afresh, and will replace it")]
    Damaged,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Header {
    other_memory: u64,
    short_runs: u32,
    page_size: u32,
    /// How many commands, habits, files and chunks follow.
    counts: [u32; 4],
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct StoredHabit {
    context: u64,
    footprint: u64,
    reuse_times: [u32; 8],
    pattern: u32,
    was_starving: u16,
    is_scattered: u16,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct StoredFile {
    path_bytes: u32,
    waste: f32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct StoredChunk {
    file: u32,
    is_hot: u32,
    index: u64,
    pages: u64,
}

const _: () = assert!(cfg!(target_endian = "little"), "records are stored as they lie in memory");

pub fn encode(knowledge: &Knowledge) -> Vec<u8> {
    let (mut files, mut paths, mut numbers) = (Vec::new(), Vec::new(), Map::default());
    let mut number_of = |key: FileId| {
        let path = knowledge.paths.get(&key)?;
        if !numbers.contains_key(&key)
            && files.len() < MAX_CHUNKS
            && paths.len() + path.len() <= MAX_PATH_BYTES
        {
            numbers.insert(key, files.len() as u32);
            let waste = knowledge.waste.get(&key).map_or(0.0, |&waste| waste as f32);
            files.push(StoredFile { path_bytes: path.len() as u32, waste });
            paths.extend_from_slice(path);
        }
        numbers.get(&key).copied()
    };
    knowledge.waste.keys().for_each(|&key| _ = number_of(key));
    let chunks = Vec::from_iter(knowledge.wanted.iter().take(MAX_CHUNKS).filter_map(|it| {
        let (file, is_hot) = (number_of(it.file)?, it.is_hot.into());
        Some(StoredChunk { file, is_hot, index: it.index, pages: it.pages })
    }));
    let habits = Vec::from_iter(knowledge.habits.iter().take(MAX_HABITS).map(store_habit));
    let commands = &knowledge.commands[..knowledge.commands.len().min(MAX_COMMANDS)];
    let header = Header {
        other_memory: knowledge.other_memory,
        short_runs: knowledge.short_runs,
        page_size: PAGE_SIZE as u32,
        counts: [commands.len(), habits.len(), files.len(), chunks.len()].map(|it| it as u32),
    };
    let mut bytes = [
        &MAGIC,
        &VERSION.to_le_bytes()[..],
        bytemuck::bytes_of(&header),
        bytemuck::cast_slice(commands),
        bytemuck::cast_slice(&habits),
        bytemuck::cast_slice(&files),
        bytemuck::cast_slice(&chunks),
        &paths,
    ]
    .concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn store_habit(&(ContextId(context), habit): &(ContextId, Habit)) -> StoredHabit {
    StoredHabit {
        context,
        footprint: habit.footprint,
        reuse_times: habit.reuse_times,
        pattern: habit.pattern.code().into(),
        was_starving: habit.was_starving.into(),
        is_scattered: habit.is_scattered.into(),
    }
}

/// How many bytes [`check_start`] needs.
pub const START_BYTES: u64 = 12;

/// Whether a file that starts like this is one that this ampd wrote, whole or not.
pub fn check_start(bytes: &[u8]) -> Result<(), Refusal> {
    if bytes.iter().zip(MAGIC).any(|(&byte, magic)| byte != magic) {
        return Err(Refusal::Foreign);
    }
    match bytes.get(MAGIC.len()..).and_then(<[u8]>::first_chunk).copied().map(u32::from_le_bytes) {
        Some(version) if version > VERSION => Err(Refusal::Newer(version)),
        _ => Ok(()),
    }
}

/// An empty file, as from `mktemp`, holds no knowledge.
pub fn decode(bytes: &[u8]) -> Result<Knowledge, Refusal> {
    check_start(bytes)?;
    if bytes.is_empty() {
        return Ok(Knowledge::default());
    }
    let (body, checksum) = bytes.split_last_chunk().ok_or(Refusal::Damaged)?;
    let body = Some(body).filter(|body| crc32fast::hash(body).to_le_bytes() == *checksum);
    body.and_then(|body| parse(body.get(START_BYTES as usize..)?)).ok_or(Refusal::Damaged)
}

fn parse(mut rest: &[u8]) -> Option<Knowledge> {
    let header: Header = *take(&mut rest, 1, 1)?.first()?;
    let Header { other_memory, short_runs, counts: [commands, habits, files, chunks], .. } = header;
    let mut knowledge = Knowledge { other_memory, short_runs, ..Knowledge::default() };
    knowledge.commands = take(&mut rest, commands, MAX_COMMANDS)?;
    let habits = take(&mut rest, habits, MAX_HABITS)?;
    knowledge.habits = habits.into_iter().map(load_habit).collect::<Option<_>>()?;
    let files: Vec<StoredFile> = take(&mut rest, files, MAX_CHUNKS)?;
    let chunks: Vec<StoredChunk> = take(&mut rest, chunks, MAX_CHUNKS)?;
    let mut keys = Vec::new();
    for StoredFile { path_bytes, waste } in files {
        let path = rest.split_off(..path_bytes as usize)?;
        let key = file_key(path);
        knowledge.paths.insert(key, path.into());
        knowledge.waste.extend((waste.is_finite() && waste > 0.0).then_some((key, waste.into())));
        keys.push(key);
    }
    for StoredChunk { file, is_hot, index, pages } in chunks {
        let file = *keys.get(file as usize).filter(|_| index < MAX_INDEX)?;
        knowledge.wanted.push(Wanted { file, index, pages, is_hot: is_hot != 0 });
    }
    // Pages of another size say nothing of this machine's.
    let is_comparable = u64::from(header.page_size) == PAGE_SIZE;
    rest.is_empty().then(|| if is_comparable { knowledge } else { Knowledge::default() })
}

fn load_habit(stored: StoredHabit) -> Option<(ContextId, Habit)> {
    let habit = Habit {
        pattern: Coded::from_code(stored.pattern.try_into().ok()?)?,
        footprint: stored.footprint,
        was_starving: stored.was_starving != 0,
        is_scattered: stored.is_scattered != 0,
        reuse_times: stored.reuse_times,
    };
    Some((ContextId(stored.context), habit))
}

fn take<T: Pod>(rest: &mut &[u8], count: u32, most: usize) -> Option<Vec<T>> {
    let count = Some(count as usize).filter(|&count| count <= most)?;
    let bytes = rest.split_off(..count * size_of::<T>())?;
    Some(bytes.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned).collect())
}
