//! A variant of UBM (Kim and others, OSDI 2000), which finds patterns file by file.
//!
//! A run of a few consecutive blocks is sequential. A run that starts where an earlier one did is
//! a loop, and the time between their starts is its period. The rest is other.

use super::marginal::{Class, Detector, MarginalCache};
use crate::request::{Block, Request};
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
pub type Ubm = MarginalCache<UbmDetector>;

#[derive(Clone, Debug, Default)]
pub struct UbmDetector {
    clock: u64,
    current: Map<FileId, Run>,
    /// When a run last started at each block.
    starts: Map<Block, u64>,
}

impl Detector for UbmDetector {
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
