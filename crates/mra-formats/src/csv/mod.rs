//! Tables that people lay out: delimited text, and a workbook's sheet.

mod judge;
mod labels;
mod layout;
mod ledger;
mod pass;
mod record;
mod records;
mod rows;
mod scopes;
mod serials;
mod split;
mod totals;
mod twins;
mod unlabelled;

use encoding_rs::Encoding;
pub(crate) use layout::Layout;
use layout::Role;
use ledger::Ledger;
use records::{Records, SheetRows};
pub(crate) use rows::RowReader;
use split::Splitter;

use crate::column::{Chooser, Conventions};
use crate::encoding::Text;
use crate::error::{Result, fail};
use crate::parts;
use crate::profile::Profile;
use crate::source::{Input, Stop};
use crate::stored::Stored;
use crate::{Escape, Options, Part};

/// A table of more cells is searched for totals only if the first pass has seen a sign of them.
const SMALL_TABLE: usize = 1 << 20;
/// More rows than this without any dimension are NULLs, and not grand totals.
const MOST_GRAND_TOTALS: usize = 8;

pub(crate) struct Csv<'a> {
    pub input: &'a Input,
    pub encoding: &'static Encoding,
    pub options: &'a Options,
    pub stop: &'a Stop,
}

/// What checking a table finds.
pub(crate) struct Table {
    pub layout: Layout,
    pub parts: Vec<Part>,
    pub profiles: Vec<Profile>,
    /// What was left out.
    pub notices: Vec<String>,
    odd_quote: Option<usize>,
}

/// Whether the first word among a column's dates or numbers is a label, however weak.
fn has_label_among_values(profile: &Profile) -> bool {
    let words = profile.numbers.iter().map(|numbers| &numbers.misfit).chain([&profile.not_date]);
    profile.is_typed() && words.flatten().any(|word| labels::label(&word.start).is_some())
}

