//! Sending records to the daemon, and taking its orders.

use ampd_ebpf::{Control, Counters, Reason, Setting};
use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{PerCpuArray, RingBuf};

use crate::kernel::{Entries, Table, nanoseconds, setting};

/// Inserted pages use up free memory, so the daemon is woken after the second number of them. While it
/// advises or prefetches it may be sooner, but not before the first.
const WAKE_PAGES: u64 = 256;
const LATE_WAKE_PAGES: u64 = 2048;
/// Short of the pages that the advisor allows, wake-ups are this many nanoseconds apart. On a fast disk
/// they would otherwise cost more than the advice.
const ADVICE_INTERVAL: u64 = 4_000_000;
/// A wait of this many nanoseconds wakes it too. Those wake-ups are this far apart: once it knows
/// the disk to be slow, and before.
const LONG_WAIT: u64 = 300_000;
const WAIT_INTERVAL: u64 = 1_000_000;
const FIRST_WAIT_INTERVAL: u64 = 10_000_000;
/// New programs and stacks wake it at this interval, and may run ahead of that by the second figure.
const NEWS_INTERVAL: u64 = 4_000_000;
const NEWS_BURST: u64 = 64 * NEWS_INTERVAL;
/// A small miss counts as this many, so that the daemon can prefetch the next in time.
const MISS_PAGES: u32 = 8;

#[map]
pub static RECORDS: RingBuf = RingBuf::with_byte_size(0, 0);
// A section of its own makes it a map of its own, which the daemon writes.
#[unsafe(no_mangle)]
#[unsafe(link_section = ".bss.control")]
static CONTROL: Table<Control, 1> = Table::zeroed();
#[map]
static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn control() -> &'static Control {
    CONTROL.slot(0)
}

#[inline(always)]
pub fn counters() -> Option<&'static mut Counters> {
    COUNTERS.entry(0)
}

#[inline(always)]
pub fn backlog() -> u64 {
    RECORDS.query(BPF_RB_AVAIL_DATA.into())
}

#[inline(always)]
pub fn gave_up(reason: Reason) {
    if let Some(counters) = counters() {
        counters.gave_up[reason as usize] += 1;
    }
}

/// The flags with which to submit `bytes`. The daemon is also woken at each step of the backlog.
#[inline(always)]
pub fn wake_flags(bytes: u64, urgent: bool) -> u64 {
    let step = setting(Setting::WakeBytes);
    let crosses = (backlog() & (step - 1)) + bytes + 8 >= step;
    if urgent || crosses { BPF_RB_FORCE_WAKEUP.into() } else { BPF_RB_NO_WAKEUP.into() }
}

/// Sends a record, or counts it as lost and returns false.
#[inline(always)]
pub fn send<T: ?Sized>(record: &T, urgent: bool) -> bool {
    let flags = wake_flags(size_of_val(record) as u64, urgent);
    let sent = RECORDS.output::<T>(record, flags).is_ok();
    if !sent {
        gave_up(Reason::RingFull);
    }
    sent
}

/// Whether these pages are enough, with earlier ones, to wake the daemon.
#[inline(always)]
pub fn is_worth_waking(pages: u32) -> bool {
    let Some(counters) = counters() else { return false };
    counters.unsignalled_pages += u64::from(pages.max(MISS_PAGES));
    let is_following = control().follow | control().prefetching != 0;
    if counters.unsignalled_pages < if is_following { WAKE_PAGES } else { LATE_WAKE_PAGES } {
        return false;
    }
    let now = nanoseconds();
    let is_due = now - counters.signalled_at >= ADVICE_INTERVAL
        || counters.unsignalled_pages >= LATE_WAKE_PAGES.min(control().follow.into())
        || is_prefetching();
    if is_due {
        (counters.unsignalled_pages, counters.signalled_at) = (0, now);
    }
    is_due
}

/// Whether a new program or stack should wake the daemon. A script brings thousands a second, and each
/// wake-up costs it more than all the probes do.
#[inline(always)]
pub fn is_news_due() -> bool {
    let (Some(counters), now) = (counters(), nanoseconds()) else { return false };
    let is_due = counters.news_due <= now + NEWS_BURST;
    if is_due {
        counters.news_due = counters.news_due.max(now) + NEWS_INTERVAL;
    }
    is_due
}

/// Whether a wait this long should wake the daemon, which may be able to read ahead.
#[inline(always)]
pub fn is_long_wait(waited: u64) -> bool {
    if waited < LONG_WAIT || control().advising == 0 || control().resting != 0 {
        return false;
    }
    let (Some(counters), now) = (counters(), nanoseconds()) else { return false };
    let interval = if control().is_disk_slow != 0 { WAIT_INTERVAL } else { FIRST_WAIT_INTERVAL };
    let is_due = now - counters.signalled_at >= interval;
    if is_due {
        counters.signalled_at = now;
    }
    is_due
}

/// Whether the daemon must hear of readers' progress soon, to stay ahead of them.
#[inline(always)]
pub fn is_prefetching() -> bool {
    control().prefetching != 0
}
