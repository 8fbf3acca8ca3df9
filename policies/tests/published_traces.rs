//! Miss counts on the traces published with LIRS, which are kept outside the repository.
//!
//! `AMPD_TRACES` names their folder. Without it these tests are ignored, and with `CI` set they fail.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{env, io};

use ampd_policies::simulate::{PolicyName, Trace};
use ampd_policies::{PageRange, Reference, Sampling};
use libtest_mimic::{Arguments, Trial};

fn main() {
    let is_ignored = ["AMPD_TRACES", "CI"].iter().all(|name| env::var_os(name).is_none());
    let trial = |name: &str, test: fn()| {
        let run = move || {
            test();
            Ok(())
        };
        Trial::test(name, run).with_ignored_flag(is_ignored)
    };
    let trials = vec![
        trial("baselines_match_libcachesim", baselines_match_libcachesim),
        trial(
            "auto_never_loses_to_lru_and_closes_half_the_gap_on_loops",
            auto_never_loses_to_lru_and_closes_half_the_gap_on_loops,
        ),
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}

struct Row {
    name: String,
    trace: Trace,
    cache: u64,
    references: u64,
    lru: u64,
    opt: u64,
    arc: u64,
    lirs: u64,
}

impl Row {
    fn misses(&self, policy: PolicyName) -> u64 {
        self.trace.misses(policy, self.cache)
    }
}

fn read_trace(path: &Path) -> Trace {
    let text = io::read_to_string(flate2::read::GzDecoder::new(File::open(path).unwrap())).unwrap();
    let mut trace = Trace::new(Sampling::EXACT);
    for word in text.split_whitespace().filter(|word| *word != "*") {
        let range = PageRange { first: word.parse().unwrap(), pages: 1, ..PageRange::default() };
        trace.push(&Reference { range, weight: 1, ..Reference::default() });
    }
    trace
}

fn rows() -> Vec<Row> {
    let folder = env::var_os("AMPD_TRACES").expect("AMPD_TRACES must name the traces' folder");
    let folder = PathBuf::from(folder);
    let expected = fs::read_to_string(folder.join("expected.csv"))
        .unwrap_or_else(|error| panic!("no expected.csv in AMPD_TRACES, {folder:?}: {error}"));
    let row = |line: &str| {
        let (name, numbers) = line.split_once(',').unwrap();
        let numbers: Vec<u64> = numbers.split(',').map(|number| number.parse().unwrap()).collect();
        let [cache, references, lru, opt, arc, lirs] = numbers[..] else { panic!("{line}") };
        let trace = read_trace(&folder.join(format!("{name}.trace.gz")));
        Row { name: name.into(), trace, cache, references, lru, opt, arc, lirs }
    };
    let rows: Vec<_> = expected.lines().skip(1).map(row).collect();
    assert_eq!(rows.len(), 10, "five traces at two sizes");
    rows
}

fn baselines_match_libcachesim() {
    for row in rows() {
        let case = format!("{} in {}", row.name, row.cache);
        assert_eq!(row.trace.references(), row.references, "{case}");
        assert_eq!(row.misses(PolicyName::Lru), row.lru, "{case}");
        assert_eq!(row.misses(PolicyName::Opt), row.opt, "{case}");
        let (arc, lirs) = (row.misses(PolicyName::Arc), row.misses(PolicyName::Lirs));
        println!("{case}: arc {arc} for {}, lirs {lirs} for {}", row.arc, row.lirs);
        assert_eq!(arc, row.arc, "{case}");
        assert!(lirs.abs_diff(row.lirs) * 100 <= row.references, "{case}");
    }
}

fn auto_never_loses_to_lru_and_closes_half_the_gap_on_loops() {
    let mut failed = Vec::new();
    for row in rows() {
        let auto = row.misses(PolicyName::Auto);
        let ratio = auto as f64 / row.lru as f64;
        let closed = (row.lru as f64 - auto as f64) / (row.lru - row.opt) as f64;
        let case = format!("{} in {}", row.name, row.cache);
        println!("{case}: {auto} misses, {ratio:.3} of LRU's, closing {closed:.2} of the gap");
        if ratio > 1.02 || (["cs", "gli"].contains(&row.name.as_str()) && closed < 0.5) {
            failed.push(case);
        }
    }
    assert!(failed.is_empty(), "{failed:?}");
}
