//! The identity that the kernel checks when a file is opened, and borrowing another's.

use std::io;

use nix::unistd::{setfsgid, setfsuid};
use rustix::process::{Gid, getegid, geteuid, getgroups};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use super::process::Status;

const NOBODY: u32 = 65534;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Credentials {
    /// The one that it opens and creates files as.
    pub user: u32,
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

    /// Runs `action` with this thread's access to files cut down to these credentials.
    pub fn assume<T>(&self, action: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let (own_groups, own) = (getgroups()?, thread::capabilities(None)?);
        // The permitted set never changes, so putting its own credentials back cannot fail.
        scopeguard::defer! {
            set_filesystem_ids(geteuid().as_raw(), getegid().as_raw());
            let _ = thread::set_capabilities(None, own);
            let _ = thread::set_thread_groups(&own_groups);
        }
        if self.groups != own_groups {
            thread::set_thread_groups(&self.groups)?;
        }
        // Only the filesystem IDs change: with the others, the target could signal this thread.
        if !set_filesystem_ids(self.user, self.group) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let effective = own.effective & self.capabilities;
        thread::set_capabilities(None, CapabilitySets { effective, ..own })?;
        action()
    }
}

fn set_filesystem_ids(user: u32, group: u32) -> bool {
    setfsgid(group.into());
    setfsuid(user.into());
    // They report no errors, so each is asked again, with an invalid ID, for the current value.
    setfsgid(u32::MAX.into()).as_raw() == group && setfsuid(u32::MAX.into()).as_raw() == user
}
