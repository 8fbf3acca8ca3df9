//! Numbers, rounded for reading.

use std::time::Duration;

use crate::support::units::PAGE_SIZE;
pub use crate::support::units::format_size as bytes;

/// Stands for a count that this kernel cannot give.
pub const UNKNOWN: &str = "unknown";

/// The size of so many pages.
pub fn pages(pages: u64) -> String {
    bytes(pages.saturating_mul(PAGE_SIZE))
}

/// A count, such as `12.3k`.
pub fn count(count: u64) -> String {
    const UNITS: [&str; 7] = ["", "k", "M", "G", "T", "P", "E"];
    let (mut value, mut unit) = (count as f64, 0);
    while value >= 999.5 {
        value /= 1000.0;
        unit += 1;
    }
    let decimals = usize::from(unit > 0 && value < 99.95);
    format!("{value:.decimals$}{}", UNITS[unit])
}

/// A count in full, such as `12,345`.
pub fn grouped(count: u64) -> String {
    if count < 1000 {
        count.to_string()
    } else {
        format!("{},{:03}", grouped(count / 1000), count % 1000)
    }
}

/// A share of one. It reads `0%` or `100%` only when it is exactly that.
pub fn percent(share: f64) -> String {
    match share * 100.0 {
        percent if percent > 0.0 && percent < 1.0 => "<1%".into(),
        percent if percent > 99.0 && percent < 100.0 => ">99%".into(),
        percent => format!("{percent:.0}%"),
    }
}

/// A time since the start, such as `2:05` or `1:02:05`.
pub fn clock(time: Duration) -> String {
    let seconds = time.as_secs();
    match seconds / 3600 {
        0 => format!("{}:{:02}", seconds / 60, seconds % 60),
        hours => format!("{hours}:{:02}:{:02}", seconds / 60 % 60, seconds % 60),
    }
}

/// A length of time, such as `40 ms`, `2.5 s` or `12:30`.
pub fn seconds(seconds: f64) -> String {
    match seconds {
        0.0 => "0".into(),
        ..0.000_999_5 => format!("{:.0} µs", seconds * 1e6),
        ..0.009_95 => format!("{:.1} ms", seconds * 1e3),
        ..0.9995 => format!("{:.0} ms", seconds * 1e3),
        ..100.0 => format!("{seconds:.1} s"),
        _ => clock(Duration::from_secs(seconds as u64)),
    }
}

/// A value as `show` writes it, or [`UNKNOWN`].
pub fn or_unknown<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map_or_else(|| UNKNOWN.into(), show)
}

/// A value as `show` writes it, or a dash where a table has none.
pub fn or_dash<T>(value: Option<T>, show: impl FnOnce(T) -> String) -> String {
    value.map_or_else(|| "-".into(), show)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short() {
        assert_eq!([7, 12_345, 999_999].map(count), ["7", "12.3k", "1.0M"]);
        assert_eq!(
            [0.0, 0.001, 0.5, 0.999, 1.0].map(percent),
            ["0%", "<1%", "50%", ">99%", "100%"]
        );
        assert_eq!(clock(Duration::from_secs(3725)), "1:02:05");
    }
}
