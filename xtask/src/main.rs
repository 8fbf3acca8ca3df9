//! Development tasks.

mod build_ebpf;
mod package;
mod tools;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask")]
enum Task {
    /// Rebuild the probes' object file
    BuildEbpf(build_ebpf::Args),
    /// Build the Debian package
    Package(package::Args),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::BuildEbpf(args) => build_ebpf::run(args),
        Task::Package(args) => package::run(args),
    }
}
