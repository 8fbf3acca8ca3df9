//! Checks of the kernel and its configuration.

use std::fs::{self, File};

use rustix::process::Resource;

use super::{Finding, Grade};
use crate::events::MemorySource;
use crate::os::memory::{self, Domain};
use crate::os::tracee::AdviceLock;
use crate::support::units::format_size;

pub fn kernel() -> Finding {
    let system = rustix::system::uname();
    judge_kernel(&system.release().to_string_lossy(), &system.machine().to_string_lossy())
}

fn judge_kernel(release: &str, processor: &str) -> Finding {
    let detail = format!("Linux {release} on {processor}");
    if !matches!(processor, "x86_64" | "aarch64") {
        Finding::failure("kernel", detail, "use an x86-64 or arm64 machine")
    } else if version(release) < (6, 1) {
        // Some distributions backport all that is needed, so the probes have the last word.
        Finding::warning(
            "kernel",
            detail + " is older than ampd supports",
            "use Linux 6.1 or later",
        )
    } else {
        Finding::good("kernel", detail)
    }
}

fn version(release: &str) -> (u32, u32) {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

pub fn btf() -> Finding {
    const PATH: &str = "/sys/kernel/btf/vmlinux";
    match File::open(PATH) {
        Ok(_) => Finding::good("BTF", PATH),
        Err(error) => Finding::failure(
            "BTF",
            format!("cannot read {PATH}: {error}"),
            "mount sysfs on /sys, and use a kernel built with CONFIG_DEBUG_INFO_BTF=y",
        ),
    }
}

pub fn lockdown() -> Finding {
    let Ok(modes) = fs::read_to_string("/sys/kernel/security/lockdown") else {
        return Finding::good("lockdown", "none reported");
    };
    match modes.split(['[', ']']).nth(1).unwrap_or("none") {
        "confidentiality" => Finding::failure(
            "lockdown",
            "confidentiality mode forbids probes to read kernel memory",
            "boot with lockdown=integrity",
        ),
        mode => Finding::good("lockdown", mode),
    }
}

pub fn locked_memory() -> Finding {
    let limit = rustix::process::getrlimit(Resource::Memlock).current;
    let charged_to_cgroup =
        version(&rustix::system::uname().release().to_string_lossy()) >= (5, 11);
    match limit.map(format_size) {
        None => Finding::good("locked memory", "unlimited"),
        Some(limit) if charged_to_cgroup => Finding::good(
            "locked memory",
            format!("limited to {limit}, but this kernel charges the probes to ampd's cgroup"),
        ),
        Some(limit) => Finding::warning(
            "locked memory",
            format!("limited to {limit}, which the probes' maps may exceed"),
            "run `ulimit -l unlimited` first",
        ),
    }
}

pub fn cgroups() -> Finding {
    let describe = || {
        let version = match memory::own_cgroup()?.0.source() {
            MemorySource::CgroupV1 => "v1",
            _ => "v2",
        };
        let reading = Domain::of(std::process::id())?.read()?;
        let whose = if reading.source == MemorySource::Host { "the host's" } else { "a limit of" };
        let limit = format_size(reading.limit);
        anyhow::Ok(format!("{version} memory controller; a command here has {whose} {limit}"))
    };
    match describe() {
        Ok(detail) => Finding::good("cgroups", detail),
        Err(error) => Finding::from_error("cgroups", Grade::Warning, &format!("{error:#}")),
    }
}

pub fn advice_lock() -> Finding {
    match AdviceLock::check() {
        Ok(()) => Finding::good("advice lock", "two instances will not advise the same memory"),
        Err(error) => Finding::warning(
            "advice lock",
            format!("two instances could advise the same memory: {error}"),
            "run `sudo ampd doctor` once after each boot, which makes /run/ampd/advice.lock",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernel_versions_compare_as_numbers() {
        let grade = |release| judge_kernel(release, "x86_64").grade;
        for release in ["6.1.0-50-cloud-amd64", "6.12.48+deb13-amd64", "10.0-rc1"] {
            assert_eq!(grade(release), Grade::Good, "{release}");
        }
        for release in ["5.15.0-91-generic", "6.0.19", "unknown"] {
            assert_eq!(grade(release), Grade::Warning, "{release}");
        }
        assert_eq!(judge_kernel("6.8.0", "aarch64").grade, Grade::Good);
        assert_eq!(judge_kernel("6.8.0", "riscv64").grade, Grade::Failure);
    }
}
