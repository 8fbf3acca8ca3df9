//! `ampd simulate`.

#[derive(Debug, clap::Args)]
pub struct SimulateArgs {}

pub fn run(_args: SimulateArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("not built yet")
}
