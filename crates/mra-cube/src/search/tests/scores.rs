//! Bounds that are worked out from each row, against a nested loop. They may let a failing region through, and never lose one.

use std::sync::Mutex;

use rand::prelude::*;

use super::{AGGREGATES, Case, Collector};
use crate::*;

/// A random table, searched by a z-score, by a rate beside a least count, or by a weighted sum.
pub(super) fn check(rng: &mut StdRng) {
    let mut case = Case::random(rng, 400, 5, 4);
    for row in &mut case.rows {
        row.value = row.value.map(|_| rng.random_range(-3..4) + 2 * i64::from(row.dimensions[..2] == [0, 0]));
    }
    (case.family, case.least_sum, case.least_rows) = (Family::subsets(&[0, 1, 2, 3, 4]), None, None);
    (case.spec.keys, case.grouped_by, case.spec.tracks_rows) = (vec![], vec![], false);
    case.spec.aggregates = [0, 1, 2, 5, 12].map(|at| AGGREGATES[at]).into();
    case.spec.bounded = vec![Aggregate::Sum(0), Aggregate::Count(0)];
    case.spec.thresholds = Thresholds::divided_by(*[16, 1024].choose(rng).unwrap());
    case.spec.thresholds.scan_rows = *[8, usize::MAX].choose(rng).unwrap();

    type Score = fn(f64, f64) -> f64;
    let (derive, score, limit, least_rows): (_, Score, _, _) = match rng.random_range(0..3) {
        0 => (Derive::z_score(0.25, 2.0), |sum, count| (sum / count - 0.25) / 2.0 * count.sqrt(), 1.7, 1),
        1 => (Derive::ratio(), |sum, count| sum / count, 0.9, 12),
        _ => {
            (Derive::new(|_| Interval::UNKNOWN).linear(vec![2.0, -0.5]), |sum, count| 2.0 * sum - count / 2.0, 21.1, 1)
        }
    };
    let sign = *[1.0, -1.0].choose(rng).unwrap();
    let threshold = if sign > 0.0 { Threshold::AtLeast(limit) } else { Threshold::AtMost(-limit) };
    let quantity = Quantity::Derived(case.spec.bounded.iter().copied().map(Quantity::Aggregate).collect(), derive);
    let has_rows = Bound::Compare(Quantity::Aggregate(Aggregate::Rows), Threshold::AtLeast(least_rows as f64));
    let bound = Bound::All(vec![Bound::Compare(quantity, threshold), has_rows]);

    let sink = Collector { case: &case, grouping: None, found: Mutex::default(), evaluated: 0.into(), limit: u64::MAX };
    let cube = case.cube();
    sink.accept(cube.population()).unwrap();
    cube.search(&Goal { bound, ..Goal::all_of(case.family.clone()) }, case.strategy, &sink).unwrap();
    let found = sink.found.into_inner().unwrap();
    for (region, expected) in case.expected() {
        let passes = matches!(expected.0[..], [Some(rows), Some(count), Some(sum), ..]
            if rows >= least_rows && sign * score(sum as f64, count as f64) >= limit);
        assert!(found.get(&region).map_or(!passes, |own| *own == expected), "{region:?}: {expected:?}");
    }
}
