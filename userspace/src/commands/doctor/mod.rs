//! `ampd doctor`: what this kernel and these privileges allow, and how to fix the rest.

mod machine;
mod privileges;
mod self_test;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::events::{Probe, ProbeState, ProbeStatus};
use crate::probes;

#[derive(Debug, clap::Args)]
pub struct DoctorArgs {
    /// Where the self-test puts its 8 MiB file; choose the filesystem that holds your data
    #[arg(long, value_name = "DIRECTORY", default_value = "/var/tmp")]
    directory: PathBuf,
    /// Be the self-test's target, and loop over this file
    #[arg(long, hide = true)]
    loop_over: Option<PathBuf>,
}

/// The outcome of one check.
#[derive(Debug)]
struct Finding {
    subject: &'static str,
    grade: Grade,
    detail: String,
    fix: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Grade {
    Good,
    /// ampd runs, and can do less.
    Warning,
    Failure,
    /// An earlier failure is in the way.
    Skipped,
}

impl Finding {
    fn good(subject: &'static str, detail: impl Into<String>) -> Self {
        Self { subject, grade: Grade::Good, detail: detail.into(), fix: String::new() }
    }

    fn warning(subject: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { grade: Grade::Warning, fix: fix.into(), ..Self::good(subject, detail) }
    }

    fn failure(subject: &'static str, detail: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { grade: Grade::Failure, ..Self::warning(subject, detail, fix) }
    }

    fn skipped(subject: &'static str) -> Self {
        Self { grade: Grade::Skipped, ..Self::good(subject, "fix the failures above first") }
    }

    /// For an error of ampd's own, which gives its cause, a semicolon, and the fix.
    fn from_error(subject: &'static str, grade: Grade, error: &str) -> Self {
        let (detail, fix) = error.split_once("; ").unwrap_or((error, ""));
        Self { grade, ..Self::warning(subject, detail, fix) }
    }
}

/// Prints findings as they are made, and remembers whether any was a failure.
#[derive(Default)]
struct Chart {
    has_failure: bool,
}

impl Chart {
    fn add(&mut self, findings: impl IntoIterator<Item = Finding>) {
        for Finding { subject, grade, detail, fix } in findings {
            self.has_failure |= grade == Grade::Failure;
            let grade = match grade {
                Grade::Good => "ok",
                Grade::Warning => "warn",
                Grade::Failure => "FAIL",
                Grade::Skipped => "skip",
            };
            let mut text = format!("{grade:<6}{subject:<20}{detail}\n");
            if !fix.is_empty() {
                text += &format!("{:>26}{fix}\n", "fix: ");
            }
            // With nobody reading, the exit status still tells.
            let _ = std::io::stdout().write_all(text.as_bytes());
        }
    }
}

pub fn run(args: DoctorArgs) -> Result<ExitCode> {
    if let Some(path) = args.loop_over {
        return self_test::loop_over(&path).map(|()| ExitCode::SUCCESS);
    }
    let mut chart = Chart::default();
    chart.add([machine::kernel(), machine::btf(), machine::lockdown()]);
    chart.add(privileges::check()?);
    chart.add([machine::cgroups()]);
    if chart.has_failure {
        chart.add([Finding::skipped("probes")]);
    } else {
        chart.add([machine::advice_lock()]);
        chart.add(probes());
    }
    if chart.has_failure {
        chart.add([Finding::skipped("self-test")]);
    } else {
        chart.add(self_test::run(&args.directory));
    }
    Ok(if chart.has_failure { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

const ALLOW_BPF: &str = "allow bpf(2) in the seccomp, SELinux or AppArmor profile, \
                         and run ampd outside any user namespace";

fn probes() -> Vec<Finding> {
    match probes::statuses() {
        Ok(statuses) => statuses.into_iter().map(probe).collect(),
        Err(error) => {
            let finding = Finding::from_error("probes", Grade::Failure, &error.to_string());
            if !finding.fix.contains("ampd doctor") {
                return vec![finding];
            }
            let detail = format!("{}: {}", finding.detail, error.root_cause());
            vec![Finding::failure("probes", detail, ALLOW_BPF)]
        }
    }
}

fn probe(ProbeStatus { probe, state, detail }: ProbeStatus) -> Finding {
    let subject = match probe {
        Probe::Reads => "probe: reads",
        Probe::Faults => "probe: faults",
        Probe::Writes => "probe: writes",
        Probe::Insertions => "probe: insertions",
        Probe::Evictions => "probe: evictions",
        Probe::Processes => "probe: processes",
        Probe::Waits => "probe: waits",
        Probe::Stalls => "probe: stalls",
    };
    let (state, fix) = match state {
        ProbeState::Working => return Finding::good(subject, format!("working: {detail}")),
        ProbeState::Unsupported => {
            ("unsupported", "use a kernel with CONFIG_BPF_EVENTS and CONFIG_FUNCTION_TRACER")
        }
        ProbeState::Broken if detail.contains("verifier") => {
            ("broken", "report it, with the output of `sudo AMPD_VERIFIER_LOG=1 ampd doctor`")
        }
        ProbeState::Broken => ("broken", ALLOW_BPF),
    };
    let finding = Finding::failure(subject, format!("{state}: {detail}"), fix);
    if probe == Probe::Writes { Finding { grade: Grade::Warning, ..finding } } else { finding }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_that_does_not_work_says_why_and_what_to_do() {
        let find = |kind, state, detail: &str| {
            probe(ProbeStatus { probe: kind, state, detail: detail.into() })
        };
        let refused = find(Probe::Reads, ProbeState::Broken, "Operation not permitted");
        assert_eq!((refused.grade, refused.fix.as_str()), (Grade::Failure, ALLOW_BPF));
        let rejected = find(Probe::Reads, ProbeState::Broken, "the verifier says no");
        assert!(rejected.fix.contains("AMPD_VERIFIER_LOG"));
        let missing = find(Probe::Writes, ProbeState::Unsupported, "no such tracepoint");
        assert_eq!(missing.grade, Grade::Warning);
        assert_eq!(missing.detail, "unsupported: no such tracepoint");
    }
}
