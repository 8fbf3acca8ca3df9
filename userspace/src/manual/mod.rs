//! The man page and shell completions.

#[derive(Debug, clap::Args)]
pub struct ManualArgs {}

pub fn run(_args: ManualArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("not built yet")
}
