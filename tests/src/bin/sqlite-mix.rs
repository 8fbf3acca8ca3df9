//! The sqlite3 mix on a bundled SQLite, in the working directory.
//!
//! It needs no `sqlite3` to be installed, and unlike that shell it can time each lookup.

use std::time::Instant;

use ampd_tests::sqlite::{DATABASE, Mix};
use anyhow::Result;
use clap::Parser;
use rusqlite::{Connection, OpenFlags};

#[derive(Parser)]
enum Action {
    /// Make the database
    Create,
    /// Run the mix, and print the 99th percentile of the lookups' latency in microseconds
    Run,
}

fn main() -> Result<()> {
    match Action::parse() {
        Action::Create => Ok(Connection::open(DATABASE)?.execute_batch(&Mix::FULL.schema())?),
        Action::Run => run(Mix::FULL),
    }
}

fn run(mix: Mix) -> Result<()> {
    let database = Connection::open_with_flags(DATABASE, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    // One transaction, or each lookup would lock the file and read its header again.
    database.execute_batch("BEGIN")?;
    let mut lookup = database.prepare("SELECT length(payload) FROM looked_up WHERE id = ?")?;
    let mut random = fastrand::Rng::with_seed(0);
    let mut latencies = Vec::new();
    for _ in 0..mix.rounds {
        let scanned: i64 = database.query_row(Mix::SCAN, [], |row| row.get(0))?;
        assert_eq!(scanned, mix.scanned_rows as i64);
        for _ in 0..mix.lookups {
            let id = random.i64(1..=mix.looked_up_rows as i64);
            let start = Instant::now();
            lookup.query_row([id], |row| row.get::<_, i64>(0))?;
            latencies.push(start.elapsed().as_secs_f32() * 1e6);
        }
    }
    latencies.sort_by(f32::total_cmp);
    println!("{}", latencies[latencies.len() * 99 / 100]);
    Ok(())
}
