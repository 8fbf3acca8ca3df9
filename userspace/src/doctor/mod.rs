//! `ampd doctor`.

#[derive(Debug, clap::Args)]
pub struct DoctorArgs {}

pub fn run(_args: DoctorArgs) -> anyhow::Result<std::process::ExitCode> {
    anyhow::bail!("not built yet")
}
