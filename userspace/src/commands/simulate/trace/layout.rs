//! Finding a text's header or first row, and with it the delimiter.

use std::cmp::Reverse;

use anyhow::{Context, Result, bail, ensure};

use super::columns::Columns;
use super::options::{Choice, Column, TraceOptions};
use super::roles::{self, Role, Use, plain};
use super::rows::{DELIMITERS, Fields, Rows, is_filler};
use super::values::{parse_number, quote};

/// The most lines of title above the rows, not counting comments.
const MAX_TITLE_LINES: usize = 20;

pub struct Layout {
    pub delimiter: u8,
    /// The line of the header, or the one before the first row.
    pub lines_above: u64,
    pub columns: Columns,
    pub warnings: Vec<String>,
}

/// The start of a text, as one delimiter splits it.
struct Reading {
    delimiter: u8,
    rows: Vec<(u64, Vec<Vec<u8>>)>,
}

/// A row that can be the header or the first, and the roles of its columns.
struct Start {
    index: usize,
    is_header: bool,
    uses: Vec<Use>,
}

/// None if `head` has only blank lines and comments.
pub fn find(
    head: &[u8],
    ending: &'static [u8; 1],
    options: &TraceOptions,
) -> Result<Option<Layout>> {
    let readings = DELIMITERS.map(|delimiter| {
        let (mut reader, mut rows) = (Rows::new(head, delimiter, ending), Vec::new());
        while reader.advance().unwrap_or(false) {
            let fields = Vec::from_iter(reader.fields().into_iter().map(Vec::from));
            let is_kept = !fields.is_empty() && !options.skip_lines.contains(&reader.line());
            rows.extend(is_kept.then(|| (reader.line(), fields)));
        }
        Reading { delimiter, rows }
    });
    let starts = readings.iter().filter_map(|it| Some((it, it.start(options)?)));
    let first = starts.min_by_key(|(it, start)| {
        let (line, fields) = &it.rows[start.index];
        // A line that nothing splits is one number, or one name.
        (*line, it.delimiter == b' ' && readings[0].row(0).len() > 1, Reverse(fields.len()))
    });
    match (first, readings[0].content(0..usize::MAX).next()) {
        (Some((reading, start)), _) => reading.layout(&start, options).map(Some),
        (None, Some((line, fields))) => bail!(unexpected(line, &fields, options)),
        (None, None) => Ok(None),
    }
}

fn unexpected(line: u64, fields: &Fields, options: &TraceOptions) -> String {
    let found = quote(&fields.join(&b','));
    if options.columns.is_empty() && options.published_columns().is_none() {
        format!(
            "line {line}: expected a block number, or a header with a block, key or offset column, \
             and found {found}; say what it holds with --columns or --format, or pass --skip-lines"
        )
    } else {
        format!("line {line}: {found} lacks the columns that --columns or --format names")
    }
}

impl Reading {
    fn row(&self, index: usize) -> Vec<&[u8]> {
        self.rows.get(index).into_iter().flat_map(|(_, it)| it).map(Vec::as_slice).collect()
    }

    /// The rows among these that are not comments, with their lines.
    fn content(&self, among: std::ops::Range<usize>) -> impl Iterator<Item = (u64, Vec<&[u8]>)> {
        let rows =
            (among.start..among.end.min(self.rows.len())).map(|it| (self.rows[it].0, self.row(it)));
        rows.filter(|(_, fields)| !is_filler(fields))
    }

    fn row_after(&self, index: usize) -> Vec<&[u8]> {
        self.content(index + 1..usize::MAX).next().unwrap_or_default().1
    }

    fn start(&self, options: &TraceOptions) -> Option<Start> {
        let numbered = options.published_columns().or_else(|| chosen(&options.columns, &[]));
        let start_at = |index| {
            let row = self.row(index);
            let as_row = |uses: Vec<Use>| {
                (!is_filler(&row) && fits(&uses, &row)).then_some(Start {
                    index,
                    is_header: false,
                    uses,
                })
            };
            let uses = match &numbered {
                Some(uses) if !uses.is_empty() => return as_row(uses.clone()),
                Some(_) if row.len() == 1 && parse_number(row[0]).is_some() => {
                    return as_row(vec![(0, Role::Block)]);
                }
                Some(_) => roles::named(&row)?,
                None => chosen(&options.columns, &row)?,
            };
            // Prose can hold the word "block" too, so it is a header only if a row fits under it.
            let (may_be_prose, next) =
                (self.delimiter == b' ' || is_filler(&row), self.row_after(index));
            (!may_be_prose || next.len() == row.len() && fits(&uses, &next)).then_some(Start {
                index,
                is_header: true,
                uses,
            })
        };
        let last = self.content(0..usize::MAX).nth(MAX_TITLE_LINES).map_or(u64::MAX, |it| it.0);
        (0..self.rows.len()).take_while(|&it| self.rows[it].0 <= last).find_map(start_at)
    }

    fn layout(&self, start: &Start, options: &TraceOptions) -> Result<Layout> {
        let (line, row, mut warnings) =
            (self.rows[start.index].0, self.row(start.index), Vec::new());
        for (line, title) in self.content(0..start.index) {
            // Anything like a row is taken for a bad one.
            let is_prose = start.is_header || title.len() > 1 || title[0].contains(&b' ');
            let has_number = title.iter().any(|field| parse_number(field).is_some());
            let is_title = is_prose
                && !title[0].first().is_some_and(u8::is_ascii_digit)
                && (!has_number || self.delimiter == b' ');
            ensure!(is_title, unexpected(line, &title, options));
            warnings.push(format!(
                "line {line}: skipped {} as a title",
                quote(&title.join(&self.delimiter))
            ));
        }
        let numbers = Vec::from_iter((1..=row.len()).map(|it| it.to_string()));
        let (header, first_row) = match start.is_header {
            true => (row.clone(), self.row_after(start.index)),
            false => (numbers.iter().map(String::as_bytes).collect(), row.clone()),
        };
        // Where commas part the fields, the decimal mark is a point.
        let has_commas = self.delimiter == b',' && (start.is_header || row.len() > 1);
        let columns = Columns::new(has_commas, &header, &start.uses, &first_row, options);
        let columns = columns.with_context(|| format!("line {line}"))?;
        if start.is_header && !columns.ignored().is_empty() {
            warnings.push(format!("these columns are not used: {}", columns.ignored().join(", ")));
        } else if !start.is_header && !row.concat().iter().any(u8::is_ascii_digit) {
            warnings.push(format!(
                "line {line} is read as a row; if it is a header, give --columns its names"
            ));
        }
        Ok(Layout {
            delimiter: self.delimiter,
            lines_above: line - u64::from(!start.is_header),
            columns,
            warnings,
        })
    }
}

fn fits(uses: &[Use], row: &Fields) -> bool {
    uses.iter().all(|&(index, role)| match (row.get(index), role) {
        (Some(field), Role::Key | Role::Object) => Role::named(field).is_none(),
        (Some(field), _) => !role.locates() || parse_number(field).is_some(),
        (None, _) => false,
    })
}

/// The roles under a header, if it has every name that was chosen.
fn chosen(choices: &[Choice], header: &Fields) -> Option<Vec<Use>> {
    let position = |column: &Column| match column {
        Column::Number(number) => Some(number.get() - 1),
        Column::Name(name) => {
            header.iter().position(|field| plain(field) == plain(name.as_bytes()))
        }
    };
    choices.iter().map(|choice| Some((position(&choice.column)?, choice.role))).collect()
}
