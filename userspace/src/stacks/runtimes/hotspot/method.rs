//! Reading a `Method`: its class, its name, its file and its lines.

use std::ops::Range;
use std::sync::Arc;

use ampd_ebpf::mix;

use super::stream::Stream;
use super::structs::Vm;
use crate::events::{Frame, Language, Name, identity_of};
use crate::stacks::symbols::shortened;
use crate::stacks::unwind::place::Place;

const MAX_LINE_TABLE: u64 = 64 << 10;
const HAS_LINES: u64 = 1;

pub struct Method {
    /// With its class, as in `java.io.File.length`.
    pub name: Arc<str>,
    pub class: u64,
    file: Option<Name>,
    pub bytecodes: Range<u64>,
    /// Where each line begins among the bytecodes.
    lines: Vec<(i32, i32)>,
    /// Its class was made at run time, as for a lambda, and Java's own traces leave it out.
    is_hidden: bool,
}

impl Method {
    pub fn read(vm: Vm, method: u64) -> Option<Self> {
        let constant = vm.pointer(method, "Method._constMethod")?;
        let pool = vm.pointer(constant, "ConstMethod._constants")?;
        let entry =
            |index: u64| symbol(vm, vm.memory.word(vm.after(pool, "ConstantPool")?, 8 * index)?);
        let holder = vm.pointer(pool, "ConstantPool._pool_holder")?;
        let class = symbol(vm, vm.pointer(holder, "Klass._name")?)?.replace('/', ".");
        let name = entry(vm.short(constant, "ConstMethod._name_index")?)?;
        let file =
            vm.short(pool, "ConstantPool._source_file_name_index").filter(|&index| index != 0);
        let start = vm.after(constant, "ConstMethod")?;
        let end = start.checked_add(vm.short(constant, "ConstMethod._code_size")?)?;
        let flags = vm
            .short(constant, "ConstMethod._flags")
            .or(vm.short(constant, "ConstMethod._flags._flags"))?;
        let whole = constant.checked_add(8 * vm.int(constant, "ConstMethod._constMethod_size")?)?;
        let table = match flags & HAS_LINES {
            0 => Vec::new(),
            _ => vm.memory.bytes(end, whole.checked_sub(end)?.min(MAX_LINE_TABLE))?,
        };
        Some(Self {
            name: shortened(&format!("{class}.{name}")),
            class: holder,
            file: file.and_then(entry).map(|file| file.as_bytes().into()),
            bytecodes: start..end,
            lines: lines(Stream::new(&table, vm.major)),
            is_hidden: class.contains("+0x") || class.contains("$$Lambda"),
        })
    }

    /// Its frame at a bytecode, or somewhere unknown in it.
    pub fn place(&self, bytecode: Option<u32>) -> Option<Place> {
        let before =
            |&&(start, _): &&(i32, i32)| bytecode.is_some_and(|it| i64::from(start) <= it.into());
        let line = self.lines.iter().filter(before).max_by_key(|line| line.0);
        let line = line.and_then(|&(_, line)| u32::try_from(line).ok());
        let frame = Frame::of(Language::Java, self.name.clone(), self.file.clone(), line);
        let identity = frame.lasting_name().map(|name| identity(&name));
        let identity = identity.map(|it| line.map_or(it, |line| mix(it, line.into())));
        (!self.is_hidden).then(|| Place::named(frame, identity))
    }
}

/// The identity of a method's frame where the line does not count.
pub fn identity(name: &str) -> u64 {
    identity_of(name.as_bytes())
}

pub fn symbol(vm: Vm, address: u64) -> Option<String> {
    let length =
        vm.short(address, "Symbol._length").filter(|length| (1..=4096).contains(length))?;
    let bytes = vm.memory.bytes(address.wrapping_add(vm.structs.get("Symbol._body")?), length)?;
    // No name has a control character, so one shows that this is no longer a symbol.
    (!bytes.iter().any(u8::is_ascii_control)).then(|| String::from_utf8_lossy(&bytes).into())
}

/// Each step is a byte with five bits of bytecodes and three of lines, or 255 and two numbers.
fn lines(mut table: Stream) -> Vec<(i32, i32)> {
    let steps = std::iter::from_fn(|| match table.byte()? {
        0 => None,
        255 => table.signed().zip(table.signed()),
        both => Some((i32::from(both >> 3), i32::from(both & 7))),
    });
    let add = |at: &mut (i32, i32), step: (i32, i32)| {
        *at = (at.0.checked_add(step.0)?, at.1.checked_add(step.1)?);
        Some(*at)
    };
    steps.scan((0, 0), add).collect()
}
