//! Plain text: the status line, the summary at exit, and the whole report.

use super::presentation::Presentation;
use super::prose;
use crate::events::{Counter, WarmState};
use crate::model::findings::{self, Finding, fix};
use crate::model::profile::{
    ContextView, Grouping, Labels, Snapshot, Tally, frame_name, frame_source,
};
use crate::model::what_if::{Curves, WhatIf};
use crate::support::text::{self, name_of};

const SUMMARY_CGROUPS: usize = 5;
const BRIEF_FILES: usize = 2;
const REPORT_CONTEXTS: usize = 100;
const REPORT_ROWS: usize = 30;
const COLUMNS: usize = 100;

/// The last second, on one line with no newline.
pub fn status_line(snapshot: &Snapshot) -> String {
    let now = snapshot.history.recent().next_back().unwrap_or_default();
    let rate = snapshot.counts(now.rate);
    let (saved, lost) = (snapshot.totals.pages_saved, snapshot.health.events_lost);
    let warm = snapshot.warm_start.filter(|it| it.state == WarmState::Fetching);
    let warm = warm.map(|it| [it.pages_fetched, it.pages_remembered].map(text::pages));
    let memory = snapshot.memory.map(|it| [it.used, it.limit].map(text::bytes));
    let stalled = rate.seconds_stalled.filter(|&it| it > 0.0);
    let busiest = snapshot.tables.contexts.iter().max_by_key(|context| context.rate.rank());
    let parts = [
        Some(format!("ampd: {}", text::clock(snapshot.elapsed))),
        Some(format!("refs {}/s", text::or_unknown(rate.references, text::count))),
        Some(format!("disk {}/s", text::or_unknown(rate.pages_read, text::pages))),
        stalled.map(|it| format!("stalled {}/s", text::seconds(it))),
        rate.hit_ratio.map(|ratio| format!("hits {}", text::percent(ratio))),
        memory.map(|[used, limit]| format!("memory {used} of {limit}")),
        (saved != 0).then(|| format!("saved ~{}", prose::signed_pages(saved))),
        warm.map(|[fetched, all]| format!("warming {fetched} of {all}")),
        (lost > 0).then(|| format!("lost {}", text::count(lost))),
        busiest.filter(|context| !context.rate.is_zero()).map(|context| {
            let label = text::fit(&Labels::new(snapshot).of(context), 48);
            format!("top: {} in {label}", context.pattern.name())
        }),
    ];
    prose::join(parts, "  ")
}

/// The findings and the costliest contexts, as lines of at most `columns` that each end in a newline.
pub fn summary(snapshot: &Snapshot, how: Presentation, columns: Option<usize>) -> String {
    let (ref snapshot, grouping, rows) = how.for_summary(snapshot);
    let mut page = Page::new(snapshot, columns.unwrap_or(COLUMNS));
    if snapshot.totals.tally.is_zero() {
        page.nothing_read("ampd: ");
    } else {
        let what_if = WhatIf::brief(snapshot);
        page.findings("ampd: ", what_if.as_ref());
        page.field("ampd: ", &totals(snapshot));
        if snapshot.is_divided() {
            page.cgroups(SUMMARY_CGROUPS);
        }
        if grouping != Grouping::Stack {
            page.field("ampd: ", &format!("contexts are added up by {}", name_of(grouping)));
        }
        page.contexts(rows, false);
        page.sentences(what_if.iter().flat_map(WhatIf::sentences));
    }
    prose::caveats(snapshot).iter().for_each(|caveat| page.field("Note: ", caveat));
    page.text
}

/// The `.txt` report.
pub fn report(snapshot: &Snapshot, all_stacks: bool) -> String {
    let (mut page, what_if) = (Page::new(snapshot, COLUMNS), WhatIf::with_curve(snapshot));
    let is_empty = snapshot.totals.tally.is_zero();
    page.line(format!("ampd report on {}\n", text::safe(&snapshot.capture.target)));
    if !is_empty {
        page.findings("", what_if.as_ref());
    }
    page.field("Totals    ", &totals(snapshot));
    prose::facts(snapshot)
        .iter()
        .for_each(|(heading, fact)| page.field(&format!("{heading:10}"), fact));
    prose::caveats(snapshot).iter().for_each(|caveat| page.field("Note      ", caveat));
    page.line("");
    if is_empty {
        page.nothing_read("");
    } else {
        if snapshot.lists_cgroups() {
            page.line("CGROUPS");
            page.cgroups(REPORT_ROWS);
            page.line("");
        }
        page.line("CONTEXTS");
        let rows = snapshot.tables.major_contexts.clamp(1, REPORT_CONTEXTS);
        page.contexts(if all_stacks { usize::MAX } else { rows }, true);
        what_if.iter().for_each(|what_if| page.what_if(what_if));
        page.processes();
        page.directories();
        page.files();
    }
    page.text
}

