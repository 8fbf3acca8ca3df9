//! Finds the user's text in names, in any letter case.

use std::sync::Arc;

use ampd_policies::Map;

use crate::events::Frame;
use crate::support::text;

/// Lives for one pass over one snapshot.
pub struct Filter {
    needle: Vec<u8>,
    /// Thousands of stacks share each frame, so its answer is kept, by its address.
    frames: Map<*const Frame, bool>,
}

impl Filter {
    /// None if there is nothing to look for.
    pub fn new(text: &str) -> Option<Self> {
        let needle = text.as_bytes().to_ascii_lowercase();
        (!needle.is_empty()).then(|| Self { needle, frames: Map::default() })
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        contains(name, &self.needle)
    }

    /// Looks in the names of the function, or of its binary if it has none, and of its source file.
    pub fn matches_frame(&mut self, frame: &Arc<Frame>) -> bool {
        *self.frames.entry(Arc::as_ptr(frame)).or_insert_with(|| {
            let symbol = frame.symbol.as_deref().map(str::as_bytes);
            contains(symbol.unwrap_or_else(|| text::base_name(&frame.module)), &self.needle)
                || frame.file.as_ref().is_some_and(|file| contains(file, &self.needle))
        })
    }
}

fn contains(name: &[u8], needle: &[u8]) -> bool {
    let starts = |window: &&[u8]| window[0].to_ascii_lowercase() == needle[0];
    name.windows(needle.len()).filter(starts).any(|window| window.eq_ignore_ascii_case(needle))
}
