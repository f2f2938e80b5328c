//! Deep lattices that are searched by a z-score, against a nested loop.

use std::sync::{Arc, Mutex};

use rand::prelude::*;

use super::{AGGREGATES, Case, Collector};
use crate::*;

const MEAN: f64 = 0.05;
const DEVIATION: f64 = 2.0;

/// Raises the floor to the `count`-th best score that it has been given.
struct Ranker<'a> {
    collector: Collector<'a>,
    score: &'a (dyn Fn(&[Option<i64>]) -> Option<f64> + Sync),
    count: usize,
    floor: Arc<Floor>,
}

fn nth_best(scores: impl Iterator<Item = f64>, count: usize) -> f64 {
    let mut scores = Vec::from_iter(scores);
    scores.sort_by(|a, b| b.total_cmp(a));
    // A little lower, since the search works a score out in another way.
    scores.get(count - 1).map_or(f64::NEG_INFINITY, |score| score - 1e-9)
}

impl Sink for Ranker<'_> {
    fn batch_size(&self) -> usize {
        self.collector.batch_size()
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        self.collector.accept(regions)?;
        let found = self.collector.found.lock().unwrap();
        self.floor.raise(nth_best(found.values().filter_map(|(values, _)| (self.score)(values)), self.count));
        Ok(())
    }

    fn progress(&self, _evaluated: u64, _pruned: u64) -> Result<(), Stopped> {
        Ok(())
    }
}

/// A random table with one high region and one low, ranked or limited by its score on one side or on both.
pub(super) fn check(rng: &mut StdRng) {
    let (rows, dimensions, values) = *[(300, 6, 3), (900, 5, 5), (900, 5, 40), (2500, 5, 3)].choose(rng).unwrap();
    let (mut case, null_share) = (Case::random(rng, rows, dimensions, values), *[0.0, 0.3].choose(rng).unwrap());
    let [high, low] = [(); 2].map(|()| [(); 2].map(|()| rng.random_range(0..dimensions)));
    for row in &mut case.rows {
        let has = |pair: [usize; 2], value: i64| i64::from(pair.iter().all(|&at| row.dimensions[at] == value));
        row.value = (!rng.random_bool(null_share)).then(|| rng.random_range(-3..4) + has(high, 0) - 2 * has(low, 1));
    }
    if rng.random_bool(0.8) {
        let all = Family::subsets(&Vec::from_iter(0..dimensions));
        case.family = all.up_to_degree(rng.random_range(4..=dimensions)).unwrap();
    }
    (case.least_sum, case.least_rows) = (None, *[None, Some(25)].choose(rng).unwrap());
    (case.spec.keys, case.grouped_by, case.spec.tracks_rows) = (vec![], vec![], false);
    case.spec.aggregates = [0, 1, 2, 5, 12].map(|at| AGGREGATES[at]).into();
    case.spec.bounded = vec![Aggregate::Sum(0), Aggregate::Count(0)];
    let thresholds = Thresholds::divided_by(*[16, 1024, 8192].choose(rng).unwrap());
    case.spec.thresholds = Thresholds { scan_rows: usize::MAX, ..thresholds };

    let signs = *[[1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]].choose(rng).unwrap();
    let score = |values: &[Option<i64>]| {
        let [Some(rows), Some(count), Some(sum), ..] = *values else { return None };
        let z = (sum as f64 / count as f64 - MEAN) / DEVIATION * (count as f64).sqrt();
        (rows as usize >= case.least_rows.unwrap_or(0)).then(|| f64::max(signs[0] * z, signs[1] * z))
    };
    let totals = case.spec.bounded.iter().copied().map(Quantity::Aggregate).collect();
    let sided = Derive::new(move |z| z[0].scaled(signs[0]).hull(z[0].scaled(signs[1])));
    let quantity = Quantity::Derived(vec![Quantity::Derived(totals, Derive::z_score(MEAN, DEVIATION))], sided);
    let has_rows = |least| Bound::Compare(Quantity::Aggregate(Aggregate::Rows), Threshold::AtLeast(least as f64));
    let mut bounds = Vec::from_iter(case.least_rows.map(has_rows));

    let mut expected = case.expected();
    expected.retain(|(region, _), _| region.iter().any(Option::is_some));
    let (count, floor) = (*[1, 5, 40].choose(rng).unwrap(), Arc::new(Floor::default()));
    let least = nth_best(expected.values().filter_map(|(values, _)| score(values)), count);
    let ranking = Ranking { quantity, nulls_first: false, keeps_ties: true, floor: Arc::clone(&floor) };
    let ranking = match rng.random_bool(0.6) {
        true => Some(ranking),
        false => {
            bounds.push(Bound::Compare(ranking.quantity, Threshold::AtLeast(least)));
            None
        }
    };
    let collector =
        Collector { case: &case, grouping: None, found: Mutex::default(), evaluated: 0.into(), limit: u64::MAX };
    let sink = Ranker { collector, score: &score, count, floor };
    let goal = Goal { bound: Bound::All(bounds), ranking, ..Goal::all_of(case.family.clone()) };
    case.cube().search(&goal, *[Strategy::CoarseFirst, Strategy::DepthFirst].choose(rng).unwrap(), &sink).unwrap();

    let found = sink.collector.found.into_inner().unwrap();
    for (region, own) in &found {
        assert_eq!(Some(own), expected.get(region), "{region:?}");
    }
    for (region, (values, _)) in &expected {
        assert!(found.contains_key(region) || score(values).is_none_or(|score| score < least), "{region:?} is lost");
    }
}
