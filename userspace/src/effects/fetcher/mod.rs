//! The child process that reads pages in, for prefetch and for warm starts.
//!
//! Pages are charged to the cgroup of whoever reads them in. Read by ampd itself they would escape
//! the target's limit, so a child joins the target's cgroups. Nothing here waits for it.

mod jobs;
mod protocol;
mod serve;

use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::time::Instant;

use anyhow::Result;
use rustix::io::Errno;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, socketpair};

pub use self::protocol::{Fetched, Job, Reply, Request, Source};
pub use self::serve::serve;
use super::child;
use crate::support::resource_use::Counted;

/// This many requests fit in a packet, unless their paths are unusually long.
pub const BATCH: usize = 32;

/// The child ends when this is dropped, or when ampd dies and its socket closes.
pub struct Fetcher {
    child: Counted,
    socket: OwnedFd,
    buffer: Vec<u8>,
    pub last_request: Instant,
}

impl Fetcher {
    /// Starts one for the process `target`.
    pub fn start(target: u32) -> Result<Self> {
        let (socket, its) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        let child = child::spawn(&["fetcher", &target.to_string()], its.into(), Stdio::null())?;
        Ok(Self { child, socket, buffer: Vec::new(), last_request: Instant::now() })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// `AGAIN` means that the child is behind.
    pub fn request(&mut self, batch: &[Request]) -> Result<(), Errno> {
        self.last_request = Instant::now();
        protocol::send(&self.socket, &batch, SendFlags::DONTWAIT)
    }

    /// The next reply, if there is one yet.
    pub fn reply(&mut self) -> Option<Reply> {
        match protocol::receive(&self.socket, &mut self.buffer, RecvFlags::DONTWAIT) {
            Ok(reply) => Some(reply),
            Err(Errno::AGAIN) => None,
            // The kernel may kill it when the target's cgroup is out of memory.
            Err(_) => Some(Reply::Ended),
        }
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        self.child.end();
    }
}
