//! A disk's readahead size, as it is typed and printed.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use ampd_tests::{Disk, GIB, KIB, MIB, PAGE};

#[derive(Clone, Copy)]
pub struct Readahead {
    pub bytes: u64,
}

/// Words for the readahead of the disk under `path`, such as "128 KiB of readahead".
pub fn describe(path: &Path) -> String {
    match Disk::holding(path).and_then(|disk| disk.readahead()) {
        Ok(bytes) => format!("{} of readahead", Readahead { bytes }),
        Err(_) => "an unknown readahead size".into(),
    }
}

impl FromStr for Readahead {
    type Err = &'static str;

    /// A bare number is refused: sysfs would mean KiB by it, and `blockdev` sectors.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a whole number and a unit, such as 128K or 8M";
        let unit = text.trim_start_matches(|letter: char| letter.is_ascii_digit());
        let count: u64 = text[..text.len() - unit.len()].parse().map_err(|_| EXPECTED)?;
        let bytes = count.saturating_mul(match unit.trim().to_ascii_lowercase().as_str() {
            "k" | "kb" | "kib" => KIB,
            "m" | "mb" | "mib" => MIB,
            "" if count == 0 => 0,
            _ => return Err(EXPECTED),
        });
        match bytes {
            _ if bytes > GIB => Err("the most is 1024M"),
            _ if !bytes.is_multiple_of(PAGE) => Err("it must be a multiple of 4K"),
            _ => Ok(Self { bytes }),
        }
    }
}

impl fmt::Display for Readahead {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        if self.bytes >= MIB && self.bytes.is_multiple_of(MIB) {
            write!(out, "{} MiB", self.bytes / MIB)
        } else {
            write!(out, "{} KiB", self.bytes / KIB)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_reads_back_as_it_is_printed() {
        for (typed, printed) in
            [("128K", "128 KiB"), ("8192kb", "8 MiB"), ("1536KiB", "1536 KiB"), ("0", "0 KiB")]
        {
            for text in [typed, printed] {
                assert_eq!(text.parse::<Readahead>().unwrap().to_string(), printed);
            }
        }
    }

    #[test]
    fn a_size_that_is_unclear_or_cannot_be_set_is_refused() {
        for text in ["", "128", "K", "-4K", "0.5M", "6K", "1025M", "18446744073709551615M"] {
            assert!(text.parse::<Readahead>().is_err(), "{text}");
        }
    }
}
