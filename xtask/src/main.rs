//! Development tasks.

mod arch;
mod bench;
mod build_ebpf;
mod cross;
mod debian;
mod demo;
mod kubernetes;
mod package;
mod python;
mod readahead;
mod test;
mod tools;
mod vm;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask")]
enum Task {
    /// Run SQLite short of memory, without and then with ampd
    Demo,
    /// Install what the tests need and run them, as root
    Test(test::Args),
    /// Run the tests that repeat a check many times, or at full size
    TestLong,
    /// Run one test binary for `test --readahead`
    #[command(name = test::ON_DEVICE, hide = true)]
    TestOnDevice(test::OnDevice),
    /// Run the live tests on Debian's kernels in QEMU
    VmTest(vm::Args),
    /// Check the Helm chart against an API server, and run its pod under a kubelet in QEMU
    KubeTest(kubernetes::Args),
    /// Measure what advice saves and what tracing costs
    Bench(bench::Args),
    /// Measure the simulator beside libCacheSim
    BenchSimulator(bench::simulator::Args),
    /// Check the types of the benchmarks' Python
    CheckPython,
    /// Rebuild the probes' object file
    BuildEbpf(build_ebpf::Args),
    /// Build the Debian package and the container image
    Package(package::Args),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Demo => demo::run(),
        Task::Test(args) => test::run(args),
        Task::TestLong => test::run_long(),
        Task::TestOnDevice(args) => test::run_on_device(args),
        Task::VmTest(args) => vm::run(args),
        Task::KubeTest(args) => kubernetes::run(args),
        Task::Bench(args) => bench::run(args),
        Task::BenchSimulator(args) => bench::simulator::run(args),
        Task::CheckPython => python::check_types(),
        Task::BuildEbpf(args) => build_ebpf::run(args),
        Task::Package(args) => package::run(args),
    }
}
