//! Looking up the user that a command is to run as.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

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
        let entry = ask(Command::new("getent").arg("passwd").arg(user.as_raw().to_string()));
        let fields = Vec::from_iter(entry.split(|&it| it == b':').map(OsStr::from_bytes));
        let [name, _, _, _, _, home, ..] = fields[..] else {
            return Self { user, group, groups: vec![group], environment: Vec::new() };
        };
        let listed = ask(Command::new("id").args(["-G", "--"]).arg(name));
        let listed = String::from_utf8_lossy(&listed);
        let others = listed.split_whitespace().flat_map(str::parse).map(Gid::from_raw);
        let groups = [group].into_iter().chain(others.filter(|&it| it != group)).collect();
        let environment =
            vec![("USER", name.into()), ("LOGNAME", name.into()), ("HOME", home.into())];
        Self { user, group, groups, environment }
    }
}

/// Only the machine's own programs can load its modules for LDAP and the like. A static ampd cannot.
fn ask(command: &mut Command) -> Vec<u8> {
    let mut answer = Vec::new();
    if let Ok(mut child) = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn() {
        child.stdout.take().map(|mut it| it.read_to_end(&mut answer));
        // This fails if SIGCHLD is ignored, and so would `output`.
        child.wait().ok();
    }
    answer
}
