//! How far from its prediction a clean value can be.

use std::f64::consts::LN_2;

use statrs::function::erf::erfc_inv;

use super::spread::Point;
use crate::known::{Known, median};

/// A squared skewness counts only beyond this many times its variance under normal noise.
const SKEW_NOISE: f64 = 1.0;
/// A tail is long if its mean excess is this many standard errors above a normal one's.
const TAIL_EVIDENCE: f64 = 2.5;

/// A fall to this share of the level is a collapse. Doubt about the power does not widen a band to hold one.
const COLLAPSE: f64 = 0.2;

/// The trusted points widen a side by at most this share.
const MOST_WIDENING: f64 = 0.7;
/// A side that is left this many times has bursts.
const BURSTS: usize = 5;
/// The band of a long series with bursts is left by one in so many steps, which is a fortnight of five minutes.
const STEPS_A_BURST: usize = 4000;
/// Most longer stretches have a holiday, which would make holidays ordinary.
const LONGEST_STRETCH_OF_DAYS: usize = 14;
/// Those of the lower and the upper side.
const SIGNS: [f64; 2] = [-1.0, 1.0];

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
    is_long: [bool; 2],
    /// For each side that has bursts, how far beyond the level they go, in the metric's own units.
    return_levels: [Option<f64>; 2],
    /// The power that the values have, those at which their lower and their upper side are normal, and the least that they may be at.
    power: f64,
    side_powers: Option<[f64; 3]>,
    /// The series' own units for each scaled one.
    unit: f64,
    grain: f64,
    /// The series' zero, in scaled units.
    zero: f64,
}

impl Band {
    pub fn new(known: &Known, chance: f64, freedom: f64, grain: f64, power: f64) -> Self {
        let normal = std::f64::consts::SQRT_2 * erfc_inv(chance);
        Self {
            normal,
            student: student(normal, freedom),
            freedom,
            chance,
            tails: [0.0; 2],
            is_long: [false; 2],
            return_levels: [None; 2],
            power,
            side_powers: None,
            unit: known.distance(1.0),
            grain,
            zero: -known.level(0.0) / known.distance(1.0),
        }
    }

    /// For amounts above 0. Their skewness says which power would make them normal (Box and Cox, 1964). Each side takes the one that
    /// makes it the longer, within the error of that, and between logarithms and the values themselves.
    pub fn skewed(self, points: &[Point], scores: &[f64], trusted: &[bool]) -> Self {
        let each = (0..points.len())
            .filter(|&at| trusted[at])
            .map(|at| (self.relative(points[at].value, points[at].deviation), scores[at]));
        let (mut variations, scores): (Vec<f64>, Vec<f64>) =
            each.filter(|(variation, score)| *variation > 0.0 && score.is_finite()).unzip();
        let (variation, error) = (median(&mut variations), (6.0 / scores.len() as f64).sqrt());
        let likeliest = self.power - skewness(&scores) / (3.0 * variation);
        let powers = [1.0, -1.0, -2.0].map(|errors| (likeliest + errors * error / (3.0 * variation)).clamp(0.0, 1.0));
        Self { side_powers: (!powers[0].is_nan()).then_some(powers), ..self }
    }

    /// A small `distance` from a `value`, as a share of the amount.
    fn relative(&self, value: f64, distance: f64) -> f64 {
        if self.power == 0.0 { distance * self.unit } else { distance / (self.power * (value - self.zero)) }
    }

