//! Every region of some coded rows that is large enough, with its totals.

use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{ArrayRef, AsArray, Float64Array, UInt32Array};
use arrow::datatypes::{DataType, Float64Type};

use crate::mining::host::{search, value_of};
use crate::{Aggregate, AggregateInput, Block, Bound, CodedRows, Family, Goal, Groups, Host, InputRows, Quantity};
use crate::{Recoding, Regions, Result, Sink, Spec, Stopped, Threshold};

/// A region as `(dimension, code)` pairs, in ascending order of dimension.
pub type Region = Vec<(usize, u32)>;

type Found<const N: usize> = Vec<(Region, [f64; N])>;

/// A search for the regions whose total of the first of `N` columns is at least `least`.
pub struct FrequentRegions<'a, const N: usize> {
    /// The dimensions.
    pub recodings: &'a [Recoding],
    /// Gives the columns of a block. The first is never negative.
    pub columns: &'a (dyn Fn(&Block) -> [Vec<f64>; N] + Sync),
    /// The threshold.
    pub least: f64,
    /// Receives the counts of regions evaluated and pruned, as [`Sink::progress`] does.
    pub progress: &'a (dyn Fn(u64, u64) -> Result<(), Stopped> + Sync),
}

impl<const N: usize> FrequentRegions<'_, N> {
    /// Those of `family`, in no fixed order. `None` if it was stopped.
    pub fn of(&self, rows: &CodedRows, family: Family, host: &dyn Host) -> Result<Option<Found<N>>> {
        let spec = Spec {
            dimensions: vec![DataType::UInt32; self.recodings.len()],
            inputs: vec![DataType::Float64; N],
            aggregates: (0..N).map(Aggregate::Sum).collect(),
            bounded: vec![Aggregate::Sum(0)],
            ..Spec::default()
        };
        let input = |block: Result<Block>| {
            let block = block?;
            let codes = |recoding| Arc::new(UInt32Array::from(block.codes(recoding))) as ArrayRef;
            let inputs =
                (self.columns)(&block).map(|column| AggregateInput::new(Arc::new(Float64Array::from(column)), None));
            let dimensions = self.recodings.iter().map(codes).collect();
            Ok(InputRows { rows: block.rows(), dimensions, inputs: inputs.into(), ..InputRows::default() })
        };
        let shares = rows.shares().into_iter().map(|blocks| Box::new(blocks.map(&input)) as _).collect();
        let bound = Bound::Compare(Quantity::Aggregate(Aggregate::Sum(0)), Threshold::AtLeast(self.least));
        let sink = Collector { search: self, found: Mutex::new(Ok(Vec::new())) };
        let has_ended = search(host, &spec, shares, &Goal { bound, ..Goal::all_of(family) }, &sink)?;
        let found = sink.found.into_inner().unwrap_or_else(PoisonError::into_inner)?;
        Ok(has_ended.then_some(found))
    }
}

/// One of `regions`, in the codes that its cube was given as values.
fn region_of(regions: &Regions, at: usize) -> Region {
    let mut region =
        Vec::from_iter(regions.pairs_of(at).iter().map(|pair| (pair.dimension as usize, value_of(regions, pair))));
    region.sort_unstable();
    region
}

struct Collector<'a, const N: usize> {
    search: &'a FrequentRegions<'a, N>,
    found: Mutex<Result<Found<N>>>,
}

impl<const N: usize> Sink for Collector<'_, N> {
    fn batch_size(&self) -> usize {
        4096
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        let groups = Groups::new(&regions, None);
        let totals: Result<Vec<ArrayRef>> = (0..N).map(|at| groups.aggregate(Aggregate::Sum(at))).collect();
        let mut state = self.found.lock().unwrap_or_else(PoisonError::into_inner);
        let (Ok(totals), Ok(found)) = (totals.map_err(|error| *state = Err(error)), state.as_mut()) else {
            return Err(Stopped);
        };
        let total = |at: usize| std::array::from_fn(|column| totals[column].as_primitive::<Float64Type>().value(at));
        found.extend((0..regions.len()).map(|at| (region_of(&regions, at), total(at))));
        Ok(())
    }

    fn progress(&self, evaluated: u64, pruned: u64) -> Result<(), Stopped> {
        (self.search.progress)(evaluated, pruned)
    }
}
