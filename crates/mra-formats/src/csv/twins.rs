//! Finds values that look like numbers, and that numbers would confuse, such as the versions `3.1` and `3.10`.
//!
//! They are text if the column's name ends in `version`, `code` or the like, and numbers if it says an amount.
//! Otherwise they are numbers, with a notice unless there are over 1,000 distinct values. Values in different files are
//! not compared.

use foldhash::HashMap;

use super::rows::RowReader;
use crate::error::{Result, Witness};
use crate::names;
use crate::profile::Profile;

/// A column of more distinct values than this holds measurements.
const MOST_VALUES: usize = 1000;
/// Once a column has twins, only so many rows are read to learn whether it has more values than that.
const ENOUGH_ROWS: usize = 20_000;

struct Search {
    column: usize,
    /// The first spelling of each number.
    spellings: HashMap<u64, Witness>,
    twins: Option<[Witness; 2]>,
}

/// Sets the profiles' `twins`. The `parts` are read only if the spellings in some column are uneven.
pub(super) fn find(
    parts: impl Iterator<Item = Result<RowReader>>,
    names: &[String],
    profiles: &mut [Profile],
    is_sheet: bool,
) -> Result<()> {
    let may_have_some = |column: &usize| {
        let Profile { numbers: [numbers, _], shapes, stored, values, .. } = &profiles[*column];
        let has_labels = is_sheet && stored.numbers < *values && numbers.fraction.is_some();
        (shapes.is_uneven() || has_labels)
            && numbers.misfit.is_none()
            && !numbers.is_lossy
            && !numbers.is_decorated
            && !names::says_amount(&names[*column])
    };
    let search = |column| Search { column, spellings: HashMap::default(), twins: None };
    let mut searches = Vec::from_iter((0..names.len()).filter(may_have_some).map(search));
    if searches.is_empty() {
        return Ok(());
    }
    'parts: for rows in parts {
        let mut rows = rows?;
        while rows.advance()? {
            searches.retain_mut(|search| search.add(&rows, is_sheet));
            if searches.iter().all(|search| search.twins.is_some() && rows.count > ENOUGH_ROWS) {
                break 'parts;
            }
        }
    }
    for search in searches {
        profiles[search.column].twins = search.twins.clone().or_else(|| search.ninth_and_tenth());
    }
    Ok(())
}

impl Search {
    /// Returns `false` if the column is not worth searching any more.
    fn add(&mut self, rows: &RowReader, is_sheet: bool) -> bool {
        let (text, line) = (rows.record.field(self.column), rows.record.line);
        let Some(number) = text.parse::<f64>().ok().filter(|number| number.is_finite()) else { return true };
        // Programs write a whole number as `1` or as `1.0` alike, and only a cell of text keeps those apart.
        let is_label = is_sheet && !rows.record.stored(self.column).is_number();
        if is_label || text.contains('.') {
            let first = self.spellings.entry(number.to_bits()).or_insert_with(|| Witness::new(line, text));
            if self.twins.is_none() && !first.start.chars().eq(text.chars().take(Witness::LENGTH)) {
                self.twins = Some([first.clone(), Witness::new(line, text)]);
            }
        }
        self.spellings.len() <= MOST_VALUES
    }

    /// `3.9` and `3.10`, which numbers would put in the wrong order. Where `3.05` occurs, they are fractions.
    fn ninth_and_tenth(&self) -> Option<[Witness; 2]> {
        let all = || self.spellings.values();
        let pair = |tenth: &Witness| {
            let ninth = format!("{}.9", tenth.start.strip_suffix(".10")?);
            Some([all().find(|other| other.start == ninth)?.clone(), tenth.clone()])
        };
        let has_hundredths = all().any(|value| value.start.split_once(".0").is_some_and(|(_, rest)| !rest.is_empty()));
        all().filter_map(pair).min_by_key(|[_, tenth]| tenth.line).filter(|_| !has_hundredths)
    }
}
