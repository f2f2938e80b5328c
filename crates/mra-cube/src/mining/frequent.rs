//! Every region of some coded rows that is large enough, with its totals.

use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, AsArray, Float64Array, UInt32Array};
use arrow::datatypes::{DataType, Float64Type, UInt32Type};
use arrow::error::ArrowError;

use crate::mining::host::{search, value_of};
use crate::{Aggregate, AggregateInput, Block, Bound, CodedRows, Family, Goal, Groups, Host, InputRows, Quantity};
use crate::{Cube, Grouping, Recoding, Regions, Result, Sink, Spec, Stopped, Threshold};

/// A region as `(dimension, code)` pairs, in ascending order of dimension.
pub type Region = Vec<(usize, u32)>;

/// Receives a region, the keys that it has in ascending order, and each column's totals by those keys. With no key there is one total.
pub type Accept<'a> = dyn Fn(Region, &[u32], &[&[f64]]) -> Result<(), Stopped> + Sync + 'a;

/// A search for the regions whose total of the first column is at least `least`.
pub struct FrequentRegions<'a> {
    /// The dimensions.
    pub recodings: &'a [Recoding],
    /// What each region's totals are split by.
    pub key: Option<&'a Recoding>,
    /// How many columns there are.
    pub inputs: usize,
    /// Gives the columns of a block. The first is never negative.
    pub columns: &'a (dyn Fn(&Block) -> Vec<Vec<f64>> + Sync),
    /// The threshold.
    pub least: f64,
    /// Receives the counts of regions evaluated and pruned, as [`Sink::progress`] does.
    pub progress: &'a (dyn Fn(u64, u64) -> Result<(), Stopped> + Sync),
}

impl FrequentRegions<'_> {
    /// Gives `accept` those of `family` but for the population, in no fixed order. Returns `false` if it was stopped.
    pub fn visit(&self, rows: &CodedRows, family: Family, host: &dyn Host, accept: &Accept) -> Result<bool> {
        let spec = Spec {
            dimensions: vec![DataType::UInt32; self.recodings.len()],
            keys: self.key.iter().map(|_| DataType::UInt32).collect(),
            inputs: vec![DataType::Float64; self.inputs],
            aggregates: (0..self.inputs).map(Aggregate::Sum).collect(),
            bounded: vec![Aggregate::Sum(0)],
            ..Spec::default()
        };
        let input = |block: Result<Block>| {
            let block = block?;
            let codes = |recoding| Arc::new(UInt32Array::from(block.codes(recoding))) as ArrayRef;
            let input = |column| AggregateInput::new(Arc::new(Float64Array::from(column)), None);
            let (dimensions, keys) =
                (self.recodings.iter().map(codes).collect(), self.key.into_iter().map(codes).collect());
            let inputs = (self.columns)(&block).into_iter().map(input).collect();
            Ok(InputRows { rows: block.rows(), dimensions, keys, inputs, ..InputRows::default() })
        };
        let shares = rows.shares().into_iter().map(|blocks| Box::new(blocks.map(&input)) as _).collect();
        let bound = Bound::Compare(Quantity::Aggregate(Aggregate::Sum(0)), Threshold::AtLeast(self.least));
        let error = OnceLock::new();
        let sink_of = |cube: &Cube| {
            let grouping = self.key.map(|_| cube.grouping(&[0])).transpose()?;
            Ok(Box::new(Collector { search: self, grouping, accept, error: &error }))
        };
        let has_ended = search(host, &spec, shares, &Goal { bound, ..Goal::all_of(family) }, sink_of)?;
        error.into_inner().map_or(Ok(has_ended), Err)
    }
}

/// One of `regions`, in the codes that its cube was given as values.
fn region_of(regions: &Regions, at: usize) -> Region {
    let mut region =
        Vec::from_iter(regions.pairs_of(at).iter().map(|pair| (pair.dimension as usize, value_of(regions, pair))));
    region.sort_unstable();
    region
}

struct Collector<'a> {
    search: &'a FrequentRegions<'a>,
    grouping: Option<Grouping>,
    accept: &'a Accept<'a>,
    error: &'a OnceLock<ArrowError>,
}

impl Sink for Collector<'_> {
    fn batch_size(&self) -> usize {
        if self.grouping.is_some() { 256 } else { 4096 }
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        let groups = Groups::new(&regions, self.grouping.as_ref());
        let totals: Result<Vec<ArrayRef>> =
            (0..self.search.inputs).map(|at| groups.aggregate(Aggregate::Sum(at))).collect();
        let (totals, keys) = totals.and_then(|totals| Ok((totals, groups.keys()?))).map_err(|error| {
            self.error.get_or_init(|| error);
            Stopped
        })?;
        groups.offsets().windows(2).enumerate().try_for_each(|(at, ends)| {
            let own = ends[0]..ends[1];
            let keys = keys.first().map_or(&[][..], |keys| &keys.as_primitive::<UInt32Type>().values()[own.clone()]);
            let totals =
                Vec::from_iter(totals.iter().map(|totals| &totals.as_primitive::<Float64Type>().values()[own.clone()]));
            (self.accept)(region_of(&regions, at), keys, &totals)
        })
    }

    fn progress(&self, evaluated: u64, pruned: u64) -> Result<(), Stopped> {
        (self.search.progress)(evaluated, pruned)
    }
}
