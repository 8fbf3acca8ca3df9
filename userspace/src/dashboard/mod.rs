//! The dashboard.

#[derive(Debug, clap::Args)]
pub struct ReplayArgs {}

pub fn replay(_args: ReplayArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("not built yet")
}
