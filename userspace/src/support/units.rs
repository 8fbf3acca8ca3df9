//! Sizes and durations as people write them.

use std::time::Duration;

/// Bytes in a page, as ampd counts them on every machine. A larger page of the kernel's is several.
pub const PAGE_SIZE: u64 = 4096;

/// Bytes in the pages that procfs counts.
pub fn kernel_page_size() -> u64 {
    rustix::param::page_size() as u64
}

const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// Parses `4096`, `256M` or `1.5GiB` into bytes. Every suffix is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    const HINT: &str = "write a number with an optional K, M, G or T, such as 256M";
    let text = text.trim();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.').trim_start();
    // The library would also take `1e3`, and round `1.5`, whose unit was surely forgotten.
    let is_clear = unit.starts_with(|prefix| "KMGTPkmgtp".contains(prefix))
        || (matches!(unit, "" | "B" | "b") && !text.contains('.'));
    // It wants a digit before the point.
    let zero = if text.starts_with('.') { "0" } else { "" };
    match parse_size::Config::new().with_binary().parse_size(format!("{zero}{text}")) {
        Ok(0) if is_clear => Err(format!("a size must be more than zero; {HINT}")),
        Ok(bytes) if is_clear => Ok(bytes),
        Err(parse_size::Error::PosOverflow) => Err(format!("the size is too large; {HINT}")),
        _ => Err(format!("not a size; {HINT}")),
    }
}

/// Parses `30s`, `500ms` or `1h 30m`. A bare number counts seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const HINT: &str = "write a number and a unit, such as 30s, 5m or 2h";
    // Far below what would overflow a deadline.
    const LONGEST: Duration = Duration::from_secs(10 * 366 * 24 * 3600);
    let text = text.trim();
    let is_bare = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    let unit = if is_bare { "s" } else { "" };
    match humantime::parse_duration(&format!("{text}{unit}")) {
        Ok(Duration::ZERO) => Err(format!("a duration must be more than zero; {HINT}")),
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("the duration is over ten years; {HINT}")),
        Err(_) => Err(format!("not a duration; {HINT}")),
    }
}

/// Formats bytes as `512 B`, `1.5 GiB` or `256 MiB`.
pub fn format_size(bytes: u64) -> String {
    let mut value = bytes as f64;
    let mut unit = 0;
    while value >= 1023.5 && unit + 1 < UNITS.len() {
        value /= 1024.0;
        unit += 1;
    }
    let number = if value < 99.95 { format!("{value:.1}") } else { format!("{value:.0}") };
    format!("{} {}", number.trim_end_matches(".0"), UNITS[unit])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sizes_are_binary_in_every_spelling() {
        for text in ["256M", "256m", "256MB", "256Mi", " 256 MiB ", "0.25G", ".25G", "268435456"] {
            assert_eq!(parse_size(text), Ok(256 << 20), "{text}");
        }
    }

    #[test]
    fn nonsense_sizes_are_refused() {
        for text in ["", "M", "0", "0.0G", "-1M", "1.5", "1.2.3M", "1e3", "12Q", "1MM", "99999P"] {
            assert!(parse_size(text).unwrap_err().contains("such as 256M"), "{text}");
        }
    }

    #[test]
    fn durations_take_units_or_count_seconds() {
        for (text, millis) in [("30s", 30_000), ("2", 2000), ("0.5", 500), ("1m 5ms", 60_005)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "0", "0s", "-3s", "soon", "5 parsecs", "999years"] {
            assert!(parse_duration(text).unwrap_err().contains("such as 30s"), "{text}");
        }
    }

    #[test]
    fn sizes_format_in_the_largest_unit() {
        let sizes = [0, 1023, 1024, (1 << 20) - 1, 100 << 20, 3 << 29];
        let expected = ["0 B", "1023 B", "1 KiB", "1 MiB", "100 MiB", "1.5 GiB"];
        assert_eq!(sizes.map(format_size), expected);
    }

    proptest! {
        #[test]
        fn a_formatted_size_parses_back_closely(bytes in 1u64..1 << 60, shift in 0u32..60) {
            let bytes = (bytes >> shift).max(1);
            let parsed = parse_size(&format_size(bytes)).unwrap();
            prop_assert!(parsed.abs_diff(bytes) <= bytes / 20);
        }

        #[test]
        fn parsers_never_panic(text in "[0-9.]{0,45}\\PC{0,4}") {
            let _ = (parse_size(&text), parse_duration(&text));
        }
    }
}
