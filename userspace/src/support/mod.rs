//! What every group needs: text, units, output files and messages.

pub mod command_line;
pub mod output;
pub mod path_store;
pub mod proc_paths;
#[cfg(test)]
pub mod property_tests;
pub mod resource_use;
pub mod signals;
pub mod sudo;
pub mod text;
pub mod units;
pub mod usage;

/// Prints a line for the user on standard error, which may have been closed.
pub fn say(message: impl std::fmt::Display) {
    use std::io::Write;
    std::io::stderr().write_all(format!("ampd: {message}\n").as_bytes()).ok();
}

/// Prints an error and its causes on one line.
pub fn complain(error: &anyhow::Error) {
    say(format_args!("{error:#}"));
}

/// A record's header, and the bytes after it.
pub fn split<T: bytemuck::Pod>(record: &[u8]) -> Option<(T, &[u8])> {
    let (header, rest) = record.split_at_checked(size_of::<T>())?;
    Some((bytemuck::pod_read_unaligned(header), rest))
}

/// A table that lets its least recently used entry go, once it has this many.
pub fn recent<K: std::hash::Hash + Eq, V>(most: usize) -> lru::LruCache<K, V> {
    lru::LruCache::sparse(most.try_into().unwrap_or(std::num::NonZeroUsize::MIN))
}
