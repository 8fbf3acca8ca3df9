//! Making another process call `madvise`, in a way that survives our own death at any step.
//!
//! Linux lets no outsider set a mapping's readahead, so one of the target's threads must. While it
//! is borrowed, its registers lie in a signal frame in the target, and its next instructions are a
//! call to `rt_sigreturn` that the target already has. If we vanish, it makes that call and is
//! itself again. If we do not, we turn the call into `madvise` as it enters the kernel, with the
//! same instructions to follow, and then put the registers back ourselves.

mod lifeline;
mod ptrace;
mod seccomp;
mod threads;
mod x86_64;

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};

use self::lifeline::Lifeline;
pub use self::ptrace::hold_back_notices;
use self::ptrace::{Seized, Stop};
use self::seccomp::Call;
use self::threads::Activity;
use self::x86_64::Registers;
use super::not_now::NotNow;

/// The worst kind of thread that will do, once ampd has looked for a better one this long.
const LAST_RESORTS: [(Duration, Activity); 2] = [
    (Duration::from_millis(200), Activity::InRepeatableCall),
    (Duration::from_millis(100), Activity::Running),
];
const PATIENCE: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_micros(200);

/// A process in which calls can be made.
pub struct Remote {
    pid: u32,
    lifeline: Lifeline,
    /// The time spent looking for threads, over all calls.
    searched: Duration,
    /// The longest that one of its threads has been held.
    pub longest_hold: Duration,
}

/// One call to `madvise`.
struct Request<'a> {
    arguments: [u64; 3],
    is_still_mapped: &'a (dyn Fn() -> bool + Sync),
}

impl Remote {
    /// Fails with the reason if the process must be left alone.
    pub fn open(pid: u32) -> Result<Self> {
        threads::check(pid)?;
        let lifeline = Lifeline::prepare(pid)?;
        Ok(Self { pid, lifeline, searched: Duration::ZERO, longest_hold: Duration::ZERO })
    }

    /// Advises the addresses, if `is_still_mapped` says so once a thread has stopped.
    pub fn madvise(
        &mut self,
        addresses: Range<u64>,
        advice: i32,
        is_still_mapped: &(dyn Fn() -> bool + Sync),
    ) -> Result<()> {
        let arguments = [addresses.start, addresses.end - addresses.start, advice as u64];
        let (request, started) = (Request { arguments, is_still_mapped }, Instant::now());
        let searched_before = self.searched;
        while started.elapsed() < PATIENCE {
            self.searched = searched_before + started.elapsed();
            let resort = LAST_RESORTS.into_iter().find(|&(after, _)| self.searched >= after);
            let worst = resort.map_or(Activity::InResumableCall, |(_, worst)| worst);
            let threads = threads::of(self.pid);
            if let Some(tid) = threads::choose(&threads, worst)
                && on_own_thread(tid, || self.attempt(tid, worst, &request))?
            {
                return Ok(());
            }
            ensure!(!threads.is_empty(), "it has ended");
            std::thread::sleep(RETRY_DELAY.max(started.elapsed() / 64));
        }
        bail!(NotNow("none of its threads was at a point where it could be stopped safely"))
    }

