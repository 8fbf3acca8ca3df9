//! The names that a JIT compiler publishes in `/tmp/perf-PID.map`, as lines of `START SIZE NAME`.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;

use super::Version;
use crate::os::tracee::View;

/// The most functions remembered. The oldest go first.
const MAX_FUNCTIONS: usize = 1 << 17;

/// Of a longer map, only the end is read.
const MAX_READ: u64 = 64 << 20;

const MAX_LINE: u64 = 16 << 10;
/// Most reads are of one line.
const BUFFER_BYTES: usize = 2048;

/// An index of the map that was last used. Names stay in the file.
#[derive(Default)]
pub struct PerfMap {
    file: Option<Version>,
    indexed_to: u64,
    functions: VecDeque<Function>,
}

struct Function {
    start: u64,
    size: u64,
    line_offset: u64,
}

impl PerfMap {
    /// The map of the process with this view.
    pub fn open(view: &View) -> Option<File> {
        let file = view.open(format!("/tmp/perf-{}.map", view.inner_pid?)).ok()?;
        // Anyone can create a file of that name in /tmp.
        let owner = file.metadata().ok()?.uid();
        (owner == view.credentials.user || owner == 0).then_some(file)
    }

    /// The name of the latest function at `address`, and how far into it that is.
    pub fn look_up(&mut self, file: &File, address: u64) -> Option<(String, u64)> {
        let mut reader = BufReader::with_capacity(BUFFER_BYTES, file);
        self.catch_up(&mut reader)?;
        let covers = |start, size| address.checked_sub(start).is_some_and(|within| within < size);
        let function = self.functions.iter().rfind(|f| covers(f.start, f.size))?;
        reader.seek(SeekFrom::Start(function.line_offset)).ok()?;
        let mut line = Vec::new();
        read_line(&mut reader, &mut line)?;
        let line = String::from_utf8_lossy(&line);
        let Some((start, _, name)) = parse(&line).filter(|&(start, size, _)| covers(start, size))
        else {
            // The map was rewritten in place. The next call reads it afresh.
            self.file = None;
            return None;
        };
        Some((name.to_owned(), address - start))
    }

    fn catch_up(&mut self, reader: &mut BufReader<&File>) -> Option<()> {
        let key = Version::of(reader.get_ref())?;
        match self.file {
            Some(known) if known == key => return Some(()),
            Some(known) if known.inode == key.inode && known.length < key.length => {}
            _ => *self = Self::default(),
        }
        self.file = Some(key);
        self.indexed_to = self.indexed_to.max(key.length.saturating_sub(MAX_READ));
        reader.seek(SeekFrom::Start(self.indexed_to)).ok()?;
        let mut line = Vec::new();
        while self.indexed_to < key.length && read_line(reader, &mut line).is_some() {
            if let Some((start, size, _)) = parse(&String::from_utf8_lossy(&line)) {
                if self.functions.len() == MAX_FUNCTIONS {
                    self.functions.pop_front();
                }
                self.functions.push_back(Function { start, size, line_offset: self.indexed_to });
            }
            self.indexed_to += line.len() as u64;
        }
        Some(())
    }
}

/// Returns `None` at the end, and for a last line that is still being written.
fn read_line(reader: &mut impl BufRead, line: &mut Vec<u8>) -> Option<()> {
    line.clear();
    let length = reader.take(MAX_LINE).read_until(b'\n', line).ok()?;
    (line.ends_with(b"\n") || length as u64 == MAX_LINE).then_some(())
}

fn parse(line: &str) -> Option<(u64, u64, &str)> {
    let hexadecimal = |text: &str| u64::from_str_radix(text.trim_start_matches("0x"), 16).ok();
    let (start, rest) = line.trim().split_once(' ')?;
    let (size, name) = rest.trim_start().split_once(' ')?;
    Some((hexadecimal(start)?, hexadecimal(size)?, name.trim_start()))
}
