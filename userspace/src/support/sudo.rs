//! The user who called sudo.

use rustix::process::{Gid, Uid};

/// The user and group that called sudo, if ampd runs as root on another's behalf.
pub fn sudo_caller() -> Option<(Uid, Gid)> {
    let id = |name| std::env::var(name).ok()?.parse::<u32>().ok().filter(|&id| id != u32::MAX);
    let (user, group) = (id("SUDO_UID")?, id("SUDO_GID")?);
    (rustix::process::geteuid().is_root() && user != 0)
        .then(|| (Uid::from_raw(user), Gid::from_raw(group)))
}
