//! The tests of one span, and the region that they point to.

use rayon::prelude::*;

use super::departure::Departure;
use super::model::{Comparison, Model, SHARED_OUT};
use super::series::{Table, WHOLE};
use super::thresholds::{FAMILIES, Null, family, normal_square};
use super::tuning::{NEAR, OWN_MOVE, SIMPLICITY};

/// The median of a squared standard normal variable.
const MEDIAN_SQUARE: f64 = 0.454_936;

#[derive(Clone, Copy)]
pub(super) struct Test {
    pub region: usize,
    pub family: usize,
    comparison: Comparison,
    /// The usual variance over the size, and its degrees of freedom.
    dispersion: f64,
    freedom: f64,
    deviance: f64,
    /// The lesser of that and the deviance from the steady level. Both must be far, as in an intersection-union test (Berger, 1982), since
    /// a level that has followed a long weekend would make an incident of the return to work.
    least_deviance: f64,
    /// The squared normal score. It is 0 for a region that has only stood still.
    pub square: f64,
}

impl Test {
    /// The same with this further `variance`.
    pub fn with(self, variance: f64) -> Self {
        let Comparison { departure, unevenness, .. } = self.comparison;
        let further = if departure.size > 0.0 { (unevenness + variance) / departure.size } else { 0.0 };
        let square = normal_square(self.least_deviance / (self.dispersion + further), self.freedom);
        Self { square: if self.own_move() >= OWN_MOVE { square } else { 0.0 }, ..self }
    }

    /// Its departure from its usual value, over the effect that its departure from the other rows would mean.
    fn own_move(&self) -> f64 {
        let Comparison { departure, own_excess, share, .. } = self.comparison;
        own_excess * (1.0 - share) / departure.excess
    }

    /// How much the step's total and the open incidents have changed what is expected of it.
    pub fn moved(&self) -> f64 {
        self.moved_beside(&self.comparison)
    }

    /// The same, with the total as it is in a `later` comparison of the region, which has the region's own effect taken out.
    pub fn moved_beside(&self, later: &Comparison) -> f64 {
        self.comparison.moved + (later.own_excess - later.departure.excess).abs()
    }

    /// Its deviance against the other rows, less what it owes to their moving.
    fn worth(&self, table: &Table) -> f32 {
        let Comparison { departure, share, .. } = self.comparison;
        let rest =
            Departure { size: departure.size * (1.0 / share - 1.0), has_grown: !departure.has_grown, ..departure };
        let deviance = departure.poisson() + if rest.size.is_normal() { rest.poisson() } else { 0.0 };
        let simplicity = SIMPLICITY.powi(table.series[self.region].region.len() as i32);
        (deviance * self.own_move().min(1.0) * simplicity) as f32
    }
}

/// Those of the regions that are watched at a step, in their order.
pub(super) struct Tests(pub Vec<Test>);

impl Tests {
    pub fn new(table: &Table, model: &Model, step: usize, span: usize, compared: &[Comparison]) -> Self {
        let test = |(region, &comparison): (usize, &Comparison)| {
            let Comparison { departure, from_steady, share, leverage, .. } = comparison;
            let shape = model.shape(span, region);
            let deviance = departure.deviance(shape);
            let test = Test {
                region,
                family: family(span, region, share, departure.has_grown),
                comparison,
                dispersion: leverage * model.dispersion_of(span, region, step, departure),
                freedom: model.noises(span, region).of(departure.has_grown).freedom(region),
                deviance,
                least_deviance: match from_steady.excess / departure.excess {
                    1.0.. => deviance,
                    0.0.. => from_steady.deviance(shape).min(deviance),
                    _ => 0.0,
                },
                square: 0.0,
            };
            test.with(0.0)
        };
        let watched = compared
            .par_iter()
            .enumerate()
            .with_min_len(SHARED_OUT)
            .filter(|(region, _)| table.series[*region].watched_from <= step);
        Self(watched.map(test).collect())
    }

    /// For each family, its number of tests and its greatest square.
    pub fn by_family(&self) -> [[f64; 2]; FAMILIES] {
        let mut found = [[0.0; 2]; FAMILIES];
        for test in &self.0 {
            // A region is tested for a fall and for a rise.
            [test.family, test.family ^ 1].into_iter().for_each(|family| found[family][0] += 1.0);
            found[test.family][1] = test.square.max(found[test.family][1]);
        }
        found
    }

    /// The variance of the regions' departures beyond the usual, over the square of what has [moved](Test::moved) them. A storm or
    /// an outage does not hit all its rows alike, and its parts are no further incidents. It is fitted to the median departure, as an
    /// empirical null is (Efron, 2004).
    pub fn unevenness(&self) -> f64 {
        let implied = |test: &Test| {
            let (size, moved) = (test.comparison.departure.size, test.moved().powi(2));
            [(test.deviance / MEDIAN_SQUARE - test.dispersion) * size / moved, moved / (moved + size * test.dispersion)]
        };
        let mut each = Vec::from_iter(
            self.0
                .iter()
                .filter(|test| test.region != WHOLE)
                .map(implied)
                .filter(|[own, weight]| (own + weight).is_finite()),
        );
        let mut half = each.iter().map(|[_, weight]| weight).sum::<f64>() / 2.0;
        each.retain(|[own, _]| *own > 0.0);
        each.sort_unstable_by(|a, b| b[0].total_cmp(&a[0]));
        let is_past_half = |[_, weight]: &&[f64; 2]| {
            half -= weight;
            half < 0.0
        };
        each.iter().find(is_past_half).map_or(0.0, |[own, _]| *own)
    }

    /// Among the tests that are `allowed`, the significant one of most worth, and the region that is named for it.
    pub fn best(
        &self,
        table: &Table,
        nulls: &[Null; FAMILIES],
        alpha: f64,
        allowed: impl Fn(usize) -> bool,
    ) -> Option<(Test, usize)> {
        let near = || self.0.iter().filter(|test| test.square > NEAR.powi(2).min(-alpha.ln()) && allowed(test.region));
        let worthier = |best: &'_ Test, own: &'_ Test| own.worth(table) > best.worth(table);
        let significant = near().filter(|test| nulls[test.family].p_value(test.square) < alpha);
        let best = significant.reduce(|best, own| if worthier(best, own) { own } else { best })?;
        let is_inside = |a: &Test, b: &Test| {
            table.series[b.region].region.iter().all(|own| table.series[a.region].region.contains(own))
        };
        let is_alike = |own: &&Test| own.comparison.departure.excess * best.comparison.departure.excess > 0.0;
        let related = near()
            .filter(is_alike)
            .filter(|own| own.square > NEAR.powi(2) && (is_inside(own, best) || is_inside(best, own)));
        Some((*best, related.fold(best, |best, own| if worthier(best, own) { own } else { best }).region))
    }
}
