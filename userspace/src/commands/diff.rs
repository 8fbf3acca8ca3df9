//! `ampd diff`.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde::Deserialize;

use super::report::{load, write_all};
use crate::events::recording::MAGIC;
use crate::model::profile::Grouping;
use crate::support::usage::BadUsage;
use crate::support::{say, text};
use crate::views::diff::{self, Diff, Run};
use crate::views::report::{Destination, Format, json};

const GREW: u8 = 3;
const MAX_REPORT_BYTES: u64 = 1 << 30;
const NOT_OURS: &str = "it is neither a JSON report nor a recording of ampd";

#[derive(Debug, clap::Args)]
pub struct DiffArgs {
    /// A JSON report or a recording
    before: PathBuf,
    /// Another, from after a change
    after: PathBuf,
    /// Write the diff: .txt .json or .html [default: standard output]
    #[arg(short, long, value_name = "FILE", alias = "report")]
    output: Vec<PathBuf>,
    /// The format for standard output, or for a name without one of those endings: text, json or html
    #[arg(long, ignore_case = true, hide_possible_values = true)]
    format: Option<Format>,
    /// Exit with 3 if the time stalled or the disk reads grew by more than this
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    fail_over: Option<f64>,
}

fn parse_percent(text: &str) -> Result<f64, String> {
    let percent = text.strip_suffix('%').unwrap_or(text).trim().parse::<f64>().ok();
    percent
        .filter(|it| (0.0..f64::INFINITY).contains(it))
        .ok_or_else(|| "give a percentage, such as 10".into())
}

pub fn run(args: DiffArgs) -> Result<ExitCode> {
    let format = args.format.or(args.output.is_empty().then_some(Format::Text));
    let inputs = [(&*args.before, "the earlier run"), (&*args.after, "the later run")];
    let outputs = Destination::prepare_all(&args.output, format, &inputs)?;
    ensure!(
        outputs.iter().all(|it| diff::FORMATS.contains(&it.format)),
        BadUsage::new("a diff is text, JSON or HTML")
    );
    let read = |path: &Path| read(path).with_context(|| format!("cannot read {path:?}"));
    let diff = Diff::new(&read(&args.before)?, &read(&args.after)?);
    let status = write_all(&outputs, |format, out| diff::write(format, &diff, out));
    if !outputs.iter().any(|it| it.is_standard_output() && it.format == Format::Text) {
        diff.warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
    }
    match args.fail_over {
        Some(percent) if status == ExitCode::SUCCESS => judge(&diff, percent),
        _ => Ok(status),
    }
}

fn judge(diff: &Diff, percent: f64) -> Result<ExitCode> {
    let shares =
        [("time stalled", diff.totals.seconds_stalled), ("disk reads", diff.totals.pages_read)];
    let known =
        Vec::from_iter(shares.into_iter().filter_map(|(what, it)| Some((what, it.share()?))));
    ensure!(!known.is_empty(), "neither stalls nor disk reads were measured in both runs");
    let grown = known.into_iter().filter(|(_, share)| *share > percent / 100.0);
    let grown = grown.inspect(|(what, _)| say(format_args!("{what} grew by more than {percent}%")));
    Ok(if grown.count() > 0 { GREW.into() } else { ExitCode::SUCCESS })
}

fn read(path: &Path) -> Result<Run> {
    let (mut file, name) = (File::open(path)?, text::decode(path.as_os_str().as_encoded_bytes()));
    let mut start = Vec::new();
    (&file).take(1).read_to_end(&mut start)?;
    if start == MAGIC[..1] {
        file.rewind().context("a recording must be a file, and not a pipe")?;
        let (snapshot, is_cut_short) = load(file)?;
        ensure!(
            !is_cut_short,
            "it is cut short; `ampd report` can make a JSON report of what is there"
        );
        return Ok(Run::new(name, json::report(&snapshot, Grouping::Stack), |it| {
            it.iter().collect()
        }));
    }
    ensure!(
        file.metadata()?.len() <= MAX_REPORT_BYTES,
        "it is larger than a report may be, which is 1 GiB"
    );
    let mut text = Vec::new();
    let mut decoded = DecodeReaderBytesBuilder::new()
        .strip_bom(true)
        .build(start.chain(file).take(MAX_REPORT_BYTES));
    decoded.read_to_end(&mut text)?;
    ensure!(!text.is_empty(), "it is empty");
    match parse::<Version>(&text)? {
        Version { schema: Some(1), page_size: Some(_) } => {
            Ok(Run::new(name, parse(&text)?, |it| it))
        }
        Version { schema: Some(newer @ 2..), .. } => {
            Err(anyhow!("it has schema {newer}, from a newer ampd; upgrade this one"))
        }
        _ => Err(anyhow!(NOT_OURS)),
    }
}

#[derive(Deserialize)]
struct Version {
    schema: Option<u32>,
    page_size: Option<u64>,
}

fn parse<'a, T: Deserialize<'a>>(text: &'a [u8]) -> Result<T> {
    serde_json::from_slice(text).map_err(|error| {
        let cause = if error.is_eof() { "it is cut short" } else { NOT_OURS };
        anyhow!("{cause}: {}", text::fit(&text::safe(error.to_string()), 200))
    })
}
