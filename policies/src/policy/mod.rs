//! Replacement policies. Capacities are in blocks, and at least one.

mod amp;
mod anemone;
mod arc;
mod auto;
mod car;
mod dear;
mod iolite;
mod lfu;
mod lirs;
mod list;
mod marginal;
pub(crate) mod name;
mod opt;
mod pcc;
mod recency;
mod ubm;

pub use anemone::Anemone;
pub use iolite::{IoLite, Usage};
pub use opt::Future;
pub use pcc::PccDetector;

use crate::request::{Block, Request};

/// A cache that serves requests as they come.
pub trait Cache: Send {
    /// Serves a request, and returns how many misses it cost.
    fn access(&mut self, request: &Request) -> u64;

    /// How many blocks are cached.
    fn resident(&self) -> usize;

    /// What prefetching has done, for a policy that prefetches.
    fn prefetches(&self) -> Option<Prefetches> {
        None
    }

    /// Serves many requests for one dynamic call.
    fn access_all(&mut self, requests: &[Request]) -> u64 {
        requests.iter().map(|request| self.access(request)).sum()
    }
}

/// Blocks read before they were asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Prefetches {
    /// All of them.
    pub issued: u64,
    /// Those that a reference then hit.
    pub used: u64,
}

/// An order of eviction that can serve as one partition of a cache.
trait Partition: Default + Send {
    /// Notes a reference to a block, adding it if it is absent.
    fn touch(&mut self, block: Block);

    /// Takes out a block that is present.
    fn remove(&mut self, block: Block);

    /// Takes out the least valuable block.
    fn evict(&mut self) -> Option<Block>;
}
