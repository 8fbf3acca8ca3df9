//! Looking up the user that a command is to run as.

use std::ffi::{CStr, OsStr, OsString};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;

use rustix::process::{Gid, Uid};

/// What a command needs in order to run as a user.
#[derive(Debug)]
pub struct Account {
    pub user: Uid,
    pub group: Gid,
    pub groups: Vec<Gid>,
    /// The variables that sudo set to root's, with the user's own values.
    pub environment: Vec<(&'static str, OsString)>,
}

impl Account {
    /// Looks a user up. One that the user database lacks has no further groups.
    pub fn of(user: Uid, group: Gid) -> Self {
        let mut account = Self { user, group, groups: vec![group], environment: Vec::new() };
        let mut entry = MaybeUninit::<libc::passwd>::uninit();
        let mut strings = vec![0; 64 << 10];
        let mut found = std::ptr::null_mut();
        // SAFETY: every pointer is to live memory, and the length is that of `strings`.
        unsafe {
            let (buffer, length) = (strings.as_mut_ptr(), strings.len());
            libc::getpwuid_r(user.as_raw(), entry.as_mut_ptr(), buffer, length, &mut found)
        };
        if found.is_null() {
            return account;
        }
        // SAFETY: `found` points to the filled entry, whose fields are C strings in `strings`.
        let [name, home] =
            unsafe { [(*found).pw_name, (*found).pw_dir].map(|s| CStr::from_ptr(s)) };
        account.groups = groups_of(name, group).unwrap_or(account.groups);
        account.environment = [("USER", name), ("LOGNAME", name), ("HOME", home)]
            .map(|(variable, value)| (variable, OsStr::from_bytes(value.to_bytes()).to_owned()))
            .into();
        account
    }
}

fn groups_of(name: &CStr, primary: Gid) -> Option<Vec<Gid>> {
    const KERNEL_MAX_GROUPS: libc::c_int = 65536;
    let mut count = KERNEL_MAX_GROUPS;
    let mut groups = vec![0; count as usize];
    // SAFETY: `name` is a C string, and `groups` has room for `count` entries.
    let found = unsafe {
        libc::getgrouplist(name.as_ptr(), primary.as_raw(), groups.as_mut_ptr(), &mut count)
    };
    Some(groups.get(..usize::try_from(found).ok()?)?.iter().copied().map(Gid::from_raw).collect())
}