fn totals(snapshot: &Snapshot) -> String {
    let counts = prose::counts(snapshot.counts(snapshot.totals.tally), snapshot.all_pages_unused());
    let mut line = format!("in {:.1} s, {counts}", snapshot.elapsed.as_secs_f64());
    if snapshot.totals.pages_saved != 0 || snapshot.totals.is_saving_unknown() {
        line += &format!("; advice {}", prose::saving(snapshot.totals.pages_saved));
    }
    line
}

struct Page<'a> {
    snapshot: &'a Snapshot,
    labels: Labels<'a>,
    columns: usize,
    /// What has been written, and the findings in it.
    text: String,
    findings: Vec<Finding>,
}

impl<'a> Page<'a> {
    fn new(snapshot: &'a Snapshot, columns: usize) -> Self {
        let labels = Labels::new(snapshot);
        Self { snapshot, labels, columns, text: String::new(), findings: vec![] }
    }

    fn findings(&mut self, prefix: &str, what_if: Option<&WhatIf>) {
        let findings = findings::findings(self.snapshot, what_if);
        findings::storage_verdict(self.snapshot).iter().for_each(|it| self.field(prefix, it));
        if findings.is_empty() {
            self.field(prefix, &findings::all_clear(self.snapshot));
        }
        for finding in &findings {
            self.field(prefix, &format!("{}: {}", name_of(finding.kind), finding.cost()));
            self.field("   cause    ", &finding.summary);
            self.field("   fix      ", &finding.fix);
            self.line("");
        }
        self.findings = findings;
    }

    fn nothing_read(&mut self, prefix: &str) {
        self.field(prefix, &format!("{} Likely reasons:", prose::NOTHING_READ));
        prose::WHY_NOTHING_READ.iter().for_each(|reason| self.field("  - ", reason));
    }

    fn contexts(&mut self, shown: usize, in_detail: bool) {
        let tables = &self.snapshot.tables;
        for (index, context) in tables.contexts.iter().take(shown).enumerate() {
            self.line("");
            let title = match context.pattern {
                ampd_policies::Pattern::Unknown => self.labels.of(context).to_string(),
                pattern => format!("{} in {}", pattern.name(), self.labels.of(context)),
            };
            self.field(&format!("{}. ", index + 1), &title);
            self.brief(context);
            if in_detail {
                self.detail(context);
            }
        }
        self.line("");
        self.sentences(prose::contexts_left_out(self.snapshot, shown));
    }

    fn brief(&mut self, context: &ContextView) {
        let snapshot = self.snapshot;
        self.field("   ", &prose::figures(snapshot, context));
        for (index, file) in context.files.iter().take(BRIEF_FILES).enumerate() {
            let heading = if index == 0 { "files" } else { "" };
            let has_more = index + 1 == BRIEF_FILES && context.files.len() > BRIEF_FILES;
            let more = if has_more { ", and others" } else { "" };
            self.field(&format!("   {heading:9}"), &format!("{}{more}", text::safe(file.name())));
        }
        prose::stalls(snapshot, context).iter().for_each(|it| self.field("   stalls   ", it));
        if let Some(prefetch) = prose::own_prefetch(snapshot, &self.labels, context) {
            self.field("   hints    ", &prefetch);
        }
        self.field("   advice   ", &prose::advice(snapshot, context));
        if !self.findings.iter().any(|finding| finding.contexts.contains(&context.id)) {
            fix(snapshot, context).iter().for_each(|fix| self.field("   fix      ", fix));
        }
    }

    fn detail(&mut self, context: &ContextView) {
        self.field("   verdict  ", &prose::verdict(context));
        self.line(format!("   context  {} in {}", context.hex_id(), text::safe(&context.command)));
        let frames = context.stack.frames.iter().map(|frame| {
            let inlined = if frame.inlined { " (inlined)" } else { "" };
            format!("{}{inlined}  {}", frame_name(frame), frame_source(frame))
        });
        for (index, line) in frames.chain(prose::incomplete_stack(context)).enumerate() {
            self.line(format!("   {:9}{}", if index == 0 { "stack" } else { "" }, line.trim_end()));
        }
    }

