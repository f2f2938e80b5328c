//! A table's rows as hashes and numbers, with the signs that some may be totals.

use std::hash::BuildHasher;

use foldhash::HashMap;

use super::labels::{self, Strength};
use super::layout::{Layout, Role};
use super::record::Record;
use super::rows::RowReader;
use crate::error::Witness;
use crate::profile::DECIMALS;
use crate::{Decimal, Options, numbers};

/// Past this many cells, neighbouring rows without a sign are merged. Past twice as many, the ledger gives up.
const MOST_CELLS: usize = 1 << 24;
/// How many values are remembered as no label.
const MOST_REMEMBERED: usize = 1 << 16;
const NOTE_STARTS: [&str; 10] =
    ["source", "note", "quelle", "fuente", "generated", "exported", "copyright", "©", "*", "#"];

/// Why a row may be a total.
pub(super) struct Sign {
    /// The dimensions that are blank or hold the label.
    pub open: Vec<usize>,
    pub strength: Option<Strength>,
    /// The hash of what the label says that it is the total of.
    pub subject: Option<u64>,
    pub label: Witness,
    /// Whether the label has a word for a total, and stands where no name would: among dates or numbers, or beside
    /// nothing but blank dimensions.
    pub is_out_of_place: bool,
}

pub(super) struct Row {
    pub line: usize,
    /// How many rows are merged in it. A row without numbers counts as none.
    pub count: usize,
    pub sign: Option<Box<Sign>>,
    /// Whether it could be a note below the table, and whether anything sets it apart from the rows above.
    pub is_like_a_note: bool,
    pub is_set_apart: bool,
    pub starts_blank: bool,
}

pub(super) struct Ledger<'a> {
    layout: &'a Layout,
    options: &'a Options,
    decimals: Vec<Decimal>,
    /// For each column, whether it is mostly numbers or dates.
    is_typed: Vec<bool>,
    is_label: HashMap<u64, bool>,
    /// The positions in a record of each kind of column.
    pub dimensions: Vec<usize>,
    pub measures: Vec<usize>,
    pub rows: Vec<Row>,
    keys: Vec<u64>,
    /// NaN stands for none.
    numbers: Vec<f64>,
    pub repeated_headers: Vec<usize>,
    /// The line of what looks like another header, and the rows before it.
    pub second_table: Option<(usize, usize)>,
    pub is_full: bool,
}

#[inline]
pub(super) fn is_blank(text: &str) -> bool {
    matches!(text, "" | "-" | "--" | "—" | "NULL")
}

#[inline]
pub(super) fn is_header(row: &Record, layout: &Layout) -> bool {
    let is_name = |(field, name): (&str, &String)| field == name || field.trim_start_matches('\u{feff}').trim() == name;
    let last = layout.required.saturating_sub(1);
    row.field(last).bytes().next() == layout.names[last].bytes().next()
        && layout.has_header
        && row.width() >= layout.required
        && row.fields().zip(&layout.names[..layout.required]).all(is_name)
}

