//! An advisor whose every input and decision can be recorded, and the replay of such a record.

use ampd_policies::advisor::{Advice, Advisor, Config, Habit, Input};
use ampd_policies::{ContextId, Map};
use anyhow::{Result, bail};

use crate::events::{Event, JournalEntry};

/// The only way to an advisor's inputs, so that none can go unrecorded.
pub struct Journalled {
    advisor: Advisor,
    /// What has yet to be recorded, if there is a recording.
    entries: Option<Vec<JournalEntry>>,
}

/// What each new advisor starts with.
pub struct Schooling {
    pub is_recorded: bool,
    /// With `--remember`, what earlier runs learnt.
    pub habits: Option<Vec<(ContextId, Habit)>>,
}

impl Journalled {
    pub fn new(schooling: &Schooling) -> Self {
        Self::opened(schooling.is_recorded.then(Vec::new), schooling, [])
    }

    /// Forgets every page, and keeps the habits.
    pub fn start_afresh(&mut self, schooling: &Schooling) {
        *self = Self::opened(self.entries.take(), schooling, self.advisor.habits());
    }

    fn opened(
        mut entries: Option<Vec<JournalEntry>>,
        schooling: &Schooling,
        learnt: impl IntoIterator<Item = (ContextId, Habit)>,
    ) -> Self {
        entries.iter_mut().for_each(|entries| entries.push(JournalEntry::Opened));
        let mut this = Self { advisor: Advisor::new(Config::for_kernel()), entries };
        for (context, habit) in schooling.habits.iter().flatten().copied().chain(learnt) {
            this.take(Input::Recalled(context, habit));
        }
        this
    }

    pub fn take(&mut self, input: Input) -> Vec<Advice> {
        let advice = self.advisor.take(&input);
        if let Some(entries) = &mut self.entries {
            entries.push(JournalEntry::Input(input));
            entries.extend(advice.iter().copied().map(JournalEntry::Decision));
        }
        advice
    }

    pub fn drain(&mut self) -> impl Iterator<Item = JournalEntry> {
        self.entries.iter_mut().flat_map(|entries| entries.drain(..))
    }
}

impl std::ops::Deref for Journalled {
    type Target = Advisor;

    fn deref(&self) -> &Advisor {
        &self.advisor
    }
}

/// Gives fresh advisors the inputs of a recording, and holds their decisions against its own.
#[derive(Default)]
pub struct Replay {
    /// Each advisor, with the decisions that the recording has yet to confirm, the next one last.
    advisors: Map<u16, (Advisor, Vec<Advice>)>,
    pub inputs: u64,
    pub decisions: u64,
}

impl Replay {
    /// Returns the event's decision, if it is one. Fails where this ampd would decide otherwise.
    pub fn apply(&mut self, event: &Event) -> Result<Option<Advice>> {
        let &Event::Journal { cache, entry } = event else { return Ok(None) };
        if entry == JournalEntry::Opened {
            self.advisors.insert(cache, (Advisor::new(Config::for_kernel()), Vec::new()));
        }
        let Some((advisor, expected)) = self.advisors.get_mut(&cache) else {
            bail!("the start of an advisor's journal is missing");
        };
        match (entry, expected.pop()) {
            (JournalEntry::Opened, _) => Ok(None),
            (JournalEntry::Input(input), None) => {
                self.inputs += 1;
                expected.extend(advisor.take(&input).into_iter().rev());
                Ok(None)
            }
            (JournalEntry::Decision(recorded), Some(replayed)) if recorded == replayed => {
                self.decisions += 1;
                Ok(Some(recorded))
            }
            _ => bail!(
                "decision {} differs: another version of ampd made the recording, or its disk \
                 fell behind",
                self.decisions + 1
            ),
        }
    }
}
