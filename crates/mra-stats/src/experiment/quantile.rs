//! Tests of whether a median or a percentile differs between two groups of rows.
//!
//! A sign test scores each value that a side's quantile might have, by the binomial likelihood ratio of the number of rows below it. A
//! difference is rejected if no two such values that are so far apart have a small sum of squared scores. That is Kosorok's (1999) test,
//! without its estimate of a density. Units divide the squares by the design effect of being below the quantile (Woodruff, 1952; Deng,
//! Knoblich and Lu, 2018).
//!
//! Only a few order statistics of each side are kept, and the scores between them are interpolated.

use std::f64::consts::FRAC_PI_2;
use std::sync::LazyLock;

use super::looks::{Looks, normal_score};
use crate::Skip;

/// About how many standard errors from the quantile the order statistics are, on each side of it.
const DISTANCES: [f64; 9] = [0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0, 9.0];
/// The ways in which a score is shared between the sides. More would widen an interval by under 0.2%.
const ANGLES: usize = 17;
const BISECTIONS: usize = 36;

/// How many order statistics are kept.
pub const ORDER_STATISTICS: usize = 2 * DISTANCES.len();

/// Where those are among `count` sorted values, from 0 on: the lower ones outwards, and then the higher ones.
pub fn positions(share: f64, count: f64, design_effect: f64) -> [f64; ORDER_STATISTICS] {
    let (centre, error) = ((count - 1.0) * share, (count * design_effect * share * (1.0 - share)).sqrt());
    let at = |distance: f64| (count * share + distance * error).floor();
    std::array::from_fn(|number| match number.checked_sub(DISTANCES.len()) {
        None => at(-DISTANCES[number]).min(centre.floor()).max(0.0),
        Some(number) => at(DISTANCES[number]).max(centre.ceil()).min(count - 1.0),
    })
}

/// The variance of the share of the rows that are below a `quantile`, over what it would be were they independent, and at least 1.
/// `rows` has each one's unit and value, in the order of the units.
pub fn design_effect(rows: &[(u64, f64)], share: f64, quantile: f64) -> f64 {
    let count = rows.len() as f64;
    let rate = |is_below: &dyn Fn(f64) -> bool| rows.iter().filter(|row| is_below(row.1)).count() as f64 / count;
    let [without, with] = [rate(&|value| value < quantile), rate(&|value| value <= quantile)];
    // Rows that tie with the quantile go to the side that leaves the nearer share, unless that is all of them or none.
    let has_ties = without == 0.0 || (with < 1.0 && (with - share).abs() < (without - share).abs());
    let (rate, mut squares, mut units) = (if has_ties { with } else { without }, 0.0, 0.0);
    for unit in rows.chunk_by(|a, b| a.0 == b.0) {
        let below = unit.iter().filter(|row| row.1 < quantile || (has_ties && row.1 == quantile)).count();
        (squares, units) = (squares + (below as f64 - rate * unit.len() as f64).powi(2), units + 1.0);
    }
    Some(squares * units / (units - 1.0) / (count * rate * (1.0 - rate)))
        .filter(|own| own.is_finite())
        .map_or(count / units, |own| own.max(1.0))
}

/// What is kept of one side's values.
#[derive(Clone, Copy, Debug)]
pub struct OrderStatistics {
    /// Which quantile it is, from 0 to 1.
    pub share: f64,
    /// How many values there are.
    pub count: f64,
    /// 1 for independent rows.
    pub design_effect: f64,
    /// The quantile itself.
    pub value: f64,
    /// The values at the [`positions`].
    pub around: [f64; ORDER_STATISTICS],
}

impl OrderStatistics {
    /// Those of no rows.
    pub const EMPTY: Self =
        Self { share: 0.5, count: 0.0, design_effect: 1.0, value: f64::NAN, around: [f64::NAN; ORDER_STATISTICS] };

    /// The fields in their order.
    pub fn numbers(self) -> impl Iterator<Item = f64> {
        [self.share, self.count, self.design_effect, self.value].into_iter().chain(self.around)
    }

    /// The inverse of that. `None` for too few numbers or too many.
    pub fn of_numbers(numbers: &[f64]) -> Option<Self> {
        let (&[share, count, design_effect, value], around) = numbers.split_first_chunk()?;
        Some(Self { share, count, design_effect, value, around: around.try_into().ok()? })
    }

    /// How far the quantile may be below its value, and how far above, given the degrees of freedom of the design effect.
    fn reaches(&self, freedom: f64) -> [Reach; 2] {
        let Self { share, count, design_effect, value, around } = *self;
        let (positions, half) = (positions(share, count, design_effect), DISTANCES.len());
        let sorted = Vec::from_iter((0..half).rev().chain(half..ORDER_STATISTICS));
        let has_ties =
            sorted.windows(2).any(|at| positions[at[0]] != positions[at[1]] && around[at[0]] == around[at[1]]);
        [(0, -1.0), (half, 1.0)].map(|(first, sign)| {
            let mut knots = vec![(0.0, 0.0)];
            for at in (first..first + half).take_while(|&at| around[at].is_finite()) {
                let (below, expected) = (positions[at] + 0.5, count * share);
                let deviance =
                    below * (below / expected).ln() + (count - below) * ((count - below) / (count - expected)).ln();
                let score = normal_score((2.0 * deviance.max(0.0) / design_effect).sqrt(), freedom);
                if sign * (below - expected) > 0.0 && knots.last().is_some_and(|last| score > last.0) {
                    knots.push((score, (around[at] - value).abs()));
                }
            }
            Reach { knots, has_ties }
        })
    }
}

