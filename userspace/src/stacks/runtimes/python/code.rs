//! Reading a code object: its name, its file and its lines.

use std::sync::Arc;

use ampd_ebpf::{PythonFrame, code_print, mix};

use super::layout::Layout;
use super::{lines, qualify};
use crate::events::{Frame, Language, Name, identity_of};
use crate::stacks::runtimes::memory::Memory;
use crate::stacks::symbols::shortened;
use crate::stacks::unwind::place::{Completion, Origin, Place};
use crate::support::text::base_name;

const MAX_CHARACTERS: u64 = 4096;
const MAX_LINE_TABLE: u64 = 256 << 10;
/// After an object's header. In a string or bytes: the length. In a type: its name.
const LENGTH: u64 = 0;
const TYPE_NAME: u64 = 8;
/// In a string: its flags. In bytes: the contents.
const STATE: u64 = 16;
const CONTENTS: u64 = 16;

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
            let its_type = memory.word(object, layout.header - 8)?;
            let its_name = memory.c_string(memory.word(its_type, layout.header + TYPE_NAME)?)?;
            (its_name == name).then_some(object)
        };
        is_same()?;
        of_type(seen.code, b"code")?;
        let text = |offset| string(memory, layout, member(offset)?);
        let table = of_type(member(layout.line_table)?, b"bytes")?;
        let length = memory.word(table, layout.header + LENGTH)?.min(MAX_LINE_TABLE);
        let first_line = member(layout.probe.first_line.into())? as u32;
        let code = Self {
            name: shortened(&text(layout.qualified_name)?),
            file: text(layout.probe.file.into())?.as_bytes().into(),
            first_line,
            line_table: memory.bytes(table.wrapping_add(layout.header + CONTENTS), length)?,
            completion: (layout.minor == 10).then(|| qualify::completion(first_line)),
        };
        is_same().map(|()| code)
    }

    /// Once a class is called often, Python puts a frame of its own under `__init__`.
    pub fn is_hidden(&self) -> bool {
        *self.file == *b"__init__"
    }

    pub fn place(&self, layout: &Layout, progress: u64) -> Place {
        let (table, first) = (&self.line_table, self.first_line);
        let line = match layout.minor {
            10 => lines::in_3_10(table, first, progress),
            _ => lines::from_3_11(table, first, progress),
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
    // Where threads have their own copies of code, the first flag takes a whole byte.
    let state = memory.field(object, layout.header + STATE, 2)? >> layout.copies.map_or(2, |_| 8);
    let (width, is_compact, is_ascii) = (state & 7, state & 8 != 0, state & 16 != 0);
    let length =
        memory.word(object, layout.header + LENGTH).filter(|&length| length <= MAX_CHARACTERS)?;
    (is_compact && matches!(width, 1 | 2 | 4)).then_some(())?;
    let bytes = memory.bytes(object.wrapping_add(layout.characters(is_ascii)), length * width)?;
    let character = |unit: &[u8]| {
        let number = unit.iter().rfold(0, |number, &byte| number << 8 | u32::from(byte));
        char::from_u32(number).unwrap_or(char::REPLACEMENT_CHARACTER)
    };
    Some(bytes.chunks(width as usize).map(character).collect())
}
