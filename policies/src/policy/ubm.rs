//! A variant of UBM (Kim and others, OSDI 2000), which finds patterns file by file.
//!
//! A run of a few consecutive blocks is sequential. A run that starts where an earlier one did is
//! a loop, and the time between their starts is its period. The rest is other.

use super::Cache;
use super::marginal::{Class, MarginalCache};
use crate::simulate::{Block, Request};
use crate::{FileId, Map};

/// This many consecutive blocks make a run.
const MIN_RUN: u64 = 3;

#[derive(Clone, Copy, Debug)]
struct Run {
    first: Block,
    started: u64,
    last_page: u64,
    length: u64,
    class: Class,
}

/// A cache with unified buffer management.
#[derive(Clone, Debug)]
pub struct Ubm {
    cache: MarginalCache,
    clock: u64,
    current: Map<FileId, Run>,
    /// When a run last started at each block.
    starts: Map<Block, u64>,
}

impl Ubm {
    /// An empty cache.
    pub fn new(capacity: usize) -> Self {
        let cache = MarginalCache::new(capacity);
        Self { cache, clock: 0, current: Map::default(), starts: Map::default() }
    }

    fn classify(&mut self, &Request { block, file, page, .. }: &Request) -> Class {
        self.clock += 1;
        let fresh = Run {
            first: block,
            started: self.clock,
            last_page: page,
            length: 1,
            class: Class::Other,
        };
        let run = self.current.entry(file).or_insert(fresh);
        match page.checked_sub(run.last_page) {
            Some(0) => {}
            Some(1) => {
                (run.last_page, run.length) = (page, run.length + 1);
                if run.length == MIN_RUN {
                    let earlier = self.starts.insert(run.first, run.started);
                    run.class = earlier.map_or(Class::Sequential, |earlier| Class::Loop {
                        id: run.first.into(),
                        period: run.started - earlier,
                    });
                }
            }
            _ => *run = fresh,
        }
        run.class
    }
}

impl Cache for Ubm {
    fn access(&mut self, request: &Request) -> u64 {
        let class = self.classify(request);
        self.cache.access(request.block, class)
    }

    fn resident(&self) -> usize {
        self.cache.resident
    }
}
