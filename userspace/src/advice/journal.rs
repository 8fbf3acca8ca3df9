//! An advisor whose every input and decision can be recorded, and the replay of such a record.

use ampd_policies::advisor::{Advice, Advisor, Config, Habit, Input};
use ampd_policies::{ContextId, Map};

use crate::events::JournalEntry;

/// The only way to an advisor's inputs, so that none can go unrecorded.
#[derive(derive_more::Deref)]
pub struct Journalled {
    #[deref]
    advisor: Advisor,
    /// What has yet to be recorded, if there is a recording.
    entries: Option<Vec<JournalEntry>>,
}

/// What each new advisor starts with.
#[derive(Default)]
pub struct AdvisorSetup {
    pub is_recorded: bool,
    /// With `--remember`, what earlier runs learnt.
    pub habits: Option<Vec<(ContextId, Habit)>>,
}

impl Journalled {
    pub fn new(setup: &AdvisorSetup) -> Self {
        let entries = setup.is_recorded.then(Vec::new);
        let mut this = Self { advisor: Advisor::new(Config::for_kernel()), entries };
        this.start_afresh(setup);
        this
    }

    /// Forgets every page, and keeps the habits.
    pub fn start_afresh(&mut self, setup: &AdvisorSetup) {
        let old = std::mem::replace(&mut self.advisor, Advisor::new(Config::for_kernel()));
        self.entries.iter_mut().for_each(|entries| entries.push(JournalEntry::Opened));
        for (context, habit) in setup.habits.iter().flatten().copied().chain(old.habits()) {
            self.take(Input::Recalled(context, habit));
        }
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

/// Gives fresh advisors the inputs of a recording, and holds their decisions against its own.
#[derive(Default)]
pub struct Replay {
    /// Each advisor, with the decisions that the recording has yet to confirm, the next one last.
    advisors: Map<u16, (Advisor, Vec<Advice>)>,
    pub inputs: u64,
    /// The recorded ones.
    pub decisions: u64,
    /// The first. Later inputs follow from the recorded decisions, so nothing more can be compared.
    pub difference: Option<Difference>,
}

/// Where this ampd departs from a recording. None stands for no decision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Difference {
    /// How many recorded decisions came before.
    pub after: u64,
    pub recorded: Option<Advice>,
    pub replayed: Option<Advice>,
}

impl Replay {
    /// Returns the entry's decision, if it is one.
    pub fn apply(&mut self, cache: u16, entry: JournalEntry) -> Option<Advice> {
        let recorded = if let JournalEntry::Decision(advice) = entry { Some(advice) } else { None };
        if self.difference.is_none() {
            let fresh = || (Advisor::new(Config::for_kernel()), Vec::new());
            let (advisor, expected) = self.advisors.entry(cache).or_insert_with(fresh);
            let replayed = expected.pop();
            match entry {
                JournalEntry::Opened => *advisor = Advisor::new(Config::for_kernel()),
                JournalEntry::Input(input) => {
                    expected.extend(advisor.take(&input).into_iter().rev())
                }
                JournalEntry::Decision(_) => {}
            }
            self.compare(recorded, replayed);
        }
        self.inputs += u64::from(matches!(entry, JournalEntry::Input(_)));
        self.decisions += u64::from(recorded.is_some());
        recorded
    }

    /// Takes in the end of a whole recording, after which no decision may be left over.
    pub fn finish(&mut self) {
        self.compare(None, self.advisors.values().find_map(|(_, left)| left.last().copied()));
    }

    fn compare(&mut self, recorded: Option<Advice>, replayed: Option<Advice>) {
        if recorded != replayed {
            self.difference.get_or_insert(Difference { after: self.decisions, recorded, replayed });
        }
    }
}

#[cfg(test)]
mod tests {
    use ampd_policies::PageRange;

    use super::*;

    const ADVICE: Advice =
        Advice::Prefetch(PageRange { file: ampd_policies::FileId(1), first: 8, pages: 2 });

    #[test]
    fn decisions_that_would_not_be_made_are_shown_and_the_first_is_noted() {
        let (mut replay, decision) = (Replay::default(), JournalEntry::Decision(ADVICE));
        let entries = [JournalEntry::Opened, JournalEntry::Input(Input::Idle), decision, decision];
        assert_eq!(entries.map(|it| replay.apply(0, it)), [None, None, Some(ADVICE), Some(ADVICE)]);
        assert_eq!((replay.inputs, replay.decisions), (1, 2));
        let first = Difference { after: 0, recorded: Some(ADVICE), replayed: None };
        assert_eq!(replay.difference, Some(first));
    }

    #[test]
    fn a_decision_that_the_recording_lacks_is_noted_whatever_comes_next() {
        for next in [Some(JournalEntry::Opened), Some(JournalEntry::Input(Input::Idle)), None] {
            let mut replay = Replay::default();
            replay.advisors.insert(0, (Advisor::new(Config::for_kernel()), vec![ADVICE]));
            match next {
                Some(entry) => assert_eq!(replay.apply(0, entry), None),
                None => replay.finish(),
            }
            let extra = Difference { after: 0, recorded: None, replayed: Some(ADVICE) };
            assert_eq!(replay.difference, Some(extra));
        }
    }
}
