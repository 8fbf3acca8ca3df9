//! Checks of the kernel and its configuration.

use std::fs::{self, File};

use super::{Finding, Grade};
use crate::events::MemorySource;
use crate::os::memory::{self, Domain};
use crate::os::tracee::AdviceLock;
use crate::support::units::format_size;

/// The version says little, since distributions backport. The probes show what the kernel can do.
pub fn kernel() -> Finding {
    let system = rustix::system::uname();
    let [release, processor] = [system.release(), system.machine()].map(|it| it.to_string_lossy());
    Finding::good("kernel", format!("Linux {release} on {processor}"))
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
