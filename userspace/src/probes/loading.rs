//! Loading and attaching the probes. Dropping them, or ampd's death, detaches every one.

use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use ampd_ebpf::{SETTING_COUNT, Setting};
use anyhow::{Context, Result, bail, ensure};
use aya::maps::{MapData, RingBuf};
use aya::programs::{Program, ProgramError};
use aya::{Btf, Ebpf, EbpfLoader, Endianness};
use itertools::Itertools;
use rustix::thread::CapabilitySet;

use super::layout::Layout;
use super::linking::link;
use super::steering::{Steering, hold};
use crate::events::{Probe, ProbeState, ProbeStatus};
use crate::os::cgroups::hierarchy::Hierarchy;
use crate::os::tracee::Cgroup;
use crate::stacks::unwind::arch::{ADDRESS_LIMIT, IS_ARM64};
use crate::support::text;
use crate::support::units::{PAGE_SIZE, kernel_page_size};

const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";
const BTRFS_BTF: &str = "/sys/kernel/btf/btrfs";
/// Set, this makes ampd pass over the tracepoints that kernels before 6.12 lack.
const FORCE_FALLBACKS: &str = "AMPD_FORCE_FENTRY";
const RAW_TRACEPOINT_OPEN: libc::c_int = 17;
/// The programs with this in their names read arm64's registers.
const KPROBE_SUFFIX: &str = "_probed";
/// The kernel's own `ENOTSUPP`, which the C library does not name.
const NOT_SUPPORTED: i32 = 524;
const INITIAL_PID_NAMESPACE: u64 = 0xefff_fffc;
pub(super) static OBJECT: &[u8] = aya::include_bytes_aligned!("../../bpf/probes.o");

/// Programs that work together, each with the tracepoint or function that it attaches to.
type Attachment = &'static [(&'static str, &'static str)];

/// The ways to get each kind of event, best first. Processes come first, so that no fork is missed.
const PLAN: [(Probe, &[Attachment]); 7] = [
    (
        Probe::Processes,
        &[&[
            ("process_exit", "sched_process_exit"),
            ("process_exec", "sched_process_exec"),
            ("process_fork", "sched_process_fork"),
        ]],
    ),
    (Probe::Evictions, &[&[("delete_folio", "mm_filemap_delete_from_page_cache")]]),
    (Probe::Insertions, &[&[("add_folio", "mm_filemap_add_to_page_cache")]]),
    (Probe::Writes, &[&[("dirty_folio", "writeback_dirty_folio")]]),
    (
        Probe::Faults,
        &[
            &[("map_pages", "mm_filemap_map_pages"), ("fault", "mm_filemap_fault")],
            &[("map_pages_entered", "filemap_map_pages"), ("fault_entered", "filemap_fault")],
            &[("map_pages_probed", "filemap_map_pages"), ("fault_probed", "filemap_fault")],
        ],
    ),
    (
        Probe::Reads,
        &[
            &[("get_pages", "mm_filemap_get_pages")],
            // From Linux 6.5, sendfile and splice have a function of their own.
            &[("splice_returned", "filemap_splice_read"), ("read_returned", "filemap_read")],
            &[("read_returned", "filemap_read")],
            &[("read_probed", "filemap_read")],
        ],
    ),
    (
        Probe::Waits,
        &[&[("wakeup", "sched_wakeup"), ("switch", "sched_switch"), ("waking", "sched_waking")]],
    ),
];

/// Every attachment. Dropping it detaches them.
type Links = Vec<Box<dyn Send>>;

/// The attached probes.
pub struct Probes {
    _links: Links,
    /// Tools tell whose memory a map is by who has it open.
    _maps: Vec<OwnedFd>,
    pub statuses: Vec<ProbeStatus>,
}

