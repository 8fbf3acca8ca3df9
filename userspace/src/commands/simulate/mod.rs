//! `ampd simulate`: any policies by any cache sizes, over one reading of a trace.

mod engine;
mod memory;
mod results;
mod size;
mod survey;
mod trace;

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use ampd_policies::simulate::{Miniature, Options, PolicyName, UnknownPolicy};
use anyhow::{Context, Result, ensure};
use clap::value_parser;

use self::engine::Plan;
use self::results::Results;
use self::size::CacheSize;
use self::survey::Survey;
use self::trace::{Format, Source, TraceOptions};
use crate::support::text;
use crate::support::units::{self, PAGE_SIZE};

#[derive(Debug, clap::Args)]
pub struct SimulateArgs {
    /// A recording, a list of block numbers, a CSV or TSV table, or a published trace; plain, gzip,
    /// zstd, xz or bzip2; `-` for standard input
    trace: PathBuf,
    /// Any of lru mru lfu opt arc car lirs ubm pcc dear amp amp-lru iolite anemone auto, or all
    /// for those; or kernel, a model of Linux, and kernel-auto, the same under advice
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = parse_policies)]
    #[arg(default_value = "lru,lirs,amp,opt")]
    policy: Vec<Vec<PolicyName>>,
    /// Sizes in blocks (1000), in bytes (256M) or as a share of the distinct blocks (10%)
    #[arg(long, value_name = "SIZES", value_delimiter = ',', default_value = "10%,25%,50%,75%")]
    cache: Vec<CacheSize>,
    /// Print JSON
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    trace_options: TraceOptions,
    /// How many cores to use [default: all]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// The seed of the random choices in amp and iolite
    #[arg(long, value_name = "N", default_value_t = Options::default().seed)]
    seed: u64,
    /// The percentage of anemone's cache that is its write buffer
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(..=100))]
    #[arg(default_value_t = Options::default().write_buffer_percent)]
    write_buffer: u8,
    /// The anonymous pages that compete with iolite's cache at each reference
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=1000))]
    #[arg(default_value_t = Options::default().anonymous_faults)]
    anonymous_faults: u32,
    /// The readahead of kernel and kernel-auto, as in /sys/block/*/queue/read_ahead_kb
    #[arg(long, value_name = "SIZE", default_value = "128K", value_parser = parse_readahead)]
    readahead: u64,
}

fn parse_readahead(size: &str) -> Result<u64> {
    let bytes = units::parse_size(size).map_err(anyhow::Error::msg)?;
    ensure!(bytes <= 64 << 20, "the most is 64M");
    ensure!(bytes == 0 || bytes >= PAGE_SIZE, "that is under one page; did you mean {size}K?");
    Ok(bytes)
}

fn parse_policies(name: &str) -> Result<Vec<PolicyName>, UnknownPolicy> {
    let counts_misses =
        |it: &PolicyName| !matches!(it, PolicyName::Kernel | PolicyName::KernelAuto);
    if name == "all" {
        Ok(PolicyName::ALL.iter().copied().filter(counts_misses).collect())
    } else {
        Ok(vec![name.parse()?])
    }
}

pub fn run(args: SimulateArgs) -> Result<ExitCode> {
    let name = match args.trace.as_os_str().as_encoded_bytes() {
        b"-" => "standard input".into(),
        path => text::safe(path),
    };
    memory::exit_when_exhausted();
    let results = simulate(&args).with_context(|| name.clone())?;
    for warning in &results.warnings {
        let _ = writeln!(io::stderr(), "ampd: warning: {name}: {warning}");
    }
    let printed = match (args.json, args.csv) {
        (true, _) => results.json()?,
        (_, true) => results.csv()?,
        _ => results.table(),
    };
    match io::stdout().write_all(printed.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(error).context("cannot print the results")
        }
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn simulate(args: &SimulateArgs) -> Result<Results> {
    let block_size = args.trace_options.block_size;
    let mut source = Source::open(&args.trace, &args.trace_options)?;
    let is_recording = source.format() == Format::Recording;
    ensure!(
        !is_recording || block_size == PAGE_SIZE,
        "a recording's blocks are 4K pages; leave out --block-size"
    );
    let has_shares = args.cache.iter().any(CacheSize::is_share);
    let mut survey = Survey::new(has_shares);
    if has_shares || is_recording {
        source.preview(|reference| survey.add(reference))?;
    }
    let blocks = |size: &CacheSize| size.blocks(block_size, survey.distinct_blocks());
    let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
    let plan = Plan {
        policies: args.policy.concat(),
        sizes: args.cache.iter().map(blocks).collect::<Result<_>>()?,
        miniature: Miniature(survey.sampling()),
        options: Options {
            seed: args.seed,
            write_buffer_percent: args.write_buffer,
            anonymous_faults: args.anonymous_faults,
            // A sample has no neighbouring pages to read ahead.
            readahead: if survey.sampling().scale() > 1 { 0 } else { args.readahead / block_size },
        },
        threads: args.threads.map_or(cores, |threads| threads.min(cores)).get(),
    };
    let (counts, mut notes) = engine::run(&plan, source)?;
    notes.warnings.extend(args.cache.iter().filter_map(|size| size.warning(block_size)));
    ensure!(is_recording || counts.requests > 0, "it holds no references");
    Ok(Results::new(&plan, &counts, notes, block_size))
}
