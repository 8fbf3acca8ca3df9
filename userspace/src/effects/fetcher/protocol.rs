//! What ampd and its fetcher say to each other: packets of JSON.

use std::os::fd::AsFd;

use ampd_policies::PageRange;
use ampd_policies::ahead::{Entry, Listing, Pace};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendFlags};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::events::{Locator, Name};

/// A socket takes a packet of this size with the kernel's default settings.
const MAX_BYTES: usize = 192 << 10;

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub number: usize,
    /// Paths are not trusted, so they are opened as this process would: under its root, and with its
    /// credentials.
    pub reader: u32,
    /// Whether it goes before those that are not.
    pub is_urgent: bool,
    pub job: Job,
}

#[derive(Serialize, Deserialize)]
pub enum Job {
    Read(Source, Vec<PageRange>),
    /// See [`ampd_policies::ahead::Fetch::Directory`].
    List {
        path: Name,
        beside: Name,
        most: usize,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Source {
    /// A file that the probes saw the target use.
    Used(Locator),
    /// One from a listing.
    Listed(Name),
    Remembered {
        /// Where it may be, the likeliest first.
        places: Vec<Name>,
        /// A file that no longer has this page holds other data.
        last_page: u64,
    },
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Fetched(Vec<Fetched>, Option<Pace>),
    /// Part of the listing with this number. The rest comes with its `Fetched`.
    Entries(usize, Vec<Entry>),
    /// The reader or the fetcher has ended.
    Ended,
    /// Why it could not join the target's cgroups.
    Failed(String),
}

#[derive(Default, Serialize, Deserialize)]
pub struct Fetched {
    pub number: usize,
    /// How many pages of each range came from disk. It is empty if the file could not be opened.
    pub pages: Vec<u64>,
    pub listing: Option<Listing>,
}

pub fn send(socket: impl AsFd, message: &impl Serialize, flags: SendFlags) -> Result<(), Errno> {
    let bytes = serde_json::to_vec(message).ok().filter(|it| it.len() <= MAX_BYTES);
    rustix::net::send(socket, &bytes.ok_or(Errno::MSGSIZE)?, flags | SendFlags::NOSIGNAL).map(drop)
}

pub fn receive<T: DeserializeOwned>(
    socket: impl AsFd,
    buffer: &mut Vec<u8>,
    flags: RecvFlags,
) -> Result<T, Errno> {
    if buffer.is_empty() {
        // Zeroed memory takes no room until it is written.
        *buffer = vec![0; MAX_BYTES];
    }
    let (bytes, _) = rustix::net::recv(socket, &mut buffer[..], flags)?;
    // The end of the other side reads as an empty packet.
    serde_json::from_slice(&buffer[..bytes]).or(Err(Errno::PIPE))
}
