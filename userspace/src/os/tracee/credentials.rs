//! The identity that the kernel checks when a file is opened, and borrowing another's.

use std::io;

use rustix::process::{Gid, getegid, geteuid, getgroups};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::process::Status;

const NOBODY: u32 = 65534;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    user: u32,
    group: u32,
    groups: Vec<Gid>,
    capabilities: CapabilitySet,
}

impl Credentials {
    /// A process's credentials. Capabilities in another user namespace mean nothing in ampd's.
    pub fn from_status(status: &Status, shares_user_namespace: bool) -> Option<Self> {
        let capabilities = u64::from_str_radix(status.field("CapEff"), 16).ok()?;
        let capabilities = if shares_user_namespace { capabilities } else { 0 };
        // The fourth ID is the one for filesystems.
        Some(Self {
            user: status.numbers("Uid").nth(3)?,
            group: status.numbers("Gid").nth(3)?,
            groups: status.numbers("Groups").map(Gid::from_raw).collect(),
            capabilities: CapabilitySet::from_bits_retain(capabilities),
        })
    }

    /// The least that ampd can become: nobody, or without root, itself with no capabilities.
    pub fn least() -> Self {
        let capabilities = CapabilitySet::empty();
        if geteuid().is_root() {
            return Self { user: NOBODY, group: NOBODY, groups: Vec::new(), capabilities };
        }
        let groups = getgroups().unwrap_or_default();
        Self { user: geteuid().as_raw(), group: getegid().as_raw(), groups, capabilities }
    }

    pub fn user(&self) -> u32 {
        self.user
    }

    /// Runs `action` with this thread's access to files cut down to these credentials.
    pub fn assume<T>(&self, action: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let own = Restore { groups: getgroups()?, capabilities: thread::capabilities(None)? };
        if self.groups != own.groups {
            thread::set_thread_groups(&self.groups)?;
        }
        // Only the filesystem IDs change: with the others, the target could signal this thread.
        if !set_filesystem_ids(self.user, self.group) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let effective = own.capabilities.effective & self.capabilities;
        thread::set_capabilities(None, CapabilitySets { effective, ..own.capabilities })?;
        action()
    }
}

/// Puts the thread's own credentials back. The permitted set never changed, so this cannot fail.
struct Restore {
    groups: Vec<Gid>,
    capabilities: CapabilitySets,
}

impl Drop for Restore {
    fn drop(&mut self) {
        set_filesystem_ids(geteuid().as_raw(), getegid().as_raw());
        let _ = thread::set_capabilities(None, self.capabilities);
        let _ = thread::set_thread_groups(&self.groups);
    }
}

fn set_filesystem_ids(user: u32, group: u32) -> bool {
    // SAFETY: neither call touches memory. They report no errors, so each is asked again, with an
    // invalid ID, for the current value.
    unsafe {
        libc::setfsgid(group);
        libc::setfsuid(user);
        libc::setfsgid(u32::MAX) as u32 == group && libc::setfsuid(u32::MAX) as u32 == user
    }
}
