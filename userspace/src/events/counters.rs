//! What is counted for each context, file and process.

/// Page references, pages read from disk, and the time waited for those.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub references: u64,
    /// The references that dirtied a page.
    pub writes: u64,
    pub pages_read: u64,
    pub micros_waited: u64,
}

impl Tally {
    /// The counts, in the order that recordings keep. New counters go at the end.
    pub fn values(self) -> [u64; 4] {
        [self.references, self.writes, self.pages_read, self.micros_waited]
    }

    /// The reverse of [`Self::values`]. Missing counts are zero, and those past ours are ignored.
    pub fn from_values(values: impl IntoIterator<Item = u64>) -> Self {
        let mut values = values.into_iter();
        let [references, writes, pages_read, micros_waited] =
            std::array::from_fn(|_| values.next().unwrap_or(0));
        Self { references, writes, pages_read, micros_waited }
    }
}
