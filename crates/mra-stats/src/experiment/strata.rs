//! A comparison within strata, such as markets, the phases of a ramp-up, or pairs.
//!
//! The difference is that of a regression with a level for each stratum. Its variance is a hybrid (Pashley and Miratrix, 2021): a
//! stratum gives the variances of its two sides, or, if a side has one unit, the square of its own difference from the common one. The
//! degrees of freedom are Satterthwaite's, as in Bell and McCaffrey (2002). That is Welch's test for one stratum, and the paired t
//! test for pairs. The strata are then made into two [`Sides`] of equivalent sizes, which the test without strata can judge for skew.

use std::cmp::max_by;

use super::null::Null;
use super::sides::{FEWEST_FOR_A_COVARIATE, Side, Sides, denominator, difference, pull, ratio_difference, sizes};
use super::sides::{slope_of_squares, value};
use super::{Comparison, Method, whole_counts, zeros_and_ones};
use crate::Skip;
use crate::moments::{Joint, Moments, shifted};

/// A stratum that has both sides: the test side, and then the control side.
struct Stratum<'a, J> {
    sides: [&'a J; 2],
    /// Each side's share of its denominator.
    shares: [f64; 2],
    /// Its share in the difference.
    weight: f64,
    /// The differences of the metric and of the covariate, if it has one.
    difference: f64,
    imbalance: Option<f64>,
}

/// Whether both sides of a stratum have a value.
pub fn has_both_sides<J: Joint>(sides: [&J; 2]) -> bool {
    sides.iter().all(|rows| rows.count() > 0.0 && denominator(*rows, 0) != 0.0)
}

/// The control side's value, the test side's and their difference, each with the strata weighted as a comparison weights them.
pub fn values_within<J: Joint>(strata: &[[&J; 2]]) -> [f64; 3] {
    let strata = Strata::new(strata);
    let [test, control] = [0, 1].map(|side| strata.mean(|own| value(own.sides[side])));
    if strata.0.is_empty() { [f64::NAN; 3] } else { [control, test, strata.mean(|own| own.difference)] }
}

struct Strata<'a, J>(Vec<Stratum<'a, J>>);

/// What a unit counts as: its metric times the first, less its covariate times the second.
type Blend = [f64; 2];

impl<J: Joint> Stratum<'_, J> {
    fn shows_spreads(&self) -> bool {
        self.sides.iter().all(|rows| rows.count() > 1.0)
    }

    fn gap(&self, [of_metric, slope]: Blend) -> f64 {
        of_metric * self.difference - slope * self.imbalance.unwrap_or(0.0)
    }

    /// The weights that make a unit's pull on its side's value.
    fn pull(&self, side: usize, [of_metric, slope]: Blend) -> [f64; 4] {
        let rows = self.sides[side];
        let [x, y, above, below] = pull(rows, value(rows), if self.imbalance.is_some() { slope } else { 0.0 });
        [of_metric * x, of_metric * y, above, below]
    }

    /// The second, third and fourth moments of a side's residuals, if the difference in every stratum is `common`.
    fn residuals(&self, side: usize, blend: Blend, common: f64) -> [f64; 3] {
        let weights = self.pull(side, blend);
        let offset = [1.0, -1.0][side] * (1.0 - self.shares[side]) * (self.gap(blend) - common);
        shifted([2, 3, 4].map(|order| self.sides[side].central(&weights, order)), offset)
    }

    /// A sum of squares and its degrees of freedom, whose ratio is the variance of one of a side's units.
    fn squares(&self, side: usize, slope: f64, common: f64) -> (f64, f64) {
        let (count, part) = (self.sides[side].count(), 1.0 - self.shares[side]);
        match self.shows_spreads() {
            true => (count * self.sides[side].central(&self.pull(side, [1.0, slope]), 2), count - 1.0),
            false => (count * (part * (self.gap([1.0, slope]) - common)).powi(2), part * (1.0 - self.weight)),
        }
    }
}

