//! Live capture: the probes, the target and its memory, and turning records into events.

mod btf;
mod budget;
pub mod cgroups;
mod contexts;
mod decoder;
mod drain;
mod files;
mod layers;
mod layout;
mod linking;
mod locator;
pub mod maps;
pub mod memory;
mod mounts;
mod probes;
mod processes;
mod runtimes;
mod steering;
mod symbols;
mod teacher;
pub mod tracee;
mod unwind;

pub use budget::{Budget, Terms};
pub use decoder::{Decoder, Observation};
pub use drain::{Batch, Drain, Drained};
pub use locator::Locator;
pub use mounts::MountTable;
pub use mounts::{Namespace, RecentMounts};
pub use probes::{Probes, inner_pid_namespace};
pub use processes::is_alive;
pub use steering::Steering;
pub use unwind::Demand;

use crate::events::ProbeStatus;

/// Attaches every probe for a moment, tracing nothing, to see which work.
pub fn probe_statuses() -> anyhow::Result<Vec<ProbeStatus>> {
    Ok(Probes::attach(None, None, 4096)?.0.statuses)
}

/// A record's header, and the bytes after it.
fn split<T: bytemuck::Pod>(record: &[u8]) -> Option<(T, &[u8])> {
    let (header, rest) = record.split_at_checked(size_of::<T>())?;
    Some((bytemuck::pod_read_unaligned(header), rest))
}

#[cfg(test)]
mod tests {
    use ampd_policies::{FileId, Sampling};

    #[test]
    fn the_probes_and_the_detectors_sample_the_same_pages() {
        let in_probes = 77u64.wrapping_add(5).wrapping_mul(ampd_ebpf::GOLDEN_RATIO);
        assert_eq!(Sampling::hash(FileId(77), 5), in_probes);
    }
}
