//! The simulator beside libCacheSim on one file, and against itself on ten times as much.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ampd_tests::{Finished, MIB, Scratch};
use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use crate::tools;

const PACKAGE: &str = "libcachesim==0.3.5";
/// Our name for each policy, and libCacheSim's.
const POLICIES: [(&str, &str); 4] =
    [("lru", "LRU"), ("arc", "ARC"), ("lirs", "LIRS"), ("opt", "Belady")];
/// libCacheSim's default hash table, and one that fits the cache. The faster counts.
const HASH_POWERS: [u32; 2] = [24, 19];
const LONGER: usize = 10;
const RECORD_BYTES: u64 = 24;

/// Times only the simulation, without Python's start or the cache's allocation.
const LIBCACHESIM: &str = "
import sys, time, libcachesim as sim
path, policy, size, power = sys.argv[1:]
options = sim.ReaderInitParam(ignore_obj_size=True)
trace = sim.TraceReader(path, sim.TraceType.ORACLE_GENERAL_TRACE, options)
cache = getattr(sim, policy)(int(size), hashpower=int(power))
start = time.perf_counter()
ratio = cache.process_trace(trace)[0]
print(time.perf_counter() - start, ratio)
";

#[derive(clap::Args)]
pub struct Args {
    /// The length of the trace, which has a twentieth as many blocks; the cache holds a tenth of those
    #[arg(long, default_value_t = 20_000_000, value_parser = clap::value_parser!(u64).range(20_000..))]
    references: u64,
    /// How many times to run each side; the median counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// A Python that has libcachesim [default: install it under target/]
    #[arg(long)]
    python: Option<PathBuf>,
}

struct Bench {
    ampd: PathBuf,
    python: PathBuf,
    trace: PathBuf,
    cache: String,
}

#[derive(Clone, Copy)]
struct Timing {
    seconds: f64,
    miss_ratio: f64,
}

pub fn run(args: Args) -> Result<()> {
    let (scratch, blocks) = (Scratch::new()?, args.references / 20);
    let bench = Bench {
        ampd: tools::release_ampd()?,
        python: args.python.map_or_else(install_libcachesim, Ok)?,
        trace: scratch.join("trace.oracleGeneral"),
        cache: (blocks / 10).to_string(),
    };
    write_trace(&bench.trace, args.references, blocks)?;
    println!(
        "{} references to {blocks} blocks, a cache of {}, one thread\n",
        args.references, bench.cache
    );
    println!("| policy | ampd | libCacheSim | speed-up | miss ratios |\n|---|---|---|---|---|");
    for (policy, their_name) in POLICIES {
        let (mut ours, mut theirs) = (Vec::new(), HASH_POWERS.map(|_| Vec::new()));
        for _ in 0..args.rounds {
            ours.push(bench.ours(policy)?);
            for (power, timings) in HASH_POWERS.into_iter().zip(&mut theirs) {
                timings.push(bench.theirs(their_name, power)?);
            }
        }
        let [large, small] = theirs.map(median);
        let (ours, theirs) =
            (median(ours), if large.seconds < small.seconds { large } else { small });
        println!(
            "| {policy} | {:.2} s | {:.2} s | {:.1} | {:.4}, {:.4} |",
            ours.seconds,
            theirs.seconds,
            theirs.seconds / ours.seconds,
            ours.miss_ratio,
            theirs.miss_ratio
        );
        ensure!((ours.miss_ratio - theirs.miss_ratio).abs() <= 0.03, "the miss ratios disagree");
    }
    println!("\n| policy | once | {LONGER} times over | time | memory |\n|---|---|---|---|---|");
    for (policy, _) in POLICIES {
        let (short, long) = (bench.piped(policy, 1)?, bench.piped(policy, LONGER)?);
        let cost = |run: &Finished| {
            format!("{:.2} s, {} MiB", run.elapsed.as_secs_f64(), run.peak_resident / MIB)
        };
        let time = long.elapsed.div_duration_f64(short.elapsed);
        let memory = long.peak_resident as f64 / short.peak_resident as f64;
        println!("| {policy} | {} | {} | x{time:.1} | x{memory:.2} |", cost(&short), cost(&long));
    }
    Ok(())
}

