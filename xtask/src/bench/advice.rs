//! The advice suite: bytes read and time, with and without ampd, under the same limit.

use ampd_tests::{MIB, locate};
use anyhow::{Context, Result};

use super::Args;
use super::advice_cases::{ALL, Case, LATENCY};
use super::data::Data;
use super::figures::{Samples, Table, mebibytes};
use super::rivals::Rival;
use super::simulated::Simulated;
use super::work::{Advisor, CLOUD_DISK, Run, Work, mebibytes_read, seconds};
use super::{baselines, tuning};
use crate::readahead;
use crate::tools::apt_install;

/// The alternating runs of one workload.
#[derive(Default)]
struct Runs {
    alone: Vec<Run>,
    advised: Vec<Run>,
    /// Under each `--baseline`.
    baselines: Vec<Vec<Run>>,
    /// Empty without `--tune`.
    tuned: Vec<Run>,
    /// Under each of [`Rival::ALL`], in the first `--rival-runs` rounds.
    rivals: [Vec<Run>; 2],
}

pub fn run(args: &Args, data: &Data) -> Result<()> {
    let mut table = Table::new(&title(args, data), &COLUMNS);
    let (mut latencies, mut tuning_rows, mut baseline_rows) = (None, Vec::new(), Vec::new());
    for case in ALL.iter().filter(|case| args.selects(case.name)) {
        let mut work = (case.prepare)(data)?;
        if args.prepare {
            continue;
        }
        work.cloud_disk |= args.cloud_disk;
        let runs = alternate(args, data, case, &work).context(case.name)?;
        table.row(&row(args, data, case, &work, &runs).context(case.name)?);
        if args.tune {
            tuning_rows.push(tuning::row(case.name, &runs.alone, &runs.advised, &runs.tuned));
        }
        if !args.baselines.is_empty() {
            baseline_rows.push(baselines::row(
                case.name,
                &runs.alone,
                &runs.advised,
                &runs.baselines,
            ));
        }
        if case.name == LATENCY {
            latencies = Some([latency(&runs.alone)?, latency(&runs.advised)?]);
        }
    }
    drop(table);
    tuning::print(&tuning_rows);
    baselines::print(&baseline_rows);
    if let Some([alone, advised]) = latencies {
        let ratio = format!("{:.2}", advised.median() / alone.median());
        Table::new("The lookups' 99th-percentile latency, µs", &["alone", "with ampd", "ratio"])
            .row(&[alone.with_range(1), advised.with_range(1), ratio]);
    }
    Ok(())
}

fn alternate(args: &Args, data: &Data, case: &Case, work: &Work) -> Result<Runs> {
    let keep_report = |name: &str, run: Run| {
        data.keep_report(name, run.report.as_ref().expect("ampd ran")).map(|()| run)
    };
    let ours = Advisor { binary: &locate::ampd(), flags: &args.flags() };
    let mut runs = Runs::default();
    runs.baselines.resize_with(args.baselines.len(), Vec::new);
    work.warm_the_disk()?;
    for round in 0..args.runs.unwrap_or(3) {
        // Every other pair runs backwards, so that a drift in the machine's speed cancels.
        for is_advised in [round % 2 == 1, round % 2 == 0] {
            match is_advised {
                true => runs.advised.push(keep_report(case.name, work.measure(Some(ours))?)?),
                false => runs.alone.push(work.measure(None)?),
            }
        }
        if args.rival_runs.is_none_or(|most| round < most) {
            apt_install(Rival::PACKAGES)?;
            for (rival, runs) in Rival::ALL.into_iter().zip(&mut runs.rivals) {
                runs.push(work.measure_under(rival, &data.output()?).context(rival.name())?);
            }
        }
        if args.tune {
            let flags = &[ours.flags, &["--tune-readahead"]].concat();
            let run = work.measure(Some(Advisor { flags, ..ours }))?;
            runs.tuned.push(keep_report(&format!("{}-tuned", case.name), run)?);
        }
        for (binary, runs) in args.baselines.iter().zip(&mut runs.baselines) {
            // An older build may not know our flags.
            let run = work.measure(Some(Advisor { binary, flags: &[] })).context("the baseline")?;
            runs.push(keep_report(&format!("{}-baseline", case.name), run)?);
        }
    }
    Ok(runs)
}

fn title(args: &Args, data: &Data) -> String {
    let mut disk = readahead::describe(data.sets());
    if args.cloud_disk {
        let (reads, megabytes) = (CLOUD_DISK.reads, CLOUD_DISK.bytes / 1_000_000);
        disk += &format!(", {reads} reads and {megabytes} MB a second");
    }
    format!("Advice with {disk}: median (least–greatest); ratios are of medians")
}

