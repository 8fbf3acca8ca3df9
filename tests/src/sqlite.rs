//! The sqlite3 mix: rounds of a table scan, then random lookups in another table of the same file.

use std::fs;
use std::process::Command;

use crate::{MIB, Result, Scratch, evict, run};

/// The name of the database in its directory.
pub const DATABASE: &str = "mix.db";

/// The sizes of the mix.
#[derive(Clone, Copy, Debug)]
pub struct Mix {
    /// The rows that each scan reads.
    pub scanned_rows: u64,
    /// The other rows, among which lookups fall.
    pub looked_up_rows: u64,
    /// The lookups after each scan.
    pub lookups: u64,
    /// How many times the scan and its lookups run.
    pub rounds: u64,
    /// The memory limit, in bytes, that goes with these sizes.
    pub limit: u64,
}

impl Mix {
    /// A 428 MiB file in 256 MiB of memory.
    pub const FULL: Self = Self {
        scanned_rows: 1_500_000,
        looked_up_rows: 250_000,
        lookups: 40_000,
        rounds: 8,
        limit: 256 * MIB,
    };

    /// The full mix with its rows, lookups and limit divided by `divisor`.
    pub const fn divided_by(divisor: u64) -> Self {
        Self {
            scanned_rows: Self::FULL.scanned_rows / divisor,
            looked_up_rows: Self::FULL.looked_up_rows / divisor,
            lookups: Self::FULL.lookups / divisor,
            rounds: Self::FULL.rounds,
            limit: Self::FULL.limit / divisor,
        }
    }

    /// The statement that scans.
    pub const SCAN: &str = "SELECT count(*), sum(length(payload)) FROM scanned;";

    /// The statements that make the database.
    pub fn schema(&self) -> String {
        let table = |name, rows| {
            format!(
                "CREATE TABLE {name} (id INTEGER PRIMARY KEY, payload BLOB);
                 WITH RECURSIVE ids(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids LIMIT {rows})
                 INSERT INTO {name} SELECT id, randomblob(230) FROM ids;"
            )
        };
        let scanned = table("scanned", self.scanned_rows);
        let looked_up = table("looked_up", self.looked_up_rows);
        format!("PRAGMA journal_mode = OFF; {scanned} {looked_up}")
    }

    /// Makes [`DATABASE`] with the installed `sqlite3`, and evicts it.
    pub fn create(&self, scratch: &Scratch) -> Result {
        let _ = fs::remove_file(scratch.join(DATABASE));
        run(scratch.command("sqlite3").args([DATABASE, &self.schema()]))?.succeeded()?;
        evict(&scratch.join(DATABASE))
    }

    /// The installed `sqlite3` running the mix. Its output is the same on every run.
    pub fn command(&self, scratch: &Scratch) -> Command {
        let rounds =
            (0..self.rounds).map(|round| format!("{} {}", Self::SCAN, self.lookups(round)));
        let mut command = scratch.command("sqlite3");
        command.args(["-readonly", DATABASE, &rounds.collect::<String>()]);
        command
    }

    /// Keys come from a Lehmer generator, since SQLite's `random()` takes no seed.
    fn lookups(&self, round: u64) -> String {
        let seed = fastrand::Rng::with_seed(round).u32(1..i32::MAX as u32);
        let Self { lookups, looked_up_rows, .. } = self;
        format!(
            "WITH RECURSIVE keys(key) AS
               (SELECT {seed} UNION ALL SELECT key * 48271 % 2147483647 FROM keys LIMIT {lookups})
             SELECT count(*), sum(length(payload))
             FROM keys CROSS JOIN looked_up ON id = key % {looked_up_rows} + 1;"
        )
    }
}
