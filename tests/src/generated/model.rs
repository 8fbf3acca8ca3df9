//! A generated program on the model of the kernel.

use ampd_policies::advisor::Config;
use ampd_policies::kernel::{Advised, Kernel, Pace, Settings};
use ampd_policies::{Access, ContextId, FileId, PageRange, ProcessId, Reference, Sampling};

use super::{FILE_BYTES, LIMIT, Phase, Route};
use crate::{MIB, PAGE};

/// What a process and the kernel's tables take of the limit.
const OVERHEAD: u64 = 2 * MIB;
/// `sendfile` reads a pipeful at a time, which to readahead looks like a stream.
const PIPE_PAGES: u64 = 16;
/// The daemon's usual sample, of one page in 16.
const SAMPLING: u8 = 4;

/// What came of a program, in any one unit.
#[derive(Clone, Copy, Debug)]
pub struct Reads {
    /// Read by the kernel alone.
    pub alone: u64,
    /// Read with advice.
    pub advised: u64,
    /// The saving that the advisor claims.
    pub claimed: i64,
}

impl Reads {
    /// Their sum, if there are any.
    pub fn total(all: &[Self]) -> Option<Self> {
        all.iter().copied().reduce(|sum, it| Self {
            alone: sum.alone + it.alone,
            advised: sum.advised + it.advised,
            claimed: sum.claimed + it.claimed,
        })
    }

    /// The reads with advice over those without.
    pub fn ratio(self) -> f64 {
        self.advised as f64 / self.alone as f64
    }

    /// Whether the claim is over 1.25 times the saving, plus a twentieth of the reads.
    pub fn is_overstated(self) -> bool {
        let saved = self.alone.saturating_sub(self.advised);
        self.claimed > (saved + saved / 4 + self.alone / 20) as i64
    }
}

/// Runs a program without advice and with it, on a disk with this much readahead. All is in pages.
pub fn compare(phases: &[Phase], readahead: u64) -> Reads {
    let [alone, advised] = [Pace::never(), Pace::live()].map(|pace| {
        let kernel = Kernel::new((LIMIT - OVERHEAD) / PAGE, Settings::linux(readahead));
        let pace = Pace { sampling: Sampling::from(SAMPLING), ..pace };
        let mut cache = Advised::new(kernel, Config::for_kernel(), pace);
        phases.iter().for_each(|phase| run(&mut cache, phase));
        cache
    });
    let claimed = advised.advisor.statuses().map(|(_, status)| status.outcome.saved).sum();
    Reads { alone: alone.kernel.pages_read, advised: advised.kernel.pages_read, claimed }
}

fn run(cache: &mut Advised, phase: &Phase) {
    // Real identifiers are hashes. Neighbouring ones would give two files' pages the same sample.
    let file = FileId((phase.file as u64 + 1).wrapping_mul(0xd6e8_feb8_6659_fd93));
    cache.kernel.extend_file(file, FILE_BYTES / PAGE);
    // Each phase has a mapping of its own, in which no page is present yet.
    cache.kernel.unmap(file, false);
    cache.kernel.is_splicing = phase.route == Route::Sendfile;
    let pages = if cache.kernel.is_splicing { PIPE_PAGES } else { phase.block };
    let pieces = |step| (0..phase.block / pages).map(move |piece| (step, piece * pages));
    for (step, offset) in phase.steps().into_iter().flat_map(pieces) {
        let reference = Reference {
            // The model keeps one descriptor for each process and file.
            process: ProcessId(if phase.route == Route::Mapping { 0 } else { step.reader as u32 }),
            context: ContextId((phase.stack_of(step) * 3 + phase.route as usize) as u64),
            range: PageRange { file, first: phase.page_of(step) + offset, pages: pages as u32 },
            access: if phase.route == Route::Mapping { Access::Mapped } else { Access::Read },
            sampling: Sampling::EXACT,
            weight: pages as u32,
        };
        cache.access(&reference, None, drop);
    }
    if !phase.stays_open {
        cache.kernel.unmap(file, true);
    }
}
