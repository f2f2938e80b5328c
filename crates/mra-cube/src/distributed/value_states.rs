//! The state of each value of each coded column.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array, UInt32Array, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::{Float64Type, UInt64Type};

use super::value_statistics::{ColumnValues, ValueStatistics};
use crate::coding::coder::{Coder, compact};
use crate::load::cube::states_by_code;
use crate::pruning::pruner::{Pruner, Scratch};
use crate::state::lanes::{Fold, Lane, LaneMap};
use crate::{Goal, Loader, Result, Spec, Thresholds};

/// A value is common if it has more than this fraction of the rows.
const COMMON: f64 = 1.0 / 2048.0;

struct Counts {
    coder: Coder,
    /// A state for each code.
    states: Vec<u64>,
    /// Whether the column has too many values to list. Only its common ones are then counted, and none is pruned.
    is_open: bool,
}

/// The aggregate state of each value of each column, over some rows. It keeps only the lanes that a bound can read.
pub struct ValueStates {
    lanes: LaneMap,
    dimensions: usize,
    thresholds: Thresholds,
    columns: Vec<Counts>,
    rows: f64,
    /// The number of input rows, counted before any were merged.
    weight: f64,
}

impl ValueStates {
    /// Empty states, to which rows can be added.
    pub fn new(spec: &Spec) -> Self {
        let counts = |data_type| Counts { coder: Coder::new(data_type), states: Vec::new(), is_open: false };
        Self {
            lanes: LaneMap::keeping(&Lane::needed(&[], &spec.bounded, &spec.inputs), &spec.lanes(), &spec.inputs),
            dimensions: spec.dimensions.len(),
            thresholds: spec.thresholds,
            columns: spec.coded_types().iter().map(counts).collect(),
            rows: 0.0,
            weight: 0.0,
        }
    }

    /// Counts the rows that `loader` holds.
    pub fn add(&mut self, loader: &Loader) -> Result<()> {
        let (weight, places) = (loader.weight(), Vec::from_iter(0..self.lanes.shape.width));
        for (column, coder) in loader.coders.iter().enumerate() {
            let places = if column < self.dimensions { &places[..] } else { &[0] };
            let states = states_by_code(&loader.chunks, Some((column, coder.len())), &self.lanes, places);
            self.add_states(column, &coder.finish()?, &states, weight)?;
        }
        (self.rows, self.weight) = (self.rows + loader.rows() as f64, self.weight + weight);
        Ok(())
    }

    /// Adds what [`to_arrays`](Self::to_arrays) gave for other rows.
    pub fn merge(&mut self, arrays: &[ArrayRef]) -> Result<()> {
        let (totals, open) = (arrays[0].as_primitive::<Float64Type>().values(), arrays[1].as_boolean());
        for (column, pair) in arrays[2..].chunks_exact(2).enumerate() {
            self.columns[column].is_open |= open.value(column);
            self.add_states(column, &pair[0], pair[1].as_primitive::<UInt64Type>().values(), totals[1])?;
        }
        (self.rows, self.weight) = (self.rows + totals[0], self.weight + totals[1]);
        Ok(())
    }

    /// Merges in `states`, which are those of `values` among `weight` input rows.
    fn add_states(&mut self, column: usize, values: &ArrayRef, states: &[u64], weight: f64) -> Result<()> {
        let (shape, counts) = (self.lanes.shape, &mut self.columns[column]);
        counts.is_open |= counts.coder.len().max(values.len()) > self.thresholds.listed_values;
        let least = if counts.is_open { weight * COMMON } else { 0.0 };
        let (states, positions): (Vec<&[u64]>, Vec<u32>) =
            states.chunks_exact(shape.width).zip(0..).filter(|(state, _)| f64::from_bits(state[0]) > least).unzip();
        let codes = counts.coder.encode(&take(values, &UInt32Array::from(positions), None)?)?;
        counts.states.resize(counts.coder.len() * shape.width, 0);
        for (code, state) in codes.into_iter().zip(states) {
            shape.fold(&mut counts.states[code as usize * shape.width..], state);
        }
        Ok(())
    }

    /// Serializes the states, to send them to another part.
    pub fn to_arrays(&self) -> Result<Vec<ArrayRef>> {
        let open = BooleanArray::from_iter(self.columns.iter().map(|counts| Some(counts.is_open)));
        let mut arrays: Vec<ArrayRef> =
            vec![Arc::new(Float64Array::from(vec![self.rows, self.weight])), Arc::new(open)];
        for counts in &self.columns {
            arrays.extend([counts.coder.finish()?, Arc::new(UInt64Array::from(counts.states.clone()))]);
        }
        Ok(arrays)
    }

    /// Each dimension's values, by the codes that [`Goal::allowed`] has for them.
    pub fn values(&self) -> Result<Vec<ArrayRef>> {
        self.columns[..self.dimensions].iter().map(|counts| counts.coder.finish()).collect()
    }

    /// The values that a region of `goal` can have. The states must cover the whole input.
    pub fn statistics(&self, goal: &Goal) -> Result<ValueStatistics> {
        let (pruner, mut scratch) = (Pruner::new(goal, &self.lanes), Scratch::default());
        let mut columns = Vec::new();
        for (column, Counts { coder, states, is_open }) in self.columns.iter().enumerate() {
            let state = |code: u32| &states[code as usize * self.lanes.shape.width..][..self.lanes.shape.width];
            let share = |code: u32| f64::from_bits(state(code)[0]) / self.weight;
            let (mut listed, others): (Vec<u32>, Vec<u32>) = (0..coder.len() as u32).partition(|&code| match is_open {
                true => share(code) > COMMON,
                false if column >= self.dimensions => true,
                false => goal.allows(column, code) && pruner.clears(pruner.ceiling(state(code), &mut scratch)),
            });
            listed.sort_by(|&a, &b| share(b).total_cmp(&share(a)));
            let shares = listed.iter().map(|&code| share(code)).collect();
            listed.extend(others.first().filter(|_| !is_open));
            let values = compact(take(&coder.finish()?, &UInt32Array::from(listed), None)?);
            columns.push(ColumnValues { values, shares, is_open: *is_open });
        }
        Ok(ValueStatistics { columns, dimensions: self.dimensions, rows: self.rows, thresholds: self.thresholds })
    }
}
