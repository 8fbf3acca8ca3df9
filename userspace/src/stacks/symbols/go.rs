//! The table from which Go's runtime makes its own tracebacks, and which stripping leaves. From Go 1.18.
//!
//! It can take tens of megabytes, so only the few entries that are needed are read from the file.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::ops::Range;

use object::LittleEndian as LE;

use super::elf::{Elf, Segments, read_from, read_table};
use super::shortened;
use crate::events::Frame;

/// The table begins with one of these: from Go 1.18, and from 1.20.
const MAGIC: [u32; 2] = [0xffff_fff0, 0xffff_fff1];
/// The runtime's `moduledata` leads to the table's parts. It lies in one of these sections.
const MODULE_SECTIONS: [&str; 2] = [".go.module", ".noptrdata"];
const MODULE_WORDS: usize = 48;
const MAX_SEARCHED_WORDS: u64 = 8 << 20;
const WORDS_AT_ONCE: u64 = 32 << 10;
/// The places in a function's two lists of its calls' indices, and of the calls that were inlined.
const INLINED_INDEX: u64 = 2;
const INLINED_CALLS: u64 = 3;
const MAX_INLINED: usize = 64;
const MAX_STEPS: usize = 1 << 16;
const MAX_TEXT_BYTES: u64 = 4096;

pub struct GoTable {
    /// Where each part lies in the file.
    names: Range<u64>,
    units: u64,
    paths: Range<u64>,
    values: u64,
    functions: u64,
    index: u64,
    inlined_calls: u64,
    count: u64,
    pub code: Range<u64>,
    instruction_bytes: u64,
    is_from_1_20: bool,
}

/// The innermost function of a stack.
#[derive(Clone, Copy)]
pub struct GoLeaf {
    pub into_function: u64,
    pub has_frame: bool,
}

struct Function {
    code: Range<u64>,
    name: u32,
    /// Tables of values by address: the frame's size, the file, the line and the inlined call.
    frame_sizes: u32,
    files: u32,
    lines: u32,
    calls: Option<(u32, u32)>,
    unit: u32,
}

impl GoTable {
    pub fn is_expected(elf: &Elf) -> bool {
        elf.section(".noptrdata").is_some()
    }

    pub fn find(elf: &Elf) -> Option<Self> {
        let section = MODULE_SECTIONS.iter().find_map(|name| elf.section(name))?;
        let (segments, words) =
            (elf.loaded_segments(), (section.sh_size.get(LE) / 8).min(MAX_SEARCHED_WORDS));
        (0..words).step_by(WORDS_AT_ONCE as usize).find_map(|first| {
            let count = (WORDS_AT_ONCE + MODULE_WORDS as u64).min(words - first);
            let words =
                read_table(&elf.file, section.sh_offset.get(LE).checked_add(8 * first)?, count)?;
            words
                .windows(MODULE_WORDS)
                .find_map(|module| Self::of_module(&elf.file, &segments, module))
        })
    }

    /// It begins with the table's address, and then has an address, a length and a capacity for each part.
    fn of_module(file: &File, segments: &Segments, module: &[u64]) -> Option<Self> {
        ((64..256).contains(&module[1].wrapping_sub(module[0])) && module[2] == module[3])
            .then_some(())?;
        let part = |word: usize| {
            let start = segments.offset_of(module[word]).filter(|&it| it < 1 << 40)?;
            Some(start..start + module[word + 1].min(1 << 32))
        };
        let [magic, sizes] = numbers(file, part(0)?.start)?;
        let mut table = Self {
            is_from_1_20: MAGIC.iter().position(|&it| it == magic)? == 1,
            instruction_bytes: (sizes >> 16 & 0xff).into(),
            names: part(1)?,
            units: part(4)?.start,
            paths: part(7)?,
            values: part(10)?.start,
            functions: part(13)?.start,
            index: part(16)?.start,
            count: module[17].checked_sub(1).filter(|&count| count < 1 << 32)?,
            code: Some(module[22]..module[21])
                .filter(|it| it.end < 1 << 62 && it.start < it.end)?,
            inlined_calls: 0,
        };
        // A linker that has moved the functions apart has made the index wrong.
        let [end, _] = numbers(file, table.index + 8 * table.count)?;
        (table.code.start + u64::from(end) == table.code.end).then_some(())?;
        // Each release may move the word that leads to the inlined calls, so each is tried.
        let callers = (0..table.count.min(512)).filter_map(|number| table.function(file, number));
        let callers = Vec::from_iter(callers.filter(|it| it.calls.is_some()).take(16));
        table.inlined_calls =
            (36..MODULE_WORDS - 1).filter_map(part).map(|it| it.start).find(|&start| {
                callers.iter().all(|caller| table.inlined_call(file, start, caller, 0).is_some())
            })?;
        Some(table)
    }

