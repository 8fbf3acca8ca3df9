//! What ampd and its fetcher say to each other: packets of JSON, each with at most one descriptor.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use ampd_policies::PageRange;
use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::events::Name;

pub const MAX_BYTES: usize = 1 << 20;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(1));

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub number: usize,
    pub ranges: Vec<PageRange>,
    /// None for the descriptor that comes with it, which ampd has verified.
    pub paths: Option<Paths>,
}

/// These come from a file and are not trusted, so they are opened as the target would: under its
/// root, and with its credentials.
#[derive(Serialize, Deserialize)]
pub struct Paths {
    /// Where the file may be, the likeliest first.
    pub places: Vec<Name>,
    /// The last page that was remembered. A file that no longer has it holds other data.
    pub last_page: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Fetched(Vec<Fetched>),
    /// The target or the fetcher has ended.
    Ended,
    /// Why it could not join the target's cgroups.
    Failed(String),
}

#[derive(Serialize, Deserialize)]
pub struct Fetched {
    pub number: usize,
    /// How many pages of each range came from disk. It is empty if the file could not be opened.
    pub pages: Vec<u64>,
    /// From the start of its batch until its last page had come.
    pub took: Duration,
}

pub fn send(
    socket: impl AsFd,
    message: &impl Serialize,
    file: Option<BorrowedFd>,
    flags: SendFlags,
) -> Result<(), Errno> {
    let bytes = serde_json::to_vec(message)
        .ok()
        .filter(|it| it.len() <= MAX_BYTES)
        .ok_or(Errno::MSGSIZE)?;
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(file.as_slice()));
    sendmsg(socket, &[IoSlice::new(&bytes)], &mut control, flags | SendFlags::NOSIGNAL).map(drop)
}

pub fn receive<T: DeserializeOwned>(
    socket: impl AsFd,
    buffer: &mut Vec<u8>,
    flags: RecvFlags,
) -> Result<(T, Option<File>), Errno> {
    if buffer.is_empty() {
        // Zeroed memory takes no room until it is written.
        *buffer = vec![0; MAX_BYTES];
    }
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let bytes = recvmsg(socket, &mut [IoSliceMut::new(buffer)], &mut control, flags)?.bytes;
    let file = control.drain().find_map(|received| match received {
        RecvAncillaryMessage::ScmRights(mut files) => files.next().map(File::from),
        _ => None,
    });
    // The end of the other side reads as an empty packet.
    Ok((serde_json::from_slice(&buffer[..bytes]).or(Err(Errno::PIPE))?, file))
}
