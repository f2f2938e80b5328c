//! Where the table is in a file: its delimiter, its first line and its header.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::record::Record;
use super::records::Records;
use crate::error::{Error, Result, fail_with_option};
use crate::{Decimal, Escape, Options, dates, numbers, words};

/// In order of preference. The comma is last, because values are the likeliest to hold one.
const DELIMITERS: [u8; 4] = *b"\t;|,";
const SAMPLE_ROWS: usize = 1000;
const SAMPLE_BYTES: usize = 4 << 20;
const MAX_TITLE_ROWS: usize = 50;
/// How Excel starts the header of a pivot table.
const PIVOT_HEADERS: [&str; 4] = ["Row Labels", "Zeilenbeschriftungen", "Étiquettes de lignes", "Etiquetas de fila"];

/// What the first rows have in a column.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Role {
    Number,
    /// Text or dates, in over a third of the rows.
    Dimension,
    /// Text or dates, in few rows.
    Sparse,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Layout {
    /// `None` if each line is one value.
    pub delimiter: Option<u8>,
    pub escape: Escape,
    pub skip: usize,
    pub has_header: bool,
    pub names: Vec<String>,
    /// The fields that every row must have. Those after them have no name in the header.
    pub required: usize,
    pub roles: Vec<Role>,
    /// The columns of a sheet whose numbers are dates.
    pub serials: Vec<usize>,
}

impl Layout {
    /// `open` starts the file again with a delimiter.
    pub fn detect(open: impl Fn(Option<u8>) -> Result<Records>, escape: Escape, options: &Options) -> Result<Self> {
        let declared = declared_delimiter(open(None)?);
        let skip = options.skip.unwrap_or(usize::from(declared.is_some()).max(comments(open(None)?)));
        let take = |delimiter| Sample::take(open(delimiter)?, delimiter, skip);
        let sample = match options.delimiter.or(declared) {
            Some(given) => take(Some(given))?,
            None => {
                let samples = DELIMITERS.iter().rev().filter_map(|delimiter| take(Some(*delimiter)).ok());
                let best = samples.filter(Sample::is_table).max_by_key(|sample| (sample.agreeing(), sample.is_tidy()));
                best.map_or_else(|| take(None), Ok)?
            }
        };
        let start = if options.skip.is_some() { 0 } else { sample.start(options) };
        let Some((first, body)) = sample.rows[start..].split_first() else {
            return Err(Error::empty("the file has no rows"));
        };
        let Some(body) = body.get(options.more_header_rows..) else {
            return fail_with_option!(
                "the header has {} rows, which is more than the table",
                options.more_header_rows + 1
            );
        };
        let has_header = options.header.unwrap_or_else(|| is_header(first, body, options));
        if start > 0 && !has_header && options.header.is_none() {
            return fail_with_option!(
                "line {} does not fit the rows from line {}, which have no header; pass skip => {} if it is a title, \
                 or else the delimiter",
                sample.rows[start - 1].line,
                first.line,
                first.line - 1
            );
        }
        if let Some((second, rest)) = body.split_first().filter(|_| has_header && options.header.is_none())
            && is_annotation(second, rest, options)
        {
            return fail_with_option!(
                "line {} has only words where the rows below have numbers or dates; pass header => 2 if it holds units \
                 or more names, or header => true to read it as a row",
                second.line
            );
        }
        let (names, required) = match has_header {
            true => (names(first.fields()), first.filled_width()),
            false => (names(first.fields().map(|_| "")), first.width()),
        };
        Ok(Self {
            delimiter: sample.delimiter,
            escape,
            skip: first.line - 1,
            has_header,
            roles: roles(names.len(), body, options),
            names,
            required,
            serials: Vec::new(),
        })
    }
}

/// Excel's `sep=;` on the first line.
fn declared_delimiter(mut records: Records) -> Option<u8> {
    let mut first = Record::default();
    records.read(&mut first).ok()?;
    match first.field(0).strip_prefix("sep=")?.as_bytes() {
        [] => Some(b'\t'),
        [delimiter] => Some(*delimiter),
        _ => None,
    }
}

/// The lines up to the last of the `#` comments at the top, if there are several. One alone may be a header.
fn comments(mut records: Records) -> usize {
    let (mut line, mut lines) = (Record::default(), Vec::new());
    while records.read(&mut line).unwrap_or(false) && line.line <= MAX_TITLE_ROWS {
        match line.field(0).as_bytes() {
            [] if line.is_blank() => {}
            [b'#'] | [b'#', b' ' | b'#' | b'-' | b',', ..] => lines.push(line.line),
            _ if lines.len() > 1 => return lines[lines.len() - 1],
            _ => break,
        }
    }
    0
}