    /// How far from `value` a bound is that would be `distance` from it on a normal scale.
    fn reach(&self, side: usize, value: f64, distance: f64) -> f64 {
        let Some(powers) = self.side_powers.filter(|_| self.power == 0.0 || value > self.zero) else { return distance };
        let relative = SIGNS[side] * self.relative(value, distance);
        let log_at = |power: f64| if power == 0.0 { relative } else { (power * relative).max(-1.0).ln_1p() / power };
        let log = log_at(powers[side]).max(COLLAPSE.ln().min(log_at(powers[2])));
        SIGNS[side]
            * if self.power == 0.0 { log / self.unit } else { (value - self.zero) * (self.power * log).exp_m1() }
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
        let deviation = (scores.iter().map(|score| score * score).sum::<f64>() / count).sqrt();
        // Cornish and Fisher's first term, for as much of the skew as stands out from its own error, unless a power has it.
        let skewness = if self.side_powers.is_some() { 0.0 } else { skewness(&scores) };
        let skewness = skewness.signum() * (skewness.powi(2) - SKEW_NOISE * 6.0 / count).max(0.0).sqrt();
        for (side, sign) in [(0, -1.0), (1, 1.0)].into_iter().skip(usize::from(!widens_below)) {
            let Tail { edge, excess, share } = Tail::of(&scores, sign);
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

    /// Whether the points that are not `trusted` lie on one side in most of the series' stretches, and so are how it is.
    pub fn usual_sides(scores: &[f64], trusted: &[bool], is_daily: bool) -> [bool; 2] {
        let length = scores.len().isqrt().min(if is_daily { LONGEST_STRETCH_OF_DAYS } else { usize::MAX });
        let stretches = scores.len().div_ceil(length);
        SIGNS
            .map(|sign| bursts(scores, trusted, sign, length))
            .map(|count| count >= BURSTS && count > stretches / 2 + stretches.isqrt())
    }

    /// Widens the sides that `are_usual` to an exponential tail of the stretches' peaks.
    pub fn with_peaks(mut self, scores: &[f64], are_usual: [bool; 2]) -> Self {
        for side in (0..2).filter(|&side| are_usual[side]) {
            let peaks = peaks(scores, SIGNS[side]);
            let count = peaks.len() / 2;
            let excess = (peaks[count / 2] - peaks[count]) / LN_2;
            let reach = peaks[count] + excess * (2.0 * count as f64 / (self.chance * scores.len() as f64)).ln();
            self.tails[side] = self.tails[side].max(reach - self.student);
        }
        self
    }

    /// In a long series, a long tail is made of bursts, which add an amount of their own to the level. A band that no burst left would say
    /// nothing, so that side gets the return level (Gumbel, 1958) of [`STEPS_A_BURST`] steps, from the order of the stretches' peaks.
    pub fn with_return_levels(
        mut self,
        points: &[Point],
        values: &[f64],
        scores: &[f64],
        trusted: &[bool],
        steps: usize,
    ) -> Self {
        let departures = Vec::from_iter(
            points.iter().zip(values).map(|(point, &value)| self.amount(value) - self.amount(point.value)),
        );
        for side in (0..2).filter(|&side| self.is_long[side]) {
            let (peaks, seen) =
                (peaks(&departures, SIGNS[side]), bursts(scores, trusted, SIGNS[side], scores.len().isqrt()));
            let beyond = steps.div_ceil(STEPS_A_BURST).min(peaks.len() - 1);
            self.return_levels[side] = Some(peaks[beyond - 1].midpoint(peaks[beyond]));
            self.tails[side] = if seen < BURSTS { self.tails[side] } else { f64::INFINITY };
        }
        self
    }

    /// A scaled value in the metric's own units.
    fn amount(&self, value: f64) -> f64 {
        let own = (value - self.zero) * self.unit;
        if self.power == 0.0 { own.exp() } else { own.abs().powf(self.power.recip()).copysign(own) }
    }

    /// The inverse of that. The logarithm of 0 and less is minus infinity.
    fn scaled(&self, amount: f64) -> f64 {
        self.zero
            + if self.power == 0.0 { amount.max(0.0).ln() } else { amount.abs().powf(self.power).copysign(amount) }
                / self.unit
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
        let [below, above] = [(0, -lean), (1, lean)].map(|(side, lean)| {
            let (usual, sign) = (self.reach(side, value, student * deviation), SIGNS[side]);
            let with =
                |longer: f64| grain / 2.0 + if longer > 0.0 { usual.max(student * deviation + longer) } else { usual };
            let with_tail = with((self.tails[side] * deviation).max(lean));
            let of_bursts = |level: f64| sign * (self.scaled(self.amount(value) + sign * level) - value);
            self.return_levels[side].map_or(with_tail, |level| with_tail.min(of_bursts(level).max(with(lean))))
        });
        (value - below, value + above)
    }
}

/// The greatest of `values` times `sign` in each stretch, in descending order. There are about as many stretches as each has points.
fn peaks(values: &[f64], sign: f64) -> Vec<f64> {
    let peak =
        |stretch: &[f64]| stretch.iter().map(|value| sign * value).filter(|own| own.is_finite()).fold(0.0, f64::max);
    let mut peaks = Vec::from_iter(values.chunks(values.len().isqrt()).map(peak));
    peaks.sort_unstable_by(|a, b| b.total_cmp(a));
    peaks
}

/// How many stretches of this `length` have a point that is not `trusted`, and whose score has this `sign`.
fn bursts(scores: &[f64], trusted: &[bool], sign: f64, length: usize) -> usize {
    let has_one = |(scores, trusted): &(&[f64], &[bool])| {
        scores.iter().zip(*trusted).any(|(score, trusted)| !trusted && sign * score > 0.0)
    };
    scores.chunks(length).zip(trusted.chunks(length)).filter(has_one).count()
}

/// That of scores whose mean is 0.
fn skewness(scores: &[f64]) -> f64 {
    let moment = |order: i32| scores.iter().map(|score| score.powi(order)).sum::<f64>() / scores.len() as f64;
    moment(3) / moment(2).powf(1.5)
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
    fn of(scores: &[f64], sign: f64) -> Self {
        let mut scores = Vec::from_iter(scores.iter().map(|score| if score.is_finite() { sign * score } else { 0.0 }));
        let (count, largest) = (scores.len(), scores.len().isqrt().max(8));
        let (above, &mut edge, _) = scores.select_nth_unstable_by(largest, |a, b| b.total_cmp(a));
        let excess = above.iter().map(|score| score - edge).sum::<f64>() / largest as f64;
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
