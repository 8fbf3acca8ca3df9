//! What the probes remember of each thread, in arrays indexed by thread ID.
//!
//! An array lookup is inlined where a hash lookup is a call, and every read on the machine pays
//! for this one. A thread that loses its entry to another starts afresh.

use ampd_ebpf::{Control, Field, Pages, Setting, context, kind};
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use bytemuck::Zeroable;

use crate::kernel::{Entries, Object, PAGE_SHIFT, fresh_name, setting};
use crate::{membership, progress, ring};

const SLOTS: u32 = 8192;

/// The pages last referenced in one file.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub struct Span {
    pub file: u64,
    pub first: u64,
    pub last: u64,
}

#[repr(C)]
pub struct Thread {
    key: u64,
    /// Makes this thread's call sites its own.
    pub salt: u64,
    pub pid: u32,
    pub tid: u32,
    /// The kernel's count of the bytes that it has read from disk, as far as reported.
    read_bytes: u64,
    /// Who is charged for further disk reads: the context and file of the latest miss.
    pub miss_context: u64,
    pub miss_file: u64,
    /// The call site of that miss, or zero once the call has gone on to use the pages.
    pub miss_site: u64,
    /// The page of code that faulted last.
    pub code_page: u64,
    /// The latest batch of a read, as the kernel gave it.
    pub batch: Span,
    /// The latest reference to each of a few files.
    pub latest: [Span; 4],
    /// A run of pages that may yet grow. It is empty when `pages` is zero.
    pub run: Pages,
    /// The record being built, kept here since the BPF stack is small.
    pub record: Pages,
}

#[map]
static THREADS: Array<Thread> = Array::with_max_entries(SLOTS, 0);
/// The keys of threads known not to be traced.
#[map]
static IGNORED: Array<u64> = Array::with_max_entries(SLOTS, 0);

/// The state of the current task, if it is traced.
#[inline(always)]
pub fn current(control: &Control, task: Object) -> Option<&'static mut Thread> {
    let tid: u32 = task.load(Field::TaskPid);
    let mut key = u64::from(control.membership) << 32 | u64::from(tid);
    if setting(Setting::Cgroup) != 0 {
        // A thread that moves to another cgroup gets another key, and so asks again.
        key ^= task.address().read::<u64>(Field::TaskCgroups) << 24;
    }
    let ignored = IGNORED.entry(tid % SLOTS)?;
    if *ignored == key {
        return None;
    }
    let thread = THREADS.entry(tid % SLOTS)?;
    if thread.key != key {
        let pid = membership::traced_pid();
        if pid == 0 {
            *ignored = key;
            return None;
        }
        thread.take_over(pid, tid);
        thread.key = key;
    }
    Some(thread)
}

/// Drops what is known of a thread ID, which now means another thread or another program.
#[inline(always)]
pub fn forget(tid: u32) {
    if let Some(ignored) = IGNORED.entry(tid % SLOTS) {
        *ignored = 0;
    }
    if let Some(thread) = THREADS.entry(tid % SLOTS)
        && thread.tid == tid
    {
        thread.key = 0;
        thread.tid = 0;
    }
}

impl Thread {
    #[inline(never)]
    fn take_over(&mut self, pid: u32, tid: u32) {
        self.flush();
        if self.tid != tid {
            // The thread that had this entry was in a miss, whose disk reads now go uncounted.
            if self.tid != 0 && self.miss_site != 0 {
                ring::count_lost();
            }
            self.read_bytes = Object::current_task().load(Field::TaskReadBytes);
            self.miss_context = context::UNCACHED;
            self.miss_file = 0;
            self.miss_site = 0;
            self.code_page = 0;
            self.batch.file = 0;
            for span in &mut self.latest {
                span.file = 0;
            }
            self.salt = fresh_name(tid);
        }
        self.pid = pid;
        self.tid = tid;
    }

    /// A record of this thread's, with no weight.
    #[inline(always)]
    pub fn pages(&self, kind: u8, file: u64, first: u64, pages: u32, context: u64) -> Pages {
        Pages { kind, pages, pid: self.pid, file, first, context, ..Pages::zeroed() }
    }

    /// Sends the pending run, if there is one.
    #[inline(never)]
    pub fn flush(&mut self) {
        let run = &mut self.run;
        if run.pages == 0 {
            return;
        }
        if run.kind == kind::INSERT {
            ring::send(run, ring::is_worth_waking(run.pages));
        } else if progress::is_news(run) {
            ring::send(run, ring::is_prefetching() && ring::is_worth_waking(run.pages));
        }
        run.pages = 0;
    }

    /// Reports the disk reads that the kernel has charged this thread with since the last call.
    ///
    /// Inserted pages would be the wrong count: holes and written pages cost no read.
    #[inline(always)]
    pub fn settle_disk_reads(&mut self, task: Object) {
        let read_bytes: u64 = task.load(Field::TaskReadBytes);
        let pages = read_bytes.wrapping_sub(self.read_bytes) >> PAGE_SHIFT;
        if pages != 0 {
            self.read_bytes += pages << PAGE_SHIFT;
            let (file, context) = (self.miss_file, self.miss_context);
            self.record = self.pages(kind::DISK_READ, file, 0, pages as u32, context);
            ring::send(&self.record, false);
        }
    }

    /// Closes the books on a miss, now that its pages are being used.
    #[inline(always)]
    pub fn end_miss(&mut self, task: Object) {
        self.settle_disk_reads(task);
        if self.miss_site != 0 {
            self.flush();
            self.miss_site = 0;
            self.miss_context = context::UNCACHED;
            self.miss_file = 0;
        }
    }
}