    /// Returns false if this was a bad moment.
    fn attempt(&mut self, tid: u32, worst: Activity, request: &Request) -> Result<bool> {
        if threads::status(tid, "State").is_empty() {
            return Ok(false);
        }
        threads::check(tid)?;
        let has_filters = threads::status(tid, "Seccomp") == "2";
        let thread = match Seized::new(tid) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => return Ok(false),
            seized => seized.context("ampd may not use ptrace on it")?,
        };
        if threads::activity(tid) > worst {
            return Ok(false);
        }
        thread.interrupt()?;
        let mut stop = thread.wait().context(NotNow("its thread did not stop"))?;
        let stopped_at = Instant::now();
        if matches!(stop, Stop::Signalled(_)) {
            stop = thread.go_past(stop)?;
        }
        let outcome = self.hold(&thread, &mut stop, has_filters, request);
        thread.release(stop).ok();
        self.longest_hold = self.longest_hold.max(stopped_at.elapsed());
        outcome
    }

    /// Leaves in `stop` where the thread has got to.
    fn hold(
        &self,
        thread: &Seized,
        stop: &mut Stop,
        has_filters: bool,
        request: &Request,
    ) -> Result<bool> {
        let mut own = Registers::of(thread)?;
        if *stop != Stop::Suspended
            && let Some(mended) = own.without_interruption()
        {
            own = mended;
            own.put(thread)?;
        }
        if *stop != Stop::Interrupted || self.is_in_restartable_sequence(thread, own) {
            return Ok(false);
        }
        let Lifeline { signal_return: (start, end), frame, .. } = self.lifeline;
        let returning = own.returning_through(start, frame);
        let calling = returning.calling(libc::SYS_madvise, request.arguments);
        ensure!(!thread.dispatches_calls(), "it intercepts its own system calls");
        if has_filters {
            let calls = [
                Call::new(libc::SYS_madvise, start, calling.arguments()),
                Call::new(libc::SYS_rt_sigreturn, end, calling.arguments()),
                Call::new(libc::SYS_rt_sigreturn, end, returning.arguments()),
            ];
            let filters =
                thread.filters().context("it has a seccomp filter, which ampd may not read")?;
            let allows = |filter: &Vec<u64>| calls.iter().all(|call| call.is_allowed_by(filter));
            ensure!(filters.iter().all(allows), "its seccomp filter would not allow the call");
        }
        let is_unchanged = self.lifeline.is_intact() && (request.is_still_mapped)();
        ensure!(is_unchanged, NotNow("its mappings changed"));

        let blocked = thread.blocked_signals()?;
        self.lifeline.tie(own.frame(thread, blocked, frame)?)?;
        returning.put(thread)?;
        // From here on, an error leaves the thread to its lifeline.
        thread.block_signals(u64::MAX)?;
        *stop = thread.run_to_call()?;
        let mut result = None;
        if *stop == Stop::EnteringCall {
            calling.put(thread)?;
            *stop = thread.go_past(*stop)?;
            result = Some(Registers::of(thread)?.result());
        }
        thread.block_signals(blocked)?;
        own.put(thread)?;
        self.lifeline.untie();
        match result {
            Some(code @ ..0) => {
                Err(anyhow!(io::Error::from_raw_os_error(-code as i32)).context("madvise failed"))
            }
            _ => Ok(result.is_some()),
        }
    }

    /// The kernel must restart such a sequence if it is interrupted, and would not know to.
    fn is_in_restartable_sequence(&self, thread: &Seized, own: Registers) -> bool {
        let word =
            |address: u64, index: u64| self.lifeline.word_at(address.checked_add(8 * index)?);
        let sequence = thread.restartable_sequences().and_then(|area| word(area, 1));
        let code = sequence.filter(|&it| it != 0).and_then(|it| word(it, 1).zip(word(it, 2)));
        code.is_some_and(|(start, length)| own.program_counter().wrapping_sub(start) < length)
    }
}

/// Whatever goes wrong in an attempt, the end of the thread that made it lets the target's go.
fn on_own_thread(target: u32, attempt: impl FnOnce() -> Result<bool> + Send) -> Result<bool> {
    let urgently = || {
        let priority = libc::sched_param { sched_priority: 1 };
        // The target's thread waits for as long as this one waits for a processor.
        // SAFETY: the kernel reads one initialised structure. A refusal costs only time.
        unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) };
        (rustix::thread::gettid().as_raw_nonzero().to_string(), attempt())
    };
    let (tracer, outcome) =
        std::thread::scope(|scope| scope.spawn(urgently).join()).ok().context("ampd failed")?;
    // A thread can be joined a moment before the kernel has cleared up after it.
    while threads::status(target, "TracerPid") == tracer {
        std::thread::sleep(RETRY_DELAY);
    }
    outcome
}