    /// The functions at an address, innermost first.
    pub fn frames(&self, file: &File, mut address: u64) -> Option<Vec<Frame>> {
        let (function, mut frames) = (self.function_at(file, address)?, Vec::new());
        while frames.len() < MAX_INLINED {
            let value = |table| u32::try_from(self.value(file, &function, table, address)?).ok();
            let path = value(function.files).and_then(|number| {
                let [path] =
                    numbers(file, self.units + 4 * (u64::from(function.unit) + u64::from(number)))?;
                text(file, &self.paths, path)
            });
            let frame = |name: String, inlined| Frame {
                symbol: Some(shortened(&name)),
                file: path.map(|it| it.as_bytes().into()),
                line: value(function.lines),
                inlined,
                ..Frame::default()
            };
            let Some(index) = function.calls.and_then(|(indices, _)| value(indices)) else {
                frames.push(frame(text(file, &self.names, function.name)?, false));
                return Some(frames);
            };
            let (name, site) = self.inlined_call(file, self.inlined_calls, &function, index)?;
            frames.push(frame(name, true));
            address = site;
        }
        None
    }

    pub fn leaf(&self, file: &File, address: u64) -> Option<GoLeaf> {
        let function = self.function_at(file, address)?;
        let has_frame = self.value(file, &function, function.frame_sizes, address)? > 0;
        Some(GoLeaf { into_function: address - function.code.start, has_frame })
    }

    fn function_at(&self, file: &File, address: u64) -> Option<Function> {
        self.code.contains(&address).then_some(())?;
        let (mut low, mut high) = (0, self.count);
        while low + 1 < high {
            let middle = low.midpoint(high);
            let [start] = numbers(file, self.index + 8 * middle)?;
            *if self.code.start + u64::from(start) <= address { &mut low } else { &mut high } =
                middle;
        }
        self.function(file, low).filter(|it| it.code.contains(&address))
    }

    fn function(&self, file: &File, number: u64) -> Option<Function> {
        let [start, place, end] = numbers(file, self.index + 8 * number)?;
        let at = self.functions + u64::from(place);
        let [own_start, name, _, _, frame_sizes, files, lines, tables, unit] = numbers(file, at)?;
        (own_start == start).then_some(())?;
        let lists = at + if self.is_from_1_20 { 44 } else { 40 };
        let [last] = numbers(file, lists - 4)?;
        let (tables, data) = (u64::from(tables), u64::from(last >> 24));
        let item = |index: u64| numbers(file, lists + 4 * index).map(|[it]| it);
        let calls = (tables > INLINED_INDEX && data > INLINED_CALLS)
            .then(|| item(INLINED_INDEX).zip(item(tables + INLINED_CALLS)));
        let calls = calls.flatten().filter(|&(indices, calls)| indices != 0 && calls != u32::MAX);
        let code = self.code.start + u64::from(start)..self.code.start + u64::from(end);
        Some(Function { code, name, frame_sizes, files, lines, calls, unit })
    }

    /// The name of what was called, and an address that stands for the place of the call.
    fn inlined_call(
        &self,
        file: &File,
        start: u64,
        caller: &Function,
        index: u32,
    ) -> Option<(String, u64)> {
        let (size, name_at) = if self.is_from_1_20 { (16, 4) } else { (20, 12) };
        let at = start + u64::from(caller.calls?.1) + size * u64::from(index);
        let [name, site] = numbers(file, at + name_at)?;
        let site = Some(caller.code.start + u64::from(site))
            .filter(|it| name != 0 && caller.code.contains(it))?;
        Some((text(file, &self.names, name)?, site))
    }

    /// A table is a list of pairs: a change of the value, and the length of the code that has it.
    fn value(&self, file: &File, function: &Function, table: u32, address: u64) -> Option<i32> {
        (table != 0).then_some(())?;
        let mut bytes =
            BufReader::with_capacity(256, read_from(file, self.values + u64::from(table))).bytes();
        let mut number = || {
            let mut number = 0;
            for shift in (0..32).step_by(7) {
                let byte = bytes.next()?.ok()?;
                number |= u32::from(byte & 0x7f) << shift;
                if byte < 0x80 {
                    return Some(number);
                }
            }
            None
        };
        let (mut value, mut end) = (-1_i32, function.code.start);
        for step in 0..MAX_STEPS {
            let change = number().filter(|&change| change != 0 || step == 0)?;
            value = value.wrapping_add((change >> 1).cast_signed() ^ -(change & 1).cast_signed());
            end += u64::from(number()?) * self.instruction_bytes;
            if address < end {
                return Some(value);
            }
        }
        None
    }
}

fn numbers<const N: usize>(file: &File, offset: u64) -> Option<[u32; N]> {
    read_table(file, offset, N as u64)?.try_into().ok()
}

/// The string that begins just there. The end of another would be a wrong name.
fn text(file: &File, strings: &Range<u64>, offset: u32) -> Option<String> {
    let start = Some(strings.start + u64::from(offset)).filter(|it| strings.contains(it))?;
    let mut reader =
        BufReader::with_capacity(256, read_from(file, start.checked_sub(1)?).take(MAX_TEXT_BYTES));
    let (mut before, mut bytes) = ([0], Vec::new());
    reader.read_exact(&mut before).and_then(|()| reader.read_until(0, &mut bytes)).ok()?;
    (bytes.pop() == Some(0) && !bytes.is_empty() && (offset == 0 || before == [0])).then_some(())?;
    String::from_utf8(bytes).ok()
}