/// There is at least one round.
fn median(mut timings: Vec<Timing>) -> Timing {
    timings.sort_by(|left, right| left.seconds.total_cmp(&right.seconds));
    timings[timings.len() / 2]
}

impl Bench {
    fn flags<'a>(&'a self, policy: &'a str) -> [&'a str; 7] {
        ["--policy", policy, "--cache", &self.cache, "--threads", "1", "--json"]
    }

    /// Times the whole process.
    fn ours(&self, policy: &str) -> Result<Timing> {
        let mut command = Command::new(&self.ampd);
        command.arg("simulate").arg(&self.trace).args(self.flags(policy));
        let finished = ampd_tests::run(&mut command)?.succeeded()?;
        let json: serde_json::Value = serde_json::from_str(&finished.stdout)?;
        let miss_ratio =
            json["results"][0]["miss_ratio"].as_f64().context("ampd gave no miss ratio")?;
        Ok(Timing { seconds: finished.elapsed.as_secs_f64(), miss_ratio })
    }

    fn theirs(&self, policy: &str, hash_power: u32) -> Result<Timing> {
        let mut command = Command::new(&self.python);
        command.args(["-c", LIBCACHESIM]).arg(&self.trace);
        let output = tools::output(command.args([policy, &self.cache, &hash_power.to_string()]))?;
        let last_line = output.lines().last().and_then(|line| line.split_once(' '));
        let (seconds, miss_ratio) = last_line.context("libCacheSim gave no result")?;
        Ok(Timing { seconds: seconds.parse()?, miss_ratio: miss_ratio.parse()? })
    }

    fn piped(&self, policy: &str, copies: usize) -> Result<Finished> {
        let script = format!(r#"cat {}| "$AMPD" simulate - "$@""#, r#""$TRACE" "#.repeat(copies));
        let mut command = Command::new("sh");
        command.args(["-c", &script, "sh"]).args(self.flags(policy));
        ampd_tests::run(command.env("AMPD", &self.ampd).env("TRACE", &self.trace))?.succeeded()
    }
}

fn install_libcachesim() -> Result<PathBuf> {
    let environment = tools::target_directory().join("libcachesim");
    let python = environment.join("bin/python");
    if tools::output(Command::new(&python).args(["-c", "import libcachesim"])).is_err() {
        eprintln!("Installing {PACKAGE} from PyPI in {}", environment.display());
        tools::run(Command::new("python3").args(["-m", "venv"]).arg(&environment))?;
        tools::run(Command::new(&python).args(["-m", "pip", "install", "--quiet", PACKAGE]))?;
    }
    Ok(python)
}

/// Three references in four follow Zipf's law, and the fourth loops over every block.
///
/// It is written from the end, where each next access is known, so this process stays small: a
/// child's peak memory starts from its parent's.
fn write_trace(path: &Path, references: u64, blocks: u64) -> Result<()> {
    let (file, mut rng) = (File::create(path)?, Rng::with_seed(1));
    let mut next_access = vec![-1_i64; blocks as usize];
    let mut records = Vec::new();
    for time in (0..references).rev() {
        let rank =
            if time % 4 == 0 { time / 4 } else { (blocks as f64).powf(rng.f64()) as u64 } % blocks;
        let next = std::mem::replace(&mut next_access[rank as usize], time as i64 + 1);
        // Scattered numbers, so that neither side gains from their order.
        let block = (rank + 1).wrapping_mul(0xd6e8_feb8_6659_fd93);
        let fields = [
            &(time as u32).to_le_bytes()[..],
            &block.to_le_bytes(),
            &1_u32.to_le_bytes(),
            &next.to_le_bytes(),
        ];
        records.push(fields.concat());
        if time.is_multiple_of(4096) {
            records.reverse();
            file.write_all_at(&records.concat(), time * RECORD_BYTES)?;
            records.clear();
        }
    }
    Ok(file.sync_all()?)
}
