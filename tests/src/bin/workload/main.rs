//! Reads data files in a known pattern, from a known stack, and verifies what it reads.

mod generated;
mod hint;
mod job;
mod pattern;
mod source;
mod stack;
mod truth;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::Result;
use clap::Parser;

use job::Job;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [word, seed] = &arguments[..]
        && word == "generated"
    {
        return generated::run(seed.parse()?);
    }
    let parse = |words: &[String]| Job::parse_from(words);
    let threads: Vec<Vec<Job>> = arguments
        .split(|word| word == "and")
        .map(|words| words.split(|word| word == "then").map(parse).collect())
        .collect();
    if !threads[0][0].leader_exits {
        run_all(&threads);
        return Ok(());
    }
    thread::spawn(move || {
        while std::fs::read_link("/proc/self/exe").is_ok() {
            thread::yield_now();
        }
        run_all(&threads);
        std::process::exit(0);
    });
    // SAFETY: this ends only the calling thread, and the other borrows nothing from it.
    unsafe { libc::syscall(libc::SYS_exit, 0) };
    unreachable!("the thread has exited")
}

fn run_all(threads: &[Vec<Job>]) {
    let (background, foreground): (Vec<_>, Vec<_>) =
        threads.iter().partition(|jobs| jobs[0].background);

    let finished = &AtomicBool::new(false);
    thread::scope(|outer| {
        for jobs in background {
            outer.spawn(move || run_thread(jobs, finished));
        }
        thread::scope(|inner| {
            for jobs in foreground.iter().skip(1) {
                inner.spawn(move || run_thread(jobs, finished));
            }
            foreground.first().inspect(|jobs| run_thread(jobs, finished));
        });
        finished.store(true, Ordering::Relaxed);
    });
}

/// Runs the jobs in turn, each from the same depth of stack. A failure ends the whole process.
fn run_thread(jobs: &[Job], finished: &AtomicBool) {
    let rounds = jobs.iter().map(|job| job.rounds).max().unwrap_or(1);
    for round in 0..rounds {
        for job in jobs {
            if let Err(error) = job.run(round, finished) {
                eprintln!("workload: {}: {error:#}", job.path.display());
                std::process::exit(1);
            }
        }
    }
}