impl<'a, J: Joint> Strata<'a, J> {
    fn new(all: &[[&'a J; 2]]) -> Self {
        let stratum = |&sides @ [test, control]: &[&'a J; 2]| {
            let sizes = sides.map(|rows| rows.count() * denominator(rows, 0).abs());
            let shares = sizes.map(|size| size / (sizes[0] + sizes[1]));
            let imbalance = (test.variables() == 4).then(|| ratio_difference(test, control, 2));
            let (weight, imbalance) = (sizes[0] * shares[1], imbalance.filter(|own| own.is_finite()));
            Stratum { sides, shares, weight, difference: difference(test, control), imbalance }
        };
        let mut strata = Vec::from_iter(all.iter().filter(|sides| has_both_sides(**sides)).map(stratum));
        let total: f64 = strata.iter().map(|own| own.weight).sum();
        strata.iter_mut().for_each(|own| own.weight /= total);
        Self(strata)
    }

    fn mean(&self, of: impl Fn(&Stratum<J>) -> f64) -> f64 {
        self.0.iter().map(|own| own.weight * of(own)).sum()
    }

    fn squares(&self, blend: Blend) -> f64 {
        let common = self.mean(|own| own.gap(blend));
        let of_side = |own: &Stratum<J>, side: usize| own.sides[side].count() * own.residuals(side, blend, common)[0];
        self.0.iter().map(|own| of_side(own, 0) + of_side(own, 1)).sum()
    }

    fn sides(&self) -> Sides {
        let count: f64 = self.0.iter().flat_map(|own| own.sides).map(Joint::count).sum();
        let freedom = count - self.0.len() as f64 - 1.0;
        let is_adjusted = freedom + 2.0 >= FEWEST_FOR_A_COVARIATE && self.0.iter().any(|own| own.imbalance.is_some());
        let covariate = if is_adjusted { self.squares([0.0, 1.0]) } else { 0.0 };
        let slope = if is_adjusted { slope_of_squares(|slope| self.squares([1.0, slope]), covariate) } else { 0.0 };
        let (gap, inflation) = (
            self.mean(|own| own.gap([1.0, slope])),
            if slope == 0.0 { 1.0 } else { (freedom / (freedom - 1.0)).powi(2) },
        );
        let counts = [0, 1].map(|side| self.mean(|own| own.weight / own.sides[side].count()).recip());
        let each = [0, 1].map(|side| {
            let own = self.side(side, slope, gap, counts);
            Side { variance: inflation * own.variance, ..own }
        });
        let control = self.mean(|own| value(own.sides[1]) + own.shares[0] * slope * own.imbalance.unwrap_or(0.0));
        let shared_variance = if slope == 0.0 { 0.0 } else { slope * slope * covariate / count / count };
        Sides { each, control, difference: gap, shared_variance, weights: [[0.0; 4]; 2] }
    }

    /// `counts` has the sizes of two plain samples that would be as precise.
    fn side(&self, side: usize, slope: f64, gap: f64, counts: [f64; 2]) -> Side {
        let (count, all) = (counts[side], counts[0] + counts[1]);
        let (mut variance, mut spread, mut size, mut central, mut powers) = (0.0, 0.0, 0.0, [0.0; 3], [0.0; 3]);
        for own in &self.0 {
            let (rows, both) = (own.sides[side], own.sides[0].count() + own.sides[1].count());
            let (part, residuals) = (count * own.weight.powi(2) / rows.count(), own.residuals(side, [1.0, slope], gap));
            let (squares, freedom) = own.squares(side, slope, gap);
            variance += part * squares / freedom;
            spread += part * part / freedom;
            size += part * denominator(rows, 0).abs();
            // Residuals about a small stratum's own level are too small, by the factors of Fisher's k-statistics.
            let bias = |count: f64| [count / (count - 1.0), count * count / (count - 1.0) / (count - 2.0).max(1.0)];
            let [second, third] = [0, 1].map(|order| bias(both)[order] / bias(all)[order]);
            let (share, sizes) = (own.weight * rows.count() / both * all / count, sizes(rows));
            for (order, factor) in [second, third, second * second].into_iter().enumerate() {
                central[order] += share * factor * residuals[order];
                powers[order] += part * (sizes[order] - 1.0);
            }
        }
        let offset = [1.0, -1.0][side] * (1.0 - count / all) * gap;
        Side { count, size, offset, variance, central, freedom: spread.recip(), sizes: powers.map(|own| 1.0 + own) }
    }
}

impl Comparison {
    /// Compares the test side and the control side of each of the `strata`. Unless `is_auto`, the test is Welch's.
    pub fn within<J: Joint>(strata: &[[&J; 2]], is_auto: bool) -> Result<Self, Skip> {
        let usable = Strata::new(strata);
        let welch = match &usable.0[..] {
            [] => return Err(Skip::NoStratum),
            &[Stratum { sides: [test, control], .. }] if is_auto => return Self::auto(test, control),
            &[Stratum { sides: [test, control], .. }] => return Self::welch(test, control),
            _ => usable.sides().checked().map(Self::of_sides),
        };
        let counts = |own: &Stratum<J>| Some([zeros_and_ones(own.sides[0])?, zeros_and_ones(own.sides[1])?]);
        match is_auto.then(|| usable.0.iter().map(counts).collect::<Option<Vec<_>>>()) {
            None => welch,
            Some(None) if usable.0.iter().all(Stratum::shows_spreads) => welch.map(Self::or_safer),
            // Residuals then mix the two sides' spreads, which the pooled test would take for equal.
            Some(None) => {
                welch.map(|welch| max_by(welch, welch.or_safer(), |a, b| a.p_value().total_cmp(&b.p_value())))
            }
            Some(Some(counts)) => {
                let [ones, all] = [0, 1].map(|at| counts.as_flattened().iter().map(|side| side[at]).sum());
                welch
                    .ok()
                    .filter(|welch| welch.bears_events(ones, all))
                    .map_or_else(|| Self::binomial_within(&counts), Ok)
            }
        }
    }

    /// The same for each side's `[successes, trials]`, by the test of Mantel and Haenszel (1959) with an allowance for skew.
    pub fn binomial_within(strata: &[[[f64; 2]; 2]]) -> Result<Self, Skip> {
        let counts: Option<Vec<_>> =
            strata.iter().map(|sides| whole_counts(sides[0]).zip(whole_counts(sides[1]))).collect();
        let mut counts = counts.ok_or(Skip::NotCounts)?;
        counts.retain(|(test, control)| test[1] > 0.0 && control[1] > 0.0);
        let sides = match counts[..] {
            [] => return Err(Skip::NoStratum),
            [(test, control)] => return Self::binomial(test, control),
            _ => {
                let moments =
                    Vec::from_iter(counts.iter().map(|&(test, control)| [test, control].map(Moments::of_trials)));
                Strata::new(&Vec::from_iter(moments.iter().map(<[Moments; 2]>::each_ref))).sides()
            }
        };
        if sides.difference == 0.0 {
            sides.checked()?;
        }
        Ok(Self { method: Method::Binomial, null: Some(Null::of_counts(&sides.each)), ..Self::of_sides(sides) })
    }
}
