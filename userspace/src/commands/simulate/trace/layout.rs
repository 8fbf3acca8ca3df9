//! Telling from a text's first lines where its rows begin, and what they hold.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};

use super::columns::Columns;
use super::filler::{could_be_comment, could_title_a_list, is_comment};
use super::lines::{DELIMITERS, Fields, Line, block_number, split};
use super::options::{Choice, Column};
use super::roles::{self, Role, Use, plain};
use super::values::{parse_number, quote};
use super::{Format, TraceOptions, published};

/// The most lines of title above the rows, not counting comments.
const MAX_TITLE_LINES: usize = 20;

pub struct Layout {
    /// How many lines come before the rows.
    pub lines_above: u64,
    /// A plain list has none.
    pub columns: Option<Columns>,
    pub warnings: Vec<String>,
}

/// Finds the first of `lines` that is a header or a row. None of them is blank.
pub fn find(lines: &[Line], options: &TraceOptions) -> Result<Option<Layout>> {
    let mut title: Vec<&Line> = Vec::new();
    for (index, line) in lines.iter().enumerate() {
        let start = Start { line, below: &lines[index + 1..], options };
        if let Some(mut layout) = start.layout().with_context(|| format!("line {}", line.number))? {
            let has_header = layout.lines_above >= line.number;
            // A second copy, so that trying a title as a row leaves no mark on the first.
            let mut probe = start.layout()?.and_then(|layout| layout.columns);
            let mut skipped = Vec::new();
            for Line { number, text } in title {
                ensure!(is_title(text, &mut probe, has_header), unexpected(*number, text, options));
                skipped.push(format!("line {number}: skipped {} as a title", quote(text)));
            }
            layout.warnings.splice(..0, skipped);
            return Ok(Some(layout));
        }
        if !could_be_comment(&line.text) {
            title.push(line);
        }
        if title.len() > MAX_TITLE_LINES {
            break;
        }
    }
    match title.first() {
        Some(line) => bail!(unexpected(line.number, &line.text, options)),
        None => Ok(None),
    }
}

/// Whether a line above the rows is surely not one of them.
fn is_title(line: &[u8], columns: &mut Option<Columns>, has_header: bool) -> bool {
    let Some(columns) = columns else { return could_title_a_list(line) };
    let fields = fields(line, columns.delimiter);
    let has_number = fields.iter().any(|field| parse_number(field).is_some());
    if has_header && has_number { columns.reference(&fields).is_err() } else { !has_number }
}

fn unexpected(number: u64, text: &[u8], options: &TraceOptions) -> String {
    let found = quote(text);
    if options.columns.is_empty() && options.format.and_then(published::columns).is_none() {
        format!(
            "line {number}: expected a block number, or a header with a block, key or offset \
             column, and found {found}; say what it holds with --columns or --format"
        )
    } else {
        format!("line {number}: {found} lacks the columns that --columns or --format names")
    }
}

/// A line that may be the header or the first row.
struct Start<'a> {
    line: &'a Line,
    below: &'a [Line],
    options: &'a TraceOptions,
}

