use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, ErrorKind, PipeReader, read_to_string};
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::path::Path;
use std::process::ExitCode;

use rustix::process::{Gid, Signal, Uid};

use super::user::Account;
use super::*;
use crate::os::memory::{self, Domain};

const STRANGER: u32 = 54321;

/// Whether the parts that need root can run. In CI they must.
fn is_root() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    assert!(is_root || std::env::var_os("CI").is_none(), "this test needs root");
    is_root
}

fn stranger() -> Option<Account> {
    Some(Account::of(Uid::from_raw(STRANGER), Gid::from_raw(STRANGER)))
}

fn shell(account: Option<Account>, limit: Option<u64>, script: &str) -> (Launch, PipeReader) {
    let (reader, writer) = std::io::pipe().unwrap();
    let command = ["sh", "-c", script].map(OsString::from);
    (Launch::prepare_as(account, &command, limit, Some(writer.into())).unwrap(), reader)
}

#[test]
fn a_command_runs_only_once_released_and_gives_its_status() {
    let (unreleased, output) = shell(None, None, "echo ran");
    drop(unreleased);
    assert_eq!(read_to_string(output).unwrap(), "");
    for (script, status) in [("echo ran; exit 7", 7), ("echo ran >&2; kill -PIPE $$", 141)] {
        let (mut launch, output) = shell(None, None, script);
        launch.release().unwrap();
        assert_eq!(launch.wait().unwrap(), ExitCode::from(status));
        assert_eq!(read_to_string(output).unwrap(), "ran\n");
    }
}

#[test]
fn a_command_that_cannot_run_is_explained() {
    let dir = tempfile::tempdir().unwrap();
    let failure = |program: &Path| {
        let launch = Launch::prepare_as(None, &[program.into()], None, None);
        launch.and_then(|mut launch| launch.release()).unwrap_err().to_string()
    };
    let plain = dir.path().join("plain");
    fs::write(&plain, "text").unwrap();
    assert!(failure(Path::new("no-such-program")).contains("not found"));
    assert!(failure(Path::new("")).contains("not found"));
    assert!(failure(&plain).contains("permission denied"));
    assert!(failure(dir.path()).contains("permission denied"));
}

#[test]
fn a_command_runs_as_the_caller_with_nothing_inherited() {
    if !is_root() {
        return;
    }
    let (mut launch, output) = shell(stranger(), None, "exec cat /proc/self/status");
    launch.release().unwrap();
    let status = process::Status::read(output).unwrap();
    launch.wait().unwrap();
    for name in ["Uid", "Gid", "Groups"] {
        assert_eq!(status.numbers(name).min(), Some(STRANGER), "{name}");
    }
    for name in ["CapInh", "CapPrm", "CapEff", "CapAmb", "SigBlk"] {
        assert_eq!(status.field(name), "0000000000000000", "{name}");
    }
}

#[test]
fn a_limited_command_has_a_cgroup_for_as_long_as_it_needs_one() {
    if !is_root() {
        return;
    }
    let (launch, _output) = shell(None, Some(64 << 20), "true");
    let (other, _other_output) = shell(None, None, "true");
    let (hierarchy, _) = memory::own_cgroup().unwrap();
    let directory = hierarchy.directory_of(Path::new("/proc"), launch.pid()).unwrap().unwrap();
    let mut domain = Domain::of(launch.pid()).unwrap();
    assert_eq!(domain.read().unwrap().limit, 64 << 20);
    memory::join_cgroups_of(launch.pid(), other.pid()).unwrap();
    assert_eq!(Domain::of(other.pid()).unwrap().key(), domain.key());

    let relative = directory.strip_prefix(&hierarchy.mount_point).unwrap();
    for name in [&directory, relative, &Path::new("/").join(relative)] {
        let cgroup = Cgroup::open(name).unwrap();
        assert_eq!(memory::DomainKey::Cgroup(cgroup.id()), domain.key());
        assert_eq!(Cgroup::hierarchy_for(Some(&cgroup)).unwrap().id, hierarchy.id);
        assert_eq!(cgroup.processes().len(), 2);
    }
    assert!(Cgroup::open(directory.parent().unwrap()).unwrap().processes().contains(&other.pid()));

    let leftover = directory.with_file_name(format!("ampd-limit-{}-0", launch.pid()));
    fs::create_dir(&leftover).unwrap();
    remove_leftovers();
    assert!(directory.exists() && !leftover.exists());
    drop((other, launch));
    assert!(!directory.exists());
}

