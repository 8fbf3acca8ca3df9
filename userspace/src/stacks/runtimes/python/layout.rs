//! Where each version of CPython keeps what is needed. The numbers are from its headers.

use ampd_ebpf::PythonLayout;

use crate::stacks::runtimes::memory::Memory;

#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    pub minor: u8,
    pub probe: PythonLayout,
    /// In a code object. 3.10 has no qualified name, and keeps its instructions elsewhere.
    pub qualified_name: u64,
    pub line_table: u64,
    pub instructions: u64,
    /// In a `_PyCFrame`: the next one out.
    pub outer_c_frame: u64,
}

/// Frames that the C stack or the interpreter owns, from 3.12 on.
const OWNED_BY_C: u16 = 3;

impl Layout {
    /// For the `_PyRuntime` at `runtime`. The error says what this is instead.
    pub fn of(memory: &dyn Memory, runtime: u64, minor: u8) -> Result<Self, String> {
        let interpreter = runtime.wrapping_add(if minor == 10 { 40 } else { 48 });
        let probe = PythonLayout {
            interpreter,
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
                minor, qualified_name: 112, line_table: 120, instructions: 0, outer_c_frame: 8,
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
            13 | 14 if memory.word(runtime, 16) == Some(1) => {
                return Err(format!("the free-threaded build of Python 3.{minor}"));
            }
            13 | 14 => Self::described(memory, runtime, minor, probe),
            _ => None,
        };
        layout.ok_or_else(|| format!("Python 3.{minor}"))
    }

    /// From 3.13, `_PyRuntime` begins with a table of offsets, whose own layout goes by version.
    fn described(
        memory: &dyn Memory,
        runtime: u64,
        minor: u8,
        probe: PythonLayout,
    ) -> Option<Self> {
        (memory.bytes(runtime, 8)? == b"xdebugpy").then_some(())?;
        let (thread, frame, code) = if minor == 13 { (168, 232, 280) } else { (192, 256, 320) };
        let wide = |at: u64| memory.word(runtime, at);
        let offset = |at: u64| u16::try_from(wide(at)?).ok();
        // The probe copies this much of a frame and of a code object.
        let near = |at: u64| offset(at).filter(|&offset| offset <= 120);
        let probe = PythonLayout {
            // The main interpreter follows the head of their list.
            interpreter: runtime.wrapping_add(wide(40)?).wrapping_add(8),
            threads: wide(72)?.try_into().ok()?,
            next_thread: offset(thread)?,
            frame: offset(thread + 16)?,
            thread_id: offset(thread + 24)?,
            previous: near(frame)?,
            code: near(frame + 8)?,
            instruction: near(frame + 16)?,
            mark: near(frame + 32)?,
            least_empty_mark: OWNED_BY_C,
            file: near(code)?,
            name: near(code + 8)?,
            first_line: near(code + 32)?,
            ..probe
        };
        let (qualified_name, line_table, instructions) =
            (wide(code + 16)?, wide(code + 24)?, wide(code + 64)?);
        Some(Self { minor, probe, qualified_name, line_table, instructions, outer_c_frame: 0 })
    }

    /// Where the characters of a compact string begin.
    pub fn characters(&self, is_ascii: bool) -> u64 {
        match (self.minor, is_ascii) {
            (..=11, true) => 48,
            (..=11, false) => 72,
            (_, true) => 40,
            (_, false) => 56,
        }
    }
}
