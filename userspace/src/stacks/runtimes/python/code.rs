//! Reading a code object: its name, its file and its lines.

use std::sync::Arc;

use ampd_ebpf::{PythonFrame, code_print, mix};

use super::layout::Layout;
use super::{lines, qualify};
use crate::events::{Frame, Language, Name};
use crate::stacks::runtimes::memory::Memory;
use crate::stacks::symbols::shortened;
use crate::stacks::unwind::place::{Completion, Origin, Place, identity_of};
use crate::support::text::base_name;

const MAX_CHARACTERS: u64 = 4096;
const MAX_LINE_TABLE: u64 = 256 << 10;
/// In every object: its type. In a type: its name. In a string or bytes: the length.
const TYPE: u64 = 8;
const TYPE_NAME: u64 = 24;
const LENGTH: u64 = 16;
/// In a string: its flags. In bytes: the contents.
const STATE: u64 = 32;
const CONTENTS: u64 = 32;

pub struct Code {
    name: Arc<str>,
    file: Name,
    first_line: u32,
    pub line_table: Vec<u8>,
    completion: Option<Completion>,
}

impl Code {
    /// None unless the object is, before and after, the one that the probe saw.
    pub fn read(memory: &dyn Memory, layout: &Layout, seen: &PythonFrame) -> Option<Self> {
        let member = |offset: u64| memory.word(seen.code, offset);
        let is_same = || (print(memory, layout, seen.code)? == seen.print).then_some(());
        let of_type = |object: u64, name: &[u8]| {
            let its_name = memory.c_string(memory.word(memory.word(object, TYPE)?, TYPE_NAME)?)?;
            (its_name == name).then_some(object)
        };
        is_same()?;
        of_type(seen.code, b"code")?;
        let text = |offset| string(memory, layout, member(offset)?);
        let table = of_type(member(layout.line_table)?, b"bytes")?;
        let length = memory.word(table, LENGTH)?.min(MAX_LINE_TABLE);
        let first_line = member(layout.probe.first_line.into())? as u32;
        let code = Self {
            name: shortened(&text(layout.qualified_name)?),
            file: text(layout.probe.file.into())?.as_bytes().into(),
            first_line,
            line_table: memory.bytes(table.wrapping_add(CONTENTS), length)?,
            completion: (layout.minor == 10).then(|| qualify::completion(first_line)),
        };
        is_same().map(|()| code)
    }

    /// Once a class is called often, Python puts a frame of its own under `__init__`.
    pub fn is_hidden(&self) -> bool {
        *self.file == *b"__init__"
    }

    pub fn place(&self, layout: &Layout, seen: &PythonFrame) -> Place {
        let start = seen.code.wrapping_add(layout.instructions);
        let (table, first) = (&self.line_table, self.first_line);
        let line = match layout.minor {
            10 => lines::in_3_10(table, first, u64::from(seen.instruction as u32)),
            _ => lines::from_3_11(table, first, seen.instruction.wrapping_sub(start) / 2),
        };
        // Without its directory, it is the same wherever the program is installed.
        let function = mix(identity_of(self.name.as_bytes()), identity_of(base_name(&self.file)));
        let frame = Frame::of(Language::Python, self.name.clone(), Some(self.file.clone()), line);
        Place {
            origin: Origin::Named(frame, self.completion.clone()),
            identity: Some(mix(function, line.unwrap_or(0).into())),
            stack_pointer: 0,
        }
    }
}

/// As the probe computes it.
pub fn print(memory: &dyn Memory, layout: &Layout, code: u64) -> Option<u32> {
    let member = |offset: u16| memory.word(code, offset.into());
    let hash = memory.word(member(layout.probe.name)?, layout.probe.hash.into())?;
    Some(code_print(member(layout.probe.file)?, hash, member(layout.probe.first_line)? as u32))
}

fn string(memory: &dyn Memory, layout: &Layout, object: u64) -> Option<String> {
    let state = memory.field(object, STATE, 1)?;
    let (width, is_compact, is_ascii) = (state >> 2 & 7, state & 32 != 0, state & 64 != 0);
    let length = memory.word(object, LENGTH).filter(|&length| length <= MAX_CHARACTERS)?;
    (is_compact && matches!(width, 1 | 2 | 4)).then_some(())?;
    let bytes = memory.bytes(object.wrapping_add(layout.characters(is_ascii)), length * width)?;
    let character = |unit: &[u8]| {
        let number = unit.iter().rfold(0, |number, &byte| number << 8 | u32::from(byte));
        char::from_u32(number).unwrap_or(char::REPLACEMENT_CHARACTER)
    };
    Some(bytes.chunks(width as usize).map(character).collect())
}