#[test]
fn only_cgroups_open_as_cgroups() {
    for name in ["", ".", "/tmp", "no/such/group", "../.."] {
        assert!(Cgroup::open(Path::new(name)).unwrap_err().to_string().contains("no such cgroup"));
    }
}

#[test]
fn processes_are_checked_and_their_descendants_found() {
    let (mut launch, output) = shell(None, None, "sleep 600 & echo $!; wait");
    launch.release().unwrap();
    let child: u32 = BufReader::new(output).lines().next().unwrap().unwrap().parse().unwrap();
    assert_eq!(descendants(&[launch.pid(), launch.pid()]), [launch.pid(), child]);
    assert_eq!(check_pid(child).unwrap(), child);
    let child = rustix::process::Pid::from_raw(child as i32).unwrap();
    rustix::process::kill_process(child, Signal::KILL).unwrap();
    launch.wait().unwrap();

    let refusal = |pid| check_pid(pid).unwrap_err().to_string();
    assert!(refusal(0).contains("no such process"));
    assert!(refusal(u32::MAX).contains("no such process"));
    let thread = std::thread::spawn(move || refusal(rustix::thread::gettid().as_raw_pid() as u32));
    assert!(thread.join().unwrap().contains("ampd itself"));
}

#[test]
fn one_holder_at_a_time_may_advise_a_domain() {
    let dir = tempfile::tempdir().unwrap();
    let take = |key: u64| AdviceLock::try_take_in(dir.path(), &key);
    let held = take(1).unwrap();
    assert!(take(1).is_none());
    assert!(take(2).is_some());
    drop(held);
    assert!(take(1).is_some());
}

#[test]
fn a_view_opens_only_regular_files_that_its_process_could() {
    if !is_root() {
        return;
    }
    let dir = tempfile::tempdir_in("/tmp").unwrap();
    let path = |name: &str| dir.path().join(name);
    for (name, mode) in [("public", 0o644), ("secret", 0o640), ("own", 0o600)] {
        fs::write(path(name), name).unwrap();
        fs::set_permissions(path(name), Permissions::from_mode(mode)).unwrap();
    }
    fs::set_permissions(dir.path(), Permissions::from_mode(0o755)).unwrap();
    chown(path("own"), Some(STRANGER), None).unwrap();
    symlink(path("secret"), path("link")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, path("pipe"), 0o666.into()).unwrap();

    let (launch, _output) = shell(stranger(), None, "true");
    let view = View::of(launch.pid()).unwrap();
    assert_eq!(view.inner_pid, Some(launch.pid()));
    drop(launch);
    let open = |view: &View, name| view.open(path(name)).map(drop).map_err(|error| error.kind());
    assert_eq!(open(&view, "public"), Ok(()));
    assert_eq!(open(&view, "own"), Ok(()));
    assert_eq!(open(&view, "secret"), Err(ErrorKind::PermissionDenied));
    assert_eq!(open(&view, "link"), Err(ErrorKind::PermissionDenied));
    assert_eq!(open(&view, "pipe"), Err(ErrorKind::InvalidInput));
    assert_eq!(open(&view, "/proc/version"), Err(ErrorKind::InvalidInput));
    assert_eq!(open(&View::host(), "public"), Ok(()));
    assert_eq!(open(&View::host(), "own"), Err(ErrorKind::PermissionDenied));
    assert_eq!(fs::read(path("own")).unwrap(), b"own", "ampd's own access is back");
}
