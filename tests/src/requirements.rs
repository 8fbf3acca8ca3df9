//! What a test needs of the machine, and what happens when that is missing.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use crate::locate;

/// Starts a test that traces the live kernel and needs the named programs.
///
/// Keep the result until the test ends: it makes live tests run one at a time.
#[macro_export]
macro_rules! live {
    ($($program:expr),* $(,)?) => {{
        $crate::require!($($program),*);
        match $crate::requirements::Turn::take() {
            Ok(turn) => turn,
            Err(reason) => return $crate::requirements::skip(&reason),
        }
    }};
}

/// Leaves the test, by [`skip`], unless every named program is installed.
#[macro_export]
macro_rules! require {
    ($($program:expr),* $(,)?) => {
        if let Some(reason) = $crate::requirements::missing(&[$($program),*]) {
            return $crate::requirements::skip(&reason);
        }
    };
}

/// The right to use the live kernel, held by one test of one build at a time.
#[must_use = "the turn ends when it is dropped"]
pub struct Turn {
    _lock: File,
}

impl Turn {
    /// Waits for the turn, or says why live tests cannot run here.
    pub fn take() -> Result<Self, String> {
        if !rustix::process::geteuid().is_root() {
            return Err("it needs root; run `cargo xtask test`".into());
        }
        if !Path::new("/sys/kernel/btf/vmlinux").exists() {
            return Err("this kernel has no BTF".into());
        }
        let lock = File::open(locate::build_directory()).expect("the build directory opens");
        lock.lock().expect("the build directory can be locked");
        Ok(Self { _lock: lock })
    }
}

/// Fails a test that takes over or traces the whole machine, unless that is a guest of ours.
pub fn guest() -> crate::Result {
    anyhow::ensure!(
        std::env::var_os("AMPD_GUEST").is_some(),
        "this test runs only in a guest of `cargo xtask`"
    );
    Ok(())
}

/// Names the first of `programs` that is not installed.
pub fn missing(programs: &[&str]) -> Option<String> {
    let program = programs.iter().find(|program| locate::on_path(program).is_none())?;
    Some(format!("`{program}` is not installed; run `cargo xtask test`"))
}

/// Says that the running test was skipped. With `CI` set, fails it instead.
pub fn skip<T: Passed>(reason: &str) -> T {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    assert!(std::env::var_os("CI").is_none(), "{test} cannot run: {reason}");
    // The test runner would hide `eprintln!`.
    let _ = writeln!(std::io::stderr(), "SKIPPED {test}: {reason}");
    T::passed()
}

/// A type that a test can return.
pub trait Passed {
    /// The value that does not fail the test.
    fn passed() -> Self;
}

impl Passed for () {
    fn passed() {}
}

impl<E> Passed for Result<(), E> {
    fn passed() -> Self {
        Ok(())
    }
}
