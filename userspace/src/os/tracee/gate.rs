//! The child's side of a launch: it gives up ampd's privileges, waits at a gate, then execs.
//!
//! Between fork and exec it makes system calls only, on data that the parent prepared.

use std::ffi::{CStr, CString, OsString, c_char, c_int};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::{env, mem, ptr};

use anyhow::{Context, Result};
use rustix::fs::{Access, FileType, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::SendFlags;
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::user::Account;
use crate::support::signals;

/// What the child tells its parent: one of these, then an error number.
pub const READY: u8 = 0;
pub const CANNOT_SET_UP: u8 = 1;
pub const CANNOT_RUN: u8 = 2;

/// Everything that the child needs.
pub struct Plan {
    /// Where the program may be, in the order of `PATH`.
    candidates: Vec<CString>,
    has_directory: bool,
    arguments: StringArray,
    environment: StringArray,
    account: Option<Account>,
    output: Option<OwnedFd>,
    /// Those that ampd's parent left ignored.
    ignored_signals: Vec<c_int>,
}

impl Plan {
    pub fn new(
        command: &[OsString],
        account: Option<Account>,
        output: Option<OwnedFd>,
    ) -> Result<Self> {
        let program = command.first().context("no command was given; put one after --")?;
        let has_directory = program.as_bytes().contains(&b'/');
        let candidates: Vec<PathBuf> = if has_directory {
            vec![program.into()]
        } else {
            let path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
            env::split_paths(&path).map(|dir| PathBuf::from(".").join(dir).join(program)).collect()
        };
        let overrides = account.as_ref().map_or(&[][..], |account| &account.environment);
        let environment = env::vars_os()
            .filter(|(name, _)| overrides.iter().all(|(overridden, _)| name != overridden))
            .chain(overrides.iter().map(|(name, value)| (name.into(), value.clone())))
            .map(|(name, value)| [name, value].join("=".as_ref()));
        Ok(Self {
            candidates: StringArray::new(candidates.into_iter().map(OsString::from))?.strings,
            has_directory,
            arguments: StringArray::new(command.iter().cloned())?,
            environment: StringArray::new(environment)?,
            account,
            output,
            // Rust's runtime ignores SIGPIPE, whatever the parent did.
            ignored_signals: (1..=libc::SIGRTMAX())
                .filter(|&signal| signal != libc::SIGPIPE && signals::is_ignored(signal))
                .collect(),
        })
    }

    /// Runs in the forked child. `gate` closes on exec, which tells the parent of success.
    pub fn follow(&self, gate: &UnixStream) -> ! {
        let tell = |news: u8, error: i32| {
            let _ = rustix::net::send(gate, &[news, error as u8], SendFlags::NOSIGNAL);
        };
        reset_signals(&self.ignored_signals);
        match self.redirect().and_then(|()| self.drop_privileges()).map(|()| self.find_program()) {
            Err(error) => tell(CANNOT_SET_UP, error.raw_os_error()),
            Ok(Err(error)) => tell(CANNOT_RUN, error.raw_os_error()),
            Ok(Ok(program)) => {
                tell(READY, 0);
                if retry_on_intr(|| rustix::io::read(gate, &mut [0])) == Ok(1) {
                    let [arguments, environment] =
                        [&self.arguments, &self.environment].map(|array| array.pointers.as_ptr());
                    // SAFETY: both arrays hold C strings that `self` owns, then a null pointer.
                    unsafe { libc::execvpe(program.as_ptr(), arguments, environment) };
                    tell(CANNOT_RUN, std::io::Error::last_os_error().raw_os_error().unwrap_or(0));
                }
            }
        }
        // SAFETY: it only ends the process, without running the parent's exit handlers.
        unsafe { libc::_exit(127) }
    }

    fn redirect(&self) -> rustix::io::Result<()> {
        let Some(output) = &self.output else { return Ok(()) };
        rustix::stdio::dup2_stdout(output)?;
        rustix::stdio::dup2_stderr(output)?;
        // Whoever took the output has the terminal, and needs the keys too.
        if rustix::termios::isatty(rustix::stdio::stdin()) {
            let flags = OFlags::RDONLY | OFlags::CLOEXEC;
            rustix::stdio::dup2_stdin(rustix::fs::open(c"/dev/null", flags, Mode::empty())?)?;
        }
        Ok(())
    }

    fn drop_privileges(&self) -> rustix::io::Result<()> {
        if let Some(Account { user, group, groups, .. }) = &self.account {
            thread::set_thread_groups(groups)?;
            thread::set_thread_res_gid(*group, *group, *group)?;
            thread::set_thread_res_uid(*user, *user, *user)?;
        }
        if rustix::process::geteuid().is_root() {
            return Ok(());
        }
        // This empties the ambient set too.
        let none = CapabilitySet::empty();
        let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
        thread::set_capabilities(None, sets)
    }

    /// Searches before the gate, so that the probes see one exec and nothing else.
    fn find_program(&self) -> rustix::io::Result<&CStr> {
        let mut failure = Errno::NOENT;
        for candidate in &self.candidates {
            match rustix::fs::stat(candidate).map(|found| FileType::from_raw_mode(found.st_mode)) {
                Ok(FileType::RegularFile) => match rustix::fs::access(candidate, Access::EXEC_OK) {
                    Ok(()) => return Ok(candidate),
                    Err(error) => failure = error,
                },
                Ok(_) if self.has_directory => failure = Errno::ACCESS,
                Err(error) if self.has_directory => failure = error,
                _ => {}
            }
        }
        Err(failure)
    }
}

/// Unblocks every signal, and gives each its default action unless it is to be `ignored`.
fn reset_signals(ignored: &[c_int]) {
    // SAFETY: these calls are async-signal-safe, and all zeroes is an empty signal set.
    unsafe {
        for signal in 1..=libc::SIGRTMAX() {
            let action = if ignored.contains(&signal) { libc::SIG_IGN } else { libc::SIG_DFL };
            libc::signal(signal, action);
        }
        libc::sigprocmask(libc::SIG_SETMASK, &mem::zeroed(), ptr::null_mut());
    }
}

/// C strings, and the null-terminated array of pointers to them that exec takes.
struct StringArray {
    pointers: Vec<*const c_char>,
    strings: Vec<CString>,
}

impl StringArray {
    fn new(strings: impl Iterator<Item = OsString>) -> Result<Self> {
        let strings: Vec<_> =
            strings.map(|it| CString::new(it.into_vec())).collect::<Result<_, _>>()?;
        let pointers = strings.iter().map(|string| string.as_ptr()).chain([ptr::null()]).collect();
        Ok(Self { pointers, strings })
    }
}
