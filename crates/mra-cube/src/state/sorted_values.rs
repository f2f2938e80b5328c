//! Distinct counts and quantiles of more values than fit in memory, from one pass over them in ascending order.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, UInt32Array, new_empty_array};
use arrow::compute::{concat, take};
use arrow::datatypes::{DataType, Int64Type, UInt64Type};
use arrow::row::{OwnedRow, RowConverter, SortField};

use crate::state::quantile::Quantile;
use crate::{Aggregate, Result};

/// What is known so far of one input's values, in each of some groups.
pub struct SortedValues {
    quantiles: Vec<Quantile>,
    groups: Vec<Group>,
    converter: RowConverter,
    /// The last value, and how many distinct ones there have been.
    last: (Option<OwnedRow>, u64),
    /// The values that are some group's order statistics.
    kept: Vec<ArrayRef>,
    kept_count: u32,
}

struct Group {
    count: f64,
    seen: f64,
    distinct: i64,
    last_rank: u64,
    /// For each quantile, the positions of its order statistics, and their places among the kept values, from 1 on.
    wanted: Vec<(Vec<f64>, Vec<u32>)>,
}

impl SortedValues {
    /// For these `aggregates` of one input. `counts` has each group's [`Aggregate::Count`] of it.
    pub fn new(aggregates: &[Aggregate], data_type: &DataType, counts: &ArrayRef) -> Result<Self> {
        let quantiles = Vec::from_iter(aggregates.iter().filter_map(|aggregate| aggregate.quantile()));
        let group = |&count: &i64| {
            let each = |quantile: &Quantile| (quantile.positions(count as f64).collect(), vec![0; quantile.width()]);
            Group {
                count: count as f64,
                seen: 0.0,
                distinct: 0,
                last_rank: 0,
                wanted: quantiles.iter().map(each).collect(),
            }
        };
        Ok(Self {
            groups: counts.as_primitive::<Int64Type>().values().iter().map(group).collect(),
            quantiles,
            converter: RowConverter::new(vec![SortField::new(data_type.clone())])?,
            last: (None, 0),
            kept: vec![new_empty_array(data_type)],
            kept_count: 0,
        })
    }

    /// Adds the next `values`, none of which is NULL. Each is in one of `groups`, and stands for so many `rows`, as the
    /// [column of partial aggregates](crate::Spec::partial_values) has them.
    pub fn add(&mut self, values: &ArrayRef, rows: &ArrayRef, groups: &[usize]) -> Result<()> {
        let (encoded, mut kept) = (self.converter.convert_columns(std::slice::from_ref(values))?, Vec::new());
        let (mut last, mut rank) = (self.last.0.as_ref().map(OwnedRow::row), self.last.1);
        for (at, (&group, &word)) in groups.iter().zip(rows.as_primitive::<UInt64Type>().values()).enumerate() {
            rank += u64::from(last.replace(encoded.row(at)) != Some(encoded.row(at)));
            let group = &mut self.groups[group];
            group.distinct += i64::from(std::mem::replace(&mut group.last_rank, rank) != rank);
            let positions = group.seen..group.seen + f64::from_bits(word);
            group.seen = positions.end;
            for (wanted, places) in &mut group.wanted {
                for (wanted, place) in wanted.iter().zip(places) {
                    if positions.contains(wanted) {
                        kept.push(at as u32);
                        self.kept_count += 1;
                        *place = self.kept_count;
                    }
                }
            }
        }
        self.last = (last.map(|row| row.owned()), rank);
        if !kept.is_empty() {
            self.kept.push(take(values, &UInt32Array::from(kept), None)?);
        }
        Ok(())
    }

    /// Each group's value of one of the aggregates, once all the values have been added.
    pub fn aggregate(&self, aggregate: Aggregate) -> Result<ArrayRef> {
        let Some(at) = self.quantiles.iter().position(|&quantile| aggregate.quantile() == Some(quantile)) else {
            return Ok(Arc::new(Int64Array::from_iter_values(self.groups.iter().map(|group| group.distinct))));
        };
        let kept = concat(&Vec::from_iter(self.kept.iter().map(|values| values as &dyn Array)))?;
        Ok(self.quantiles[at]
            .interpolate(&kept, self.groups.iter().map(|group| (group.count, &group.wanted[at].1[..]))))
    }
}
