//! Finding the code that an address lies in, and which methods were inlined there.

use std::ops::Range;

use super::stream::Stream;
use super::structs::Vm;

const MAX_HEAPS: u64 = 8;
/// A segment's entry in the map says how far back to look for its block's first, or that it is free.
const FREE: u64 = 255;
const MAX_HOPS: usize = 1024;
const MAX_INLINING: usize = 256;

pub struct Heap {
    pub code: Range<u64>,
    segment_map: u64,
    segment_bits: u64,
}

/// A method, and the bytecode that it has reached.
pub type Scope = (u64, u32);

pub fn heaps(vm: Vm) -> Option<Vec<Heap>> {
    let list = vm.pointer(0, "CodeCache._heaps")?;
    let (length, items) =
        (vm.int(list, "GrowableArrayBase._len")?, vm.pointer(list, "GrowableArray<int>._data")?);
    let heap = |index: u64| {
        let heap = vm.memory.word(items, 8 * index)?;
        let bound =
            |space: &str, name: &str| vm.pointer(heap.wrapping_add(vm.structs.get(space)?), name);
        let (low, high) = ("VirtualSpace._low_boundary", "VirtualSpace._high_boundary");
        Some(Heap {
            code: bound("CodeHeap._memory", low)?..bound("CodeHeap._memory", high)?,
            segment_map: bound("CodeHeap._segmap", low)?,
            segment_bits: vm.int(heap, "CodeHeap._log2_segment_size").filter(|&bits| bits < 32)?,
        })
    };
    (0..length.min(MAX_HEAPS)).map(heap).collect()
}

impl Heap {
    /// The `CodeBlob` that holds an address of this heap.
    pub fn blob(&self, vm: Vm, address: u64) -> Option<u64> {
        let mut segment = (address - self.code.start) >> self.segment_bits;
        for _ in 0..MAX_HOPS {
            match vm.memory.field(self.segment_map, segment, 1)? {
                0 => {
                    return vm.after(self.code.start + (segment << self.segment_bits), "HeapBlock");
                }
                FREE => return None,
                back => segment = segment.checked_sub(back)?,
            }
        }
        None
    }
}

/// What the compiler recorded of one `nmethod`.
pub struct Compiled {
    pub method: u64,
    start: u64,
    /// For each place where it can stop: its offset in the code, and that of its scope.
    pub stops: Vec<(u32, u32)>,
    scopes: u64,
    metadata: u64,
}

impl Compiled {
    pub fn read(vm: Vm, blob: u64) -> Option<Self> {
        let at = |base: u64, offset: &str| Some(base.wrapping_add(vm.int(blob, offset)?));
        let pointer = |name| vm.pointer(blob, name);
        let data = pointer("nmethod._immutable_data");
        let stops = at(data.unwrap_or(blob), "nmethod._scopes_pcs_offset")?;
        let (method, start, end, scopes, metadata);
        if let Some(data) = data {
            method = pointer("nmethod._method")?;
            start = at(blob, "CodeBlob._code_offset")?;
            end = at(data, "nmethod._scopes_data_offset")?;
            scopes = end;
            metadata = match pointer("CodeBlob._mutable_data") {
                Some(data) => at(data, "CodeBlob._relocation_size")?,
                None => at(blob, "CodeBlob._data_offset")?
                    .wrapping_add(vm.short(blob, "nmethod._metadata_offset")?),
            };
        } else {
            method = pointer("CompiledMethod._method")?;
            start = pointer("CodeBlob._code_begin")?;
            end = at(blob, "nmethod._dependencies_offset")?;
            scopes = pointer("CompiledMethod._scopes_data_begin")?;
            metadata = at(blob, "nmethod._metadata_offset")?;
        }
        let table = vm.memory.bytes(stops, end.checked_sub(stops)?)?;
        let size = vm.structs.get("PcDesc").filter(|&size| size > 0)? as usize;
        let (code, scope) =
            (vm.structs.get("PcDesc._pc_offset")?, vm.structs.get("PcDesc._scope_decode_offset")?);
        let int = |entry: &[u8], offset: u64| {
            Some(u32::from_le_bytes(*entry.get(offset as usize..)?.first_chunk()?))
        };
        let stops =
            table.chunks_exact(size).filter_map(|entry| int(entry, code).zip(int(entry, scope)));
        let stops = stops.filter(|stop| stop.1 != 0).collect();
        Some(Self { method, start, stops, scopes, metadata })
    }

    /// The scope that was recorded for just this address, if one was.
    pub fn stop_at(&self, address: u64) -> Option<u32> {
        let offset = address.checked_sub(self.start)?;
        self.stops.iter().find(|stop| u64::from(stop.0) == offset).map(|stop| stop.1)
    }

    /// A scope and those that it is inlined in, innermost first.
    pub fn scopes(&self, vm: Vm, mut offset: u32) -> Option<Vec<Scope>> {
        let mut scopes = Vec::new();
        while offset != 0 && scopes.len() < MAX_INLINING {
            // Three numbers have at most 15 bytes, and a scope's other fields follow.
            let bytes = vm.memory.bytes(self.scopes.wrapping_add(offset.into()), 15)?;
            let mut stream = Stream::new(&bytes, vm.major);
            let (caller, method, bytecode) =
                (stream.unsigned()?, stream.unsigned()?, stream.unsigned()?);
            // Both count from one.
            let method = vm.memory.word(self.metadata, 8 * u64::from(method.checked_sub(1)?))?;
            scopes.push((method, bytecode.saturating_sub(1)));
            offset = caller;
        }
        scopes.last().is_some_and(|outermost| outermost.0 == self.method).then_some(scopes)
    }
}
