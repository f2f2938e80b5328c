//! How far from its prediction a clean value can be.

use statrs::function::erf::erfc_inv;

use super::spread::Point;
use crate::known::{Known, median};

/// A squared skewness counts only beyond this many times its variance under normal noise.
const SKEW_NOISE: f64 = 1.0;
/// A tail is long if its mean excess is this many standard errors above a normal one's.
const TAIL_EVIDENCE: f64 = 2.5;

/// The trusted points widen a side by at most this share.
const MOST_WIDENING: f64 = 0.7;
/// A side that is left this many times has bursts.
const BURSTS: usize = 5;

/// The bounds that a clean value leaves with a given chance.
#[derive(Clone, Copy)]
pub(super) struct Band {
    normal: f64,
    student: f64,
    freedom: f64,
    chance: f64,
    /// What the lower and the upper tail add to `student`, in standard deviations, for being longer than a normal one.
    tails: [f64; 2],
    /// Whether each tail is clearly longer than a normal one.
    pub is_long: [bool; 2],
    grain: f64,
    /// The series' zero, in scaled units.
    zero: f64,
}

impl Band {
    pub fn new(known: &Known, chance: f64, freedom: f64, grain: f64) -> Self {
        let normal = std::f64::consts::SQRT_2 * erfc_inv(chance);
        Self {
            normal,
            student: student(normal, freedom),
            freedom,
            chance,
            tails: [0.0; 2],
            is_long: [false; 2],
            grain,
            zero: -known.level(0.0) / known.distance(1.0),
        }
    }

    /// Widens each side as far as the `scores` of the `trusted` points show its tail to be long. There is a limit, since
    /// the wider band has more points trusted, which widen it again.
    pub fn shaped(mut self, scores: &[f64], trusted: &[bool], widens_below: bool) -> Self {
        let scores = Vec::from_iter(
            scores
                .iter()
                .zip(trusted)
                .filter(|(score, trusted)| **trusted && score.is_finite())
                .map(|(score, _)| *score),
        );
        let count = scores.len() as f64;
        if count < 30.0 {
            return self;
        }
        let moment = |order: i32| scores.iter().map(|score| score.powi(order)).sum::<f64>() / count;
        let (deviation, skewness) = (moment(2).sqrt(), moment(3) / moment(2).powf(1.5));
        // Cornish and Fisher's first term, for as much of the skew as stands out from its own error.
        let skewness = skewness.signum() * (skewness.powi(2) - SKEW_NOISE * 6.0 / count).max(0.0).sqrt();
        for (side, sign) in [(0, -1.0), (1, 1.0)].into_iter().skip(usize::from(!widens_below)) {
            let Tail { edge, excess, share } = Tail::of(&scores, sign, f64::INFINITY);
            let normal_edge = std::f64::consts::SQRT_2 * erfc_inv(2.0 * share);
            self.is_long[side] = excess
                > deviation / (normal_edge + 2.0 / (normal_edge + 1.0))
                    * (1.0 + TAIL_EVIDENCE / (share * count).sqrt());
            let reach = if self.is_long[side] { edge + excess * (2.0 * share / self.chance).ln() } else { 0.0 };
            self.tails[side] = (sign * skewness * (self.normal.powi(2) - 1.0) / 6.0)
                .max(reach - self.student)
                .clamp(0.0, MOST_WIDENING * self.student);
        }
        self
    }

    /// Widens a side that the points leave again and again, since that is how this series is.
    pub fn allowing_for_bursts(mut self, scores: &[f64], trusted: &[bool]) -> Self {
        for (side, sign) in [(0, -1.0), (1, 1.0)] {
            let is_out =
                Vec::from_iter(scores.iter().zip(trusted).map(|(score, trusted)| !trusted && sign * score > 0.0));
            if self.is_long[side] && is_out.chunk_by(|a, b| a == b).filter(|run| run[0]).count() >= BURSTS {
                let Tail { edge, excess, share } = Tail::of(scores, sign, 3.0);
                self.tails[side] =
                    self.tails[side].max(edge + excess * (2.0 * share / self.chance).ln() - self.student);
            }
        }
        self
    }

    /// The band as it would be without long tails.
    pub fn unshaped(self) -> Self {
        Self { tails: [0.0; 2], ..self }
    }

