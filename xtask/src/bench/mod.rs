//! Benchmarks: what advice saves, what tracing costs, and the simulator's speed.

mod advice;
mod advice_cases;
mod baselines;
mod churn;
mod data;
mod empty_probe;
mod figures;
mod first_runs;
mod fixes;
mod generated;
mod jobs;
mod overhead;
mod postgres;
mod reports;
mod resources;
mod rivals;
mod simulated;
pub mod simulator;
mod slow_disk;
mod soak;
mod tuning;
mod warm;
mod work;

use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Result, ensure};

use crate::readahead::{self, Readahead};
use crate::tools;
use data::Data;

#[derive(clap::Args)]
pub struct Args {
    /// Run only the workloads whose names contain one of these. The soak runs only when named
    filters: Vec<String>,
    /// List the workloads
    #[arg(long)]
    list: bool,
    /// Runs with and without ampd [default: 3 for advice, 20 for overhead]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    runs: Option<u32>,
    /// Runs under nocache, an empty probe, ampd --exact, perf and bpftrace; 0 leaves them out [default: as --runs]
    #[arg(long, value_name = "N")]
    rival_runs: Option<u32>,
    /// Leave out the simulated figures: the `opt` floor and the model of the kernel
    #[arg(long)]
    no_opt: bool,
    /// Make each overhead run this many times as long
    #[arg(long, value_name = "N", default_value_t = 1)]
    lengthen: u64,
    /// The generated programs to run
    #[arg(long, value_name = "FROM..TO", default_value = "0..60", value_parser = generated::seeds)]
    seeds: std::ops::Range<u64>,
    /// The length of the soak
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Pass this argument to ampd; repeatable
    #[arg(long = "ampd-arg", value_name = "ARG", allow_hyphen_values = true)]
    ampd_arguments: Vec<String>,
    /// Also run this other build of ampd, with its defaults, in each round of an advice workload; repeatable
    #[arg(long = "baseline", value_name = "AMPD_BINARY", value_parser = existing_file)]
    baselines: Vec<PathBuf>,
    /// Also run ampd with --tune-readahead in each round of an advice workload
    #[arg(long)]
    tune: bool,
    /// Keep the data on a loop device with this readahead, such as 128K
    #[arg(long, value_name = "SIZE")]
    readahead: Option<Readahead>,
    /// Delay each request to that device by this long, such as 1ms
    #[arg(long, value_name = "TIME", requires = "readahead", value_parser = humantime::parse_duration)]
    latency: Option<Duration>,
    /// Give each advice workload and its ampd 3,000 reads and 125 MB a second between them
    #[arg(long)]
    cloud_disk: bool,
    /// Where prepared data and each workload's last report are kept [default: target/bench]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// Prepare the data, and measure nothing
    #[arg(long)]
    prepare: bool,
    /// Remove the prepared data
    #[arg(long)]
    clean: bool,
}

impl Args {
    fn selects(&self, name: &str) -> bool {
        let by_default = self.filters.is_empty() && name != soak::NAME;
        by_default || self.filters.iter().any(|filter| name.contains(filter))
    }

    fn flags(&self) -> Vec<&str> {
        self.ampd_arguments.iter().map(String::as_str).collect()
    }
}

/// An absolute path, so that a bare name is not looked for on `PATH`.
fn existing_file(text: &str) -> Result<PathBuf> {
    let path = fs::canonicalize(text)?;
    ensure!(path.is_file(), "it is not a file");
    Ok(path)
}

fn names() -> impl Iterator<Item = &'static str> {
    let advice = advice_cases::ALL.iter().map(|case| case.name);
    advice
        .chain(first_runs::names())
        .chain(fixes::names())
        .chain(warm::names())
        .chain(overhead::names())
        .chain(resources::names())
        .chain([reports::NAME, generated::NAME, churn::NAME, soak::NAME])
}

pub fn run(args: Args) -> Result<()> {
    for filter in &args.filters {
        ensure!(
            names().any(|name| name.contains(filter)),
            "no workload is like {filter}: see --list"
        );
    }
    if args.list {
        names().for_each(|name| println!("{name}"));
        return Ok(());
    }
    if !tools::is_rerun() {
        // Two passes over 100 GiB outlast what the tests would take for a hang.
        let mut variables = vec![("AMPD_PATIENCE", "1800".into()), ("AMPD_DEFAULTS", "1".into())];
        if !args.clean && !args.prepare {
            resources::install(&args)?;
            variables.push(("AMPD_BIN", tools::release_ampd()?));
            variables.push(("AMPD_WORKLOAD", tools::release_workload()?));
            if args.selects(advice_cases::LATENCY) {
                variables.push(("AMPD_SQLITE_MIX", tools::release_sqlite_mix()?));
            }
        }
        return tools::rerun_as_root(&variables);
    }

    ampd_tests::clean_up_on_interrupt();
    let root = args.data.clone().unwrap_or(tools::target_directory().join("bench"));
    if args.clean {
        return Data::remove(&root);
    }
    let data = Data::at(&root, args.readahead, args.latency.unwrap_or_default())?;
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let cores = std::thread::available_parallelism()?;
    let arguments: Vec<String> = env::args().skip(1).collect();
    let (arguments, disk) = (arguments.join(" "), readahead::describe(data.sets()));
    println!("`cargo xtask {arguments}` on Linux {}, {cores} cores, {disk}\n", kernel.trim());
    advice::run(&args, &data)?;
    first_runs::run(&args, &data)?;
    fixes::run(&args, &data)?;
    generated::run(&args, &data)?;
    warm::run(&args, &data)?;
    overhead::run(&args, &data)?;
    resources::run(&args, &data)?;
    reports::run(&args)?;
    churn::run(&args)?;
    soak::run(&args, &data)
}
