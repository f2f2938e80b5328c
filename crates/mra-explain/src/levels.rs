//! `explain_metric`: segments that do not overlap, where a ratio is unlike the rest's.

use crate::Result;
use crate::cells::Cells;
use crate::change::Change;
use crate::columns::Column;
use crate::method::tuning::MOST_CONDITIONS;
use crate::method::{Language, Segment, Sums};
use crate::own_values::OwnValues;
use crate::reader::Reader;
use crate::segments::Explained;

/// The figures of a segment where a metric is high or low.
pub const LEVEL_COLUMNS: [&str; 6] = ["row_count", "weight", "value", "lift", "effect", "p_value"];

/// How a segment's metric must differ from the rest's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Direction {
    High,
    Low,
    Both,
}

impl Change<'_> {
    /// The whole, up to `most` segments and the rest, with their [`LEVEL_COLUMNS`]. Nothing if there are no rows.
    pub fn levels(&self, columns: &[Column], most: usize, direction: Direction) -> Result<Vec<Explained>> {
        let Some(reader) = Reader::new(self, true)? else { return Ok(Vec::new()) };
        let cells = Cells::new(reader, columns.iter().map(|column| column.ranges))?;
        let direction = match direction {
            Direction::High => Some(1.0),
            Direction::Low => Some(-1.0),
            Direction::Both => None,
        };
        let language = Language { most_conditions: MOST_CONDITIONS, is_plain: false, direction };
        let found = cells.ask(language, |question| question.segments(most))?;
        let (mut segments, p_values): (Vec<Segment>, Vec<f64>) = found.into_iter().unzip();
        cells.table().trim_ranges(&mut segments);

        let (own_values, sums) = (OwnValues::new(&cells)?, cells.sums_of(&segments));
        let (values, whole) = (own_values.of(&segments, &sums)?, cells.reader.whole[0][1]);
        let (rest, usual) = (sums[segments.len()][0][1], values[segments.len()][1]);
        let effect = |own: Sums| (own.y - rest.y / rest.n * own.n) / whole.n;
        let effects = Vec::from_iter(sums[..segments.len()].iter().map(|sums| effect(sums[0][1])));
        let row = |own: Sums, value: f64, effect: f64, p_value: Option<&f64>| {
            vec![own.rows, own.n / whole.n, value, value / usual, effect + 0.0, p_value.copied().unwrap_or(f64::NAN)]
        };
        let part =
            |at: usize| row(sums[at][0][1], values[at][1], effects.get(at).copied().unwrap_or(0.0), p_values.get(at));
        let rows = std::iter::once(row(whole, own_values.whole[1], effects.iter().sum(), None))
            .chain((0..sums.len()).map(part));
        cells.explained(&segments, columns, rows.collect())
    }
}
