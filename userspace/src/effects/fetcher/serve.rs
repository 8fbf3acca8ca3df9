//! The fetcher's own side: a queue, and threads that take from it as fast as the disk allows.

use std::collections::VecDeque;
use std::io::stdin;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ampd_policies::ahead::{Listing, Pacer, slots};
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::net::{RecvFlags, SendFlags};

use super::jobs::Jobs;
use super::protocol::{Fetched, Job, Reply, Request, receive, send};
use crate::os::memory::{self, Domain};

/// Each waits for one request.
const MAX_THREADS: usize = 32;
const STACK_BYTES: usize = 256 << 10;
/// Answers are sent together, after about this long.
const REPLY_INTERVAL: Duration = Duration::from_millis(1);
/// So many of the longest names fit in a packet.
const ENTRIES_IN_PACKET: usize = 128;

#[derive(Default)]
struct Server {
    queue: Mutex<Queue>,
    has_work: Condvar,
    jobs: Jobs,
}

#[derive(Default)]
struct Queue {
    /// The urgent requests, and the others.
    waiting: [VecDeque<Request>; 2],
    pacer: Pacer,
    threads: usize,
    running: usize,
    done: Vec<Fetched>,
    replied: Option<Instant>,
}

/// Serves the socket on standard input until that closes.
pub fn serve(target: u32) -> ExitCode {
    let failure = memory::join_cgroups_of(target, std::process::id()).err();
    let (server, mut buffer) = (Arc::<Server>::default(), Vec::new());
    while let Ok(batch) = receive::<Vec<Request>>(stdin(), &mut buffer, RecvFlags::empty()) {
        match &failure {
            Some(_) if Domain::of(target).is_err() => answer(&Reply::Ended),
            Some(error) => answer(&Reply::Failed(format!("{error:#}"))),
            None => {
                let mut queue = server.queue.lock();
                batch
                    .into_iter()
                    .for_each(|it| queue.waiting[usize::from(!it.is_urgent)].push_back(it));
                server.call_thread(&mut queue);
                if queue.threads == 0 {
                    answer(&Reply::Failed("the target's cgroup allows no more threads".into()));
                }
            }
        }
    }
    ExitCode::SUCCESS
}

fn answer(reply: &Reply) {
    send(stdin(), reply, SendFlags::empty()).ok();
}

impl Server {
    /// Wakes or starts a thread, if a request may begin.
    fn call_thread(self: &Arc<Self>, queue: &mut Queue) {
        let is_needed = queue.pacer.has_room() && queue.waiting.iter().any(|it| !it.is_empty());
        if is_needed
            && !self.has_work.notify_one()
            && queue.threads == queue.running
            && queue.threads < MAX_THREADS
        {
            let (server, thread) =
                (self.clone(), std::thread::Builder::new().stack_size(STACK_BYTES));
            queue.threads += usize::from(thread.spawn(move || server.work()).is_ok());
        }
    }

    fn work(self: Arc<Self>) {
        let mut queue = self.queue.lock();
        loop {
            let has_room = queue.pacer.has_room();
            match queue.waiting.iter_mut().filter(|_| has_room).find_map(VecDeque::pop_front) {
                Some(request) => self.run(request, &mut queue),
                None => self.has_work.wait(&mut queue),
            }
        }
    }

    fn run(self: &Arc<Self>, request: Request, queue: &mut MutexGuard<Queue>) {
        let its_slots = match &request.job {
            Job::Read(_, ranges) => ranges.iter().map(|it| slots(it.pages.into())).sum(),
            Job::List { .. } => 1,
        };
        queue.pacer.start(its_slots);
        queue.running += 1;
        self.call_thread(queue);
        let outcome = MutexGuard::unlocked(queue, || {
            let (mut fetched, took) = self.jobs.run(&request)?;
            if let Some(Listing::Entries(entries)) = &mut fetched.listing {
                for part in std::mem::take(entries).chunks(ENTRIES_IN_PACKET) {
                    answer(&Reply::Entries(request.number, part.into()));
                }
            }
            Some((fetched, took))
        });
        queue.running -= 1;
        let Some((fetched, took)) = outcome else {
            queue.pacer.finish(its_slots, 0, 0.0);
            return answer(&Reply::Ended);
        };
        queue.pacer.finish(its_slots, fetched.pages.iter().sum(), took.as_secs_f64());
        let is_due = fetched.listing.is_some()
            || queue.running == 0
            || queue.replied.is_none_or(|at| at.elapsed() >= REPLY_INTERVAL);
        queue.done.push(fetched);
        if is_due {
            queue.replied = Some(Instant::now());
            let reply = Reply::Fetched(std::mem::take(&mut queue.done), queue.pacer.pace());
            MutexGuard::unlocked(queue, || answer(&reply));
        }
    }
}