/// How far a side's quantile may be from its value, in one direction.
#[derive(Clone, Debug)]
struct Reach {
    /// Ascending scores, each with the distance that has it.
    knots: Vec<(f64, f64)>,
    has_ties: bool,
}

impl Reach {
    /// The furthest that is not rejected at this score.
    fn at(&self, score: f64) -> f64 {
        let outer = self.knots.partition_point(|knot| knot.0 <= score);
        let Some(&[(from, near), (to, far)]) = self.knots.get(outer - 1..=outer) else { return f64::INFINITY };
        // A tied value may begin anywhere after the order statistic before it.
        if self.has_ties { far } else { near + (far - near) * (score - from) / (to - from) }
    }
}

/// How far one group's quantile is from another's.
#[derive(Clone, Debug)]
pub struct QuantileComparison {
    /// The test side's and then the control side's.
    values: [f64; 2],
    reaches: [[Reach; 2]; 2],
    looks: Looks,
}

impl QuantileComparison {
    /// `units` has each side's number of them, unless the rows are independent.
    pub fn new(sides: [&OrderStatistics; 2], units: Option<[f64; 2]>, looks: Looks) -> Result<Self, Skip> {
        if units.unwrap_or(sides.map(|side| side.count)).iter().any(|count| *count < 2.0) {
            return Err(Skip::OneSided);
        }
        let values = sides.map(|side| side.value);
        if !(values[0] - values[1]).is_finite() {
            return Err(Skip::NotFinite);
        }
        let reaches = [0, 1].map(|at| sides[at].reaches(units.map_or(f64::INFINITY, |units| units[at] - 1.0)));
        Ok(Self { values, reaches, looks })
    }

    /// The greatest of `figure`, over the test and control values that are within this `score`. The first is `above` its own, or
    /// below, and the second on the other side.
    fn furthest(&self, score: f64, above: bool, figure: impl Fn([f64; 2]) -> f64) -> f64 {
        static SHARES: LazyLock<[(f64, f64); ANGLES]> =
            LazyLock::new(|| std::array::from_fn(|at| (FRAC_PI_2 * at as f64 / (ANGLES - 1) as f64).sin_cos()));
        let ([test, control], sign) = (&self.reaches, if above { 1.0 } else { -1.0 });
        let at = |&(own, other): &(f64, f64)| {
            let [own, other] =
                [test[usize::from(above)].at(score * own), control[usize::from(!above)].at(score * other)];
            sign * figure([self.values[0] + sign * own, self.values[1] - sign * other])
        };
        sign * SHARES.iter().map(at).fold(f64::NEG_INFINITY, f64::max)
    }

    /// What is wrong with its interval, if anything. One that ends at just 0 is held there by ties.
    pub fn warning(&self, (lower, upper): (f64, f64)) -> Option<Skip> {
        let is_hidden = self.values[0] != self.values[1] && (lower == 0.0 || upper == 0.0);
        (lower + upper).is_nan().then_some(Skip::FewBeyond).or(is_hidden.then_some(Skip::Ties))
    }

    /// The two-sided p-value of no difference.
    pub fn p_value(&self) -> f64 {
        let above = self.values[0] < self.values[1];
        let reaches_zero = |score: f64| match self.furthest(score, above, |[test, control]| test - control) {
            end if above => end >= 0.0,
            end => end <= 0.0,
        };
        if reaches_zero(0.0) {
            return 1.0;
        }
        let halve = |[low, high]: [f64; 2], _| match low.midpoint(high) {
            middle if reaches_zero(middle) => [low, middle],
            middle => [middle, high],
        };
        let most = self.reaches[0][usize::from(above)].knots.last().map_or(0.0, |last| last.0);
        self.looks.p_value((0..BISECTIONS).fold([0.0, most], halve)[1], f64::INFINITY)
    }

    fn ends(&self, level: f64, figure: impl Fn([f64; 2]) -> f64 + Copy) -> (f64, f64) {
        let score = self.looks.critical(level, f64::INFINITY);
        [false, true]
            .map(|above| Some(self.furthest(score, above, figure)).filter(|end| end.is_finite()).unwrap_or(f64::NAN))
            .into()
    }

    /// The confidence interval of the difference. An end is NaN if too few rows lie beyond a quantile to give it.
    pub fn interval(&self, level: f64) -> (f64, f64) {
        self.ends(level, |[test, control]| test - control)
    }

    /// That of the difference over the control side's value. It has no ends unless both sides are surely above 0.
    pub fn lift_interval(&self, level: f64) -> (f64, f64) {
        let score = self.looks.critical(level, f64::INFINITY);
        if (0..2).any(|side| self.values[side] <= self.reaches[side][0].at(score)) {
            return (f64::NAN, f64::NAN);
        }
        self.ends(level, |[test, control]| if control.is_finite() { test / control - 1.0 } else { f64::NEG_INFINITY })
    }
}
