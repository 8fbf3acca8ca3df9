//! What the probes remember of each thread, in a table indexed by thread ID.
//!
//! Every read on the machine pays for this lookup, so it makes no call and touches one page.
//! A thread that loses its entry to another starts afresh.

use ampd_ebpf::{DiskRead, Field, Miss, Pages, Reason, cause, context, kind, lane_of};
use bytemuck::Zeroable;

use crate::arch::Registers;
use crate::handoffs::Calling;
use crate::kernel::{Address, Object, PAGE_SHIFT, Pointer, Table, fresh_name};
use crate::span::Span;
use crate::stalls::{self, Stall, Touch};
use crate::{evictions, membership, recent, ring};

const RESTING_PAGES: u64 = 1024;

/// What every read needs comes first.
#[repr(C)]
#[derive(Zeroable)]
pub struct Thread {
    /// A thread with this entry that is known not to be traced, and the one that is.
    ignored: Key,
    key: Key,
    /// Makes this thread's call sites its own.
    pub salt: u64,
    /// Where to find its sampling rate.
    pub lane: usize,
    /// Where the kernel saves its user registers.
    registers: Address,
    /// The kernel's count of the bytes that it has read from disk, as far as reported.
    read_bytes: u64,
    /// The call site of the latest miss, or zero once the call has gone on to use the pages.
    pub miss_site: u64,
    pub stall: Stall,
    /// Without a device, the kernel may charge nobody for a read. Then these are the pages that the
    /// latest miss has brought in and that have not been charged, and the second is one.
    pub uncharged: u32,
    pub has_no_device: u32,
    pub recognised: Recognised,
    /// The latest batch of a read, as the kernel gave it.
    pub batch: Span,
    /// What it has yet to get through of a long read. That is nothing when `pages` is zero.
    pub long_read: Pages,
    /// The latest read of each of a few files.
    pub latest: [Span; 4],
    /// The ID of a file, plus the page after the last large folio that it dirtied there.
    pub dirtied_up_to: u64,
    pub cgroup: u64,
    pub pid: u32,
    pub tid: u32,
    /// The ID of some thread that has had this entry.
    index: u32,
    /// Who is charged for further disk reads: the context and file of the latest miss.
    pub miss_context: u64,
    pub miss_file: u64,
    /// Nonzero if it has brought in metadata, and nothing else, since it last slept.
    pub missed_metadata: u64,
    pub touch: Touch,
    pub calling: Calling,
    /// The page of code that faulted last.
    pub code_page: u64,
    /// A run of pages that may yet grow, which is empty when `pages` is zero, and the disk reads that
    /// are held back while the daemon rests. Those all go to the latest context.
    pub unsent: Miss,
    /// The record being built, kept here since the BPF stack is small.
    pub record: Pages,
}

/// A thread that gets another key, as by moving to another cgroup, asks again whether it is traced.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Zeroable)]
struct Key {
    /// Its ID, and the daemon's count of changes to the target.
    number: u64,
    cgroups: Address,
}

impl Key {
    #[inline(always)]
    fn of(task: Object, tid: u32) -> Self {
        let number = u64::from(ring::control().membership) << 32 | u64::from(tid);
        Self { number, cgroups: task.follow(Field::TaskCgroups).address() }
    }
}

/// The stack of the read or fault that is under way, so that a miss need not hash it twice.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub struct Recognised {
    /// Its call site. Each reference starts by making this zero.
    pub site: u64,
    /// The kind of record that may use it: a read follows its insertions, and a fault precedes its.
    pub kind: u64,
    pub file: u64,
    pub context: u64,
}

#[unsafe(no_mangle)]
static THREADS: Table<Thread, 8192> = Table::zeroed();

/// The state of the current task, if it is traced.
#[inline(always)]
pub fn current(task: Object) -> Option<&'static mut Thread> {
    let tid: u32 = task.load(Field::TaskPid);
    let (thread, key) = (THREADS.slot(tid.into()), Key::of(task, tid));
    let is_traced = thread.ignored != key && (thread.key == key || ask(tid) != 0);
    is_traced.then_some(thread)
}

/// The state of another thread, if it has any.
#[inline(always)]
pub fn known(tid: u32) -> Option<&'static mut Thread> {
    Some(THREADS.slot(tid.into())).filter(|thread| thread.tid == tid)
}

#[inline(always)]
pub fn at(index: u64) -> &'static mut Thread {
    THREADS.slot(index)
}

