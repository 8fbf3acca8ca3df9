//! Waiting for conditions, which ends early only for a hang or an interruption.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::Result;

const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Waits for `condition` to hold. `what` completes the phrase "waiting for".
///
/// It gives up after `AMPD_PATIENCE` seconds, or else two minutes.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result {
    let seconds = std::env::var("AMPD_PATIENCE").ok().and_then(|text| text.parse().ok());
    let patience = Duration::from_secs(seconds.unwrap_or(120));
    let start = Instant::now();
    loop {
        ensure!(!INTERRUPTED.swap(false, Ordering::Relaxed), "interrupted");
        if condition()? {
            return Ok(());
        }
        ensure!(start.elapsed() < patience, "gave up waiting for {what}");
        std::thread::sleep((start.elapsed() / 50).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
    }
}

/// Makes SIGINT and SIGTERM fail the next wait, so that processes, cgroups and files are removed.
pub fn clean_up_on_interrupt() {
    extern "C" fn note(_signal: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM] {
        // SAFETY: the handler only stores to an atomic, which is safe at any point of the program.
        unsafe { libc::signal(signal, note as extern "C" fn(_) as libc::sighandler_t) };
    }
}
