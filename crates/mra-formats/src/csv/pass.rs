//! One pass over all of a table's rows, in parallel by its parts.

use super::layout::{Layout, Role};
use super::record::Record;
use super::{Csv, labels, ledger};
use crate::error::Result;
use crate::parts::{self, Outcome};
use crate::profile::{Profile, STRIDE};
use crate::{Part, Totals};

/// Past so many rows of a part, the first pass looks for labels only in the first columns, and in rows with an empty field.
const FIRST_ROWS: usize = 1000;

/// What a pass over all the rows finds.
#[derive(Default)]
pub(super) struct Pass {
    pub profiles: Vec<Profile>,
    pub has_misfit: bool,
    /// Whether a row is labelled as a total, or repeats the header.
    pub has_label: bool,
    pub without_dimensions: usize,
    /// Whether the last row has one field.
    pub ends_with_note: bool,
    pub odd_quote: Option<usize>,
}

impl Csv<'_> {
    pub(super) fn pass(&self, parts: &mut Vec<Part>, layout: &Layout, is_strict: bool) -> Result<Pass> {
        let empty = || Pass { profiles: vec![Profile::default(); layout.names.len()], ..Pass::default() };
        let columns = |is_wanted: &dyn Fn(usize, Role) -> bool| {
            Vec::from_iter((0..layout.roles.len()).filter(|at| is_wanted(*at, layout.roles[*at])))
        };
        let dimensions = columns(&|_, role| role == Role::Dimension);
        let labelled = columns(&|at, role| self.options.totals != Totals::Keep && (at == 0 || role != Role::Number));
        let has_label = |row: &Record, is_early: bool| {
            let columns =
                if is_early || row.has_empty_field() { &labelled[..] } else { &labelled[..labelled.len().min(2)] };
            labels::has_strong(row, columns) || ledger::is_header(row, layout)
        };
        let is_sheet = self.is_sheet();
        let check = |part: &Part| {
            let (mut rows, mut pass) =
                (if is_strict { self.filled_rows(part, layout) } else { self.rows(part, layout) }?, empty());
            let mut unsettled = Vec::from_iter(0..layout.names.len());
            rows.is_strict = is_strict;
            while rows.advance()? {
                let row = &rows.record;
                if is_sheet {
                    self.stop.check()?;
                    for (column, profile) in pass.profiles.iter_mut().enumerate() {
                        profile.add_stored(row.field(column), row.stored(column), row.line, self.options);
                    }
                } else {
                    for &column in &unsettled {
                        pass.profiles[column].add(row.field(column), row.line, self.options);
                    }
                    if rows.count.is_multiple_of(STRIDE) {
                        for (column, profile) in pass.profiles.iter_mut().enumerate() {
                            if profile.is_settled() {
                                profile.sample(row.field(column), STRIDE, self.options);
                            }
                        }
                        unsettled.retain(|column| !pass.profiles[*column].is_settled());
                    }
                }
                pass.has_misfit |= rows.is_misfit;
                pass.has_label = pass.has_label || has_label(row, rows.count - part.before < FIRST_ROWS);
                pass.without_dimensions +=
                    usize::from(dimensions.iter().all(|column| ledger::is_blank(row.field(*column))));
                pass.ends_with_note = row.filled_width() == 1;
            }
            pass.odd_quote = rows.records.odd_quote();
            Ok(Outcome {
                found: pass,
                records: rows.count - part.before,
                line: rows.records.line(),
                checksums: rows.records.checksums(),
            })
        };
        let mut all = empty();
        parts::check_all(parts, check, |later, shift| {
            all.profiles.iter_mut().zip(later.profiles).for_each(|(profile, later)| profile.merge(later, shift));
            all.has_misfit |= later.has_misfit;
            all.odd_quote = all.odd_quote.or(later.odd_quote.map(|line| line + shift));
            all.has_label |= later.has_label;
            all.without_dimensions += later.without_dimensions;
            all.ends_with_note = later.ends_with_note;
        })?;
        Ok(all)
    }
}
