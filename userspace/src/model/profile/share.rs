//! How much room one cgroup's tables get, so that all of them together take about what the whole does.

/// A fraction of each table's full size, as a power of two. The default is all of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share(u32);

impl Share {
    pub const LEAST: Self = Self(8);
    const MOST: Self = Self(2);

    pub fn among(cgroups: usize) -> Self {
        Self(cgroups.next_power_of_two().ilog2().clamp(Self::MOST.0, Self::LEAST.0))
    }

    /// Below `least`, the table would be of no use.
    pub fn of(self, full: usize, least: usize) -> usize {
        (full >> self.0).max(least)
    }
}
