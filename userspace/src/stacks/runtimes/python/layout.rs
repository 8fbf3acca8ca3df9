//! Where each version of CPython keeps what is needed. Up to 3.12 the numbers are from its headers.
//! Later ones publish them.

use ampd_ebpf::{PYTHON_HEAD_BYTES, PythonFrame, PythonLayout};

use crate::stacks::runtimes::memory::Memory;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Layout {
    pub minor: u8,
    pub probe: PythonLayout,
    /// The size of what every object begins with. A free-threaded build's is larger.
    pub header: u64,
    /// In a code object. 3.10 has no qualified name, and keeps its instructions elsewhere.
    pub qualified_name: u64,
    pub line_table: u64,
    pub instructions: u64,
    /// In a code object, if each thread runs a copy of its instructions: the list of those.
    pub copies: Option<u64>,
    /// In a `_PyCFrame`: the next one out.
    pub outer_c_frame: u64,
}

/// Frames that the C stack or the interpreter owns, from 3.12 on.
const OWNED_BY_C: u16 = 3;
const TABLE_BYTES: u64 = 2048;
const MAX_COPIES: u64 = 4096;

impl Layout {
    /// For the `_PyRuntime` at `runtime`. The error says what this is instead.
    pub fn of(memory: &dyn Memory, runtime: u64, minor: u8) -> Result<Self, String> {
        let probe = PythonLayout {
            interpreters: runtime.wrapping_add(if minor == 10 { 32 } else { 40 }),
            next_thread: 8,
            hash: 24,
            least_empty_mark: u16::MAX,
            ..PythonLayout::default()
        };
        let from_3_11 = Self {
            minor,
            probe: PythonLayout {
                c_frame: 56,
                is_frame_in_c_frame: 1,
                instruction: 56,
                file: 112,
                name: 120,
                ..probe
            },
            header: 16,
            qualified_name: 128,
            line_table: 136,
            ..Self::default()
        };
        #[rustfmt::skip]
        let layout = match minor {
            10 => Some(Self {
                probe: PythonLayout {
                    threads: 8, thread_id: 176, c_frame: 48, frame: 24, previous: 24, code: 32,
                    instruction: 96, file: 104, name: 112, first_line: 40, ..probe
                },
                qualified_name: 112, line_table: 120, outer_c_frame: 8, ..from_3_11
            }),
            11 => Some(Self {
                probe: PythonLayout {
                    threads: 16, thread_id: 152, frame: 8, previous: 48, code: 32, mark: 68,
                    first_line: 72, ..from_3_11.probe
                },
                instructions: 184, outer_c_frame: 16, ..from_3_11
            }),
            12 => Some(Self {
                probe: PythonLayout {
                    threads: 72, thread_id: 136, frame: 0, previous: 8, code: 0, mark: 70,
                    least_empty_mark: OWNED_BY_C, first_line: 68, ..from_3_11.probe
                },
                instructions: 192, ..from_3_11
            }),
            _ => memory.bytes(runtime, TABLE_BYTES).and_then(|table| {
                Self::published(&bytemuck::pod_collect_to_vec(&table), runtime, minor)
            }),
        };
        layout.ok_or_else(|| format!("Python 3.{minor}"))
    }

    /// `_PyRuntime` begins with a table that has, for each type, its size and some offsets. Each
    /// version adds to it in the middle, so a type's part is found by how it begins.
    pub(super) fn published(table: &[u64], runtime: u64, minor: u8) -> Option<Self> {
        let [cookie, _, is_free_threaded, _, _, interpreters, _, _, next_interpreter, threads] =
            *table.first_chunk()?;
        (cookie.to_le_bytes() == *b"xdebugpy").then_some(())?;
        let from = |words: &'_ [u64], is_start: &dyn Fn(&[u64]) -> bool| {
            words.windows(11).position(is_start).map(|at| words[at..].to_vec())
        };
        let are_adjacent = |offsets: &[u64]| offsets.is_sorted_by(|&a, &b| b.wrapping_sub(a) == 8);
        // The previous state, the next, the interpreter and the frame.
        let thread = from(&table[10..], &|it| it[1..4] == [0, 8, 16])?;
        // The thread's two IDs, which lie well past the pointers to frames.
        let ids = from(&thread[5..], &|it| it[0] / 2 >= thread[4] && are_adjacent(&it[..2]))?;
        // The caller, the code, the instruction, the locals and the owner.
        let frame = from(&ids, &|it| it[1..3] == [8, 0])?;
        // The file, the two names, the lines and the first line.
        let code = from(&frame, &|it| are_adjacent(&it[1..5]) && it[0] > it[4] && it[5] < it[1])?;

        let near = |offset: u64| (offset < PYTHON_HEAD_BYTES as u64 - 8).then_some(offset as u16);
        let header = if is_free_threaded == 0 { 16 } else { 32 };
        let probe = PythonLayout {
            interpreters: runtime.wrapping_add(interpreters),
            next_interpreter,
            threads: threads.try_into().ok()?,
            next_thread: 8,
            frame: thread[4].try_into().ok()?,
            thread_id: ids[0].try_into().ok()?,
            previous: 8,
            instruction: near(frame[3])?,
            mark: near(frame[5])?,
            least_empty_mark: OWNED_BY_C,
            file: near(code[1])?,
            name: near(code[2])?,
            first_line: near(code[5])?,
            hash: header as u16 + 8,
            ..PythonLayout::default()
        };
        let (qualified_name, line_table, instructions) = (code[3], code[4], code[9]);
        let copies = (is_free_threaded != 0 && minor >= 14).then_some(code[10]);
        let outer_c_frame = 0;
        Some(Self {
            minor,
            probe,
            header,
            qualified_name,
            line_table,
            instructions,
            copies,
            outer_c_frame,
        })
    }

    /// How many units into its code a frame has got.
    pub fn progress(&self, memory: &dyn Memory, seen: &PythonFrame) -> Option<u64> {
        if self.minor == 10 {
            return Some(u64::from(seen.instruction as u32));
        }
        let Some(copies) = self.copies else {
            return Some(
                seen.instruction.wrapping_sub(seen.code.wrapping_add(self.instructions)) / 2,
            );
        };
        let list = memory.word(seen.code, copies)?;
        let starts =
            memory.bytes(list.wrapping_add(8), 8 * memory.word(list, 0)?.min(MAX_COPIES))?;
        let starts = bytemuck::pod_collect_to_vec::<_, u64>(&starts).into_iter();
        starts.filter_map(|start| Some(seen.instruction.checked_sub(start)? / 2)).min()
    }

    /// Where the characters of a compact string begin.
    pub fn characters(&self, is_ascii: bool) -> u64 {
        self.header
            + match (self.minor, is_ascii) {
                (..=11, true) => 32,
                (..=11, false) => 56,
                (_, true) => 24,
                (_, false) => 40,
            }
    }
}
