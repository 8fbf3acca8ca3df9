//! Every way of reading, cold and thrashing, against what the workload counts itself.
//!
//! These also run in an emulated guest, so they use no program but the workload.

use std::process::Command;

use ampd_tests::report::Context;
use ampd_tests::{MIB, PAGE, Report, Result, Scratch, Trial, expect, live};
use serde_json::Value;

const DATA: u64 = 64 * MIB;
/// The memory for a thrashing run, besides the workload's buffer.
const CACHE: u64 = 44 * MIB;

/// A run's report, and the truth about it.
struct Case {
    report: Report,
    references: u64,
    distinct_pages: u64,
    pages_read: u64,
}

impl Case {
    fn run(scratch: &Scratch, job: &str, limit: Option<u64>) -> Result<Self> {
        println!("{job}, limit {limit:?}");
        Self::of(scratch.workload(&format!("{job} --truth --unchecked")), limit)
    }

    fn of(workload: Command, limit: Option<u64>) -> Result<Self> {
        let trial = Trial::new(workload);
        let run = limit.into_iter().fold(trial, Trial::limit).traced(&["--observe"])?;
        let (references, distinct) =
            run.workload.stdout.trim().split_once(' ').expect("two counts");
        let (references, distinct_pages) = (references.parse()?, distinct.parse()?);
        expect::reads_match_the_kernel(&run);
        let pages_read = run.workload.bytes_read / PAGE;
        Ok(Self { report: run.report, references, distinct_pages, pages_read })
    }

    fn reader(&self) -> &Context {
        self.report.busiest_on("data")
    }

    fn field(&self, name: &str) -> &Value {
        self.field_of(self.reader(), name)
    }

    fn field_of(&self, context: &Context, name: &str) -> &Value {
        let contexts = self.report.json["contexts"].as_array().expect("a list");
        &contexts.iter().find(|it| it["id"] == *context.id).expect("the context")[name]
    }

    fn hit_ratio(&self) -> f64 {
        (1.0 - self.pages_read as f64 / self.references as f64).max(0.0)
    }

    #[track_caller]
    fn expect_all_counts(&self) {
        let report = &self.report;
        expect::near("references", self.reader().references, self.references, 0.05, report);
        self.expect_footprint();
        let (shown, truth) = (self.field("hit_ratio").as_f64().expect("known"), self.hit_ratio());
        assert!((shown - truth).abs() <= 0.06, "hit ratio {shown}, truth {truth}\n{report}");
    }

    /// Pages that stay mapped are used unseen. No count may then be too high, and the report says so.
    #[track_caller]
    fn expect_lower_bounds(&self) {
        let report = &self.report;
        assert_eq!(self.field("counts_are_lower_bounds"), true, "{report}");
        assert!(self.reader().references * 100 <= self.references * 105, "{report}");
        let (shown, truth) = (self.field("hit_ratio").as_f64(), self.hit_ratio());
        assert!(shown.is_none_or(|it| it <= truth + 0.06), "{shown:?}, truth {truth}\n{report}");
    }

    #[track_caller]
    fn expect_footprint(&self) {
        // A populated mapping shows in the context that mapped it.
        let widest = self.report.on("data").into_iter().max_by_key(|it| it.distinct_pages);
        let footprint = self.field_of(widest.expect("a reader"), "footprint_pages");
        let footprint = footprint.as_u64().expect("known");
        expect::near("footprint", footprint, self.distinct_pages, 0.15, &self.report);
    }

    #[track_caller]
    fn expect_cache_needed(&self) {
        let what_if = &self.report.json["what_if"];
        let Some(needed) = what_if["memory_to_end_rereading_bytes"].as_u64() else {
            panic!("no prediction: {what_if}\n{}", self.report)
        };
        let cache = needed - what_if["non_cache_bytes"].as_u64().expect("a size");
        expect::near("cache needed", cache, DATA, 0.15, &self.report);
    }
}

fn data() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    Ok(scratch)
}

fn reads_are_right(how: &str, buffer: u64) -> Result {
    let (scratch, job) = (data()?, format!("loop data --passes 3 {how}"));
    for limit in [None, Some(CACHE + buffer)] {
        let case = Case::run(&scratch, &job, limit)?;
        case.expect_all_counts();
        // Fast cached reads can thin the sample below the 32 pages that a prediction needs.
        let sampled = case.distinct_pages as f64 * case.report.sampling_rate();
        if limit.is_some() || sampled > 32.0 {
            case.expect_cache_needed();
        }
        expect::pattern(case.reader(), "loop");
    }
    Ok(())
}

