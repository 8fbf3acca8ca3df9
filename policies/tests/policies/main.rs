//! Policies against naive models, against the optimum, and on the cases that define them.

mod behaviour;
mod naive;

use ampd_policies::simulate::{Options, PolicyName, Trace};
use ampd_policies::{
    Access, ContextId, FileId, PageRange, ProcessId, Reference, Sampling, streams,
};
use fastrand::Rng;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A read of one page by an actor, which has a process, a context and a file of its own.
fn read(actor: u32, page: u64) -> Reference {
    Reference {
        process: ProcessId(actor),
        context: ContextId(actor.into()),
        range: PageRange { file: FileId(u64::from(actor) << 32), first: page, pages: 1 },
        weight: 1,
        ..Reference::default()
    }
}

fn trace(references: impl IntoIterator<Item = Reference>) -> Trace {
    let mut trace = Trace::new(Sampling::EXACT);
    references.into_iter().for_each(|reference| trace.push(&reference));
    trace
}

/// Stretches of every pattern, by a few actors that share two files.
fn mixture(seed: u64) -> Trace {
    let rng = &mut Rng::with_seed(seed);
    let mut references = Vec::new();
    for _ in 0..rng.u8(1..10) {
        let (actor, blocks) = (rng.u32(..4), rng.u64(5..120));
        let pages = match rng.u8(..4) {
            0 => streams::looping(blocks, rng.u64(1..12)),
            1 => streams::uniform(blocks, 300, rng),
            2 => streams::zipf(blocks, 600, rng),
            _ => streams::sliding(blocks / 4, 3, 300, rng),
        };
        let access = [Access::Read, Access::Write, Access::Mapped][rng.usize(..3)];
        let reference =
            |page| Reference { range: read(actor % 2, page).range, access, ..read(actor, 0) };
        references.extend(pages.into_iter().map(reference));
    }
    trace(references)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(300)
    })]

    #[test]
    fn no_policy_exceeds_its_capacity_and_no_demand_policy_beats_opt(
        seed: u64,
        capacity in prop_oneof![1..5_usize, 5..250_usize],
    ) {
        let trace = mixture(seed);
        let optimum = trace.misses(PolicyName::Opt, capacity as u64);
        for policy in PolicyName::ALL {
            let Some(mut cache) = policy.build(capacity, Options { seed, ..Options::default() }) else {
                continue;
            };
            let mut misses = 0;
            for request in trace.requests() {
                misses += cache.access(request);
                prop_assert!(cache.resident() <= capacity, "{policy:?} overflows");
            }
            // In the kernel, a write costs no read, and a large folio needs room of its own. Advice
            // keeps some room free.
            if cache.prefetches().is_none() && ![PolicyName::Kernel, PolicyName::KernelAuto, PolicyName::Auto].contains(policy) {
                prop_assert!(misses >= optimum, "{policy:?} beats opt");
                let full = capacity.min(trace.distinct_blocks() as usize);
                prop_assert_eq!(cache.resident(), full, "{:?} leaves room unused", policy);
            }
        }
    }

    #[test]
    fn fast_structures_agree_with_naive_models(
        seed: u64,
        capacity in prop_oneof![2..5_usize, 5..250_usize],
    ) {
        let trace = mixture(seed);
        for (policy, model) in naive::MODELS {
            let expected = model(trace.requests(), capacity);
            prop_assert_eq!(trace.misses(policy, capacity as u64), expected, "{:?}", policy);
        }
    }
}