/// The first rows that are not blank, as one delimiter splits them.
struct Sample {
    delimiter: Option<u8>,
    rows: Vec<Record>,
    /// The commonest width above 1, if there is one.
    width: usize,
}

impl Sample {
    fn take(mut records: Records, delimiter: Option<u8>, skip: usize) -> Result<Self> {
        records.skip_lines(skip)?;
        let (mut rows, mut record, mut bytes) = (Vec::new(), Record::default(), 0);
        while rows.len() < SAMPLE_ROWS && bytes < SAMPLE_BYTES {
            match records.read(&mut record) {
                Ok(true) if record.is_blank() => {}
                Ok(true) => {
                    bytes += record.bytes() + record.width();
                    rows.push(record.clone());
                }
                Err(error) if rows.is_empty() => return Err(error),
                // If this delimiter is chosen, the full pass will meet the error again.
                Ok(false) | Err(_) => break,
            }
        }
        let mut counts = BTreeMap::new();
        rows.iter().filter(|row| row.width() > 1).for_each(|row| *counts.entry(row.width()).or_insert(0) += 1);
        let width = counts.into_iter().max_by_key(|(_, count)| *count).map_or(1, |(width, _)| width);
        Ok(Self { delimiter, rows, width })
    }

    /// Rows of the usual width, give or take a delimiter at the end.
    fn agreeing(&self) -> usize {
        let filled = self.filled_width().max(2);
        self.rows.iter().filter(|row| row.width() >= filled && row.filled_width() <= self.width).count()
    }

    /// A wrong delimiter cuts through quoted values, and leaves their quotes in the fields.
    fn is_tidy(&self) -> bool {
        !self.rows.iter().flat_map(Record::fields).any(|field| field.matches('"').count() % 2 == 1)
    }

    fn filled_width(&self) -> usize {
        self.rows.iter().filter(|row| row.width() == self.width).map(Record::filled_width).max().unwrap_or(1)
    }

    /// Whether the sample is a table, and not a single column in which some values hold the delimiter.
    fn is_table(&self) -> bool {
        match self.rows.iter().position(|row| row.width() > 1) {
            None => false,
            Some(0) => true,
            Some(first) => {
                let split = self.rows.iter().filter(|row| row.width() > 1).count();
                first <= MAX_TITLE_ROWS && split > 1 && split * 2 > self.rows.len() - first
            }
        }
    }

