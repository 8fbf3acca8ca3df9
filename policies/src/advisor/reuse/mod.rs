//! How long pages wait to be used again, and so what a page of a given age is worth.
//!
//! The worth of a page is the hits that it can be expected to bring for each unit of time that it is
//! held, if it is held for the best length of time (Beckmann, Chen and Cidon, NSDI 2018). A loop's
//! pages all return after one period, so its newest are worth least. Clustered pages return soon or
//! not at all, so their oldest are. A stream's never return, and are worth nothing.
//!
//! Time is counted in pages read in, since only those take the room of others.

use std::sync::LazyLock;

use smart_default::SmartDefault;

/// Ages are counted in buckets, `2^STEP_BITS` to each doubling.
const STEP_BITS: u32 = 2;
const BUCKETS: usize = 32 << STEP_BITS;
const NONE: [f32; BUCKETS] = [0.0; BUCKETS];
/// What is assumed without evidence counts as this many samples.
const PRIOR_SAMPLES: f64 = 0.25;

fn bucket(age: u64) -> usize {
    let shift = (age | 1 << STEP_BITS).ilog2() - STEP_BITS;
    (((shift as usize) << STEP_BITS) + (age >> shift) as usize).min(BUCKETS - 1)
}

const fn first_age(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    ((bucket - (shift << STEP_BITS)) as u64) << shift
}

/// For each bucket: its width, and the chance of a return within it that is assumed without
/// evidence. A page is then as likely to return at once as it has been recent, which is LRU.
const PRIOR: [(f64, f64); BUCKETS] = {
    let (mut prior, mut index) = ([(0.0, 0.0); BUCKETS], 0);
    while index < BUCKETS {
        let (from, to) = (first_age(index) as f64, first_age(index + 1) as f64);
        let outlasts = (from + 1.0) / (to + 1.0);
        prior[index] = (to - from, 1.0 - outlasts * outlasts);
        index += 1;
    }
    prior
};

static ASSUMED_WORTH: LazyLock<[f32; BUCKETS]> = LazyLock::new(|| worth_by_age(&NONE, &NONE));

/// Adds up several counts at a time, which a plain sum of floats may not.
fn total(counts: &[f32; BUCKETS]) -> f32 {
    let add = |sums: [f32; 8], next: &[f32; 8]| std::array::from_fn(|it| sums[it] + next[it]);
    counts.as_chunks().0.iter().fold([0.0; 8], add).iter().sum()
}

/// The evidence on one class of pages, and the worth that follows from it.
#[derive(Clone, Debug, SmartDefault)]
pub struct Reuse {
    /// Sampled pages that were used again, by their age then.
    #[default(NONE)]
    returned: [f32; BUCKETS],
    /// Sampled pages that are still waiting, by their age at the latest review.
    #[default(NONE)]
    waiting: [f32; BUCKETS],
    /// The sums of those two.
    returns: f32,
    pages: f32,
    #[default(*ASSUMED_WORTH)]
    worth: [f32; BUCKETS],
    pub latest: LatestReturns,
    /// Of its resident samples, those that the kernel alone would have active, less the others.
    pub active_less_inactive: i32,
}

/// The longest wait that has ended lately. Unlike the histogram, it shows at once that a class of
/// pages has fallen out of use.
#[derive(Clone, Copy, Debug, Default)]
pub struct LatestReturns {
    wait: u64,
    /// When a shorter one may take its place, and when it no longer counts.
    stands_until: u64,
    counts_until: u64,
}

impl LatestReturns {
    pub fn note(&mut self, wait: u64, now: u64, capacity: u64) {
        if wait >= self.wait || now > self.stands_until {
            let span = capacity / super::REVIEWS;
            *self = Self { wait, stands_until: now + span, counts_until: now + 2 * span };
        }
    }

    /// Whether pages of about this age are still coming back.
    pub fn expects(self, age: u64, now: u64) -> bool {
        now < self.counts_until && age <= 2 * self.wait
    }
}

impl Reuse {
    pub fn note_return(&mut self, age: u64) {
        self.returned[bucket(age)] += 1.0;
        self.returns += 1.0;
    }

