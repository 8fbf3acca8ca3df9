//! Both live detectors, through the classifier, on streams with a known answer.

use ampd_policies::detect::{AmpDetector, Classifier};
use ampd_policies::{
    ContextId, FileId, PageRange, Pattern, ProcessId, Reference, Sampling, streams,
};
use fastrand::Rng;

const CONTEXT: ContextId = ContextId(1);
const PROCESS: ProcessId = ProcessId(1);

/// One process, fed as the probes would feed it.
struct Target {
    classifier: Classifier,
    sampling: Sampling,
    file: FileId,
    rng: Rng,
}

type Verdict = fn(&Target) -> Pattern;

impl Target {
    /// A process that has made a hundred unrelated references while starting.
    fn started(shift: u8, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut classifier = Classifier::default();
        for library in 0..100 {
            let range = PageRange { file: FileId(library / 10), first: rng.u64(..40), pages: 1 };
            let context = ContextId(100 + library);
            let reference =
                Reference { process: PROCESS, context, range, weight: 1, ..Reference::default() };
            classifier.observe(&reference);
        }
        Self { classifier, sampling: shift.into(), file: FileId(rng.u64(..)), rng }
    }

    fn read(&mut self, first: u64, pages: u32) {
        let range = PageRange { file: self.file, first, pages };
        let scale = self.sampling.scale();
        let weight = if self.rng.u64(..scale) == 0 { pages * scale as u32 } else { 0 };
        if weight > 0 || self.sampling.pages(range).next().is_some() {
            self.classifier.observe(&Reference {
                process: PROCESS,
                context: CONTEXT,
                range,
                sampling: self.sampling,
                weight,
                ..Reference::default()
            });
        }
    }

    fn scan(&mut self, pages: u64, run: u32) {
        (0..pages).step_by(run as usize).for_each(|first| self.read(first, run));
    }

    fn change_file(&mut self) {
        self.file = FileId(self.rng.u64(..));
    }

    /// Reads `blocks`, and returns the share of its second half spent with the `expected` verdict.
    fn steadiness(&mut self, blocks: &[u64], verdict: Verdict, expected: Pattern) -> f64 {
        let (first, second) = blocks.split_at(blocks.len() / 2);
        first.iter().for_each(|&block| self.read(block, 1));
        let right = second.iter().filter(|&&block| {
            self.read(block, 1);
            verdict(self) == expected
        });
        right.count() as f64 / second.len() as f64
    }

    fn detector(&self) -> &AmpDetector {
        self.classifier.context(CONTEXT).unwrap()
    }

    fn amp(&self) -> Pattern {
        self.classifier.context(CONTEXT).map_or(Pattern::Unknown, AmpDetector::pattern)
    }

    fn dear(&self) -> Pattern {
        self.classifier.process(PROCESS)
    }
}

/// Footprints in pages, and the probes' sampling shift for each.
const SCALES: [(u64, u8); 4] = [(256, 0), (4096, 0), (4096, 4), (16_384, 4)];