    /// The first row after any titles.
    fn start(&self, options: &Options) -> usize {
        let (rows, filled) = (&self.rows, self.filled_width());
        let top = || 0..rows.len().min(MAX_TITLE_ROWS + 1);
        if let Some(pivot) = top().find(|&at| PIVOT_HEADERS.contains(&rows[at].field(0))) {
            return pivot;
        }
        let is_wide = |row: &Record| row.width() >= filled;
        // Spreadsheets pad a title with delimiters to the table's width.
        let is_padded_title = |row: &Record| {
            filled > 1 && row.filled_width() * 2 <= filled.max(2) && kind(row.field(0), options) == Kind::Text
        };
        let wide = top().find(|&at| is_wide(&rows[at])).unwrap_or(0);
        let is_sure_header = |at: usize| {
            let row = &rows[at];
            row.filled_width() >= filled
                && row.fields().all(|field| !kind(field, options).is_typed())
                && typed_columns(row, &rows[at + 1..], options).next().is_some()
        };
        // The later rows of a header would pass for the header below a title.
        if options.more_header_rows > 0 {
            return top().find(|&at| is_wide(&rows[at]) && !is_padded_title(&rows[at])).unwrap_or(wide);
        }
        let first = match top().find(|&at| is_wide(&rows[at]) && !is_padded_title(&rows[at])) {
            Some(at) if rows[wide].filled_width() == 1 && options.header != Some(false) => at,
            Some(at) if at > wide && is_sure_header(at) => at,
            _ => wide,
        };
        // A title can be as wide as the table, and then only the gap below it gives it away.
        let gap = top().skip(first + 1).take(5).find(|&at| rows[at].line > rows[at - 1].line + 1);
        let is_all_notes = |at: usize| {
            let is_data = |row| typed_columns(row, &rows[at + 1..], options).all(|(kind, usual)| kind == usual);
            !rows[first + 1..at].iter().any(is_data)
        };
        let is_named = |at: usize| rows[at].fields().take(filled).all(|field| kind(field, options) == Kind::Text);
        // Labels over groups of columns leave most cells of their row empty.
        let below_groups = top().nth(first + 1).filter(|_| {
            rows[first].fields().take(filled).skip(1).any(str::is_empty)
                && rows[first].fields().all(|field| !kind(field, options).is_typed())
        });
        let is_the_header = |at: &usize| is_sure_header(*at) && is_named(*at) && is_all_notes(*at);
        below_groups.into_iter().chain(gap).find(is_the_header).unwrap_or(first)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Missing,
    Number,
    Date,
    Text,
}

impl Kind {
    fn is_typed(self) -> bool {
        matches!(self, Self::Number | Self::Date)
    }
}

fn kind(text: &str, options: &Options) -> Kind {
    if options.is_missing(text) {
        Kind::Missing
    } else if dates::readings(text).iter().any(Option::is_some) {
        Kind::Date
    } else if [Decimal::Point, Decimal::Comma].into_iter().any(|decimal| numbers::parse(text, decimal).is_some()) {
        Kind::Number
    } else {
        Kind::Text
    }
}

/// For each column that is mostly numbers or mostly dates in `body`: what `row` has there, and which it is.
fn typed_columns(row: &Record, body: &[Record], options: &Options) -> impl Iterator<Item = (Kind, Kind)> {
    row.fields().enumerate().filter_map(move |(column, field)| {
        let kinds = body.iter().map(|row| kind(row.field(column), options));
        let kinds: Vec<_> = kinds.filter(|kind| *kind != Kind::Missing).take(50).collect();
        let is_usual = |usual: &Kind| kinds.iter().filter(|kind| *kind == usual).count() * 2 > kinds.len();
        [Kind::Number, Kind::Date].into_iter().find(is_usual).map(|usual| (kind(field, options), usual))
    })
}

fn roles(width: usize, body: &[Record], options: &Options) -> Vec<Role> {
    let role = |column: usize| {
        let kinds = body.iter().map(|row| kind(row.field(column), options)).filter(|kind| *kind != Kind::Missing);
        let kinds: Vec<_> = kinds.take(50).collect();
        match body.iter().filter(|row| !row.field(column).is_empty()).count() {
            _ if kinds.iter().filter(|kind| **kind == Kind::Number).count() * 2 > kinds.len() => Role::Number,
            filled if filled * 3 > body.len() => Role::Dimension,
            _ => Role::Sparse,
        }
    };
    let mut roles: Vec<_> = (0..width).map(role).collect();
    // A table of nothing but numbers has a year or the like first.
    if width > 1 && !roles.contains(&Role::Dimension) {
        roles[0] = Role::Dimension;
    }
    roles
}

/// A row is a header unless it has numbers and dates where the rows below have them.
fn is_header(row: &Record, body: &[Record], options: &Options) -> bool {
    if body.is_empty() {
        return !row.fields().any(|field| kind(field, options).is_typed());
    }
    let typed: Vec<_> = typed_columns(row, body, options).filter(|(kind, _)| *kind != Kind::Missing).collect();
    PIVOT_HEADERS.contains(&row.field(0))
        || typed.is_empty()
        || typed.iter().any(|(kind, usual)| kind != usual)
        || names_years(row, body)
        || counts_up(row, body)
}

/// A row of units or a second header, which would turn its columns into text.
fn is_annotation(row: &Record, body: &[Record], options: &Options) -> bool {
    let typed: Vec<_> = typed_columns(row, body, options).map(|(kind, _)| kind).collect();
    typed.len() > 1
        && typed.contains(&Kind::Text)
        && !row.fields().any(words::is_marked_number)
        && !typed.iter().any(|kind| kind.is_typed())
}

/// Whether `row` is a header whose columns are years, as in `country,2023,2024`.
fn names_years(row: &Record, body: &[Record]) -> bool {
    let year = |text: &str| text.parse::<i32>().ok().filter(|year| (1800..2200).contains(year));
    let years: Vec<_> = row.fields().enumerate().filter_map(|(column, field)| Some((column, year(field)?))).collect();
    years.len() > 1
        && years.windows(2).all(|pair| (1..=10).contains(&pair[0].1.abs_diff(pair[1].1)))
        && body.iter().any(|row| years.iter().all(|(column, _)| year(row.field(*column)).is_none()))
}

/// Whether `row` is a header such as `store,1,2,3`, whose columns are weeks or months.
fn counts_up(row: &Record, body: &[Record]) -> bool {
    let counts = |row: &Record| {
        row.width() > 3 && row.fields().skip(1).zip(1..).all(|(field, number)| field.parse() == Ok(number))
    };
    counts(row) && !body.iter().any(counts)
}

/// The columns' names: `fields`, trimmed and made distinct.
fn names<'a>(fields: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut taken = HashSet::new();
    let name = |(index, field): (usize, &str)| {
        let mut name = match field.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}') {
            "" => format!("column_{}", index + 1),
            name => name.to_owned(),
        };
        while !taken.insert(name.clone()) {
            name = format!("{name}_{}", index + 1);
        }
        name
    };
    fields.enumerate().map(name).collect()
}
