//! What processes outside the target bring into the cache, since that may push its pages out.

use ampd_ebpf::{Outsider, kind};

use crate::kernel::Object;
use crate::{membership, ring};

const REPORTED_PAGES: u64 = 1024;

#[inline(always)]
pub fn count(pages: u32) {
    let Some(counters) = ring::counters() else { return };
    counters.outsiders_pages += u64::from(pages);
    if counters.outsiders_pages >= REPORTED_PAGES {
        report(core::mem::take(&mut counters.outsiders_pages));
    }
}

#[inline(never)]
fn report(pages: u64) {
    let task = Object::current_task();
    let pid = membership::visible_pid(task);
    if !membership::is_exempt(task, pid) && !membership::is_helper() {
        let cgroup = membership::cgroup_id();
        let mut record =
            Outsider { kind: kind::OUTSIDER.into(), pid, pages, cgroup, command: [0; 16] };
        membership::name_current(&mut record.command);
        ring::send(&record, false);
    }
}