pub(super) fn hash(value: impl std::hash::Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

impl<'a> Ledger<'a> {
    /// `decimals` has each column's mark.
    pub fn new(layout: &'a Layout, decimals: Vec<Decimal>, is_typed: Vec<bool>, options: &'a Options) -> Self {
        let [dimensions, measures] = [Role::Dimension, Role::Number]
            .map(|role| (0..layout.roles.len()).filter(|at| layout.roles[*at] == role).collect());
        Self {
            layout,
            options,
            decimals,
            is_typed,
            is_label: HashMap::default(),
            dimensions,
            measures,
            rows: Vec::new(),
            keys: Vec::new(),
            numbers: Vec::new(),
            repeated_headers: Vec::new(),
            second_table: None,
            is_full: false,
        }
    }

    pub fn first_name(&self) -> &str {
        &self.layout.names[0]
    }

    /// The hashes of a row's dimensions.
    pub fn keys(&self, row: usize) -> &[u64] {
        &self.keys[row * self.dimensions.len()..][..self.dimensions.len()]
    }

    pub fn numbers(&self, row: usize) -> &[f64] {
        &self.numbers[row * self.measures.len()..][..self.measures.len()]
    }

    pub fn add(&mut self, rows: &RowReader) {
        let record = &rows.record;
        if is_header(record, self.layout) {
            return self.repeated_headers.push(record.line);
        }
        let cells = self.keys.len() + self.numbers.len();
        self.is_full |= cells > 2 * MOST_CELLS;
        if self.is_full {
            return;
        }
        let number = |&column: &usize| {
            let likely = if record.stored(column).is_number() { Decimal::Point } else { self.decimals[column] };
            let (text, marks) = (record.field(column), [likely].into_iter().chain(DECIMALS));
            let number =
                marks.filter(|_| !self.options.is_null(text)).find_map(|decimal| numbers::parse(text, decimal));
            number.map_or(f64::NAN, |number| number.value)
        };
        self.numbers.extend(self.measures.iter().map(number));
        self.keys.extend(self.dimensions.iter().map(|column| hash(record.field(*column))));
        let has_numbers = self.numbers(self.rows.len()).iter().any(|number| !number.is_nan());
        let sign = self.sign(record, has_numbers);
        if rows.follows_gap
            && !has_numbers
            && self.rows.len() > 1
            && self.measures.iter().all(|column| !self.options.is_missing(record.field(*column)))
        {
            self.second_table.get_or_insert((record.line, rows.count - 1));
        }
        let first = record.field(0);
        let is_prose = record.filled_width() == 1 && first.contains([' ', ':']) && first.contains(char::is_alphabetic);
        let is_like_a_note = (is_prose && !has_numbers) || (rows.is_misfit && record.width() < self.layout.required);
        let is_set_apart = is_like_a_note
            && (rows.follows_gap || NOTE_STARTS.iter().any(|start| first.to_lowercase().starts_with(start)));
        let row = Row {
            line: record.line,
            count: usize::from(has_numbers && !is_like_a_note),
            sign,
            is_like_a_note,
            is_set_apart,
            starts_blank: first.is_empty(),
        };
        let is_plain = |row: &Row| {
            row.count > 0
                && row
                    .sign
                    .as_ref()
                    .is_none_or(|sign| sign.strength.is_none() && sign.open.len() < self.dimensions.len())
        };
        if cells > MOST_CELLS && is_plain(&row) && self.rows.last().is_some_and(is_plain) {
            self.merge_last();
        } else {
            self.rows.push(row);
        }
    }

    /// Adds the cells that have no row yet to those of the last row.
    fn merge_last(&mut self) {
        let last = self.rows.len() - 1;
        let (width, start) = (self.measures.len(), last * self.measures.len());
        for at in start..start + width {
            self.numbers[at] = self.numbers[at..].iter().step_by(width).filter(|number| !number.is_nan()).sum();
        }
        self.numbers.truncate(start + width);
        let (width, start) = (self.dimensions.len(), last * self.dimensions.len());
        for at in start..start + width {
            self.keys[at] *= u64::from(self.keys[at] == self.keys[at + width]);
        }
        self.keys.truncate(start + width);
        self.rows[last].count += 1;
        self.rows[last].sign = None;
    }

    fn sign(&mut self, record: &Record, has_numbers: bool) -> Option<Box<Sign>> {
        if self.is_label.len() > MOST_REMEMBERED {
            self.is_label.clear();
        }
        let mut is_label = |text: &str| {
            !text.bytes().all(|byte| byte < b'A')
                && *self.is_label.entry(hash(text)).or_insert_with(|| labels::label(text).is_some())
        };
        let found = record.fields().enumerate().filter(|(_, text)| is_label(text));
        let found = Vec::from_iter(found.filter_map(|(column, text)| Some((column, text, labels::label(text)?))));
        let is_open = |column: usize| is_blank(record.field(column)) || found.iter().any(|label| label.0 == column);
        let open = Vec::from_iter((0..self.dimensions.len()).filter(|at| is_open(self.dimensions[*at])));
        let best = found.iter().max_by_key(|(_, _, (strength, _))| *strength);
        let strength = best.map(|(_, _, (strength, _))| *strength);
        let subject = best.map(|(_, _, (_, subject))| *subject).filter(|subject| !subject.is_empty()).map(hash);
        let is_among_values =
            subject.is_some() && best.is_some_and(|(column, ..)| self.is_typed.get(*column) == Some(&true));
        let has_sign = if has_numbers {
            best.is_some() || !open.is_empty()
        } else {
            strength > Some(Strength::Weak) || is_among_values
        };
        has_sign.then(|| {
            let is_alone = open.len() > 1 && open.len() == self.dimensions.len() && found.len() == 1;
            Box::new(Sign {
                is_out_of_place: is_among_values || (subject.is_some() && is_alone),
                open,
                strength,
                subject,
                label: Witness::new(record.line, best.map_or("", |label| label.1)),
            })
        })
    }
}
