//! Lays out a frame.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span, Text};

use super::app::{App, Overlay, Prompt, Tab};
use super::widgets::ACCENT;
use super::{detail, header, pages};
use crate::model::profile::{Grouping, Labels, LeftOut};
use crate::support::text;
use crate::views::report::prose;

/// The preview of a context is left out where the table would leave it less than this.
const MIN_PREVIEW_ROWS: u16 = 6;
const MAX_PREVIEW_ROWS: u16 = 16;
/// What the first finding leaves for the meters, the tabs and a few rows.
const LEAST_OTHER_ROWS: u16 = 11;
const OUTPUT_PANE_ROWS: u16 = 3;

impl App {
    /// Draws the whole screen.
    pub fn draw(&mut self, frame: &mut Frame) {
        let snapshot = &self.snapshot;
        let message =
            self.message.as_deref().map(|message| text::wrap(message, frame.area().width.into()));
        let footer =
            message.map_or_else(|| self.footer().into(), |lines| Text::from_iter(lines).bold());
        let [title, body, bottom] = three_rows(frame.area(), 1, footer.height() as u16);
        header::draw_title(self, frame, title);
        frame.render_widget(footer, bottom);

        let page = match self.overlay {
            None => return self.draw_tabs(frame, body),
            Some(Overlay::Help) => pages::help(snapshot, body.width),
            Some(Overlay::Findings) => {
                pages::findings(snapshot, self.what_if.as_ref(), body.width, None)
            }
            Some(Overlay::Detail(id)) => {
                match snapshot.tables.contexts.iter().find(|context| context.id == id) {
                    Some(context) => detail::page(snapshot, context, body),
                    None => vec!["This context is not in the profile at this time.".into()],
                }
            }
        };
        self.draw_page(frame, body, page);
    }

    fn draw_tabs(&mut self, frame: &mut Frame, area: Rect) {
        let snapshot = std::sync::Arc::clone(&self.snapshot);
        let labels = &Labels::new(&snapshot);
        let finding_rows = usize::from(area.height.saturating_sub(LEAST_OTHER_ROWS)).max(1);
        let mut top =
            pages::findings(&snapshot, self.what_if.as_ref(), area.width, Some(finding_rows));
        top.extend(header::meters(&snapshot, area.width));
        let caveat = prose::caveats(&snapshot).pop();
        top.extend(caveat.map(|caveat| text::fit(&caveat, area.width.into()).magenta().into()));
        top.push(self.tab_bar(area.width));

        let output = self.output.as_deref().filter(|output| !output.is_empty()).map(pages::output);
        let pane = output.as_ref().filter(|_| self.tab != Tab::Output);
        let pane_rows = pane.map_or(0, |lines| lines.len().min(OUTPUT_PANE_ROWS.into()) as u16 + 1);
        let [header, body, bottom] = three_rows(area, top.len() as u16, pane_rows);
        frame.render_widget(Text::from(top), header);
        if let Some(lines) = pane {
            let rule = format!("{:─<1$}", "─ Output ", area.width.into()).dim().into();
            let last = lines[lines.len() + 1 - usize::from(pane_rows)..].iter().cloned();
            frame.render_widget(Text::from_iter([rule].into_iter().chain(last)), bottom);
        }

        match self.tab {
            Tab::Output => {
                let lines = output.unwrap_or_default();
                let hidden = lines.len().saturating_sub(body.height.into());
                self.scroll = self.scroll.min(hidden);
                let shown = lines.into_iter().skip(hidden - self.scroll);
                frame.render_widget(Text::from_iter(shown), body);
            }
            _ if let Some(why) = self.why_no_rows() => {
                frame.render_widget(Text::from(pages::notice(why)), body)
            }
            Tab::Cgroups => self.cgroups.draw(frame, body, &snapshot, labels),
            Tab::Processes => self.processes.draw(frame, body, &snapshot, labels),
            _ if snapshot.tables.contexts.is_empty() => {
                self.draw_page(frame, body, pages::nothing_read(body.width))
            }
            Tab::Contexts => self.draw_contexts(frame, body, labels),
            Tab::Files => self.files.draw(frame, body, &snapshot, labels),
            Tab::Tree => self.directories.draw(frame, body, &snapshot, labels),
            Tab::WhatIf => {
                self.draw_page(frame, body, pages::what_if(&snapshot, self.what_if.as_ref(), body))
            }
        }
    }

    /// What a row of the present table is, how many are shown and listed, and what the list lacks.
    fn row_counts(&self) -> Option<(&'static str, usize, usize, LeftOut)> {
        let (all, tables) = (&self.snapshot, &self.snapshot.tables);
        Some(match self.tab {
            Tab::Cgroups => ("cgroup", self.cgroups.len(), all.cgroups.len(), all.cgroups_left_out),
            Tab::Contexts => {
                ("context", self.contexts.len(), tables.contexts.len(), tables.contexts_left_out)
            }
            Tab::Processes => {
                ("process", self.processes.len(), tables.processes.len(), tables.processes_left_out)
            }
            Tab::Files => ("file", self.files.len(), tables.files.len(), tables.files_left_out),
            Tab::Tree => {
                ("directory", self.directories.len(), tables.directories.len(), LeftOut::default())
            }
            Tab::WhatIf | Tab::Output => return None,
        })
    }

