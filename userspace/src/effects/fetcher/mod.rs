//! The child process that prefetches.
//!
//! Pages are charged to the cgroup of whoever reads them in. Read by ampd itself they would escape
//! the target's limit, so a child joins the target's cgroup and is handed descriptors.

pub mod serve;

use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;

use ampd_policies::PageRange;
use anyhow::Result;
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType, recvmsg, sendmsg, socketpair,
};

use super::calls;
use crate::os::memory;
use crate::support::resource_use::Counted;

const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(1));

/// The child ends when this is dropped, or when ampd dies and its socket closes.
pub struct Prefetcher {
    child: Counted,
    pub channel: Channel,
}

#[derive(Clone)]
pub struct Channel(Arc<OwnedFd>);

impl Prefetcher {
    pub fn start(target: u32) -> Result<Self> {
        let (ours, its) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("ampd").arg("prefetcher").current_dir("/");
        let child = Counted::spawn(command.stdin(its).stdout(Stdio::null()).stderr(Stdio::null()))?;
        let prefetcher = Self { child, channel: Channel(Arc::new(ours)) };
        memory::join_cgroups_of(target, prefetcher.child.id())?;
        Ok(prefetcher)
    }

    /// Whether it has been killed, as the kernel may do when the target's cgroup is out of memory.
    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }
}

impl Drop for Prefetcher {
    fn drop(&mut self) {
        self.child.end();
    }
}

impl Channel {
    /// A request that finds the child behind is dropped: the reader would get there first.
    pub fn request(&self, file: &File, range: PageRange) {
        let message = [range.first, range.pages.into()];
        let descriptors = [file.as_fd()];
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&descriptors));
        let data = [IoSlice::new(bytemuck::bytes_of(&message))];
        sendmsg(&*self.0, &data, &mut control, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).ok();
    }
}

/// The child's side: serves requests from standard input until that closes.
pub fn serve() -> Result<ExitCode> {
    loop {
        let mut message = [0u64; 2];
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut data = [IoSliceMut::new(bytemuck::bytes_of_mut(&mut message))];
        if recvmsg(std::io::stdin(), &mut data, &mut control, RecvFlags::empty())?.bytes == 0 {
            return Ok(ExitCode::SUCCESS);
        }
        let range =
            PageRange { first: message[0], pages: message[1] as u32, ..PageRange::default() };
        for received in control.drain() {
            if let RecvAncillaryMessage::ScmRights(files) = received {
                files.for_each(|file| calls::prefetch(file, range));
            }
        }
    }
}