    fn what_if(&mut self, what_if: &WhatIf) {
        self.line("\nWHAT IF\n");
        self.sentences(what_if.sentences());
        let Curves { across, points, .. } = what_if.curves();
        let across = across.to_uppercase();
        self.line(format!(
            "\n{across:>10}   LRU  KERNEL  AUTO  BEST  (simulated miss ratios; AUTO is with advice)"
        ));
        for point in points {
            let ratios = [point.lru, point.kernel, point.auto, point.opt];
            let ([lru, kernel, auto, opt], size) =
                (ratios.map(text::percent), text::bytes(point.memory_bytes));
            self.line(format!("{size:>10}  {lru:>4}  {kernel:>6}  {auto:>4}  {opt:>4}"));
        }
    }

    fn cgroups(&mut self, most: usize) {
        self.headings("   LIMIT     NEEDS  FINDING            CGROUP");
        for cgroup in self.snapshot.cgroups.iter().take(most) {
            let [name, limit, needs, finding] = prose::cgroup_cells(cgroup);
            self.row(cgroup.tally(), format!("{limit:>8}  {needs:>8}  {finding:17}  {name}"));
        }
        self.sentences(prose::cgroups_left_out(self.snapshot, most));
    }

    fn processes(&mut self) {
        self.line("\nPROCESSES");
        self.headings("    PID  PATTERN        POLICY  COMMAND");
        for process in self.snapshot.tables.processes.iter().take(REPORT_ROWS) {
            let (pid, pattern, policy) = (process.id.0, process.pattern.name(), process.policy());
            let command = text::safe(&process.command);
            self.row(process.tally, format!("{pid:7}  {pattern:13}  {policy:6}  {command}"));
        }
        self.sentences(prose::processes_left_out(self.snapshot, REPORT_ROWS));
    }

    fn directories(&mut self) {
        self.line("\nDIRECTORIES");
        self.headings("  FILES  PATH");
        let all = self.snapshot.tables.directories.iter();
        for it in
            all.filter(|it| it.tally.is_share_of(self.snapshot.totals.tally, 100)).take(REPORT_ROWS)
        {
            self.row(
                it.tally,
                format!(
                    "{:>7}  {}{}",
                    text::grouped(it.files),
                    "  ".repeat(it.depth),
                    text::safe(it.name())
                ),
            );
        }
    }

    fn files(&mut self) {
        self.line("\nFILES");
        self.headings("    SIZE    CACHED  PATH");
        for file in self.snapshot.tables.files.iter().take(REPORT_ROWS) {
            let now = self.snapshot.residency.get(&file.id);
            let [size, cached] = [now.map(|it| it.size), now.map(|it| it.cached)]
                .map(|it| text::or_unknown(it, text::bytes));
            self.row(file.tally, format!("{size:>8}  {cached:>8}  {}", text::safe(file.name())));
        }
        self.sentences(prose::files_left_out(self.snapshot, REPORT_ROWS));
    }

    /// Every table starts with a column for each counter.
    fn headings(&mut self, rest: &str) {
        let titles = Counter::shown().map(|(_, it)| format!("{:>10}  ", it.title.to_uppercase()));
        self.line(format!("\n{}{rest}", String::from_iter(titles)));
    }

    fn row(&mut self, tally: Tally, rest: String) {
        let counts = Counter::shown().map(|(it, _)| it.unit.text(self.snapshot.count(it, tally)));
        self.line(String::from_iter(counts.map(|count| format!("{count:>10}  "))) + &rest);
    }

    fn sentences(&mut self, sentences: impl IntoIterator<Item = String>) {
        sentences.into_iter().for_each(|sentence| self.field("", &sentence));
    }

    /// Writes a heading and its text, wrapped with a hanging indent.
    fn field(&mut self, heading: &str, value: &str) {
        let indent = heading.len();
        let lines = text::wrap(value, self.columns.saturating_sub(indent));
        for (index, line) in lines.iter().enumerate() {
            self.line(format!("{:indent$}{line}", if index == 0 { heading } else { "" }));
        }
    }

    fn line(&mut self, line: impl AsRef<str>) {
        self.text.extend([line.as_ref(), "\n"]);
    }
}
