//! Borrowing a thread is known to be safe only on x86-64, so elsewhere mappings are left alone.

use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, bail};

pub struct Remote {
    never_made: Infallible,
    pub longest_hold: Duration,
}

impl Remote {
    pub fn open(_pid: u32) -> Result<Self> {
        bail!("only on x86-64 can ampd change a mapping's readahead safely")
    }

    pub fn madvise(&mut self, _: Range<u64>, _: i32, _: &dyn Fn() -> bool) -> Result<()> {
        match self.never_made {}
    }
}

pub fn hold_back_notices() {}
