//! A file that answers as a network volume does: each request late, and many at once.
//!
//! A throttle only limits rates, so under it a lone request still takes no time.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    BackgroundSession, Errno, FileAttr, FileHandle, FileType, Filesystem, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyWrite, Request,
    WriteFlags,
};

use crate::{PAGE, Result};

/// More than a loop device sends at once.
const MAX_REQUESTS: u16 = 256;

/// It serves 12,000 requests or 500 MB a second, and more wait their turn.
const REQUEST_TIME: Duration = Duration::from_nanos(83_333);
const BYTE_TIME: Duration = Duration::from_nanos(2);

type Answer = Box<dyn FnOnce() + Send>;

struct SlowFile {
    image: File,
    bytes: u64,
    /// The latency is the same for all, so they fall due in order.
    answers: Sender<(Instant, u32, Answer)>,
}

/// Shows `image` at the new file `path`, until the result is dropped.
pub(crate) fn serve(image: &Path, path: &Path, latency: Duration) -> Result<BackgroundSession> {
    let image = File::options().read(true).write(true).open(image)?;
    let (answers, due) = mpsc::channel::<(Instant, u32, Answer)>();
    std::thread::spawn(move || {
        let mut free_at = Instant::now();
        for (asked, bytes, answer) in due {
            free_at = free_at.max(asked) + REQUEST_TIME.max(BYTE_TIME * bytes);
            std::thread::sleep((free_at + latency).saturating_duration_since(Instant::now()));
            answer();
        }
    });
    File::create(path)?;
    let file = SlowFile { bytes: image.metadata()?.len(), image, answers };
    Ok(fuser::spawn_mount(file, path, &fuser::Config::default())?)
}

impl SlowFile {
    fn later(&self, bytes: u32, answer: impl FnOnce() + Send + 'static) {
        self.answers.send((Instant::now(), bytes, Box::new(answer))).ok();
    }
}

impl Filesystem for SlowFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let refused = || io::Error::other("this kernel's FUSE takes one request at a time");
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).map_err(|_| refused())?;
        config.set_max_background(MAX_REQUESTS).map(drop).map_err(|_| refused())
    }

    #[rustfmt::skip]
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::from_secs(3600), &FileAttr {
            ino, size: self.bytes, blocks: self.bytes / 512, blksize: PAGE as u32,
            atime: UNIX_EPOCH, mtime: UNIX_EPOCH, ctime: UNIX_EPOCH, crtime: UNIX_EPOCH,
            kind: FileType::RegularFile, perm: 0o600, nlink: 1, uid: 0, gid: 0, rdev: 0, flags: 0,
        });
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut data = vec![0; size as usize];
        match self.image.read_exact_at(&mut data, offset) {
            Ok(()) => self.later(size, move || reply.data(&data)),
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let bytes = data.len() as u32;
        match self.image.write_all_at(data, offset) {
            Ok(()) => self.later(bytes, move || reply.written(bytes)),
            Err(_) => reply.error(Errno::EIO),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.later(0, move || reply.ok());
    }
}
