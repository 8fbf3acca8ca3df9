//! The threads that answer inquiries, each process's in order. One is enough until it gets stuck, as
//! on a filesystem that does not answer. Then another takes over the other processes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::inquiry::{About, Exit, Fact, Inquiry};

/// The longest that events are held up for an answer that concerns another process.
const PATIENCE: Duration = Duration::from_millis(10);
/// Another thread starts once all have been on their inquiries this long.
const SLOW: Duration = Duration::from_millis(100);
const MAX_THREADS: usize = 256;

/// The number of an inquiry, or None if its fallback has already stood in for this.
pub type Answer = (Option<u64>, Vec<Fact>);

pub struct Workers(Arc<Shared>);

struct Shared {
    answer: Box<dyn Fn(Inquiry) -> Vec<Fact> + Send + Sync>,
    queue: Mutex<Queue>,
    has_work: Condvar,
    has_none: Condvar,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(u64, Inquiry)>,
    running: Vec<Running>,
    answers: Vec<Answer>,
    threads: usize,
    is_closed: bool,
}

struct Running {
    pid: u32,
    parent: Option<u32>,
    since: Instant,
    /// Its number and fallback, until it is given up.
    awaited: Option<(u64, Option<Fact>)>,
}

impl Workers {
    pub fn new(answer: impl Fn(Inquiry) -> Vec<Fact> + Send + Sync + 'static) -> Self {
        let (queue, has_work, has_none) = Default::default();
        Self(Shared { answer: Box::new(answer), queue, has_work, has_none }.into())
    }

    /// Hands over numbered inquiries, waits a moment for them, and returns the answers so far. A
    /// process whose inquiry has run for `limit` gets only fallbacks until that is over.
    pub fn exchange(&self, inquiries: Vec<(u64, Inquiry)>, limit: Duration) -> Vec<Answer> {
        let (mut queue, has_new) = (self.0.queue.lock(), !inquiries.is_empty());
        queue.waiting.extend(inquiries);
        queue.give_up(limit.max(SLOW));
        if queue.next().is_some() && !self.0.has_work.notify_one() && queue.needs_thread() {
            let (shared, thread) = (self.0.clone(), std::thread::Builder::new());
            let started = thread.name("ampd-inspect".into()).spawn(move || shared.work());
            queue.threads += usize::from(started.is_ok());
        }
        if has_new {
            self.0.has_none.wait_while_for(&mut queue, |it| it.is_progressing(), PATIENCE);
        }
        std::mem::take(&mut queue.answers)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.0.queue.lock().is_closed = true;
        self.0.has_work.notify_all();
    }
}

impl Shared {
    fn work(&self) {
        let mut queue = self.queue.lock();
        while !queue.is_closed {
            if let Some(next) = queue.next().and_then(|index| queue.waiting.remove(index)) {
                self.run(next, &mut queue);
                continue;
            }
            self.has_none.notify_one();
            if queue.threads > queue.running.len() + 1 {
                break;
            }
            self.has_work.wait(&mut queue);
        }
        queue.threads -= 1;
    }

    fn run(&self, (number, inquiry): (u64, Inquiry), queue: &mut MutexGuard<Queue>) {
        let (pid, parent, awaited) =
            (inquiry.pid, inquiry.parent(), Some((number, inquiry.fallback())));
        queue.running.push(Running { pid, parent, since: Instant::now(), awaited });
        let facts = MutexGuard::unlocked(queue, || (self.answer)(inquiry));
        let is_late = queue.is_stuck(pid);
        if is_late {
            // It may have changed unseen, so it is met afresh.
            MutexGuard::unlocked(queue, || {
                (self.answer)(Inquiry { pid, about: About::End(Exit::default()) })
            });
        }
        queue.running.retain(|it| it.pid != pid);
        queue.answers.push(((!is_late).then_some(number), facts));
    }
}

impl Queue {
    /// The first inquiry that waits for no earlier one. A child does not wait for a stuck parent.
    fn next(&self) -> Option<usize> {
        let held = |it: &Running| [Some(it.pid), it.parent.filter(|_| it.awaited.is_some())];
        let mut busy = Vec::from_iter(self.running.iter().flat_map(held).flatten());
        self.waiting.iter().position(|(_, inquiry)| {
            let parent = inquiry.parent().filter(|&parent| !self.is_stuck(parent));
            let mut processes = [inquiry.pid].into_iter().chain(parent);
            let is_free = !processes.clone().any(|pid| busy.contains(&pid));
            if !is_free {
                busy.extend(processes.find(|pid| !busy.contains(pid)));
            }
            is_free
        })
    }

    fn is_stuck(&self, pid: u32) -> bool {
        self.running.iter().any(|it| it.pid == pid && it.awaited.is_none())
    }

    fn needs_thread(&self) -> bool {
        let slow = self.running.iter().filter(|it| it.since.elapsed() >= SLOW);
        slow.count() == self.threads && self.threads < MAX_THREADS
    }

    fn is_progressing(&self) -> bool {
        self.running.iter().any(|it| it.since.elapsed() < PATIENCE / 2)
            || (self.threads > self.running.len() && self.next().is_some())
    }

    fn give_up(&mut self, limit: Duration) {
        let mut unanswered = Vec::new();
        for running in &mut self.running {
            if let Some(awaited) = running.awaited.take_if(|_| running.since.elapsed() >= limit) {
                log::warn!(
                    "process {} cannot be inspected for now, so its new stacks and files go unnamed",
                    running.pid
                );
                unanswered.push(awaited);
            }
        }
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.retain(|(number, inquiry)| {
            let is_stuck = self.is_stuck(inquiry.pid);
            unanswered.extend(is_stuck.then(|| (*number, inquiry.fallback())));
            !is_stuck
        });
        self.waiting = waiting;
        self.answers
            .extend(unanswered.into_iter().map(|(number, it)| (Some(number), Vec::from_iter(it))));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;
    use crate::events::CgroupId;

    /// The numbers of the next answers.
    fn collect(workers: &Workers, count: usize, limit: Duration) -> Vec<Option<u64>> {
        let rounds = std::iter::repeat_with(|| workers.exchange(Vec::new(), limit));
        rounds.flatten().map(|(number, _)| number).take(count).collect()
    }

    #[test]
    fn a_stuck_process_holds_up_only_itself_and_its_new_child_and_then_gets_fallbacks() {
        let gate = Arc::new(Barrier::new(2));
        let stuck_at = gate.clone();
        let workers = Workers::new(move |inquiry| {
            matches!(inquiry.about, About::Unmapping).then(|| stuck_at.wait());
            Vec::new()
        });
        let fork = About::Fork { parent: 1, cgroup: CgroupId(0) };
        let inquiries = [
            (1, About::Unmapping),
            (1, About::End(Exit::default())),
            (3, fork),
            (2, About::End(Exit::default())),
        ];
        let numbered = (0..).zip(inquiries.map(|(pid, about)| Inquiry { pid, about }));
        workers.0.queue.lock().waiting.extend(numbered);

        assert_eq!(collect(&workers, 1, Duration::MAX), [Some(3)]);
        assert_eq!(collect(&workers, 3, Duration::ZERO), [Some(0), Some(1), Some(2)]);
        gate.wait();
        assert_eq!(collect(&workers, 1, Duration::MAX), [None]);
    }
}