impl Csv<'_> {
    fn records(&self, part: &Part, delimiter: Option<u8>, escape: Escape) -> Result<Records> {
        Ok(match self.input {
            Input::Sheet(grid) => Records::Sheet(SheetRows::new(grid)),
            Input::File(origin) => {
                let text = Text::new(origin.open(part, self.stop)?, self.encoding, part.bytes.start == 0);
                Records::Text(Box::new(Splitter::new(text, delimiter, (!self.options.ignore_quotes).then_some(escape))))
            }
        })
    }

    pub fn rows(&self, part: &Part, layout: &Layout) -> Result<RowReader> {
        RowReader::new(self.records(part, layout.delimiter, layout.escape)?, part, layout, self.options)
    }

    /// The rows as a query gets them.
    pub fn filled_rows(&self, part: &Part, layout: &Layout) -> Result<RowReader> {
        let mut rows = self.rows(part, layout)?;
        for name in &self.options.fill {
            let Some(column) = layout.names.iter().position(|known| known.eq_ignore_ascii_case(name)) else {
                return fail!("fill: there is no column named {name}; the columns are {}", layout.names.join(", "));
            };
            rows.filled.push((column, String::new(), Stored::Text));
        }
        Ok(rows)
    }

    /// Reads the file through, in parts of about `part_bytes`. Quotes are taken to be doubled, unless that leaves
    /// some out of place and backslashes explain them all.
    pub fn check(&self, part_bytes: u64) -> Result<Table> {
        let first = self.check_with(self.options.escape.unwrap_or(Escape::Doubled), part_bytes);
        if self.options.escape.is_some() || self.options.ignore_quotes {
            return first;
        }
        let is_doubtful = match &first {
            Ok(table) => table.odd_quote.is_some(),
            Err(_) => self.has_backslash_before_quote().unwrap_or(false),
        };
        let second = is_doubtful.then(|| self.check_with(Escape::Backslash, part_bytes));
        if let Some(Ok(table @ Table { odd_quote: None, .. })) = second {
            return Ok(table);
        }
        let mut table = first?;
        table.notices.extend(table.odd_quote.map(|line| {
            format!(r"kept the backslash before a quote on line {line}; pass escape => '\' if it escapes the quote")
        }));
        Ok(table)
    }

    fn has_backslash_before_quote(&self) -> Result<bool> {
        let Input::File(origin) = self.input else { return Ok(false) };
        let mut text = Text::new(origin.open(&Part::whole(), self.stop)?, self.encoding, true);
        let (mut chunk, mut follows_backslash) = (String::new(), false);
        while text.read(&mut chunk, 1)? {
            if chunk.contains("\\\"") || (follows_backslash && chunk.starts_with('"')) {
                return Ok(true);
            }
            follows_backslash = chunk.ends_with('\\');
        }
        Ok(false)
    }

    fn check_with(&self, escape: Escape, part_bytes: u64) -> Result<Table> {
        let (options, mut notices) = (self.options, Vec::new());
        if options.delimiter.is_some_and(|byte| !byte.is_ascii() || b"\"\r\n\0".contains(&byte)) {
            return fail!("delimiter must be an ASCII character other than a quote or a line end");
        }
        let mut layout = Layout::detect(|delimiter| self.records(&Part::whole(), delimiter, escape), escape, options)?;
        let mut parts = match self.input {
            Input::File(origin) => parts::cut(origin, self.encoding, part_bytes)?,
            Input::Sheet(_) => vec![Part::whole()],
        };
        if options.rows.is_some() || !options.fill.is_empty() || !self.has_header_within(&parts[0], &layout) {
            parts = vec![Part::whole()];
        }

        if !layout.has_header && options.header.is_none() {
            notices.push(format!(
                "read line {} as a row, since it is like those below; if it has names, pass header => true",
                layout.skip + 1
            ));
        }
        let mut pass = self.pass(&mut parts, &layout, false)?;
        let is_small = parts.iter().map(Part::rows).sum::<usize>() * layout.names.len() <= SMALL_TABLE;
        let has_sign = pass.has_label
            || pass.profiles.iter().any(has_label_among_values)
            || pass.has_misfit
            || pass.ends_with_note
            || (1..=MOST_GRAND_TOTALS).contains(&pass.without_dimensions);
        let mut left_out = Vec::new();
        if (is_small || has_sign) && layout.roles.contains(&Role::Number) {
            let chooser =
                Chooser { options, delimiter: layout.delimiter, conventions: Conventions::of(&pass.profiles) };
            let mut ledger = Ledger::new(
                &layout,
                pass.profiles.iter().map(|profile| chooser.likely_decimal(profile)).collect(),
                pass.profiles.iter().map(Profile::is_typed).collect(),
                options,
            );
            for part in &parts {
                let mut rows = self.rows(part, &layout)?;
                rows.is_strict = false;
                while rows.advance()? {
                    ledger.add(&rows);
                }
            }
            if let Some((line, before)) = ledger.second_table {
                notices.push(format!("line {line} seems to start another table; pass rows => {before} to stop above it, or skip => {} to read it", line - 1));
            }
            left_out = totals::left_out(&ledger, options, self.stop, &mut notices)?;
        }
        if pass.has_misfit || !left_out.is_empty() || !options.fill.is_empty() {
            for part in parts.iter_mut().rev() {
                part.left_out = left_out.split_off(left_out.partition_point(|line| *line < part.line));
            }
            pass = self.pass(&mut parts, &layout, true)?;
        }
        layout.serials = serials::columns(&layout, &pass.profiles, options, &mut notices);
        if !layout.serials.is_empty() {
            pass = self.pass(&mut parts, &layout, true)?;
        }
        let rows = parts.iter().map(|part| self.rows(part, &layout));
        twins::find(rows, &layout.names, &mut pass.profiles, self.is_sheet())?;
        Ok(Table { layout, parts, profiles: pass.profiles, notices, odd_quote: pass.odd_quote })
    }

    fn is_sheet(&self) -> bool {
        matches!(self.input, Input::Sheet(_))
    }

    fn has_header_within(&self, part: &Part, layout: &Layout) -> bool {
        self.rows(part, layout).and_then(|mut rows| rows.advance()).unwrap_or(false)
    }
}