impl Probes {
    /// Attaches whatever this kernel allows. `ring_bytes` must be a power of two.
    pub fn attach(
        cgroup: Option<&Cgroup>,
        hierarchy: Option<&Hierarchy>,
        ring_bytes: u32,
    ) -> Result<(Self, RingBuf<MapData>, Steering)> {
        check_privileges()?;
        // aya's loader parses the kernel's BTF and keeps that to itself, so it is parsed three times.
        let (mut loader, linked) = side_by_side(EbpfLoader::new, || {
            let raw_btf = std::fs::read(KERNEL_BTF).with_context(|| {
                format!("cannot read {KERNEL_BTF}; use a kernel built with CONFIG_DEBUG_INFO_BTF=y")
            })?;
            let layout = Layout::from_btf(&raw_btf, std::fs::read(BTRFS_BTF).ok().as_deref())?;
            let settings = settings(&layout, cgroup, hierarchy, ring_bytes)?;
            let constants =
                Vec::from_iter(layout.offsets.map(u64::from).into_iter().chain(settings));
            anyhow::Ok((link(OBJECT, &constants, layout.cast_function)?, layout, raw_btf))
        })?;
        let (object, layout, raw_btf) = linked?;
        let (programs, btf) = side_by_side(
            move || loader.btf(None).map_max_entries("RECORDS", ring_bytes).load(&object),
            move || Btf::parse(&raw_btf, Endianness::default()),
        )?;
        let mut programs = programs.context(
            "the kernel refused the probes' maps; `ampd doctor` checks the likely causes",
        )?;
        let btf = btf.context("cannot use the kernel's BTF")?;
        load_together(&mut programs, &btf);
        let mut links = Links::new();
        let statuses =
            PLAN.map(|(probe, ways)| attach_first(&mut programs, &btf, probe, ways, &mut links));
        let (_maps, map_bytes) = hold(programs.maps().map(|(_, map)| map));
        let ring = programs.take_map("RECORDS").context("no ring buffer")?.try_into()?;
        let steering = Steering::take(&mut programs, layout.registers, map_bytes)?;
        // One probe sees both, but older recordings have only the first.
        let [.., waits] = &statuses;
        let stalls = ProbeStatus { probe: Probe::Stalls, ..waits.clone() };
        let statuses = [&statuses[..], &[stalls]].concat();
        Ok((Self { _links: links, _maps, statuses }, ring, steering))
    }

    /// Fails unless there is enough to make a true profile from.
    pub fn require_essentials(&self) -> Result<()> {
        require_essentials(&self.statuses)
    }
}

