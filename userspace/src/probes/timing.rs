//! The processor time of the probes, by the kernel's own clock.
//!
//! While that clock is on, it adds about as much to every BPF program on the machine as our cheapest
//! probes take, and switching it costs a millisecond. So it is on only for rare moments, each of which
//! stands for the time since the last.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Weak};
use std::thread::sleep;
use std::time::{Duration, Instant};

use aya::sys::{Stats, enable_stats};
use parking_lot::Mutex;

use super::steering::{Steering, figure};

const MOMENT: Duration = Duration::from_millis(10);
/// Between moments lies this fraction of the time so far, within these bounds.
const GAP_SHARE: u32 = 4;
const GAPS: [Duration; 2] = [Duration::from_millis(300), Duration::from_secs(10)];
/// Fewer say too little of the time between them.
const LEAST_MOMENTS: u32 = 3;

/// The estimate, and the moments that it rests on. The timing ends soon after this is dropped.
pub struct ProbeTime(Arc<Mutex<(Duration, u32)>>);

impl ProbeTime {
    pub fn start(steering: &Steering) -> Option<Self> {
        let (programs, estimate) = (steering.programs.clone(), Arc::default());
        let (shared, thread) = (Arc::downgrade(&estimate), std::thread::Builder::new());
        thread.name("ampd-timing".into()).spawn(move || measure(&programs, &shared)).ok()?;
        Some(Self(estimate))
    }

    /// None until there has been enough, and without `CAP_SYS_ADMIN`.
    pub fn so_far(&self) -> Option<Duration> {
        let (time, moments) = *self.0.lock();
        (moments >= LEAST_MOMENTS).then_some(time)
    }
}

fn measure(programs: &[OwnedFd], estimate: &Weak<Mutex<(Duration, u32)>>) -> Option<()> {
    let ran = || programs.iter().map(|it| figure(it, "run_time_ns:")).sum::<Option<u64>>();
    let (started, mut covered) = (Instant::now(), Duration::ZERO);
    loop {
        sleep((covered / GAP_SHARE).clamp(GAPS[0], GAPS[1]));
        let (estimate, before) = (estimate.upgrade()?, ran()?);
        let (clock, began) = (enable_stats(Stats::RunTime).ok()?, Instant::now());
        sleep(MOMENT);
        drop(clock);
        // A coarse clock may not have moved.
        let length = began.elapsed().max(MOMENT);
        let share = Duration::from_nanos(ran()? - before).div_duration_f64(length);
        let since = std::mem::replace(&mut covered, started.elapsed());
        let (time, moments) = &mut *estimate.lock();
        (*time, *moments) = (*time + (covered - since).mul_f64(share), *moments + 1);
    }
}
