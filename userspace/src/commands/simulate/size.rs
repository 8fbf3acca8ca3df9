//! A cache size as the user writes it.

use std::str::FromStr;

use anyhow::{Result, ensure};

use crate::support::{text, units};

const HINT: &str = "write blocks (1000), bytes (256M) or a share of the distinct blocks (10%)";
/// A cache of fewer blocks than this, written as `10K` or `1M`, was probably meant as a count.
const FEW_BLOCKS: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CacheSize {
    Blocks(u64),
    /// `as_count` is what `10K` or `1M` would be as a number of blocks.
    Bytes {
        bytes: u64,
        as_count: Option<u64>,
    },
    Percent(f64),
}

impl CacheSize {
    pub fn is_share(&self) -> bool {
        matches!(self, Self::Percent(_))
    }

    /// Says what a size came to, if it may have been meant as a number of blocks.
    pub fn warning(&self, block_size: u64) -> Option<String> {
        let Self::Bytes { bytes, as_count: Some(count) } = *self else { return None };
        let (blocks, size, block) =
            (bytes / block_size, text::bytes(bytes), text::bytes(block_size));
        let noun = if blocks == 1 { "block" } else { "blocks" };
        (blocks < FEW_BLOCKS).then(|| {
            format!("a cache of {size} is {blocks} {noun} of {block}; for {count} blocks, write --cache {count}")
        })
    }

    /// The size in whole blocks, at least one.
    pub fn blocks(&self, block_size: u64, distinct_blocks: u64) -> Result<u64> {
        Ok(match *self {
            Self::Blocks(blocks) => blocks,
            Self::Bytes { bytes, .. } => {
                ensure!(
                    bytes >= block_size,
                    "a cache of {bytes} bytes holds no block of {block_size}; {HINT}"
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
            units::parse_size(text)
                .ok()
                .map(|bytes| Self::Bytes { bytes, as_count: as_count(text) })
        } else {
            // A leading zero is more likely the end of "1,000" than a size.
            text.parse().ok().filter(|_| !text.starts_with(['0', '+'])).map(Self::Blocks)
        };
        size.ok_or_else(|| format!("not a cache size; {HINT}"))
    }
}

fn as_count(text: &str) -> Option<u64> {
    let scaled = |suffix, scale: f64| {
        let number: f64 = text.strip_suffix(suffix)?.trim().parse().ok()?;
        Some((number * scale).round() as u64)
    };
    scaled(['k', 'K'], 1e3).or_else(|| scaled(['m', 'M'], 1e6))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_that_look_like_a_count_are_explained() {
        let warning = |text: &str| text.parse::<CacheSize>().unwrap().warning(4096);
        assert!(warning("10K").unwrap().contains("is 2 blocks of"));
        assert!(warning("1.5m").unwrap().ends_with("write --cache 1500000"));
        assert_eq!(["10KiB", "10KB", "256M", "10", "10%"].map(warning), [const { None }; 5]);
    }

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
