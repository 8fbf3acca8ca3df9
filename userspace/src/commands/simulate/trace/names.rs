//! Numbers for the names of files, processes, contexts and keys.

use foldhash::HashMap;

use super::values::{fold, quote};

#[derive(Default)]
pub struct Names {
    numbers: HashMap<Vec<u8>, u32>,
    scratch: Vec<u8>,
}

impl Names {
    pub fn number(&mut self, name: &[u8]) -> u32 {
        number(&mut self.numbers, name)
    }

    /// The number of a name within another, such as a disk of a host.
    pub fn number_within(&mut self, outer: Option<u32>, name: &[u8]) -> u32 {
        let Some(outer) = outer else { return self.number(name) };
        self.scratch.clear();
        // No name holds a NUL.
        self.scratch.push(0);
        self.scratch.extend(outer.to_le_bytes());
        self.scratch.extend(name);
        number(&mut self.numbers, &self.scratch)
    }
}

fn number(numbers: &mut HashMap<Vec<u8>, u32>, name: &[u8]) -> u32 {
    let next = numbers.len() as u32;
    numbers.get(name).copied().unwrap_or_else(|| *numbers.entry(name.to_vec()).or_insert(next))
}

/// Notices two names that may be one name typed in two ways. On Linux they are two files.
#[derive(Default)]
pub struct Lookalikes {
    by_folded_name: HashMap<String, Vec<u8>>,
    /// Numbers below this have been seen.
    next_number: u32,
    pub warning: Option<String>,
}

impl Lookalikes {
    pub fn add(&mut self, number: u32, name: &[u8]) {
        if number < self.next_number || self.warning.is_some() {
            return;
        }
        self.next_number = number + 1;
        let first = self.by_folded_name.entry(fold(name)).or_insert_with(|| name.to_vec());
        if first != name {
            let (first, second) = (quote(first), quote(name));
            self.warning = Some(format!("{first} and {second} look alike, but count as two files"));
        }
    }
}