impl Start<'_> {
    fn layout(&self) -> Result<Option<Layout>> {
        let TraceOptions { format, columns, .. } = self.options;
        let position = |choice: &Choice| match choice.column {
            Column::Number(number) => Some((number.get() - 1, choice.role)),
            Column::Name(_) => None,
        };
        if let Some(uses) = format.and_then(published::columns) {
            ensure!(columns.is_empty(), "this --format has its own columns; leave out --columns");
            return self.as_row_of(&uses);
        }
        if !columns.is_empty() {
            return match columns.iter().map(position).collect::<Option<Vec<_>>>() {
                Some(uses) => self.as_row_of(&uses),
                None => self.as_header(|header| chosen(columns, header)),
            };
        }
        if block_number(&self.line.text).is_some() {
            self.options.ensure_none_for_tables()?;
            let lines_above = self.line.number - 1;
            return Ok(Some(Layout { lines_above, columns: None, warnings: Vec::new() }));
        }
        self.as_header(named)?.map_or_else(|| self.as_published_row(), |layout| Ok(Some(layout)))
    }

    /// The lines below that are not comments.
    fn rows(&self) -> impl Iterator<Item = &Line> {
        self.below.iter().filter(|line| !could_be_comment(&line.text))
    }

    fn as_header(&self, roles_of: impl Fn(&Fields) -> Option<Vec<Use>>) -> Result<Option<Layout>> {
        let text = &self.line.text;
        for (delimiter, header) in readings(text.strip_prefix(b"#").unwrap_or(text)) {
            let Some(uses) = roles_of(&header) else { continue };
            let mut rows = self.rows().map(|line| (line.number, fields(&line.text, delimiter)));
            let (first, second) =
                (rows.next().unwrap_or_default(), rows.next().unwrap_or_default());
            let columns = |row: &Fields| Columns::new(delimiter, &header, &uses, row, self.options);
            let has_units = !second.1.is_empty()
                && first.0 == self.line.number + 1
                && columns(&second.1).is_ok_and(|columns| columns.is_units_row(&first.1));
            let row = if has_units { &second.1 } else { &first.1 };
            // Prose can hold the word "block" too, so it is a header only if a row fits under it.
            let fits = || {
                row.len() == header.len()
                    && columns(row).is_ok_and(|mut it| it.reference(row).is_ok())
            };
            if (delimiter == b' ' || is_comment(text)) && !fits() {
                continue;
            }
            let columns = columns(row)?;
            let mut warnings = Vec::new();
            if has_units {
                warnings.push(format!("line {}: skipped a row of units", first.0));
            }
            let ignored = columns.ignored().join(", ");
            if !ignored.is_empty() {
                warnings.push(format!("these columns are not used: {ignored}"));
            }
            let lines_above = self.line.number + u64::from(has_units);
            return Ok(Some(Layout { lines_above, columns: Some(columns), warnings }));
        }
        Ok(None)
    }

    fn as_published_row(&self) -> Result<Option<Layout>> {
        let next = self.rows().next().unwrap_or(self.line);
        let recognised = readings(&self.line.text).into_iter().find_map(|(delimiter, row)| {
            let (format, name) = published::recognise(&row, &fields(&next.text, delimiter))?;
            // ARC's four numbers are known only by the spaces between them.
            (format != Format::Arc || delimiter == b' ').then_some((format, name))
        });
        let Some((format, name)) = recognised else { return Ok(None) };
        let mut layout = self.as_row_of(&published::columns(format).unwrap_or_default())?;
        if let Some(layout) = &mut layout {
            layout.warnings.push(format!("it has no header, and is read as {name}"));
        }
        Ok(layout)
    }

    /// As the first row of a table whose columns are known by position.
    fn as_row_of(&self, uses: &[Use]) -> Result<Option<Layout>> {
        let fits = |row: &Fields| {
            uses.iter().all(|&(index, role)| match (row.get(index), role) {
                (Some(field), Role::Key | Role::Object) => Role::named(field).is_none(),
                (Some(field), _) => !role.locates() || parse_number(field).is_some(),
                (None, _) => false,
            })
        };
        let reading = readings(&self.line.text).into_iter().find(|(_, row)| fits(row));
        let Some((delimiter, row)) = reading.filter(|_| !is_comment(&self.line.text)) else {
            return Ok(None);
        };
        let label = |(number, field): (usize, &Cow<[u8]>)| {
            if field.is_empty() { Cow::default() } else { number.to_string().into_bytes().into() }
        };
        let header: Vec<_> = (1..).zip(&row).map(label).collect();
        let columns = Some(Columns::new(delimiter, &header, uses, &row, self.options)?);
        let mut warnings = Vec::new();
        if !self.line.text.iter().any(u8::is_ascii_digit) {
            warnings.push(format!(
                "line {} is read as a row; if it is a header, give --columns its names",
                self.line.number
            ));
        }
        Ok(Some(Layout { lines_above: self.line.number - 1, columns, warnings }))
    }
}

/// The roles under a header, if it has a column that locates blocks.
fn named(header: &Fields) -> Option<Vec<Use>> {
    let uses = published::columns_under(header).unwrap_or_else(|| roles::suggested(header));
    uses.iter().any(|(_, role)| role.locates()).then_some(uses)
}

/// The roles under a header, if it has every column that was chosen.
fn chosen(choices: &[Choice], header: &Fields) -> Option<Vec<Use>> {
    let position = |column: &Column| match column {
        Column::Number(number) => Some(number.get() - 1).filter(|&index| index < header.len()),
        Column::Name(name) => {
            header.iter().position(|field| plain(field) == plain(name.as_bytes()))
        }
    };
    choices.iter().map(|choice| Some((position(&choice.column)?, choice.role))).collect()
}

fn fields(line: &[u8], delimiter: u8) -> Vec<Cow<'_, [u8]>> {
    split(line, delimiter).ok().flatten().unwrap_or_default()
}

/// A line's fields under each delimiter, likeliest first: those that split it, by how many fields
/// they give, then spaces, then the line whole.
fn readings(line: &[u8]) -> Vec<(u8, Vec<Cow<'_, [u8]>>)> {
    let mut readings = Vec::from(DELIMITERS.map(|delimiter| (delimiter, fields(line, delimiter))));
    readings.sort_by_key(|(_, fields)| std::cmp::Reverse(fields.len()));
    let words = fields(line, b' ');
    if words.len() > 1 {
        let position = readings.iter().take_while(|(_, fields)| fields.len() > 1).count();
        readings.insert(position, (b' ', words));
    }
    readings
}