fn side_by_side<A, B: Send>(
    here: impl FnOnce() -> A,
    there: impl FnOnce() -> B + Send,
) -> Result<(A, B)> {
    std::thread::scope(|scope| {
        let other = std::thread::Builder::new().spawn_scoped(scope, there)?;
        Ok((here(), other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
    })
}

fn require_essentials(statuses: &[ProbeStatus]) -> Result<()> {
    let optional = [Probe::Writes, Probe::Waits, Probe::Stalls];
    let failed =
        |it: &&ProbeStatus| it.state != ProbeState::Working && !optional.contains(&it.probe);
    match statuses.iter().find(failed) {
        Some(it) => bail!(
            "cannot see {}: {}; run `ampd doctor` for the fix",
            text::name_of(it.probe),
            it.detail
        ),
        None => Ok(()),
    }
}

fn check_privileges() -> Result<()> {
    let held = rustix::thread::capabilities(None)?.effective;
    let enough = held.contains(CapabilitySet::SYS_ADMIN)
        || held.contains(CapabilitySet::BPF | CapabilitySet::PERFMON);
    ensure!(enough, "live tracing needs root, or CAP_BPF and CAP_PERFMON; run ampd with sudo");
    Ok(())
}

/// The inode number of ampd's PID namespace, unless that is the machine's own.
pub fn inner_pid_namespace() -> Result<Option<u64>> {
    let namespace = std::fs::metadata("/proc/self/ns/pid")
        .context("cannot find ampd in /proc; mount the procfs of its own PID namespace")?;
    Ok(Some(namespace.ino()).filter(|&inode| inode != INITIAL_PID_NAMESPACE))
}

fn settings(
    layout: &Layout,
    cgroup: Option<&Cgroup>,
    hierarchy: Option<&Hierarchy>,
    ring_bytes: u32,
) -> Result<[u64; SETTING_COUNT]> {
    let mut settings = [0; SETTING_COUNT];
    let of_run = [
        (Setting::PidNamespace, inner_pid_namespace()?.unwrap_or(0)),
        (Setting::OwnPid, std::process::id().into()),
        (Setting::Cgroup, cgroup.map_or(0, Cgroup::id)),
        (Setting::Hierarchy, hierarchy.map_or(0, |it| it.id).into()),
        (Setting::Arm64, IS_ARM64.into()),
        (Setting::AddressLimit, *ADDRESS_LIMIT),
        (Setting::PageScale, (kernel_page_size() / PAGE_SIZE).ilog2().into()),
        (Setting::WakeBytes, u64::from(ring_bytes) / 32),
        (Setting::CopyBacklog, u64::from(ring_bytes) / 8 * 5),
    ];
    for &(setting, value) in layout.settings.iter().chain(&of_run) {
        settings[setting as usize] = value;
    }
    Ok(settings)
}

/// Verifying the larger programs is most of ampd's start, so the first way to each kind of event
/// is tried all at once. What fails is tried again, and explained, by [`attach_first`].
fn load_together(programs: &mut Ebpf, btf: &Btf) {
    let first_ways = || PLAN.iter().flat_map(|(_, ways)| usable(ways)[0]);
    std::thread::scope(|scope| {
        for (name, program) in programs.programs_mut() {
            if let Some((_, point)) = first_ways().find(|(wanted, _)| *wanted == name) {
                std::thread::Builder::new().spawn_scoped(scope, || load(program, point, btf)).ok();
            }
        }
    });
}

fn usable(ways: &[Attachment]) -> &[Attachment] {
    &ways[(ways.len() > 1 && std::env::var_os(FORCE_FALLBACKS).is_some()).into()..]
}

fn attach_first(
    programs: &mut Ebpf,
    btf: &Btf,
    probe: Probe,
    ways: &[Attachment],
    links: &mut Links,
) -> ProbeStatus {
    let mut status = ProbeStatus { probe, state: ProbeState::Unsupported, detail: String::new() };
    let is_for_here = |way: &&Attachment| IS_ARM64 || !way[0].0.ends_with(KPROBE_SUFFIX);
    for way in usable(ways).iter().filter(is_for_here) {
        let points = way.iter().map(|(_, point)| *point).join(", ");
        let attached = way.iter().map(|(name, point)| attach(programs, btf, name, point));
        match attached.process_results(|it| links.extend(it)) {
            Ok(()) => return ProbeStatus { probe, state: ProbeState::Working, detail: points },
            Err(error) if is_absent(&error) => {
                status.detail = format!("this kernel has no {points}");
            }
            Err(error) => {
                // Part of this way may be attached, and another way would count those events twice.
                let detail = format!("the kernel refused a probe on {points}: {}", cause(&error));
                return ProbeStatus { probe, state: ProbeState::Broken, detail };
            }
        }
    }
    status
}

/// Whether the kernel lacks the attachment point, or on arm64 before 6.4, fentry as a whole.
fn is_absent(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref().and_then(std::io::Error::raw_os_error);
    matches!(error.downcast_ref(), Some(ProgramError::Btf(_)))
        || (IS_ARM64 && code == Some(NOT_SUPPORTED))
}

fn load(program: &mut Program, point: &str, btf: &Btf) -> Result<(), ProgramError> {
    match program {
        _ if program.fd().is_ok() => Ok(()),
        Program::BtfTracePoint(program) => program.load(point, btf),
        Program::FEntry(program) => program.load(point, btf),
        Program::FExit(program) => program.load(point, btf),
        Program::KProbe(program) => program.load(),
        _ => Err(ProgramError::UnexpectedProgramType),
    }
}

/// Dropping the result detaches the program.
fn attach(programs: &mut Ebpf, btf: &Btf, name: &str, point: &str) -> Result<Box<dyn Send>> {
    let program = programs
        .program_mut(name)
        .with_context(|| format!("the probes' object has no program `{name}`"))?;
    load(program, point, btf)?;
    if let Program::KProbe(kprobe) = program {
        let link = kprobe.attach(point, 0)?;
        return Ok(Box::new(kprobe.take_link(link)?));
    }
    Ok(Box::new(attach_loaded(program.fd()?).context("it could not be attached")?))
}

/// The program stays attached until the result is closed. aya would keep megabytes for that.
fn attach_loaded(program: impl AsFd) -> std::io::Result<OwnedFd> {
    // No name, since the program was loaded for one place; then its descriptor.
    let attributes: [u64; 2] = [0, program.as_fd().as_raw_fd() as u64];
    // SAFETY: the array has the layout of that command's `bpf_attr`, and the size is its own.
    let link = unsafe {
        libc::syscall(libc::SYS_bpf, RAW_TRACEPOINT_OPEN, &attributes, size_of_val(&attributes))
    };
    if link < 0 {
        return Err(std::io::Error::last_os_error());
    }
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(link as i32) })
}

/// The cause on one line. The verifier's whole log is printed if `AMPD_VERIFIER_LOG` is set.
fn cause(error: &anyhow::Error) -> String {
    let Some(ProgramError::LoadError { io_error, verifier_log }) = error.downcast_ref() else {
        return format!("{error:#}");
    };
    let log = verifier_log.to_string();
    if std::env::var_os("AMPD_VERIFIER_LOG").is_some() {
        crate::support::say(&log);
    }
    let is_figure = |line: &&str| {
        ["processed ", "verification ", "stack depth"].iter().any(|s| line.starts_with(s))
    };
    match log.lines().rfind(|line| !line.is_empty() && !is_figure(line)) {
        Some(complaint) => format!("the verifier says \"{complaint}\""),
        None if io_error.kind() == ErrorKind::PermissionDenied => {
            format!("{io_error}, which points to lockdown, seccomp or a security module")
        }
        None => io_error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_capture_without_reads_or_faults_is_refused() {
        let without = |probe| {
            let status = ProbeStatus { probe, state: ProbeState::Broken, detail: "refused".into() };
            require_essentials(&[status]).map_err(|it| it.to_string())
        };
        assert!(without(Probe::Reads).unwrap_err().starts_with("cannot see reads: refused"));
        assert!(without(Probe::Faults).is_err() && without(Probe::Writes).is_ok());
    }
}
