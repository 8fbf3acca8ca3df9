//! `ampd doctor` on a machine with something wrong, and ampd without root.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use ampd_tests::{
    MIB, Process, Report, Result, Scratch, Signal, Trial, ampd, live, locate, run, wrap,
};

/// The sets that docs/install.md gives.
const FOR_OWN_PROCESSES: &str = "+bpf,+perfmon";
const FOR_ANY_PROCESS: &str = "+bpf,+perfmon,+sys_ptrace,+dac_read_search";
const FOR_EVERYTHING: &str = "+bpf,+perfmon,+sys_ptrace,+dac_read_search,+sys_nice,+fowner,+checkpoint_restore,+setuid,+setgid";

const OPERATOR: u32 = 54321;
const STRANGER: u32 = 54322;

/// A directory that anyone may write, with programs that anyone may run.
fn shared_scratch() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    fs::set_permissions(scratch.path(), Permissions::from_mode(0o777))?;
    fs::copy(locate::ampd(), scratch.join("ampd"))?;
    fs::copy(locate::workload(), scratch.join("workload"))?;
    Ok(scratch)
}

fn as_user(user: u32, capabilities: &str, command: &Command) -> Command {
    let [inheritable, ambient] =
        ["inh", "ambient"].map(|set| format!("--{set}-caps={capabilities}"));
    let [user, group] = ["uid", "gid"].map(|id| format!("--re{id}={user}"));
    wrap(&["setpriv", &user, &group, "--clear-groups", &inheritable, &ambient], command)
}

fn doctor_with(capabilities: &str) -> Result<(bool, String)> {
    let scratch = shared_scratch()?;
    let mut doctor = scratch.command(scratch.join("ampd"));
    let doctor =
        run(&mut as_user(OPERATOR, capabilities, doctor.args(["doctor", "--directory=."])))?;
    Ok((doctor.status.success(), doctor.stdout))
}

/// Traces a loop over a private file of `owner`'s, and checks its stack, pattern and disk reads.
fn expect_advice(capabilities: &str, owner: u32, via: &str) -> Result {
    let scratch = shared_scratch()?;
    let data = scratch.file("data", 144 * MIB)?;
    std::os::unix::fs::chown(&data, Some(owner), None)?;
    fs::set_permissions(&data, Permissions::from_mode(0o600))?;
    let mut reader = scratch.command(scratch.join("workload"));
    reader.args(["loop", "data", "--paced", "--via", via]);
    let (_cgroup, mut reader) =
        Trial::new(as_user(owner, "-all", &reader)).limit(96 * MIB).hold()?;
    reader.release()?;
    reader.passes(1)?;

    let mut command = as_user(OPERATOR, capabilities, &scratch.command(scratch.join("ampd")));
    command.args(["--pid", &reader.id().to_string(), "--report", "report.json"]);
    let daemon = Process::spawn(&mut command)?;
    daemon.wait_for("tracing", |daemon| daemon.stderr().contains("ampd: tracing"))?;
    reader.passes(4)?;
    let bytes_read = reader.passes(4)?;
    daemon.signal(Signal::INT)?;
    daemon.wait()?.succeeded()?;

    let report = Report::read(&scratch.join("report.json"))?;
    let context = report.busiest_on("data");
    assert!(context.pattern == "loop" && context.stack_complete, "{report}");
    assert!(bytes_read <= 4 * 144 * MIB * 7 / 10, "{bytes_read} bytes\n{report}");
    Ok(())
}

#[test]
fn two_capabilities_advise_ones_own_process() -> Result {
    let _live = live!("setpriv");
    expect_advice(FOR_OWN_PROCESSES, OPERATOR, "read")
}

#[test]
fn four_capabilities_advise_another_users_process() -> Result {
    let _live = live!("setpriv");
    expect_advice(FOR_ANY_PROCESS, STRANGER, "read")
}

#[test]
fn the_whole_set_drops_another_users_mapped_pages() -> Result {
    let _live = live!("setpriv");
    expect_advice(FOR_EVERYTHING, STRANGER, "mmap")
}

#[test]
fn a_command_inherits_no_capability() -> Result {
    let _live = live!("setpriv");
    let scratch = shared_scratch()?;
    let mut command = scratch.command(scratch.join("ampd"));
    command.args(["--", "grep", "-E", "^Cap(Inh|Prm|Eff|Amb):.0+$", "/proc/self/status"]);
    let empty_sets = run(&mut as_user(OPERATOR, FOR_EVERYTHING, &command))?.succeeded()?.stdout;
    assert_eq!(empty_sets.lines().count(), 4, "{empty_sets}");
    Ok(())
}

#[test]
fn the_doctor_names_the_capabilities_that_are_missing() -> Result {
    let _live = live!("setpriv");
    let (is_well, chart) = doctor_with("+bpf")?;
    assert!(
        !is_well && chart.contains("fix: run ampd with sudo, or grant CAP_PERFMON\n"),
        "{chart}"
    );
    let (is_well, chart) = doctor_with(FOR_OWN_PROCESSES)?;
    assert!(is_well && chart.contains("grant CAP_SYS_NICE"), "{chart}");
    let (is_well, chart) = doctor_with(FOR_EVERYTHING)?;
    assert!(is_well && !chart.contains("grant"), "{chart}");
    Ok(())
}

#[test]
fn the_doctor_gives_the_fix_for_a_machine_without_btf_or_cgroups() -> Result {
    let _live = live!("unshare", "mount");
    let without = |directory: &str| {
        let script = format!("mount -t tmpfs none {directory} && exec \"$0\" \"$@\"");
        run(&mut wrap(&["unshare", "--mount", "sh", "-c", &script], ampd().arg("doctor")))
    };
    let doctor = without("/sys/kernel/btf")?;
    assert_eq!(doctor.status.code(), Some(1));
    assert!(doctor.stdout.contains("CONFIG_DEBUG_INFO_BTF=y"), "{doctor:?}");
    let chart = without("/sys/fs/cgroup")?.stdout;
    assert!(chart.contains("warn  cgroups") && chart.contains("fix: mount cgroup2"), "{chart}");
    Ok(())
}

#[test]
fn the_self_test_says_when_its_directory_will_not_do() -> Result {
    let _live = live!();
    let missing = run(ampd().args(["doctor", "--directory", "/no/such/directory"]))?;
    assert_eq!(missing.status.code(), Some(1));
    assert!(missing.stdout.contains("fix: choose another with --directory"), "{missing:?}");
    let in_memory = run(ampd().args(["doctor", "--directory", "/dev/shm"]))?.succeeded()?;
    assert!(in_memory.stdout.contains("is on tmpfs"), "{in_memory:?}");
    Ok(())
}
