//! A cache size as the user writes it.

use std::str::FromStr;

use anyhow::{Result, ensure};

use crate::units;

const HINT: &str = "write blocks (1000), bytes (256M) or a share of the distinct blocks (10%)";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CacheSize {
    Blocks(u64),
    Bytes(u64),
    Percent(f64),
}

impl CacheSize {
    pub fn is_share(&self) -> bool {
        matches!(self, Self::Percent(_))
    }

    /// The size in whole blocks, at least one.
    pub fn blocks(&self, block_size: u64, distinct_blocks: u64) -> Result<u64> {
        Ok(match *self {
            Self::Blocks(blocks) => blocks,
            Self::Bytes(bytes) => {
                ensure!(
                    bytes >= block_size,
                    "a cache of {bytes} bytes holds no block of {block_size}"
                );
                bytes / block_size
            }
            Self::Percent(percent) => ((distinct_blocks as f64 * percent / 100.0) as u64).max(1),
        })
    }
}

impl FromStr for CacheSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let size = if let Some(number) = text.strip_suffix('%') {
            let percent = number.trim().parse().ok();
            percent.filter(|&percent| percent > 0.0 && percent <= 100.0).map(Self::Percent)
        } else if text.ends_with(char::is_alphabetic) {
            units::parse_size(text).ok().map(Self::Bytes)
        } else {
            // A leading zero is more likely the end of "1,000" than a size.
            text.parse().ok().filter(|_| !text.starts_with(['0', '+'])).map(Self::Blocks)
        };
        size.ok_or_else(|| format!("not a cache size; {HINT}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_blocks_bytes_or_shares() {
        let blocks = |text: &str| text.parse::<CacheSize>().ok()?.blocks(4096, 2000).ok();
        for (text, expected) in [("1000", 1000), ("256M", 65_536), ("2.5%", 50), ("0.001%", 1)] {
            assert_eq!(blocks(text), Some(expected), "{text}");
        }
        for text in ["", "0", "050", "-1", "1.5", "0%", "101%", "NaN%", "1K", "ten"] {
            assert_eq!(blocks(text), None, "{text}");
        }
    }
}
