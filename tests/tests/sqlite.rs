//! The distribution's own sqlite3: stripped, without frame pointers, scanning and looking up.

use std::collections::{BTreeMap, BTreeSet};

use ampd_tests::mounts::Mount;
use ampd_tests::report::Context;
use ampd_tests::sqlite::{DATABASE, Mix};
use ampd_tests::{GIB, MIB, Report, Result, Scratch, Trial, expect, live, run, wrap};

const MIX: Mix = Mix::divided_by(2);

#[test]
fn the_scan_loops_the_lookups_do_not_and_advice_saves_reads() -> Result {
    let _live = live!("sqlite3", "mkfs.ext4", "losetup");
    // What the kernel alone reads, and so what there is to save, depends on its readahead.
    let outside = Scratch::new()?;
    let disk = Mount::with_readahead(&outside, GIB, 8 * MIB)?;
    let scratch = Scratch::under(disk.root.path())?;
    MIX.create(&scratch)?;
    let trial = Trial::new(MIX.command(&scratch)).limit(MIX.limit);

    let observed = trial.traced(&["--observe"])?;
    let advised = trial.traced(&[])?;
    for run in [&observed, &advised] {
        let report = &run.report;
        let [scan, lookups, ..] = report.on(DATABASE)[..] else { panic!("{report}") };
        expect::whole_loop(scan);
        expect::near("the scan", scan.references, MIX.rounds * MIX.scanned_rows / 16, 0.05, report);
        assert!(lookups.pattern != "loop" && lookups.pattern != "unknown", "{report}");
        assert!(report.whole_stacks() >= 0.99, "{report}");
        assert_eq!(report.totals.events_lost, 0);
        assert!(run.ampd.peak_resident < 100 * MIB, "{:?}", run.ampd);
        expect::reads_match_the_kernel(run);
    }
    assert_eq!(advised.workload.stdout, observed.workload.stdout);
    let ratio = advised.bytes_read() as f64 / observed.workload.bytes_read as f64;
    assert!(ratio <= 0.70, "read {ratio:.2} of what the kernel alone did\n{}", advised.report);
    Ok(())
}

/// Small enough for strace, with more pages in each table than SQLite's own cache holds.
const SMALL: Mix =
    Mix { scanned_rows: 16_000, looked_up_rows: 16_000, lookups: 500, rounds: 2, limit: 0 };

#[test]
fn stacks_agree_with_strace() -> Result {
    let _live = live!("sqlite3", "strace");
    let scratch = Scratch::new()?;
    SMALL.create(&scratch)?;
    let report = Trial::new(SMALL.command(&scratch)).traced(&["--exact"])?.report;
    let strace = ["strace", "-k", "-e", "trace=pread64", "-P", DATABASE];
    let traced = run(&mut wrap(&strace, &SMALL.command(&scratch)))?.succeeded()?;

    let mut theirs: BTreeMap<Stack, u64> = BTreeMap::new();
    for call in traced.stderr.split("pread64(").filter(|call| call.contains("\n > ")) {
        *theirs.entry(stack_from_strace(call)).or_default() += 1;
    }
    let ours: BTreeMap<Stack, u64> =
        report.on(DATABASE).iter().map(|context| (stack_of(context), context.references)).collect();

    for stack in ours.keys() {
        assert!(theirs.contains_key(stack), "strace never saw {stack:x?}, only {theirs:x?}");
    }
    theirs.retain(|_, reads| *reads >= 100);
    assert!(theirs.len() >= 2, "strace saw no scan and lookups: {theirs:x?}");
    for (stack, &reads) in &theirs {
        expect::near("references", ours.get(stack).copied().unwrap_or(0), reads, 0.02, &report);
    }
    Ok(())
}

#[test]
fn ids_are_stable_across_runs() -> Result {
    let _live = live!("sqlite3");
    let scratch = Scratch::new()?;
    SMALL.create(&scratch)?;
    let trial = Trial::new(SMALL.command(&scratch));
    let ids = |report: Report| -> BTreeSet<_> {
        report.on(DATABASE).iter().map(|context| (context.id.clone(), stack_of(context))).collect()
    };
    let first = ids(trial.traced(&["--exact"])?.report);
    assert!(first.len() >= 2, "{first:x?}");
    assert_eq!(first, ids(trial.traced(&["--exact"])?.report));
    Ok(())
}

/// The name of each frame's binary, and the frame's offset in it.
type Stack = Vec<(String, u64)>;

fn stack_of(context: &Context) -> Stack {
    fold(context.stack.iter().map(|frame| (file_name(&frame.module), frame.offset)).collect())
}

/// Frames look like ` > /usr/bin/sqlite3(main+0x1f) [0x9d4f]`.
fn stack_from_strace(call: &str) -> Stack {
    let frame = |line: &str| {
        let (module, _) = line.strip_prefix(" > ")?.split_once('(')?;
        let (_, offset) = line.strip_suffix(']')?.rsplit_once("[0x")?;
        Some((file_name(module), u64::from_str_radix(offset, 16).ok()?))
    };
    fold(call.lines().filter_map(frame).collect())
}

fn file_name(path: &str) -> String {
    path.rsplit('/').next().unwrap_or(path).to_owned()
}

/// Keeps the first of each frame: ampd folds recursion, and lists an address for each inlined call.
fn fold(mut stack: Stack) -> Stack {
    let mut seen = BTreeSet::new();
    stack.retain(|frame| seen.insert(frame.clone()));
    stack
}
