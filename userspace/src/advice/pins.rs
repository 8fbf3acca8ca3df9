//! Applying the user's rules to references, without matching patterns for each one.

use ampd_policies::{ContextId, FileId, Map, ProcessId};

use crate::advice::rules::{Rules, Subject};
use crate::model::profile::Profile;

/// The cache of answers is emptied at this size.
const MAX_ANSWERS: usize = 14_000;
/// Contexts named after this many are taken to have no names yet, and so get no advice.
const MAX_NAMED: usize = 200_000;

pub struct Pins<T> {
    rules: Rules,
    question: fn(&Rules, Subject) -> Option<T>,
    answers: Map<(ProcessId, ContextId, FileId), Option<T>>,
    named: Map<ContextId, ()>,
}

impl<T: Copy> Pins<T> {
    pub fn new(rules: Rules, question: fn(&Rules, Subject) -> Option<T>) -> Self {
        Self { rules, question, answers: Map::default(), named: Map::default() }
    }

    pub fn get(&mut self, profile: &Profile, key: (ProcessId, ContextId, FileId)) -> Option<T> {
        if self.rules.is_empty() {
            return None;
        }
        if self.answers.len() >= MAX_ANSWERS {
            self.answers.clear();
        }
        if let Some(&known) = self.answers.get(&key) {
            return known;
        }
        let answer = self.ask(profile, (key.0, key.1), profile.file_path(key.2).as_deref());
        *self.answers.entry(key).or_insert(answer)
    }

    /// For a file that the target has not used yet.
    pub fn get_by_path(
        &self,
        profile: &Profile,
        user: (ProcessId, ContextId),
        path: &[u8],
    ) -> Option<T> {
        (!self.rules.is_empty()).then(|| self.ask(profile, user, Some(path)))?
    }

    fn ask(
        &self,
        profile: &Profile,
        (process, context): (ProcessId, ContextId),
        path: Option<&[u8]>,
    ) -> Option<T> {
        let subject = Subject {
            pid: process.0,
            command: profile.command(process).map_or(&[], |command| command),
            cgroup: profile.cgroups().names_of(process),
            path,
            stack: self.named.get(&context).and_then(|()| profile.stack(context)),
        };
        (self.question)(&self.rules, subject)
    }

    pub fn note_named(&mut self, context: ContextId) {
        if !self.rules.is_empty() && self.named.len() < MAX_NAMED {
            self.named.insert(context, ());
            self.answers.clear();
        }
    }

    /// Forgets all answers, since a command, a cgroup or a path may have changed.
    pub fn refresh(&mut self) {
        self.answers.clear();
    }
}