    fn why_no_rows(&self) -> Option<String> {
        let (noun, rows, ..) = self.row_counts()?;
        match (rows, self.filter.as_str(), &self.scope) {
            (1.., ..) | (_, "", None) => None,
            (_, "", Some(scope)) => {
                Some(format!("No context is known to have used {}. Esc goes back.", scope.name))
            }
            (_, filter, _) => {
                Some(format!("No {noun} matches {}. Esc clears the filter.", text::safe(filter)))
            }
        }
    }

    fn draw_contexts(&mut self, frame: &mut Frame, area: Rect, labels: &Labels) {
        let wanted = u16::try_from(self.contexts.len() + 2).unwrap_or(u16::MAX);
        let spare = area.height.saturating_sub(wanted.min((area.height / 3).max(4)));
        let preview_rows = if spare < MIN_PREVIEW_ROWS { 0 } else { spare.min(MAX_PREVIEW_ROWS) };
        let [table, preview] =
            Layout::vertical([Constraint::Fill(1), Constraint::Length(preview_rows)]).areas(area);
        self.contexts.draw(frame, table, &self.snapshot, labels);
        if let Some(context) = self.contexts.selected().filter(|_| preview_rows > 0) {
            detail::draw_preview(&self.snapshot, labels, context, frame, preview);
        }
    }

    fn draw_page(&mut self, frame: &mut Frame, area: Rect, lines: Vec<Line>) {
        let hidden = lines.len().saturating_sub(area.height.into());
        self.scroll = self.scroll.min(hidden);
        frame.render_widget(Text::from_iter(lines.into_iter().skip(self.scroll)), area);
        if self.scroll < hidden {
            let corner = frame.area().rows().next_back().unwrap_or_default();
            frame.render_widget(Line::from(" ↓ more ".reversed()).right_aligned(), corner);
        }
    }

    fn tab_bar(&self, columns: u16) -> Line<'static> {
        const NAMES: [&str; 7] =
            ["Cgroups", "Contexts", "Processes", "Files", "What if", "Output", "Tree"];
        let tab = |&tab: &Tab| {
            let style =
                if tab == self.tab { Style::new().fg(ACCENT).reversed() } else { Style::new() };
            Span::styled(format!(" {} {} ", tab as usize, NAMES[tab as usize]), style)
        };
        let mut line: Line = self.tabs().iter().map(tab).collect();
        let Some((_, shown, listed, left_out)) = self.row_counts() else { return line };
        let hint = match self.filter.as_str() {
            "" if let Some(scope) = &self.scope => format!(" for {}", scope.name),
            "" if self.tab == Tab::Contexts && self.grouping != Grouping::Stack => {
                format!(" by {}", text::name_of(self.grouping))
            }
            "" if shown < listed => " (m: all)".into(),
            "" => String::new(),
            filter => format!(" /{}", text::safe(filter)),
        };
        let count = format!("{shown} of {}{hint}", listed as u64 + left_out.rows);
        let room = usize::from(columns).saturating_sub(line.width());
        line.push_span(format!("{:>room$}", text::fit(&count, room)).dim());
        line
    }

    fn footer(&self) -> Line<'static> {
        let prompt = |title: &'static str, input: &str| {
            title.bold() + Span::from(text::fit_end(&text::safe(input), 60)) + " ".reversed()
        };
        match &self.prompt {
            Some(Prompt::Filter) => return prompt("Filter: ", &self.filter),
            Some(Prompt::Export(path)) => return prompt("Export to: ", path),
            None => {}
        }
        let view: &[_] = match (self.overlay, self.tab) {
            (Some(_), _) => &[("Esc", "back")],
            (None, Tab::Contexts) => {
                &[("Enter", "detail"), ("s", "sort"), ("b", "group"), ("/", "filter")]
            }
            (None, Tab::Tree) => &[("Enter", "open"), ("/", "filter")],
            (None, Tab::Cgroups | Tab::Processes | Tab::Files) => {
                &[("Enter", "open"), ("s", "sort"), ("/", "filter")]
            }
            (None, Tab::WhatIf | Tab::Output) => &[],
        };
        let source = if self.mode.replay.is_some() { ("←→", "seek") } else { ("a", "advice") };
        let always = [("Space", "pause"), source, ("e", "export"), ("?", "help"), ("q", "quit")];
        // All must fit in 80 columns.
        let keys = view.iter().chain(&always[usize::from(view.len() > 3)..]);
        keys.flat_map(|&(key, effect)| [key.fg(ACCENT).bold(), format!(" {effect}  ").into()])
            .collect()
    }
}

/// A top and a bottom of these heights, and the rest between them.
fn three_rows(area: Rect, top: u16, bottom: u16) -> [Rect; 3] {
    Layout::vertical([Constraint::Length(top), Constraint::Fill(1), Constraint::Length(bottom)])
        .areas(area)
}
