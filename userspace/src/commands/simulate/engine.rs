//! Feeds one reading of a trace to every cache, a batch at a time.

use std::sync::mpsc;
use std::{mem, thread};

use ampd_policies::policy::{Cache, Future, Prefetches};
use ampd_policies::simulate::{Block, Blocks, Miniature, Options, PolicyName, Request};
use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

use super::trace::{Notes, Source};

/// Small enough to stay in the processor's cache between reading and simulating.
const BATCH_REQUESTS: usize = 8192;
const QUEUE_BATCHES: usize = 4;

/// What to simulate.
pub struct Plan {
    pub policies: Vec<PolicyName>,
    pub sizes: Vec<u64>,
    pub miniature: Miniature,
    pub options: Options,
    pub threads: usize,
}

/// What was simulated, before any scaling.
#[derive(Default)]
pub struct Counts {
    pub requests: u64,
    pub distinct_blocks: u64,
    /// The sum of the references' weights.
    pub weight: u64,
    pub runs: Vec<Run>,
}

/// One policy at one size.
pub struct Run {
    pub policy: PolicyName,
    pub cache_blocks: u64,
    pub misses: u64,
    /// `opt` has none: it runs once the whole trace is known.
    cache: Option<Box<dyn Cache>>,
}

impl Run {
    pub fn prefetches(&self) -> Option<Prefetches> {
        self.cache.as_ref()?.prefetches()
    }

    fn serve(&mut self, batch: &[Request]) {
        if let Some(cache) = &mut self.cache {
            self.misses += cache.access_all(batch);
        }
    }
}

pub fn check_distinct(blocks: u64) -> Result<()> {
    ensure!(blocks <= Blocks::MAX, "more than {} distinct blocks; sample the trace", Blocks::MAX);
    Ok(())
}

pub fn run(plan: &Plan, source: Source) -> Result<(Counts, Notes)> {
    let mut runs = Vec::new();
    for &policy in &plan.policies {
        for &cache_blocks in &plan.sizes {
            let cache = policy.build(plan.miniature.capacity(cache_blocks), plan.options);
            runs.push(Run { policy, cache_blocks, misses: 0, cache });
        }
    }
    let history = plan.policies.contains(&PolicyName::Opt).then(Vec::new);
    let mut feed = Feed { history, ..Feed::default() };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(plan.threads).use_current_thread();
    let pool = pool.build().context("cannot start threads; try --threads 1")?;
    let notes = if plan.threads == 1 {
        feed.read(source, plan.miniature, |batch| runs.iter_mut().for_each(|run| run.serve(batch)))?
    } else {
        thread::scope(|scope| {
            let (queue, batches) = mpsc::sync_channel(QUEUE_BATCHES);
            let feed = &mut feed;
            let reader = scope.spawn(move || {
                feed.read(source, plan.miniature, |batch| {
                    let _ = queue.send(mem::replace(batch, Vec::with_capacity(BATCH_REQUESTS)));
                })
            });
            for batch in batches {
                pool.install(|| {
                    runs.par_iter_mut().with_max_len(1).for_each(|run| run.serve(&batch))
                });
            }
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?
    };
    let Feed { blocks, history, counts } = feed;
    let distinct_blocks = blocks.count();
    drop(blocks);
    if let Some(future) = history.map(Future::of) {
        let optimal = runs.par_iter_mut().filter(|run| run.cache.is_none());
        let solve =
            |run: &mut Run| run.misses = future.misses(plan.miniature.capacity(run.cache_blocks));
        pool.install(|| optimal.for_each(solve));
    }
    Ok((Counts { runs, distinct_blocks, ..counts }, notes))
}

/// Turns references into batches of numbered requests.
#[derive(Default)]
struct Feed {
    blocks: Blocks,
    /// Every request so far, if `opt` is to run.
    history: Option<Vec<Block>>,
    counts: Counts,
}

impl Feed {
    fn read(
        &mut self,
        source: Source,
        miniature: Miniature,
        mut serve: impl FnMut(&mut Vec<Request>),
    ) -> Result<Notes> {
        let mut batch = Vec::with_capacity(BATCH_REQUESTS);
        let notes = source.read(|reference| {
            self.counts.weight += u64::from(reference.weight);
            for request in miniature.requests(reference) {
                batch.push(request);
                if batch.len() == BATCH_REQUESTS {
                    self.number(&mut batch)?;
                    serve(&mut batch);
                    batch.clear();
                }
            }
            Ok(())
        })?;
        self.number(&mut batch)?;
        serve(&mut batch);
        Ok(notes)
    }

    fn number(&mut self, batch: &mut [Request]) -> Result<()> {
        self.blocks.number_all(batch);
        self.counts.requests += batch.len() as u64;
        if let Some(history) = &mut self.history {
            ensure!(
                history.len() + batch.len() <= Future::MAX_REFERENCES,
                "opt takes at most {} references; leave it out",
                Future::MAX_REFERENCES
            );
            history.extend(batch.iter().map(|request| request.block));
        }
        check_distinct(self.blocks.count())
    }
}
