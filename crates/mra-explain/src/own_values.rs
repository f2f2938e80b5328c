//! The metric of each segment by itself, which for a quantile or a distinct count does not follow from its sums.

use mra_cube::Block;
use mra_stats::mix_rate::{Population, ROUNDING};

use crate::Result;
use crate::cells::Cells;
use crate::change::Metric;
use crate::method::{Segment, Sides};

/// The numerator and the denominator on each side.
pub(crate) fn totals(sides: Sides) -> mra_stats::mix_rate::Sides {
    sides.map(|sums| [sums.y, sums.n])
}

impl Metric {
    /// The population that has these sums. Those of a quantile are a mean's.
    pub(crate) fn population(self, sides: Sides) -> Population {
        Population { sides: totals(sides), is_ratio: self != Self::Sum, rounding: ROUNDING }
    }

    /// Its value on each side, from these sums.
    pub(crate) fn values(self, sides: Sides) -> [f64; 2] {
        self.population(sides).values(totals(sides))
    }
}

pub(crate) struct OwnValues<'a> {
    cells: &'a Cells<'a, 'a>,
    /// The metric of all the rows.
    pub whole: [f64; 2],
    /// For each term that counts a dimension's values: the term, the dimension, and what a value adds on each side.
    counted: Vec<(usize, usize, [f64; 2])>,
}

impl<'a> OwnValues<'a> {
    pub fn new(cells: &'a Cells<'a, 'a>) -> Result<Self> {
        let (change, mut counted) = (cells.reader.change, Vec::new());
        if let Some(quantiles) = &cells.reader.quantiles {
            return Ok(Self { cells, whole: quantiles.values, counted });
        }
        let mut whole = change.metric.population(cells.reader.whole[0]);
        for (term, dimension) in (0..2).filter_map(|term| Some((term, change.values[term]?))) {
            let counts = cells.distinct_counts(dimension, &[])?[0];
            // The count may be scaled by a constant, which the whole shows. Its shares add up to it but for rounding.
            let scales = [0, 1].map(|side| whole.sides[side][term] / counts[side].max(1.0));
            let scales = scales.map(|scale| if scale as f32 == 1.0 { 1.0 } else { scale });
            (0..2).for_each(|side| whole.sides[side][term] = counts[side] * scales[side]);
            counted.push((term, dimension, scales));
        }
        Ok(Self { cells, whole: whole.values(whole.sides), counted })
    }

    /// Those of each of `segments` and then of the rest, which have these [`sums`](Cells::sums_of).
    pub fn of(&self, segments: &[Segment], sums: &[Vec<Sides>]) -> Result<Vec<[f64; 2]>> {
        let (cells, change) = (self.cells, self.cells.reader.change);
        if segments.is_empty() {
            return Ok(vec![self.whole]);
        }
        if cells.reader.quantiles.is_some() {
            return change.quantiles(sums.len(), |block| cells.owners(block, segments));
        }
        let mut parts = Vec::from_iter(sums.iter().map(|sums| change.metric.population(sums[0])));
        for &(term, dimension, scales) in &self.counted {
            for (part, counts) in parts.iter_mut().zip(cells.distinct_counts(dimension, segments)?) {
                (0..2).for_each(|side| part.sides[side][term] = counts[side] * scales[side]);
            }
        }
        Ok(parts.iter().map(|part| part.values(part.sides)).collect())
    }
}

impl Cells<'_, '_> {
    /// How many values of `dimension` each of `segments`, and then the rest, has on each side.
    fn distinct_counts(&self, dimension: usize, segments: &[Segment]) -> Result<Vec<[f64; 2]>> {
        let change = self.reader.change;
        let groups = |block: &Block| {
            let both = self.owners(block, segments).into_iter().zip(change.sides_of(block));
            both.map(|(owner, side)| Some(2 * owner + u32::from(side?))).collect()
        };
        let counts = change.rows.distinct_counts(dimension, 2 * (segments.len() + 1), groups, change.host)?;
        Ok(counts.as_chunks().0.iter().map(|sides: &[usize; 2]| sides.map(|count| count as f64)).collect())
    }
}
