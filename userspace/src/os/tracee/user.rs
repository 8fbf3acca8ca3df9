//! Looking up the user that a command is to run as.

use std::ffi::{CString, OsString};

use nix::unistd::{User, getgrouplist};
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
        let Ok(Some(User { name, dir, .. })) = User::from_uid(user.as_raw().into()) else {
            return Self { user, group, groups: vec![group], environment: Vec::new() };
        };
        let groups = groups_of(&name, group).unwrap_or(vec![group]);
        let name = OsString::from(name);
        let environment = vec![("USER", name.clone()), ("LOGNAME", name), ("HOME", dir.into())];
        Self { user, group, groups, environment }
    }
}

fn groups_of(name: &str, primary: Gid) -> Option<Vec<Gid>> {
    let groups = getgrouplist(&CString::new(name).ok()?, primary.as_raw().into()).ok()?;
    Some(groups.iter().map(|it| Gid::from_raw(it.as_raw())).collect())
}
