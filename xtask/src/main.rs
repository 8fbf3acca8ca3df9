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
    /// Run what is too long for CI: checks that repeat or are at full size, and more guests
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

/// What `test-long` runs after its tests.
const LONG_TASKS: [&str; 4] = [
    "vm-test --test truth --mglru on --timeout 20m",
    "vm-test --test podman --package podman,crun --kernel 6.12 --mglru on",
    "kube-test --systemd",
    "package --arch amd64,arm64",
];

fn main() -> anyhow::Result<()> {
    run(Task::parse())
}

fn run(task: Task) -> anyhow::Result<()> {
    match task {
        Task::Demo => demo::run(),
        Task::Test(args) => test::run(args),
        Task::TestLong => {
            test::run_long()?;
            let task = |line: &str| Task::parse_from(["xtask"].into_iter().chain(line.split(' ')));
            LONG_TASKS.into_iter().map(task).try_for_each(run)
        }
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