    pub fn note_waiting(&mut self, age: u64) {
        self.waiting[bucket(age)] += 1.0;
        self.pages += 1.0;
    }

    /// Starts a review. Evidence fades by `factor`, and further where there is plenty, so that it
    /// covers about the last two uses of each page. Returns false if none is left.
    pub fn fade(&mut self, factor: f32) -> bool {
        let (returns, pages) = (self.returns(), self.pages());
        let factor = factor.min((2.0 * pages).max(BUCKETS as f32) / returns);
        // Most classes have a few pages, which never return.
        if returns > 0.0 {
            // Subnormal numbers are slow.
            self.returned
                .iter_mut()
                .for_each(|it| *it = if *it > 1e-6 { *it * factor } else { 0.0 });
            self.returns = total(&self.returned);
        }
        (self.waiting, self.pages, self.active_less_inactive) = (NONE, 0.0, 0);
        returns + pages >= PRIOR_SAMPLES as f32
    }

    pub fn returns(&self) -> f32 {
        self.returns
    }

    pub fn pages(&self) -> f32 {
        self.pages
    }

    /// Evenly spaced quantiles of the ages at which pages returned, or zeros if too few did.
    pub fn quantiles<const N: usize>(&self) -> [u32; N] {
        let all = self.returns();
        std::array::from_fn(|part| {
            let mut left = all * (part as f32 + 0.5) / N as f32;
            let bucket = self.returned.iter().position(|count| {
                left -= count;
                left <= 0.0
            });
            let age = bucket.filter(|_| all >= N as f32).map_or(0, first_age);
            age.try_into().unwrap_or(u32::MAX)
        })
    }

    /// Ends a review by working out the worth at each age.
    pub fn appraise(&mut self) {
        self.worth = worth_by_age(&self.returned, &self.waiting);
    }

    /// Ends a review of pages that are taken never to return.
    pub fn assume_no_returns(&mut self) {
        self.worth = NONE;
    }

    pub fn worth(&self, age: u64) -> f32 {
        self.worth[bucket(age)]
    }

    /// Whether no page has lately come back this late.
    pub fn is_overdue(&self, age: u64) -> bool {
        self.returned[bucket(age)..].iter().sum::<f32>() < 1.0
    }

    /// The age, of those up to `oldest`, at which a page is worth least. Of equals, the oldest.
    pub fn cheapest_age(&self, oldest: u64) -> u64 {
        let buckets = (0..=bucket(oldest)).rev();
        first_age(buckets.min_by(|&a, &b| self.worth[a].total_cmp(&self.worth[b])).unwrap_or(0))
    }
}

fn worth_by_age(returned: &[f32; BUCKETS], waiting: &[f32; BUCKETS]) -> [f32; BUCKETS] {
    // Half of each bucket's returns are put off to the next. A loop whose pass runs a little
    // long would otherwise see all its pages written off just before their turn.
    let mut late = 0.0;
    let returned = returned.map(|count| {
        late = (late + f64::from(count)) / 2.0;
        late
    });
    // From the oldest age down: spans of ages, each with its hits, the time held and the share
    // of pages that outlast it. A span joins those after it while that makes it worth more.
    let mut spans: Vec<(f64, f64, f64)> = Vec::with_capacity(BUCKETS);
    let mut worth = NONE;
    let mut older = 0.0;
    for index in (0..BUCKETS).rev() {
        let (width, assumed) = PRIOR[index];
        older += returned[index];
        // On average, a page that is still waiting has had half of its chance at this age.
        let waiting = f64::from(waiting[index]);
        let tried = older + waiting / 2.0 + PRIOR_SAMPLES;
        let chance = (returned[index] + PRIOR_SAMPLES * assumed) / tried;
        older += waiting;
        let (mut hits, mut held, mut left) = (chance, width * (1.0 - chance / 2.0), 1.0 - chance);
        while let Some(next) = spans.pop_if(|next| next.0 * held > hits * next.1) {
            (hits, held, left) = (hits + left * next.0, held + left * next.1, left * next.2);
        }
        spans.push((hits, held, left));
        worth[index] = (hits / held) as f32;
    }
    worth
}

#[cfg(test)]
mod tests;