fn assert_steady(verdict: Verdict, streams: impl Fn(u64, u64) -> Vec<streams::Stream>) {
    let mut failures = Vec::new();
    for (pages, shift) in SCALES {
        for seed in 0..5 {
            for stream in streams(pages, seed) {
                let mut target = Target::started(shift, seed);
                let share = target.steadiness(&stream.blocks, verdict, stream.pattern);
                if share < 0.95 {
                    let (name, last) = (stream.name, verdict(&target));
                    failures.push(format!("{name} {pages}/{shift}/{seed}: {share:.2}, {last:?}"));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

fn mean_recency(blocks: &[u64]) -> f64 {
    let mut target = Target::started(0, 0);
    blocks.iter().for_each(|&block| target.read(block, 1));
    target.detector().recency().unwrap()
}

#[test]
fn amp_gives_the_means_of_the_worked_examples() {
    assert_eq!(mean_recency(&[1, 2, 3, 1, 2, 3]), 0.0);
    // Ageing weighs the last repeats a little more than the first.
    assert!((mean_recency(&[1, 2, 3, 4, 4, 3, 4, 5, 6, 5, 6]) - 0.787).abs() < 0.002);
}

#[test]
fn amp_gives_the_expected_means_of_random_streams() {
    let streams = streams::robustness(400, 20, 1);
    assert!((mean_recency(&streams[4].blocks) - 0.25).abs() < 0.05);
    assert!((mean_recency(&streams[7].blocks) - 0.5).abs() < 0.05);
}

#[test]
fn amp_is_steady_on_the_robustness_streams() {
    assert_steady(Target::amp, |pages, seed| streams::robustness(pages, 12, seed));
}

#[test]
fn dear_is_steady_on_the_robustness_streams() {
    assert_steady(Target::dear, |pages, seed| streams::robustness(pages, 12, seed));
}

#[test]
fn dear_calls_skewed_random_access_probabilistic() {
    assert_steady(Target::dear, |pages, seed| {
        let rng = &mut Rng::with_seed(seed);
        let skewed =
            |name, blocks| streams::Stream { name, pattern: Pattern::Probabilistic, blocks };
        vec![
            skewed("zipf", streams::zipf(pages, 12 * pages, rng)),
            skewed("80/20", streams::eighty_twenty(pages, 12 * pages, rng)),
        ]
    });
}

#[test]
fn short_bursts_are_clustered() {
    for verdict in [Target::amp, Target::dear] {
        assert_steady(verdict, |pages, seed| {
            let rng = &mut Rng::with_seed(seed);
            let burst =
                |name, blocks| streams::Stream { name, pattern: Pattern::Clustered, blocks };
            vec![
                burst("window of 8", streams::sliding(8, 4, 12 * pages, rng)),
                burst("window of 32", streams::sliding(32, 16, 24 * pages, rng)),
            ]
        });
    }
}

#[test]
fn a_loop_keeps_its_verdict_when_the_sample_is_down_to_one_page() {
    let mut target = Target::started(0, 1);
    (0..3).for_each(|_| target.scan(256, 1));
    let whole = PageRange { file: target.file, first: 0, pages: 256 };
    let leaves_one = |sampling: &Sampling| sampling.pages(whole).count() == 1;
    target.sampling = (7..12).map(Sampling::from).find(leaves_one).unwrap();
    (0..1000).for_each(|_| target.scan(256, 1));
    assert_eq!(target.amp(), Pattern::Loop);
}

#[test]
fn a_coarse_sample_of_a_small_file_shows_a_change_of_phase_in_eight_passes() {
    for seed in 0..20 {
        let mut target = Target::started(4, seed);
        (0..7).for_each(|_| target.scan(4096, 1));
        target.sampling = 8.into();
        target.scan(4096, 1);
        assert_eq!(target.amp(), Pattern::Loop, "seed {seed}");
        for _ in 0..8 * 4096 {
            let page = target.rng.u64(..4096);
            target.read(page, 1);
        }
        assert_eq!(target.amp(), Pattern::Other, "seed {seed}");
    }
}

#[test]
fn one_pass_is_sequential_and_three_are_a_loop() {
    for (pages, shift) in [(256, 0), (4096, 4), (100_000, 0), (100_000, 4)] {
        for run in [1, 32, 256] {
            let mut target = Target::started(shift, pages);
            target.scan(pages, run);
            let case = format!("{pages} pages in runs of {run}, shift {shift}");
            assert_eq!(target.amp(), Pattern::Sequential, "{case}");
            if pages > 256 {
                assert_eq!(target.dear(), Pattern::Sequential, "{case}");
            }
            target.scan(pages, run);
            for _ in 0..4 {
                target.scan(pages, run);
                assert_eq!([target.amp(), target.dear()], [Pattern::Loop; 2], "{case}");
            }
        }
    }
}

#[test]
fn a_loop_of_a_hundred_gibibytes_is_found_and_measured() {
    let pages = 100 << 18;
    let mut target = Target::started(0, 1);
    (0..3).for_each(|_| target.scan(pages, 256));
    assert_eq!([target.amp(), target.dear()], [Pattern::Loop; 2]);
    assert!(target.detector().footprint().abs_diff(pages) < pages / 20);
}

fn assert_follows_phases(verdict: Verdict, new_file: bool) {
    let mut failures = Vec::new();
    for (pages, shift) in SCALES {
        let rng = &mut Rng::with_seed(pages);
        let mut target = Target::started(shift, pages);
        let phases = [
            (Pattern::Loop, streams::looping(pages, 16)),
            (Pattern::Other, streams::uniform(pages, 60 * pages, rng)),
            (Pattern::Loop, streams::looping(pages, 16)),
            // The first quarter retraces the loop's pages in order, so to DEAR it is one more pass.
            (Pattern::Clustered, streams::sliding(pages / 16, 8, 32 * pages, rng)),
            // The window has covered four times the loop, and ageing is in step with the footprint.
            (Pattern::Loop, streams::looping(pages, 24)),
            (Pattern::Sequential, (10 * pages..100 * pages).collect()),
        ];
        for (index, (pattern, blocks)) in phases.into_iter().enumerate() {
            let share = target.steadiness(&blocks, verdict, pattern);
            if share < 0.95 {
                failures.push(format!("{pages}/{shift}, phase {index}: {share:.2}"));
            }
            if new_file {
                target.change_file();
            }
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn amp_follows_changes_of_phase() {
    assert_follows_phases(Target::amp, false);
    assert_follows_phases(Target::amp, true);
}

#[test]
fn dear_follows_changes_of_phase() {
    assert_follows_phases(Target::dear, false);
    assert_follows_phases(Target::dear, true);
}

fn after_a_vast_scan_and_a_small_loop() -> Target {
    let mut target = Target::started(0, 1);
    target.scan(1 << 22, 256);
    target.change_file();
    (0..1 << 13).for_each(|_| target.scan(512, 256));
    target
}

#[test]
fn amp_finds_a_small_loop_after_a_vast_scan() {
    assert_eq!(after_a_vast_scan_and_a_small_loop().amp(), Pattern::Loop);
}

#[test]
fn dear_finds_a_small_loop_after_a_vast_scan() {
    assert_eq!(after_a_vast_scan_and_a_small_loop().dear(), Pattern::Loop);
}

#[test]
fn a_few_references_and_a_forgotten_process_are_unknown() {
    let mut target = Target::started(0, 1);
    target.classifier.forget_process(PROCESS);
    target.scan(10, 1);
    assert_eq!([target.amp(), target.dear()], [Pattern::Unknown; 2]);
}