fn a_mapped_loop_is_right(mapping: &str) -> Result {
    let (scratch, job) = (data()?, format!("loop data --via mmap --mapping {mapping}"));
    Case::run(&scratch, &job, None)?.expect_all_counts();
    let thrashing = Case::run(&scratch, &format!("{job} --passes 4"), Some(CACHE))?;
    thrashing.expect_lower_bounds();
    thrashing.expect_footprint();
    thrashing.expect_cache_needed();
    Ok(())
}

fn a_random_mapping_is_right(mapping: &str) -> Result {
    let (scratch, job) = (data()?, format!("uniform data --via mmap --mapping {mapping}"));
    let cold = Case::run(&scratch, &format!("{job} --accesses 400"), None)?;
    cold.expect_lower_bounds();
    if mapping == "random" {
        expect::near("references", cold.reader().references, 400, 0.05, &cold.report);
    }
    let accesses = if mapping == "random" { "--passes 4" } else { "--accesses 1500" };
    let thrashing = Case::run(&scratch, &format!("{job} {accesses}"), Some(CACHE))?;
    thrashing.expect_lower_bounds();
    thrashing.expect_cache_needed();
    Ok(())
}

macro_rules! cases {
    ($($name:ident: $check:expr,)*) => {$(
        #[test]
        fn $name() -> Result {
            let _live = live!();
            $check
        }
    )*};
}

cases! {
    reads_of_512_bytes: reads_are_right("--via read --block 512", 0),
    reads_of_10_kib: reads_are_right("--block 10K", 0),
    reads_of_1_mib: reads_are_right("--block 1M", MIB),
    reads_of_64_mib: reads_are_right("--block 64M", 64 * MIB),
    readv: reads_are_right("--via readv --block 256K", 0),
    sendfile: reads_are_right("--via sendfile --block 4M", 0),
    splice: reads_are_right("--via splice", 0),
    copy_file_range: reads_are_right("--via copy-file-range", 0),
    io_uring: reads_are_right("--via io-uring", 0),
    reads_behind_fadvise: reads_are_right("--prefetch fadvise", 0),
    reads_behind_readahead: reads_are_right("--prefetch readahead --block 1M", MIB),
    mapped_loop: a_mapped_loop_is_right("normal"),
    mapped_loop_advised_random: a_mapped_loop_is_right("random"),
    mapped_loop_advised_sequential: a_mapped_loop_is_right("sequential"),
    mapped_loop_advised_willneed: a_mapped_loop_is_right("willneed"),
    mapped_loop_populated: a_mapped_loop_is_right("populate"),
    random_mapping: a_random_mapping_is_right("normal"),
    random_mapping_advised_random: a_random_mapping_is_right("random"),
}

#[test]
fn the_report_names_the_context_that_asked_for_a_readers_pages() -> Result {
    let _live = live!();
    let case = Case::run(&data()?, "loop data --passes 3 --prefetch fadvise", Some(CACHE))?;
    let (asker, by) = (case.report.through("ask_ahead"), &case.field("prefetched_by")[0]);
    assert_eq!(by["id"], *asker.id, "{}", case.report);
    assert!(by["pages"].as_u64() > Some(case.pages_read / 2), "{by}");
    assert!(asker.pages_read < case.pages_read / 10, "{asker}");
    Ok(())
}

#[test]
fn a_memcpy_that_faults_in_two_functions_is_one_context() -> Result {
    let _live = live!();
    let scratch = data()?;
    let mut workload =
        scratch.workload("loop data --via mmap --mapping random --truth --unchecked");
    // Without these features, glibc loads the first bytes in one function and the rest in another.
    workload.env("GLIBC_TUNABLES", "glibc.cpu.hwcaps=-ERMS,-FSRM");
    let case = Case::of(workload, None)?;
    assert_eq!(case.report.on("data").len(), 1, "{}", case.report);
    case.expect_all_counts();
    Ok(())
}

#[test]
fn a_cold_copy_has_no_hits() -> Result {
    let _live = live!();
    let scratch = data()?;
    scratch.file("copy", DATA)?;
    let trial = Trial::new(scratch.workload("loop data then loop copy --via write"));
    let report = trial.traced(&["--observe"])?.report;
    assert!(report.json["totals"]["hit_ratio"].as_f64().is_some_and(|it| it < 0.1), "{report}");
    Ok(())
}

#[test]
fn a_program_that_drops_its_own_pages_is_not_said_to_fit() -> Result {
    let _live = live!();
    let scratch = data()?;
    let mut run = Trial::new(scratch.workload("loop data --paced")).start(&[])?;
    for _ in 0..4 {
        run.workload.passes(1)?;
        ampd_tests::evict(scratch.path())?;
    }
    let run = run.finish()?;
    assert!(run.ampd.stdout.contains("memory needed is unknown"), "{}", run.ampd.stdout);
    assert!(run.report.json["what_if"]["memory_to_end_rereading_bytes"].is_null());
    Ok(())
}
