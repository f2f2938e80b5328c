//! Top-k search for regions of an in-memory table whose dimensions are already coded.

use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{ArrayRef, AsArray, Float64Array, UInt32Array};
use arrow::datatypes::{DataType, Float64Type, UInt32Type};
use arrow::error::ArrowError;

use crate::regions::batch::Pair;
use crate::{
    Aggregate, AggregateInput, Cube, Derive, Family, Floor, Goal, Groups, Interval, Loader, Quantity, Ranking,
};
use crate::{Regions, Result, Sink, Spec, Stopped, Strategy, Threads};

/// A region as `(dimension, code)` pairs, in ascending order of dimension.
pub(crate) type Region = Vec<(usize, u32)>;

/// A search for the regions that score highest, by their totals of `N` columns.
pub struct BestRegions<'a, const N: usize> {
    /// For each dimension, each row's code.
    pub codes: &'a [Vec<u32>],
    /// The columns to total, with a value for each row. No value may be negative.
    pub columns: &'a [Vec<f64>; N],
    /// Computes a region's score from its degree and totals.
    pub score: &'a (dyn Fn(usize, [f64; N]) -> f64 + Sync),
    /// An upper bound on the score of any subregion, given a region's totals. It must grow with each total.
    pub ceiling: Arc<dyn Fn([f64; N]) -> f64 + Send + Sync>,
    /// Receives the counts of regions evaluated and pruned, as [`Sink::progress`] does.
    pub progress: &'a (dyn Fn(u64, u64) -> Result<(), Stopped> + Sync),
}

impl<const N: usize> BestRegions<'_, N> {
    /// Up to `count` regions of `family` with positive scores, the best first. `None` if it was stopped.
    pub fn best(&self, family: Family, count: usize, threads: &Threads) -> Result<Option<Vec<Region>>> {
        let sums: Vec<Aggregate> = (0..N).map(Aggregate::Sum).collect();
        let spec = Spec {
            dimensions: vec![DataType::UInt32; self.codes.len()],
            inputs: vec![DataType::Float64; N],
            aggregates: sums.clone(),
            bounded: sums.clone(),
            ..Spec::default()
        };
        let dimensions: Vec<ArrayRef> =
            self.codes.iter().map(|codes| Arc::new(UInt32Array::from(codes.clone())) as _).collect();
        let inputs = self
            .columns
            .each_ref()
            .map(|column| AggregateInput::new(Arc::new(Float64Array::from(column.clone())), None));
        let mut loader = Loader::new(&spec);
        loader.push(inputs.first().map_or(0, |first| first.values.len()), &dimensions, &[], &inputs)?;
        drop((dimensions, inputs));

        let ceiling = Arc::clone(&self.ceiling);
        let range = move |totals: &[Interval]| Interval::new(0.0, ceiling(std::array::from_fn(|at| totals[at].high)));
        let quantity = Quantity::Derived(sums.into_iter().map(Quantity::Aggregate).collect(), Derive::new(range));
        let so_far = BestSoFar { search: self, count, best: Mutex::new(Ok(Vec::new())), floor: Arc::default() };
        let ranking = Ranking { quantity, nulls_first: false, keeps_ties: true, floor: Arc::clone(&so_far.floor) };
        let goal = Goal { ranking: Some(ranking), ..Goal::all_of(family) };
        let outcome = Cube::new(&spec, vec![loader], threads)?.search(&goal, Strategy::DepthFirst, &so_far);
        let best = so_far.best.into_inner().unwrap_or_else(PoisonError::into_inner)?;
        Ok(outcome.ok().map(|()| best.into_iter().map(|(_, region)| region).collect()))
    }
}

/// The value of one attribute of one of `regions`, in a dimension whose values are themselves codes.
pub(crate) fn value_of(regions: &Regions, &Pair { dimension, code }: &Pair) -> u32 {
    regions.codebook.dimensions[dimension as usize].as_primitive::<UInt32Type>().value(code as usize)
}

/// One of `regions`, in the codes that its cube was given as values.
pub(crate) fn region_of(regions: &Regions, at: usize) -> Region {
    let mut region =
        Vec::from_iter(regions.pairs_of(at).iter().map(|pair| (pair.dimension as usize, value_of(regions, pair))));
    region.sort_unstable();
    region
}

struct BestSoFar<'a, const N: usize> {
    search: &'a BestRegions<'a, N>,
    count: usize,
    best: Mutex<Result<Vec<(f64, Region)>, ArrowError>>,
    floor: Arc<Floor>,
}

impl<const N: usize> BestSoFar<'_, N> {
    fn candidates(&self, regions: &Regions) -> Result<Vec<(f64, Region)>> {
        let groups = Groups::new(regions, None);
        let totals: Vec<ArrayRef> = (0..N).map(|at| groups.aggregate(Aggregate::Sum(at))).collect::<Result<_>>()?;
        let totals: [_; N] = std::array::from_fn(|at| totals[at].as_primitive::<Float64Type>());
        let candidate = |at: usize| {
            let score = (self.search.score)(regions.pairs_of(at).len(), totals.map(|column| column.value(at)));
            (score > 0.0 && score >= self.floor.get()).then(|| (score, region_of(regions, at)))
        };
        Ok((0..regions.len()).filter_map(candidate).collect())
    }
}

impl<const N: usize> Sink for BestSoFar<'_, N> {
    fn batch_size(&self) -> usize {
        1024
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        let found = self.candidates(&regions);
        let mut state = self.best.lock().unwrap_or_else(PoisonError::into_inner);
        let found = found.map_err(|error| *state = Err(error));
        let (Ok(found), Ok(best)) = (found, state.as_mut()) else { return Err(Stopped) };
        best.extend(found);
        best.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
        best.truncate(self.count);
        if let Some((lowest, _)) = best.last().filter(|_| best.len() == self.count) {
            self.floor.raise(*lowest);
        }
        Ok(())
    }

    fn progress(&self, evaluated: u64, pruned: u64) -> Result<(), Stopped> {
        (self.search.progress)(evaluated, pruned)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_best_are_those_of_a_nested_loop() {
        let mut rng = StdRng::seed_from_u64(1);
        let codes: Vec<Vec<u32>> = (0..4).map(|_| (0..3000).map(|_| rng.random_range(0..12)).collect()).collect();
        let columns = [(0..3000).map(|_| f64::from(rng.random_range(1..40_i32).pow(3))).collect::<Vec<_>>()];
        let score = |degree: usize, [total]: [f64; 1]| total * degree as f64 / 4.0;
        let mut totals: BTreeMap<Region, f64> = BTreeMap::new();
        for (row, schema) in (0..3000).flat_map(|row| (1..16).map(move |schema| (row, schema))) {
            let region = (0..4).filter(|at| schema >> at & 1 == 1).map(|at| (at, codes[at][row])).collect();
            *totals.entry(region).or_default() += columns[0][row];
        }
        let mut expected: Vec<Region> = totals.keys().cloned().collect();
        expected.sort_by(|a, b| score(b.len(), [totals[b]]).total_cmp(&score(a.len(), [totals[a]])));
        let search = BestRegions {
            codes: &codes,
            columns: &columns,
            score: &score,
            ceiling: Arc::new(|[total]| total),
            progress: &|_, _| Ok(()),
        };
        assert_eq!(
            search.best(Family::subsets(&[0, 1, 2, 3]), 60, &Threads::new(2).unwrap()).unwrap().unwrap(),
            expected[..60]
        );
    }
}
