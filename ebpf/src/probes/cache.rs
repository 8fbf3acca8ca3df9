//! Pages entering the page cache. These are never sampled.

use ampd_ebpf::{Field, Setting, flag, kind};

use crate::files::Inode;
use crate::folios::Extent;
use crate::kernel::{Object, Pointer, setting};
use crate::recent::{self, CHUNK_PAGES};
use crate::{descriptors, evictions, membership, outsiders, ring, sampling, stacks, threads};

#[inline(always)]
pub fn inserted(folio: Object) {
    let inode = Inode::of(folio.follow(Field::FolioMapping));
    let file = inode.id();
    let task = Object::current_task();
    let Some(thread) = threads::current(task) else {
        outsiders::count(Extent::of(folio).pages());
        if ring::is_prefetching() && inode.is_regular() && membership::is_helper() {
            let extent = Extent::of(folio);
            recent::reset(file, extent.first, extent.pages());
            evictions::fetched(membership::visible_pid(task), file, extent);
        }
        return;
    };
    let extent = Extent::of(folio);

    // One call may read ahead by thousands of folios, and needs only one stack.
    let registers = thread.registers(task);
    let site = sampling::site_key(thread, registers, 0);
    if thread.miss_site != site || thread.miss_file != file {
        thread.settle_disk_reads(task);
        thread.flush();
        if thread.miss_site != site {
            thread.miss_context = stacks::identify_once(thread, site, (kind::INSERT, file), true);
        }
        thread.miss_site = site;
        thread.miss_file = file;
        (thread.uncharged, thread.has_no_device) = (0, inode.has_no_device().into());
        inode.watch(file, thread.pid);
        if ring::control().tuning != 0 {
            descriptors::report(thread, inode, registers);
        }
    }
    thread.missed_metadata = (!inode.is_regular()).into();
    thread.uncharged += thread.has_no_device * extent.pages();
    if ring::control().resting != 0 {
        return;
    }
    let run = &mut thread.unsent.run;
    let continues = run.pages != 0
        && run.order == extent.order
        && run.first + u64::from(run.pages) == extent.first;
    if !continues || extent.first.is_multiple_of(CHUNK_PAGES) {
        recent::reset(file, extent.first, extent.pages());
    }
    if continues {
        run.pages += extent.pages();
    } else {
        thread.flush();
        // A thread's disk reads are reported when it next uses a page. One that only prefetches
        // never does, so report them now.
        let is_hint = registers.in_hint();
        if is_hint {
            thread.settle_disk_reads(task);
        }
        let context = thread.miss_context;
        thread.unsent.run = thread.pages(kind::INSERT, file, extent.first, extent.pages(), context);
        thread.unsent.run.order = extent.order;
        thread.unsent.run.flags = if inode.is_leased() { flag::LEASED } else { 0 };
        thread.unsent.run.flags |= if is_hint { flag::HINTED } else { 0 };
    }
    // After an attempt, another thread is about to use the pages.
    if u64::from(thread.unsent.run.pages) >= CHUNK_PAGES || registers.in_attempt() {
        thread.flush();
    }
}

/// A congested filesystem declines readahead, and the thread then takes those folios out unread.
#[inline(always)]
pub fn removed(folio: Object) {
    if folio.load::<u64>(Field::FolioFlags) & setting(Setting::UpToDateMask) == 0
        && let Some(thread) = threads::known(Object::current_task().load(Field::TaskPid))
    {
        thread.uncharged = thread.uncharged.saturating_sub(Extent::of(folio).pages());
    }
}
