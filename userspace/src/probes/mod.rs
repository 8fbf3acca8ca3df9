//! Loading the probes, steering them, and taking their records out of the ring buffer.

mod btf;
mod drain;
mod known_stacks;
mod layout;
mod linking;
mod loading;
mod steering;
mod timing;

pub use drain::{Batch, Drain, Drained};
pub use known_stacks::{KnownStack, KnownStacks};
pub use layout::RegisterLayout;
pub use loading::{Probes, inner_pid_namespace};
pub use steering::{Order, Steering};
pub use timing::ProbeTime;

use crate::events::ProbeStatus;

/// Attaches every probe for a moment, tracing nothing, to see which work.
pub fn statuses() -> anyhow::Result<Vec<ProbeStatus>> {
    Ok(Probes::attach(None, None, 4096)?.0.statuses)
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
