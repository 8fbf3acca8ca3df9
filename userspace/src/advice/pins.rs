//! Applying the user's rules to references, without matching patterns for each one.

use ampd_policies::advisor::Policy;
use ampd_policies::{ContextId, FileId, Map, ProcessId};

use crate::advice::rules::Rules;
use crate::model::profile::Profile;

/// The cache of answers is emptied at this size.
const MAX_ANSWERS: usize = 14_000;
/// Contexts named after this many are taken to have no names yet, and so get no advice.
const MAX_NAMED: usize = 200_000;

pub struct Pins {
    rules: Rules,
    answers: Map<(ProcessId, ContextId, FileId), Option<Policy>>,
    named: Map<ContextId, ()>,
}

impl Pins {
    pub fn new(rules: Rules) -> Self {
        Self { rules, answers: Map::default(), named: Map::default() }
    }

    pub fn get(
        &mut self,
        profile: &Profile,
        key: (ProcessId, ContextId, FileId),
    ) -> Option<Policy> {
        if self.rules.is_empty() {
            return None;
        }
        if self.answers.len() >= MAX_ANSWERS {
            self.answers.clear();
        }
        let (process, context, file) = key;
        *self.answers.entry(key).or_insert_with(|| {
            let command = profile.command(process).map_or(&[][..], |command| command);
            let stack = self.named.get(&context).and_then(|()| profile.stack(context));
            self.rules.follow_links_of(process.0);
            self.rules.pin(command, profile.file_path(file).as_deref(), stack.as_ref())
        })
    }

    pub fn note_named(&mut self, context: ContextId) {
        if !self.rules.is_empty() && self.named.len() < MAX_NAMED {
            self.named.insert(context, ());
            self.answers.clear();
        }
    }

    /// Forgets all answers, since a command or a path may have changed.
    pub fn refresh(&mut self) {
        self.answers.clear();
    }
}