#[rustfmt::skip]
const COLUMNS: [&str; 18] = [
    "workload", "limit, MiB", "MiB read alone", "with ampd", "ratio",
    "goal", "`opt` floor", "model", "`nocache`", "saving: claimed/measured MiB",
    "seconds alone", "with ampd", "ratio", "ampd's CPU, s", "of a core",
    "most events lost", "time under perf", "under bpftrace",
];

fn row(args: &Args, data: &Data, case: &Case, work: &Work, runs: &Runs) -> Result<Vec<String>> {
    let [read, time] = [mebibytes_read, seconds].map(|of| [of(&runs.alone), of(&runs.advised)]);
    let of_alone = |mebibytes: f64| format!("{:.2}", mebibytes / read[0].median());

    // Where there is nothing to win, there is nothing to compare.
    let compared = case.goal.is_a_saving() && case.name != LATENCY;
    let simulated =
        (compared && !args.no_opt).then(|| Simulated::of(data, case.name, work)).transpose()?;
    let nocache_runs = if compared { args.rival_runs.or(args.runs).unwrap_or(3) } else { 0 };
    let nocache = (nocache_runs > 0).then(|| under_nocache(work, nocache_runs)).transpose()?;
    let cpu =
        Samples::from_iter(runs.advised.iter().map(|run| run.ampd_cpu.as_secs_f64())).median();
    let share = |run: &Run| run.ampd_cpu_meanwhile.div_duration_f64(run.elapsed);
    let share = Samples::from_iter(runs.advised.iter().map(share)).median();
    let reports = runs.advised.iter().filter_map(|run| run.report.as_ref());
    let events_lost = reports.map(|report| report.totals.events_lost);
    let mut cells = vec![
        case.name.to_owned(),
        format!("{:.0}", mebibytes(work.limit)),
        read[0].with_range(0),
        read[1].with_range(0),
        of_alone(read[1].median()),
        case.goal.to_string(),
        simulated.map(|it| of_alone(it.opt)).unwrap_or_default(),
        simulated.map(|it| of_alone(it.kernel)).unwrap_or_default(),
        nocache.map(of_alone).unwrap_or_default(),
        saving(mebibytes_claimed(&runs.advised)?.median(), read[0].median(), read[1].median()),
        time[0].with_range(2),
        time[1].with_range(2),
        format!("{:.2}", time[1].median() / time[0].median()),
        format!("{cpu:.2}"),
        format!("{:.1}%", 100.0 * share),
        events_lost.max().unwrap_or(0).to_string(),
    ];
    cells.extend(runs.rivals.iter().map(|rival| match rival.len() {
        0 => String::new(),
        rounds => {
            format!("{:.2}", seconds(rival).median() / seconds(&runs.alone[..rounds]).median())
        }
    }));
    Ok(cells)
}

/// The claimed saving over the measured one. Under a tenth of the reads, the quotient is noise.
fn saving(claimed: f64, read_alone: f64, read_advised: f64) -> String {
    let measured = read_alone - read_advised;
    let parts = format!("{}/{}", claimed.round() as i64, measured.round() as i64);
    if measured > 0.0 && measured >= read_alone / 10.0 {
        format!("{parts} = {:.2}", claimed / measured)
    } else {
        parts
    }
}

pub fn mebibytes_claimed(runs: &[Run]) -> Result<Samples> {
    let claims = runs.iter().filter_map(|run| run.report.as_ref()).map(|report| {
        let pages = report.json["totals"]["estimated_pages_saved"].as_f64();
        Ok(pages.context("the report claims no saving")? * report.page_size as f64 / MIB as f64)
    });
    claims.collect()
}

fn latency(runs: &[Run]) -> Result<Samples> {
    runs.iter().map(|run| Ok(run.stdout.trim().parse::<f64>()?)).collect()
}

/// The median of the mebibytes read under `nocache`.
fn under_nocache(work: &Work, runs: u32) -> Result<f64> {
    apt_install(&["nocache"])?;
    let command = ampd_tests::wrap(&["nocache"], &work.command);
    let runs: Result<Vec<Run>> = (0..runs).map(|_| work.measure_instead(&command, None)).collect();
    Ok(mebibytes_read(&runs?).median())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_is_divided_only_by_a_clear_saving() {
        assert_eq!(saving(600.0, 1000.0, 600.0), "600/400 = 1.50");
        assert_eq!(saving(50.0, 1000.0, 999.0), "50/1");
        assert_eq!(saving(-0.2, 1000.0, 1060.0), "0/-60");
        assert_eq!(saving(0.0, 0.0, 0.0), "0/0");
    }
}
