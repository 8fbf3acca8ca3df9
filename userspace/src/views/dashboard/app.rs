//! What the dashboard is showing, and what each key does to that.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ampd_policies::ContextId;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::table::{Navigable, Table};
use crate::events::CgroupId;
use crate::model::profile::{
    CgroupView, ContextView, DirectoryView, FileView, Grouping, ProcessView, Snapshot,
};
use crate::model::what_if::WhatIf;
use crate::support::text;

const PAGE_ROWS: isize = 10;
const MAX_INPUT_BYTES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Quit,
    Export(PathBuf),
    Control(Control),
}

/// An order for the source of snapshots. Times are in seconds from the present one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Pause,
    SetAdvice(bool),
    /// Moves, and pauses.
    Step(i64),
    Seek(i64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mode {
    pub playback: Playback,
    /// The position in a recording, and its length once that is known. None while live.
    pub replay: Option<(Duration, Option<Duration>)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Playback {
    #[default]
    Playing,
    Paused,
    Seeking,
    Ended,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tab {
    Cgroups,
    #[default]
    Contexts,
    Processes,
    Files,
    WhatIf,
    Output,
    Tree,
}

/// A page that covers the tabs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overlay {
    Detail(ContextId),
    Findings,
    Help,
}

/// The process or file whose contexts alone are listed.
pub struct Scope {
    pub name: String,
    holds: Box<dyn Fn(&ContextView) -> bool + Send>,
    /// Where it was opened.
    tab: Tab,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Prompt {
    Filter,
    Export(String),
}

/// The state of the dashboard.
#[derive(Default)]
pub struct App {
    /// The latest, and the part of it on show: all, or that of the cgroup that has been opened.
    whole: Arc<Snapshot>,
    pub(super) snapshot: Arc<Snapshot>,
    pub(super) opened: Option<Arc<CgroupView>>,
    pub(super) mode: Mode,
    /// Whether advice cannot be switched on.
    pub(super) only_observes: bool,
    pub(super) what_if: Option<WhatIf>,
    /// The end of the command's output, if there is a command.
    pub(super) output: Option<Vec<u8>>,
    /// Shown until the next key.
    pub(super) message: Option<String>,
    pub(super) tab: Tab,
    pub(super) overlay: Option<Overlay>,
    pub(super) prompt: Option<Prompt>,
    pub(super) filter: String,
    pub(super) scope: Option<Scope>,
    pub(super) shows_minor: bool,
    pub(super) grouping: Grouping,
    /// Lines down the present page; in the output, lines up from its end.
    pub(super) scroll: usize,
    pub(super) cgroups: Table<Arc<CgroupView>>,
    pub(super) contexts: Table<Arc<ContextView>>,
    pub(super) processes: Table<ProcessView>,
    pub(super) files: Table<FileView>,
    pub(super) directories: Table<DirectoryView>,
}

impl App {
    pub fn show(&mut self, snapshot: Arc<Snapshot>) {
        let is_new = !Arc::ptr_eq(&self.whole.tables, &snapshot.tables);
        if snapshot.is_whole_host && !self.whole.is_whole_host {
            self.tab = Tab::Cgroups;
        }
        self.whole = snapshot;
        self.focus(self.opened_id());
        if is_new || self.tab == Tab::Cgroups || self.opened.is_some() {
            self.arrange();
        }
    }

    /// Shows one cgroup as though it were the target, or else the whole.
    fn focus(&mut self, id: Option<CgroupId>) {
        let found = self.whole.cgroups.iter().find(|it| Some(it.id) == id).cloned();
        if found.as_ref().map(|it| it.id) != self.opened_id() {
            self.what_if = None;
        }
        let part = found.as_ref().map(|it| self.whole.around(&it.profile));
        self.snapshot = match (part, self.grouping) {
            (None, Grouping::Stack) => Arc::clone(&self.whole),
            (part, by) => Arc::new(part.as_ref().unwrap_or(&self.whole).grouped(by)),
        };
        self.opened = found;
    }

    pub(super) fn tabs(&self) -> Vec<Tab> {
        let cgroups =
            (self.whole.lists_cgroups() || self.tab == Tab::Cgroups).then_some(Tab::Cgroups);
        let (always, output) =
            ([Tab::Contexts, Tab::Processes, Tab::Files, Tab::WhatIf], self.output.as_ref());
        cgroups
            .into_iter()
            .chain(always)
            .chain(output.map(|_| Tab::Output))
            .chain([Tab::Tree])
            .collect()
    }

    pub(super) fn opened_id(&self) -> Option<CgroupId> {
        self.opened.as_ref().map(|it| it.id)
    }

    pub fn press(&mut self, key: KeyEvent) -> Option<Action> {
        self.message = None;
        if key.modifiers.contains(KeyModifiers::CONTROL) {
            match (key.code, self.input()) {
                (KeyCode::Char('c'), _) => return Some(Action::Quit),
                (KeyCode::Char('u'), Some(input)) => input.clear(),
                _ => {}
            }
            self.arrange();
            return None;
        }
        if self.prompt.is_some() {
            return self.type_in(key.code);
        }
        if key.code == KeyCode::Char('a') && self.only_observes {
            let how = if self.whole.is_whole_host { "without --advise" } else { "with --observe" };
            self.say(&format!("ampd was started {how}, so it gives no advice."));
            return None;
        }
        if let Some(control) = self.control_for(key.code) {
            return Some(Action::Control(control));
        }
        match key.code {
            KeyCode::Char('q') | KeyCode::F(10) => return Some(Action::Quit),
            KeyCode::Char('e') => {
                let started = self.snapshot.capture.started_unix_seconds;
                let now = started.saturating_add(self.snapshot.elapsed.as_secs());
                self.prompt = Some(Prompt::Export(format!("ampd-{now}.html")));
            }
            KeyCode::Char('a') => self.say("A recording takes no advice."),
            KeyCode::Char(',' | '.' | '[' | ']') | KeyCode::Left | KeyCode::Right => {
                self.say("Only a recording can be stepped through: see --record and ampd replay.");
            }
            code => self.navigate(code),
        }
        None
    }

    fn control_for(&self, code: KeyCode) -> Option<Control> {
        Some(match (code, self.mode.replay) {
            (KeyCode::Char(' ' | 'p'), _) => Control::Pause,
            (KeyCode::Char('a'), None) => Control::SetAdvice(!self.snapshot.health.advice_enabled),
            (_, None) => return None,
            (KeyCode::Char(','), _) => Control::Step(-1),
            (KeyCode::Char('.'), _) => Control::Step(1),
            (KeyCode::Left, _) => Control::Seek(-10),
            (KeyCode::Right, _) => Control::Seek(10),
            (KeyCode::Char('['), _) => Control::Seek(i64::MIN),
            (KeyCode::Char(']'), _) => Control::Seek(i64::MAX),
            _ => return None,
        })
    }

    fn navigate(&mut self, code: KeyCode) {
        let tabs = self.tabs();
        let place = tabs.iter().position(|&tab| tab == self.tab).unwrap_or(0);
        match code {
            KeyCode::Up | KeyCode::Char('k') => self.move_by(-1),
            KeyCode::Down | KeyCode::Char('j') => self.move_by(1),
            KeyCode::PageUp => self.move_by(-PAGE_ROWS),
            KeyCode::PageDown => self.move_by(PAGE_ROWS),
            KeyCode::Home | KeyCode::Char('g') => self.move_by(-isize::MAX),
            KeyCode::End | KeyCode::Char('G') => self.move_by(isize::MAX),
            KeyCode::Tab => self.open_tab(tabs[(place + 1) % tabs.len()]),
            KeyCode::BackTab => self.open_tab(tabs[(place + tabs.len() - 1) % tabs.len()]),
            KeyCode::Char(digit @ '0'..='6') => {
                match tabs.iter().find(|&&tab| tab as u8 + b'0' == digit as u8) {
                    Some(&tab) => self.open_tab(tab),
                    None if digit == '0' => self.say("The whole target is in one cgroup."),
                    None => self.say("There is no output to show, since ampd started no command."),
                }
            }
            KeyCode::Esc | KeyCode::Enter | KeyCode::Backspace if self.overlay.is_some() => {
                self.open(None)
            }
            KeyCode::Char('?' | 'h') | KeyCode::F(1) => self.toggle(Overlay::Help),
            KeyCode::Char('f') => self.toggle(Overlay::Findings),
            KeyCode::Enter => self.enter().unwrap_or_else(|| self.say("There is no row to open.")),
            KeyCode::Esc | KeyCode::Backspace if self.filter.is_empty() => {
                match self.scope.take() {
                    Some(scope) => self.open_tab(scope.tab),
                    None if self.opened.is_some() => self.open_tab(Tab::Cgroups),
                    None => {}
                }
            }
            _ => self.rearrange(code),
        }
    }

    fn enter(&mut self) -> Option<()> {
        match self.tab {
            Tab::Cgroups => {
                self.focus(Some(self.cgroups.selected()?.id));
                self.open_tab(Tab::Contexts);
            }
            Tab::Contexts => self.open(Some(Overlay::Detail(self.contexts.selected()?.id))),
            Tab::Processes => {
                let id = self.processes.selected()?.id;
                self.open_scope(format!("process {}", id.0), move |it| it.processes.contains(&id));
            }
            Tab::Files => {
                let file = self.files.selected()?;
                let (id, name) = (file.id, text::safe(text::base_name(file.name())));
                self.open_scope(name, move |it| it.files.iter().any(|file| file.id == id));
            }
            Tab::Tree => {
                let path = self.directories.selected()?.path.clone();
                self.open_scope(text::safe(&path), move |it| {
                    it.files.iter().any(|file| file.name().starts_with(&path))
                });
            }
            Tab::WhatIf | Tab::Output => return None,
        }
        Some(())
    }

    fn open_scope(&mut self, name: String, holds: impl Fn(&ContextView) -> bool + Send + 'static) {
        self.scope = Some(Scope { name, holds: Box::new(holds), tab: self.tab });
        self.tab = Tab::Contexts;
        self.filter.clear();
        self.arrange();
    }

    /// Tells why a key did nothing.
    fn say(&mut self, why: &str) {
        self.message = Some(why.into());
    }

    fn rearrange(&mut self, code: KeyCode) {
        let (is_in_contexts, is_in_tree) = (self.tab == Tab::Contexts, self.tab == Tab::Tree);
        let Some(table) = self.table() else {
            if matches!(code, KeyCode::Char('s' | 'S' | '<' | '>' | 'r' | 'm' | 'b' | '/')) {
                self.say("That key works on a table, and this page has none. Press 1, 2 or 3.");
            }
            return;
        };
        match code {
            KeyCode::Char('s' | 'S' | '<' | '>' | 'r') if is_in_tree => {
                self.say("The tree keeps its order.")
            }
            KeyCode::Char('s' | '>') => table.sort_by_next(1),
            KeyCode::Char('S' | '<') => table.sort_by_next(-1),
            KeyCode::Char('r') => table.reverse(),
            KeyCode::Char('m') if !is_in_contexts => self.say("Only contexts can be minor."),
            KeyCode::Char('m') => self.shows_minor = !self.shows_minor,
            KeyCode::Char('b') if !is_in_contexts => self.say("Only contexts can be added up."),
            KeyCode::Char('b') => {
                self.grouping = Grouping::ALL[(self.grouping as usize + 1) % Grouping::ALL.len()];
                self.focus(self.opened_id());
            }
            KeyCode::Char('/') => self.prompt = Some(Prompt::Filter),
            KeyCode::Esc => self.filter.clear(),
            KeyCode::Char(_) => self.say("That key does nothing here. Press ? for the keys."),
            _ => return,
        }
        self.arrange();
    }

    fn type_in(&mut self, code: KeyCode) -> Option<Action> {
        match (code, self.input()?) {
            (KeyCode::Char(typed), input) if input.len() < MAX_INPUT_BYTES => input.push(typed),
            (KeyCode::Backspace, input) => drop(input.pop()),
            (KeyCode::Esc, input) => {
                input.clear();
                self.prompt = None;
            }
            (KeyCode::Enter, _) => {
                if let Some(Prompt::Export(path)) = self.prompt.take() {
                    return Some(Action::Export(path.into()));
                }
            }
            _ => {}
        }
        self.arrange();
        None
    }

    fn input(&mut self) -> Option<&mut String> {
        match self.prompt.as_mut()? {
            Prompt::Filter => Some(&mut self.filter),
            Prompt::Export(path) => Some(path),
        }
    }

    /// The table on screen, if one is.
    fn table(&mut self) -> Option<&mut dyn Navigable> {
        match (self.overlay, self.tab) {
            (None, Tab::Cgroups) => Some(&mut self.cgroups),
            (None, Tab::Contexts) => Some(&mut self.contexts),
            (None, Tab::Processes) => Some(&mut self.processes),
            (None, Tab::Files) => Some(&mut self.files),
            (None, Tab::Tree) => Some(&mut self.directories),
            _ => None,
        }
    }

    fn move_by(&mut self, rows: isize) {
        let from_end = self.overlay.is_none() && self.tab == Tab::Output;
        match self.table() {
            Some(table) => table.move_by(rows),
            None => {
                self.scroll = self.scroll.saturating_add_signed(if from_end { -rows } else { rows })
            }
        }
    }

    fn open_tab(&mut self, tab: Tab) {
        if tab == Tab::Cgroups {
            self.focus(None);
        }
        (self.tab, self.scope) = (tab, None);
        self.filter.clear();
        self.open(None);
        self.arrange();
    }

    fn toggle(&mut self, overlay: Overlay) {
        self.open((self.overlay != Some(overlay)).then_some(overlay));
    }

    fn open(&mut self, overlay: Option<Overlay>) {
        (self.overlay, self.scroll) = (overlay, 0);
    }

    /// Filters and sorts the table of the present tab.
    fn arrange(&mut self) {
        let (tables, filter) = (&self.snapshot.tables, &self.filter);
        match self.tab {
            Tab::Cgroups => self.cgroups.arrange(&self.snapshot.cgroups, filter, |_, _| true),
            Tab::Contexts => {
                let shows_all =
                    self.shows_minor || !filter.is_empty() || tables.major_contexts == 0;
                self.contexts.arrange(&tables.contexts, filter, |index, it| match &self.scope {
                    Some(scope) => (scope.holds)(it),
                    None => shows_all || index < tables.major_contexts,
                });
            }
            Tab::Processes => self.processes.arrange(&tables.processes, filter, |_, _| true),
            Tab::Files => self.files.arrange(&tables.files, filter, |_, _| true),
            Tab::Tree => self.directories.arrange(&tables.directories, filter, |_, _| true),
            Tab::WhatIf | Tab::Output => {}
        }
    }
}
