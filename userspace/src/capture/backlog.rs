//! Putting answers back among the events. While a process awaits one, its own events are held, and
//! those of other processes go ahead.

use ampd_policies::{FileId, Map};
use foldhash::HashSet;

use super::inquiry::Fact;
use super::workers::Answer;
use crate::events::{CgroupEvent, Event};

pub enum Item {
    Event(Event),
    /// The place of the answer to this inquiry, about this process.
    Awaited(u64, u32),
}

#[derive(Default)]
pub struct Backlog {
    held: Vec<Item>,
    /// The highest number among those.
    last_awaited: u64,
    answers: Map<u64, Vec<Fact>>,
    processes: HashSet<u32>,
    /// The files of the held events. Their evictions must not come before their insertions.
    files: HashSet<FileId>,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.held.len()
    }

    /// Takes in answers, and gives `release` what they no longer hold up.
    pub fn answer(&mut self, answers: Vec<Answer>, release: &mut impl FnMut(Fact)) {
        let mut is_awaited = false;
        for (number, facts) in answers {
            is_awaited |= number.is_some_and(|it| it <= self.last_awaited);
            match number {
                Some(number) => drop(self.answers.insert(number, facts)),
                None => facts.into_iter().for_each(&mut *release),
            }
        }
        if is_awaited {
            (self.processes, self.files) = Default::default();
            std::mem::take(&mut self.held).into_iter().for_each(|item| self.push(item, release));
        }
    }

    pub fn push(&mut self, item: Item, release: &mut impl FnMut(Fact)) {
        match item {
            Item::Event(event) if self.held.is_empty() || !self.must_wait(&event) => {
                release(Fact::Event(event))
            }
            Item::Event(event) => {
                self.files.extend(event.subject().map(|(.., file)| file));
                self.held.push(Item::Event(event));
            }
            Item::Awaited(number, pid) => {
                let is_next = !self.processes.contains(&pid);
                if let Some(facts) = is_next.then(|| self.answers.remove(&number)).flatten() {
                    return facts.into_iter().for_each(release);
                }
                self.processes.insert(pid);
                self.last_awaited = self.last_awaited.max(number);
                self.held.push(item);
            }
        }
    }

    fn must_wait(&self, event: &Event) -> bool {
        let process = match *event {
            Event::Evicted(range) | Event::Discarded(_, range) => {
                return self.files.contains(&range.file);
            }
            Event::FaultAround(process, _)
            | Event::Cgroup(CgroupEvent::Placed(process, _))
            | Event::Descriptor { process, .. }
            | Event::Handoff { process, .. } => Some(process),
            _ => event.subject().map(|(process, ..)| process),
        };
        process.is_some_and(|it| self.processes.contains(&it.0))
    }
}

#[cfg(test)]
mod tests {
    use ampd_policies::{PageRange, ProcessId};

    use super::*;
    use crate::events::Insertion;

    #[test]
    fn only_the_process_that_awaits_an_answer_is_held_with_the_evictions_of_its_files() {
        let range = |pid: u32| PageRange { file: FileId(pid.into()), ..PageRange::default() };
        let miss = |pid| {
            let (process, range) = (ProcessId(pid), range(pid));
            Event::Inserted(Insertion { process, range, ..Default::default() })
        };
        let (mut backlog, mut events) = (Backlog::default(), Vec::new());
        let mut release =
            |fact| events.extend(if let Fact::Event(it) = fact { Some(it) } else { None });
        backlog.push(Item::Awaited(7, 1), &mut release);
        let [ours, theirs] = [1, 2].map(|pid| [miss(pid), Event::Evicted(range(pid))]);
        ours.iter()
            .chain(&theirs)
            .for_each(|it| backlog.push(Item::Event(it.clone()), &mut release));
        backlog.answer(vec![(Some(7), vec![Fact::Event(Event::StackCopied)])], &mut release);
        assert_eq!(events, [&theirs[..], &[Event::StackCopied], &ours].concat());
        assert_eq!(backlog.len(), 0);
    }
}