/// Drops what is known of a thread ID, which now means another thread or another program.
#[inline(always)]
pub fn forget(tid: u32) {
    let thread = THREADS.slot(tid.into());
    thread.ignored.number = 0;
    if thread.tid == tid {
        thread.key.number = 0;
        thread.tid = 0;
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ask(tid: u32) -> u32 {
    at(tid.into()).ask(tid).into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_run(index: u64) -> u32 {
    at(index).send_run();
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_disk(index: u64) -> u32 {
    at(index).send_disk();
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_miss(index: u64) -> u32 {
    at(index).report_miss();
    0
}

impl Thread {
    /// Finds out whether the current thread is traced, and keeps the answer.
    #[inline(always)]
    fn ask(&mut self, tid: u32) -> bool {
        let key = Key::of(Object::current_task(), tid);
        let (pid, cgroup) = membership::traced();
        if pid == 0 {
            // If it has left the target, what it reads meanwhile must not count when it ends or returns.
            forget(tid);
            self.ignored = key;
        } else {
            self.take_over(pid, tid, cgroup);
            self.key = key;
        }
        pid != 0
    }

    #[inline(always)]
    fn take_over(&mut self, pid: u32, tid: u32, cgroup: u64) {
        self.flush();
        self.send_disk_reads();
        stalls::report(self);
        if self.tid != tid {
            // The thread that had this entry was in a miss, whose disk reads now go uncounted.
            if self.tid != 0 && self.miss_site != 0 {
                ring::gave_up(Reason::ThreadDisplaced);
            }
            self.read_bytes = Object::current_task().load(Field::TaskReadBytes);
            self.miss_context = context::UNCACHED;
            self.miss_file = 0;
            (self.miss_site, self.uncharged) = (0, 0);
            (self.stall.nanoseconds, self.stall.since, self.code_page) = (0, 0, 0);
            self.calling = Calling::zeroed();
            self.batch.file = 0;
            self.long_read.pages = 0;
            self.latest.iter_mut().for_each(|span| span.file = 0);
            self.salt = fresh_name(tid);
        }
        self.registers = Registers::current().0.address();
        (self.pid, self.cgroup, self.lane) = (pid, cgroup, lane_of(cgroup));
        (self.tid, self.index) = (tid, tid);
    }

    /// What an exported function gives to [`at`].
    #[inline(always)]
    pub fn index(&self) -> u64 {
        self.index.into()
    }

    /// The registers of this thread, which is `task`.
    #[inline(always)]
    pub fn registers(&self, task: Object) -> Registers {
        Registers::again(task, self.registers)
    }

    /// A record of this thread's, with no weight.
    #[inline(always)]
    pub fn pages(&self, kind: u8, file: u64, first: u64, pages: u32, context: u64) -> Pages {
        let Self { pid, cgroup, .. } = *self;
        Pages { kind, pages, pid, file, first, context, cgroup, ..Pages::zeroed() }
    }

    /// Sends the pending run, if there is one.
    #[inline(always)]
    pub fn flush(&mut self) {
        if self.unsent.run.pages != 0 {
            send_run(self.index());
        }
    }

    #[inline(always)]
    fn send_run(&mut self) {
        let run = &mut self.unsent.run;
        if run.kind == kind::INSERT {
            evictions::flush_if_among(run);
            ring::send(run, ring::is_worth_waking(run.pages));
        } else if recent::is_news(run) {
            ring::send(run, ring::is_prefetching() && ring::is_worth_waking(run.pages));
        }
        run.pages = 0;
    }

    /// Reports the disk reads that the kernel has charged this thread with since the last call, and
    /// its wait for them.
    ///
    /// Inserted pages would be the wrong count: holes and written pages cost no read.
    #[inline(always)]
    pub fn settle_disk_reads(&mut self, task: Object) {
        let pages = self.unsettled_pages(task);
        let waited =
            if self.stall.belongs_to_miss(self.miss_site) { self.stall.nanoseconds } else { 0 };
        if pages | waited != 0 {
            self.read_bytes = self.read_bytes.wrapping_add(pages << PAGE_SHIFT);
            self.stall.nanoseconds -= waited;
            self.uncharged = self.uncharged.saturating_sub(pages as u32);
            let (file, context) = (self.miss_file, self.miss_context);
            let (nanoseconds, pages) =
                (self.unsent.disk.nanoseconds + waited, self.unsent.disk.pages + pages);
            let (kind, cause, pid, cgroup) =
                (kind::DISK_READ.into(), cause::READ, self.pid, self.cgroup);
            self.unsent.disk =
                DiskRead { kind, cause, pid, file, context, pages, nanoseconds, cgroup };
            if ring::control().resting == 0 || pages >= RESTING_PAGES {
                self.send_disk_reads();
            }
        }
    }

    #[inline(always)]
    pub fn send_disk_reads(&mut self) {
        if self.unsent.disk.nanoseconds | self.unsent.disk.pages != 0 {
            send_disk(self.index());
        }
    }

    /// The daemon should know where a miss was by the time that it hears of the wait.
    #[inline(always)]
    fn send_disk(&mut self) {
        let is_long = ring::is_long_wait(self.unsent.disk.nanoseconds);
        if self.unsent.run.pages != 0 && self.unsent.run.kind == kind::INSERT {
            evictions::flush_if_among(&self.unsent.run);
            ring::send(&self.unsent, ring::is_worth_waking(self.unsent.run.pages) | is_long);
            self.unsent.run.pages = 0;
        } else {
            ring::send(&self.unsent.disk, is_long);
        }
        (self.unsent.disk.nanoseconds, self.unsent.disk.pages) = (0, 0);
    }

    /// Counts the uncharged pages as read if `site` is that of their miss. A writer's are not.
    #[inline(never)]
    pub fn charge_if_read(&mut self, task: Object, site: u64) {
        let pages = u64::from(self.uncharged).saturating_sub(self.unsettled_pages(task));
        self.uncharged = 0;
        if site == self.miss_site {
            self.read_bytes = self.read_bytes.wrapping_sub(pages << PAGE_SHIFT);
        }
    }

    /// Reports the latest miss, now that its pages are being used.
    #[inline(always)]
    pub fn end_miss(&mut self, task: Object) {
        if self.unsettled_pages(task) | self.miss_site != 0 {
            report_miss(self.index());
        }
    }

    #[inline(always)]
    pub fn unsettled_pages(&self, task: Object) -> u64 {
        task.load::<u64>(Field::TaskReadBytes).wrapping_sub(self.read_bytes) >> PAGE_SHIFT
    }

    #[inline(always)]
    fn report_miss(&mut self) {
        self.settle_disk_reads(Object::current_task());
        if self.miss_site != 0 {
            self.flush();
            let (site, file, context) = (self.miss_site, self.miss_file, self.miss_context);
            self.recognised = Recognised { site, kind: kind::READ.into(), file, context };
            self.miss_site = 0;
            self.miss_context = context::UNCACHED;
            self.miss_file = 0;
        }
    }
}