    /// The lower and upper bound, in scaled units.
    pub fn around(&self, &Point { value, deviation, freedom, count }: &Point) -> (f64, f64) {
        // Values on a grid may be counts, with a long upper tail: a Poisson's, scaled down if they vary less than one.
        let (grain, skew) =
            count.unwrap_or((self.grain, (deviation * deviation / (value - self.zero).abs()).min(self.grain)));
        let student = freedom.map_or(self.student, |freedom| student(self.normal, freedom.min(self.freedom)));
        // Beyond a Poisson's, the lean is limited as the tails are, since bursts that it lets in raise the dispersion.
        let per_skew = (self.normal.powi(2) - 1.0).max(0.0) / 6.0;
        let lean = (skew * per_skew).min(grain * per_skew + MOST_WIDENING * student * deviation);
        let [below, above] = [(0, -lean), (1, lean)]
            .map(|(side, lean)| student * deviation + (self.tails[side] * deviation).max(lean) + grain / 2.0);
        (value - below, value + above)
    }
}

/// The highest scores on one side. Beyond a high score, a long tail is about exponential (Pickands, 1975).
struct Tail {
    edge: f64,
    /// The mean distance beyond the edge.
    excess: f64,
    /// The share of the scores that lie beyond it.
    share: f64,
}

impl Tail {
    /// No distance counts for more than `most` times their median.
    fn of(scores: &[f64], sign: f64, most: f64) -> Self {
        let mut scores = Vec::from_iter(scores.iter().map(|score| if score.is_finite() { sign * score } else { 0.0 }));
        let (count, largest) = (scores.len(), scores.len().isqrt().max(8));
        let (above, &mut edge, _) = scores.select_nth_unstable_by(largest, |a, b| b.total_cmp(a));
        let most = most * (median(above) - edge);
        let excess = above.iter().map(|score| (score - edge).min(most)).sum::<f64>() / largest as f64;
        Self { edge, excess, share: largest as f64 / count as f64 }
    }
}

/// The quantile of Student's t that matches a normal one, by Gleason's (2000) approximation.
fn student(normal: f64, freedom: f64) -> f64 {
    let freedom = freedom.max(3.0);
    (freedom * (normal * normal * (freedom - 1.5) / (freedom - 1.0).powi(2)).exp_m1()).sqrt()
}

/// The spacing of the values that the series can take, in scaled units; 0 when it looks continuous.
///
/// `residuals` are those of a resistant fit.
pub(super) fn grain(series: &[f64], known: &Known, residuals: &[f64]) -> f64 {
    let departures = residuals.iter().filter(|residual| residual.abs() > known.resolution).count();
    // One departure is a spike, unless it is the only event of a rare count.
    let is_lone_event = || series.iter().filter(|value| value.is_finite() && **value != 0.0).eq(&[1.0]);
    if departures <= 1 && !is_lone_event() {
        return 0.0;
    }
    let is_whole = known.steps.iter().all(|&step| series[step].fract() == 0.0);
    let one = if is_whole { 1.0 / known.distance(1.0) } else { 0.0 };
    // A few departures from a constant are spikes, and their size says nothing of the grain.
    if departures <= 3.max(residuals.len() / 20) {
        return one;
    }
    let mut sorted = known.values.clone();
    sorted.sort_unstable_by(f64::total_cmp);
    let spacings: Vec<f64> =
        sorted.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > known.resolution).collect();
    if spacings.len() > sorted.len() / 2 { one } else { spacings.into_iter().reduce(f64::min).unwrap_or(one) }
}

#[cfg(test)]
mod tests {
    use statrs::distribution::{ContinuousCDF, StudentsT};

    use super::*;

    #[test]
    fn the_approximate_quantile_has_nearly_the_right_tail() {
        for freedom in [8.0, 12.0, 50.0, 5000.0] {
            for chance in [1e-2, 1e-4, 1e-6] {
                let quantile = student(std::f64::consts::SQRT_2 * erfc_inv(chance), freedom);
                let tail = 2.0 * StudentsT::new(0.0, 1.0, freedom).unwrap().sf(quantile);
                assert!((tail / chance - 1.0).abs() < 0.15, "{tail} for {chance} at {freedom}");
            }
        }
    }
}
