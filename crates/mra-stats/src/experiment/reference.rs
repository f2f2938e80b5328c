//! A region against some reference rows, which it may share rows or units with.

use super::overlap::{raw_square, weighted_mean};
use super::sides::Sides;
use super::{Comparison, totals};
use crate::Skip;
use crate::moments::{Joint, ROUNDING, shifted};

/// A comparison of a region's value with the reference's.
#[derive(Clone, Copy, Debug)]
pub struct Versus {
    comparison: Comparison,
    /// The difference of the two values over that of the comparison.
    scale: f64,
}

impl Versus {
    /// For independent rows: those of the region alone, of both, and of the reference alone.
    ///
    /// A row of both counts for the smaller of the two, less what it counts for the larger. So the difference is a multiple of
    /// that of two disjoint samples, of which one is weighted.
    pub fn of_rows<J: Joint>(region: &J, both: &J, reference: &J) -> Result<Self, Skip> {
        if region.count() + reference.count() == 0.0 {
            return Err(if both.count() == 0.0 { Skip::OneSided } else { Skip::IsReference });
        }
        let [own, shared, others] = [region, both, reference].map(|rows| totals(rows)[1].abs());
        let sizes = [own + shared, others + shared];
        let side = |alone, [size, other]: [f64; 2]| Weighted::new([(alone, 1.0), (both, 1.0 - size / other)]);
        let comparison = Comparison::auto(&side(region, sizes), &side(reference, [sizes[1], sizes[0]]))?;
        Ok(Self { comparison, scale: own.max(others) / sizes[0].max(sizes[1]) })
    }

    /// For units. The variables of `region` and of the `whole` are a unit's two totals, and then those of its reference rows.
    /// `overlap` has the region's four, followed by the same units' four in the whole.
    pub fn of_units<J: Joint>(region: &J, whole: &J, overlap: &J) -> Result<Self, Skip> {
        let is_near = |a: f64, b: f64| (a - b).abs() <= ROUNDING * a.abs();
        let [own, shared, others] =
            [(region, 1), (region, 3), (whole, 3)].map(|(rows, at)| rows.count() * rows.mean(at));
        match others {
            _ if others.is_nan() || others == 0.0 => return Err(Skip::NoReference),
            _ if is_near(own, shared) && is_near(own, others) => return Err(Skip::IsReference),
            _ => {}
        }
        // Kish's effective numbers of units show about how many have a reference row.
        let effective = |weights: [f64; 4]| weighted_mean(whole, &weights).powi(2) / raw_square(whole, &weights);
        let share = (effective([0.0, 0.0, 0.0, 1.0]) / effective([0.0, 1.0, 0.0, 0.0])).min(1.0);
        let reference = Among { rows: whole, first: 2, share };
        let sides = Sides::new(&Among { rows: region, first: 0, share: 1.0 }, &reference)?;
        let [inside, outside] = sides.weights;
        let with = |sign: f64| [inside[0], inside[1], 0.0, 0.0, 0.0, 0.0, sign * outside[0], sign * outside[1]];
        let products = (raw_square(overlap, &with(1.0)) - raw_square(overlap, &with(-1.0))) / 4.0;
        let unbiased = sides.each.iter().map(|side| side.count / (side.count - 1.0)).product::<f64>().sqrt();
        let welch = Comparison { covariance: unbiased * products / reference.count(), ..Comparison::of_sides(sides) };
        Ok(Self { comparison: welch.or_safer(), scale: 1.0 })
    }

    /// The two-sided p-value of no difference.
    pub fn p_value(&self) -> f64 {
        self.comparison.p_value()
    }

    /// The confidence interval of the region's value less the reference's.
    pub fn interval(&self, level: f64) -> (f64, f64) {
        let (lower, upper) = self.comparison.interval(level);
        (self.scale * lower, self.scale * upper)
    }
}

/// Groups of rows, each with a weight for its rows, as the plain sample whose mean is as precise.
struct Weighted<'a, J>(Vec<(&'a J, f64)>);

impl<'a, J: Joint> Weighted<'a, J> {
    fn new(groups: [(&'a J, f64); 2]) -> Self {
        Self(groups.into_iter().filter(|(rows, weight)| rows.count() > 0.0 && *weight > 0.0).collect())
    }

    /// The mean of something over the rows, by this power of their weights.
    fn average(&self, power: i32, of: impl Fn(&J) -> f64) -> f64 {
        let total = self.total(power);
        self.0.iter().map(|(rows, weight)| rows.count() * weight.powi(power) / total * of(rows)).sum()
    }

    fn total(&self, power: i32) -> f64 {
        self.0.iter().map(|(rows, weight)| rows.count() * weight.powi(power)).sum()
    }
}

impl<J: Joint> Joint for Weighted<'_, J> {
    fn count(&self) -> f64 {
        match self.0[..] {
            [] => 0.0,
            [(rows, _)] => rows.count(),
            _ => self.total(1).powi(2) / self.total(2),
        }
    }

    fn variables(&self) -> usize {
        self.0.first().map_or(1, |(rows, _)| rows.variables())
    }

    fn mean(&self, variable: usize) -> f64 {
        self.0.first().map_or(f64::NAN, |(first, _)| {
            first.mean(variable) + self.average(1, |rows| rows.mean_minus(first, variable))
        })
    }

    fn mean_minus(&self, other: &Self, variable: usize) -> f64 {
        self.average(1, |own| other.average(1, |theirs| own.mean_minus(theirs, variable)))
    }

    fn central(&self, weights: &[f64], order: usize) -> f64 {
        self.average(2, |rows| {
            let gap = |at: usize| weights[at] * self.average(1, |other| rows.mean_minus(other, at));
            let gap = (0..weights.len().min(rows.variables())).map(gap).sum();
            shifted([2, 3, 4].map(|order| rows.central(weights, order)), gap)[order - 2]
        })
    }
}

/// Two of the variables of some rows, from the `first` on, among the `share` of the rows that are not all 0 in them.
struct Among<'a, J> {
    rows: &'a J,
    first: usize,
    share: f64,
}

impl<J: Joint> Joint for Among<'_, J> {
    fn count(&self) -> f64 {
        self.rows.count() * self.share
    }

    fn variables(&self) -> usize {
        2
    }

    fn mean(&self, variable: usize) -> f64 {
        self.rows.mean(self.first + variable) / self.share
    }

    fn mean_minus(&self, other: &Self, variable: usize) -> f64 {
        self.mean(variable) - other.mean(variable)
    }

    fn central(&self, given: &[f64], order: usize) -> f64 {
        let mut weights = [0.0; 4];
        weights[self.first..].iter_mut().zip(given).take(2).for_each(|(weight, given)| *weight = *given);
        let mean = weighted_mean(self.rows, &weights);
        let raw = shifted([2, 3, 4].map(|order| self.rows.central(&weights, order)), mean).map(|own| own / self.share);
        let mean = mean / self.share;
        match order {
            2 => (raw[0] - mean * mean).max(0.0),
            3 => raw[1] - mean * (3.0 * raw[0] - 2.0 * mean * mean),
            _ => raw[2] - mean * (4.0 * raw[1] - mean * (6.0 * raw[0] - 3.0 * mean * mean)),
        }
    }
}
