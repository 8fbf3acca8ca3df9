//! Starting warm: which pages are worth having, and how to fetch them without doing harm.
//!
//! | file | answers |
//! |---|---|
//! | `working_set` | Which pages did this run need, and in what order? |
//! | `plan` | Which requests bring them back soonest? |
//! | `trust` | Is the program using them, and how far ahead may fetching go? |
//!
//! Here a [`FileId`] stands for a path, since an inode does not outlast a deploy.

mod plan;
mod trust;
mod working_set;

pub use plan::{PIECE_PAGES, PIECE_REQUESTS, Piece, plan};
pub use trust::Trust;
pub use working_set::{MAX_CHUNKS, WorkingSet};

use crate::FileId;

/// Pages are tracked in aligned chunks of `2^CHUNK_ORDER`.
pub const CHUNK_ORDER: u8 = 6;

/// The pages of one chunk that are worth having.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wanted {
    /// The file.
    pub file: FileId,
    /// Which of its chunks.
    pub index: u64,
    /// A bit for each page.
    pub pages: u64,
    /// Whether they were used far more than most.
    pub is_hot: bool,
}

impl Wanted {
    /// How many pages.
    pub fn count(&self) -> u64 {
        self.pages.count_ones().into()
    }
}

/// How pages are known to have been used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Touch {
    /// By a reference, which stands for this many.
    Used(u32),
    /// A fault mapped those of them that were cached, so they may be used without a trace.
    Mapped,
    /// The program read them in.
    ReadIn,
}
