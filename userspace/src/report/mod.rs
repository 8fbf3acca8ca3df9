//! Reports.

#[derive(Debug, clap::Args)]
pub struct ReportArgs {}

pub fn run(_args: ReportArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("not built yet")
}
