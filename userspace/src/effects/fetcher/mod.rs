//! The child process that reads pages in, for prefetch and for warm starts.
//!
//! Pages are charged to the cgroup of whoever reads them in. Read by ampd itself they would escape
//! the target's limit, so a child joins the target's cgroups. Nothing here waits for it.

mod protocol;
mod serve;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::process::Stdio;
use std::time::Instant;

use anyhow::Result;
use rustix::io::Errno;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, socketpair, sockopt,
};

pub use self::protocol::{Fetched, Paths, Reply, Request};
pub use self::serve::serve;
use super::child;
use crate::support::resource_use::Counted;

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
        sockopt::set_socket_send_buffer_size(&socket, protocol::MAX_BYTES)?;
        let child = child::spawn(&["fetcher", &target.to_string()], its.into(), Stdio::null())?;
        Ok(Self { child, socket, buffer: Vec::new(), last_request: Instant::now() })
    }

    /// Asks for a batch that is answered as one. Requests without paths are for `file`. `AGAIN` means
    /// that the child is behind.
    pub fn request(&mut self, batch: &[Request], file: Option<&File>) -> Result<(), Errno> {
        self.last_request = Instant::now();
        protocol::send(&self.socket, &batch, file.map(File::as_fd), SendFlags::DONTWAIT)
    }

    /// The next reply, if there is one yet.
    pub fn reply(&mut self) -> Option<Reply> {
        match protocol::receive(&self.socket, &mut self.buffer, RecvFlags::DONTWAIT) {
            Ok((reply, _)) => Some(reply),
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

#[cfg(test)]
mod tests {
    use std::io::Write;

    use ampd_policies::PageRange;

    use super::*;

    #[test]
    fn a_file_is_fetched_by_descriptor_or_by_path_and_each_request_is_timed() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(&[1; 8192]).unwrap();
        let places = vec![b"/absent"[..].into(), file.path().as_os_str().as_encoded_bytes().into()];
        let request = |paths| Request {
            number: 7,
            ranges: vec![PageRange { pages: 2, ..PageRange::default() }],
            paths,
        };
        let [whole, too_short] =
            [1, 2].map(|last_page| Some(Paths { places: places.clone(), last_page }));
        let batch = [None, whole, too_short].map(request);
        let reply = serve::fetch(std::process::id(), &batch, file.reopen().ok());
        let Reply::Fetched(fetched) = reply else { panic!() };
        assert_eq!(Vec::from_iter(fetched.iter().map(|it| it.pages.len())), [1, 1, 0]);
        assert!(fetched.iter().all(|it| it.number == 7 && !it.took.is_zero()));
    }
}
