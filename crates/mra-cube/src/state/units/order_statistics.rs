//! What the test of a quantile needs where rows come in units. That takes the rows both by value and by unit, so they are all kept.

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use mra_stats::experiment::quantile::{OrderStatistics, design_effect, positions};

use crate::Result;
use crate::coding::coder::Coder;
use crate::state::quantile::{Quantile, order_statistics_column};

/// The units and the values of each group's rows.
pub struct UnitValues {
    coder: Coder,
    groups: Vec<Vec<(u64, f64)>>,
    rows: u64,
}

impl UnitValues {
    /// No rows, for units of this type.
    pub fn new(units: &DataType) -> Self {
        Self { coder: Coder::new(units), groups: Vec::new(), rows: 0 }
    }

    /// Adds each of `rows`, a row of `units` and `values` with one of `count` groups. A row whose unit is NULL is a unit by itself.
    pub fn add(&mut self, units: &ArrayRef, values: &[f64], rows: &[(u32, u32)], count: usize) -> Result<()> {
        let (codes, nulls) = (self.coder.encode(units)?, units.logical_nulls());
        self.groups.resize_with(count, Vec::new);
        for &(row, group) in rows {
            self.rows += 1;
            let is_alone = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row as usize));
            let unit = if is_alone { u64::from(u32::MAX) + self.rows } else { codes[row as usize].into() };
            self.groups[group as usize].push((unit, values[row as usize]));
        }
        Ok(())
    }

    /// The bytes that it holds, with room to grow and to sort.
    pub fn memory_size(&self) -> usize {
        self.coder.memory_size() + 24 * self.groups.capacity() + 40 * self.rows as usize
    }

    /// Each group's order statistics for the quantile at this `share`, as [`Quantile::ForTest`] gives them. It keeps no rows.
    pub fn finish(&mut self, share: f64) -> ArrayRef {
        let quantile = Quantile::ForTest(share.to_bits());
        let of_group = |mut rows: Vec<(u64, f64)>| {
            let (mut values, count) = (Vec::from_iter(rows.iter().map(|row| row.1)), rows.len() as f64);
            values.sort_unstable_by(f64::total_cmp);
            rows.sort_unstable_by_key(|row| row.0);
            let mut neighbours = quantile.positions(count).map(|at| values.get(at as usize).copied());
            let value = quantile.between(count, [neighbours.next()??, neighbours.next()??]);
            let design_effect = design_effect(&rows, share, value);
            let around = positions(share, count, design_effect).map(|at| values[at as usize]);
            Some(OrderStatistics { share, count, design_effect, value, around })
        };
        order_statistics_column(self.groups.drain(..).map(|rows| of_group(rows).unwrap_or(OrderStatistics::EMPTY)))
    }
}
