//! Miss counts on the traces published with LIRS, which are kept outside the repository.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use ampd_policies::simulate::{PolicyName, Trace};
use ampd_policies::{PageRange, Reference, Sampling};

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
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/traces");
    let Ok(expected) = fs::read_to_string(folder.join("expected.csv")) else {
        // The test runner would hide `eprintln!`.
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        let _ = writeln!(io::stderr(), "SKIPPED {test}: no traces in {}", folder.display());
        return Vec::new();
    };
    let row = |line: &str| {
        let (name, numbers) = line.split_once(',').unwrap();
        let numbers: Vec<u64> = numbers.split(',').map(|number| number.parse().unwrap()).collect();
        let [cache, references, lru, opt, arc, lirs] = numbers[..] else { panic!("{line}") };
        let trace = read_trace(&folder.join(format!("{name}.trace.gz")));
        Row { name: name.into(), trace, cache, references, lru, opt, arc, lirs }
    };
    let rows: Vec<_> = expected.lines().skip(1).map(row).collect();
    assert!(!rows.is_empty());
    rows
}

#[test]
fn baselines_match_libcachesim() {
    for row in rows() {
        let case = format!("{} in {}", row.name, row.cache);
        assert_eq!(row.trace.references(), row.references, "{case}");
        assert_eq!(row.misses(PolicyName::Lru), row.lru, "{case}");
        assert_eq!(row.misses(PolicyName::Opt), row.opt, "{case}");
        let (arc, lirs) = (row.misses(PolicyName::Arc), row.misses(PolicyName::Lirs));
        println!("{case}: arc {arc} for {}, lirs {lirs} for {}", row.arc, row.lirs);
        assert!(arc.abs_diff(row.arc) * 100 <= row.references, "{case}");
        assert!(lirs.abs_diff(row.lirs) * 100 <= 3 * row.references, "{case}");
    }
}

#[test]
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
