//! Telling when the target starts, and whether it is the program that was remembered.

use std::time::{Duration, Instant};

use ampd_policies::{Map, ProcessId};

use super::format::{MAX_COMMANDS, stable_hash};

/// With this many command lines, those that have used fewest pages are forgotten.
const MAX_SEEN: usize = 1024;
/// Starts that find all in the cache are looked into ever less often, down to once in this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Commands {
    /// The hash of each live process's command line, and the page references that it has made.
    live: Map<ProcessId, (u64, u64)>,
    /// The page references of the processes that have ended, by command line.
    ended: Map<u64, u64>,
    pub remembered: Vec<u64>,
    /// The last start that was taken up, and how long to ignore others after it.
    last_start: Option<(Instant, Duration)>,
}

impl Commands {
    /// Takes in a new process, or a new program in one, and returns whether the target has started:
    /// this is its only process, or a command that mattered is back.
    pub fn arrive(&mut self, process: ProcessId, line: &[u8]) -> bool {
        let command = stable_hash(line);
        let is_back = self.ended.contains_key(&command)
            && !self.live.values().any(|&(other, _)| other == command)
            && self.busiest().contains(&command);
        let is_start = is_back || self.live.is_empty();
        // A wrapper's references go to what it becomes, which may have fewer privileges.
        self.live.entry(process).or_default().0 = command;
        is_start
    }

    pub fn is_remembered(&self, process: ProcessId) -> bool {
        self.live.get(&process).is_some_and(|(command, _)| self.remembered.contains(command))
    }

    pub fn leave(&mut self, process: ProcessId) {
        if self.ended.len() >= MAX_SEEN {
            let busiest = self.busiest();
            self.ended.retain(|command, _| busiest.contains(command));
        }
        if let Some((command, references)) = self.live.remove(&process) {
            *self.ended.entry(command).or_default() += references;
        }
    }

    pub fn count(&mut self, process: ProcessId, references: u32) {
        self.live.entry(process).and_modify(|(_, count)| *count += u64::from(references));
    }

    /// The command lines that each made a notable share of the references.
    pub fn busiest(&self) -> Vec<u64> {
        let mut all = self.ended.clone();
        self.live.values().for_each(|&(command, count)| *all.entry(command).or_default() += count);
        // That of a process which ended before it could be looked at.
        all.remove(&stable_hash(b""));
        let least = all.values().sum::<u64>() / MAX_COMMANDS as u64;
        all.into_iter().filter(|&(_, count)| count > least).map(|(command, _)| command).collect()
    }

    /// Whether to take up a start, given whether the last one fetched anything of use. A cgroup of
    /// short commands would otherwise start all the time.
    pub fn may_start_again(&mut self, was_useful: bool) -> bool {
        let pause = match self.last_start {
            Some((at, pause)) if !was_useful && at.elapsed() < pause => return false,
            Some((_, pause)) if !was_useful => {
                (2 * pause + Duration::from_secs(1)).min(LONGEST_PAUSE)
            }
            _ => Duration::ZERO,
        };
        self.last_start = Some((Instant::now(), pause));
        true
    }
}
