//! A region against the rest of the population, where a unit can have rows in both.

use super::Comparison;
use super::sides::Sides;
use crate::Skip;
use crate::moments::{Joint, RESOLUTION, ROUNDING};

/// The units outside a region, and those inside it with the totals of their rows outside.
#[derive(Debug)]
pub struct Overlap<'a, J> {
    /// The totals of every unit of the population.
    whole: &'a J,
    /// For each unit of the region: its totals inside the region, and then its totals in the population.
    region: &'a J,
}

/// The units that a region lacks, and how its own overlap with the rest, if they do.
type Rest<'a, J> = (&'a J, Option<Overlap<'a, J>>);

impl<J> Clone for Overlap<'_, J> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<J> Copy for Overlap<'_, J> {}

impl<'a, J: Joint> Overlap<'a, J> {
    /// `region` has twice the variables of `whole`, as [`Overlap`] says. `None` if no unit has rows on both sides of the region's edge.
    pub fn new(whole: &'a J, region: &'a J) -> Option<Self> {
        let overlap = Self { whole, region };
        let differs = |variable: usize| {
            let mut alone = vec![0.0; whole.variables()];
            alone[variable] = 1.0;
            raw_square(region, &outside(&alone)) > ROUNDING * raw_square(region, &alone)
        };
        (region.count() > 0.0 && (0..whole.variables()).any(differs)).then_some(overlap)
    }

    /// The covariance of the region's and the rest's values, whose units pull on them with these weights.
    fn covariance(&self, inside: &[f64], rest: &[f64]) -> f64 {
        let (inside, rest) = (&inside[..self.whole.variables()], outside(&rest[..self.whole.variables()]));
        let with = |sign: f64| {
            Vec::from_iter(rest.iter().enumerate().map(|(at, rest)| inside.get(at).unwrap_or(&0.0) + sign * rest))
        };
        // As sample variances are, it is scaled up for the means being estimated.
        let unbiased =
            [self.region, self.whole].map(|rows| rows.count() / (rows.count() - 1.0)).iter().product::<f64>().sqrt();
        unbiased * (raw_square(self.region, &with(1.0)) - raw_square(self.region, &with(-1.0)))
            / 4.0
            / self.whole.count()
    }
}

/// The weights that take a unit's totals inside the region from its totals in the population.
fn outside(weights: &[f64]) -> Vec<f64> {
    weights.iter().map(|weight| -weight).chain(weights.iter().copied()).collect()
}

/// The mean square of a weighted sum of the variables.
pub(super) fn raw_square(rows: &impl Joint, weights: &[f64]) -> f64 {
    rows.central(weights, 2) + weighted_mean(rows, weights).powi(2)
}

/// The mean of a weighted sum of the variables, or 0 if that is only the rounding of its terms.
pub(super) fn weighted_mean(rows: &impl Joint, weights: &[f64]) -> f64 {
    let terms =
        weights.iter().enumerate().take(rows.variables()).map(|(variable, weight)| weight * rows.mean(variable));
    let mean: f64 = terms.clone().sum();
    if mean.abs() < RESOLUTION * terms.map(f64::abs).sum::<f64>() { 0.0 } else { mean }
}

/// Either some rows, or the rest in an [`Overlap`], so that the two can be compared.
enum Group<'a, J> {
    Rows(&'a J),
    /// Every unit of the population, with the totals of its rows outside the region.
    Rest(Overlap<'a, J>),
}

impl<J: Joint> Group<'_, J> {
    fn rows(&self) -> &J {
        match self {
            Self::Rows(rows) | Self::Rest(Overlap { whole: rows, .. }) => rows,
        }
    }
}

impl<J: Joint> Joint for Group<'_, J> {
    fn count(&self) -> f64 {
        self.rows().count()
    }

    fn variables(&self) -> usize {
        self.rows().variables()
    }

    fn mean(&self, variable: usize) -> f64 {
        let Self::Rest(Overlap { whole, region }) = self else { return self.rows().mean(variable) };
        whole.mean(variable) - region.mean(variable) * region.count() / whole.count()
    }

    fn mean_minus(&self, other: &Self, variable: usize) -> f64 {
        self.mean(variable) - other.mean(variable)
    }

    /// The rest's second moment is exact. Its higher ones have the population's shape.
    fn central(&self, weights: &[f64], order: usize) -> f64 {
        let Self::Rest(Overlap { whole, region }) = self else { return self.rows().central(weights, order) };
        let padded =
            Vec::from_iter((0..whole.variables()).map(|variable| weights.get(variable).copied().unwrap_or(0.0)));
        let (in_whole, share) = ([&vec![0.0; padded.len()][..], &padded].concat(), region.count() / whole.count());
        let square = raw_square(*whole, &padded)
            + share * (raw_square(*region, &outside(&padded)) - raw_square(*region, &in_whole));
        let (second, usual) = (square - weighted_mean(self, &padded).powi(2), whole.central(&padded, 2));
        // A sum that is 0 in the population and inside the region is 0 outside it too, however the wholes have rounded.
        let rounding =
            RESOLUTION.powi(2) * raw_square(*whole, &Vec::from_iter(padded.iter().map(|weight| weight.abs())));
        let [of_whole, inside] = [whole, region].map(|rows| raw_square(*rows, &padded));
        let is_flat = of_whole.max(share * inside) <= rounding || second <= ROUNDING * of_whole;
        let second = if is_flat { 0.0 } else { second.max(0.0) };
        if order == 2 || usual <= 0.0 {
            second.powf(order as f64 / 2.0)
        } else {
            whole.central(&padded, order) * (second / usual).powf(order as f64 / 2.0)
        }
    }
}

impl Comparison {
    /// A `region` against the rest of the population, with which it shares units. Unless `is_auto`, the test is Welch's.
    pub fn with_overlap<J: Joint>(region: &J, overlap: Overlap<J>, is_auto: bool) -> Result<Self, Skip> {
        let sides = Sides::new(&Group::Rows(region), &Group::Rest(overlap))?;
        let welch =
            Self { covariance: overlap.covariance(&sides.weights[0], &sides.weights[1]), ..Self::of_sides(sides) };
        Ok(if is_auto { welch.or_safer() } else { welch })
    }

    /// The rest of the population within strata, each as in [`interaction_with_overlap`](Self::interaction_with_overlap).
    pub fn of_rest_within<J: Joint>(strata: &[[Rest<J>; 2]], is_auto: bool) -> Result<Self, Skip> {
        let groups =
            strata.iter().map(|rests| rests.map(|(rest, overlap)| overlap.map_or(Group::Rows(rest), Group::Rest)));
        Self::within(&Vec::from_iter(Vec::from_iter(groups).iter().map(<[_; 2]>::each_ref)), is_auto)
    }

    /// [`interaction_p_value`](Self::interaction_p_value) against the rest of the population. For the test side and then
    /// the control side, `rests` has the units that the region lacks, or else how its units overlap with the rest.
    pub fn interaction_with_overlap<J: Joint>(&self, rests: [Rest<J>; 2]) -> Result<f64, Skip> {
        let [test, control] = rests.map(|(rest, overlap)| overlap.map_or(Group::Rows(rest), Group::Rest));
        let rest = Self::of_sides(Sides::new(&test, &control)?);
        let covariance = |side: usize| {
            rests[side]
                .1
                .as_ref()
                .map_or(0.0, |overlap| overlap.covariance(&self.sides.weights[side], &rest.sides.weights[side]))
        };
        Ok(self.interaction_p_value(
            &if self.method == super::Method::Welch { rest } else { rest.or_safer() },
            covariance(0) + covariance(1),
        ))
    }
}
