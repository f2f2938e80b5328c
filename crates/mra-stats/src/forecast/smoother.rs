//! Exponential smoothers, each of which offers several forecasts.
//!
//! Time is smoothed along with the values. That tells how far the state lags behind any step, so a slope times
//! that lag continues a line exactly, whatever the gains and the gaps.

use std::ops::{Add, Mul, Sub};

use crate::units::Units;

const LEVEL_GAINS: [f64; 5] = [0.0, 0.1, 0.3, 0.6, 1.0];
const SEASON_GAINS: [f64; 3] = [0.03, 0.2, 0.6];
/// What is left after a step of a local trend, or of a passing departure from the usual level.
const DAMPING: f64 = 0.9;
/// The gain of the local trend, and of the usual level when there is no season.
const SLOW_GAIN: f64 = 0.1;
/// For each level gain: level, with drift, with damped trend, reverting, reverting with drift.
const SHAPES: usize = 5;
/// The number of forecasts that a smoother offers.
pub(super) const CANDIDATES: usize = SHAPES * LEVEL_GAINS.len();

/// Whether a candidate is a level alone, with a slow gain.
pub(super) fn is_slow(candidate: usize) -> bool {
    candidate.is_multiple_of(SHAPES) && LEVEL_GAINS[candidate / SHAPES] <= SLOW_GAIN
}

/// An observed step.
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub step: usize,
    pub value: f64,
}

/// A weighted sum of values, and the same sum of their times.
#[derive(Clone, Copy, Default)]
struct Timed {
    value: f64,
    time: f64,
}

impl Add for Timed {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { value: self.value + other.value, time: self.time + other.time }
    }
}

impl Sub for Timed {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self { value: self.value - other.value, time: self.time - other.time }
    }
}

impl Mul<f64> for Timed {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self { value: self.value * factor, time: self.time * factor }
    }
}

impl Timed {
    fn slope(self) -> f64 {
        if self.time > 0.0 { self.value / self.time } else { 0.0 }
    }
}

#[derive(Clone, Copy)]
struct Phase {
    latest: Timed,
    /// The usual distance from the mean of a cycle.
    offset: Timed,
    count: f64,
}

pub(super) struct Smoother {
    season_gain: f64,
    /// For a trend and a season that multiply, the standardized distance from zero to the center; logarithms are smoothed.
    log_base: Option<f64>,
    /// Each step of the season's place in `phases`. One never observed borrows from the step before.
    slots: Vec<usize>,
    phases: Vec<Phase>,
    /// The mean of each phase's latest value.
    cycle_mean: Timed,
    usual_level: Timed,
    levels: [Timed; LEVEL_GAINS.len()],
    /// Changes over one season: all of them, and the recent ones.
    drift: Timed,
    trend: Timed,
    count: f64,
    last_step: usize,
}

/// The smoothers to try on standardized `points`.
pub(super) fn pool(points: &[Point], seasons: &[usize], units: Units) -> Vec<Smoother> {
    let base = units.center / units.scale;
    let (least, most) = points.iter().fold((0.0_f64, 0.0_f64), |range, p| (range.0.min(p.value), range.1.max(p.value)));
    // Over a narrow range, multiplying is no different from adding; over a vast one, it overflows.
    let may_multiply = base + least > 0.0 && (1.5..1e6).contains(&((base + most) / (base + least)));
    let mut pool = vec![Smoother::new(points, 1, 0.0, None)];
    pool.extend(may_multiply.then(|| Smoother::new(points, 1, 0.0, Some(base))));
    for &season in &seasons[1..] {
        for gain in SEASON_GAINS {
            pool.push(Smoother::new(points, season, gain, None));
            pool.extend(may_multiply.then(|| Smoother::new(points, season, gain, Some(base))));
        }
    }
    pool
}

fn timed(point: Point, log_base: Option<f64>) -> Timed {
    Timed { value: log_base.map_or(point.value, |base| (point.value / base).ln_1p()), time: point.step as f64 }
}

impl Smoother {
    /// Starts from the first value of each phase.
    fn new(points: &[Point], season: usize, season_gain: f64, log_base: Option<f64>) -> Self {
        let (mut slots, mut firsts) = (vec![usize::MAX; season], Vec::with_capacity(season));
        for &point in points {
            if slots[point.step % season] == usize::MAX {
                slots[point.step % season] = firsts.len();
                firsts.push(timed(point, log_base));
            }
        }
        for step in points[0].step + 1..points[0].step + season {
            if slots[step % season] == usize::MAX {
                slots[step % season] = slots[(step - 1) % season];
            }
        }
        let mean = firsts.iter().fold(Timed::default(), |sum, &first| sum + first) * (1.0 / firsts.len() as f64);
        Self {
            season_gain,
            log_base,
            slots,
            phases: firsts.into_iter().map(|latest| Phase { latest, offset: latest - mean, count: 1.0 }).collect(),
            cycle_mean: mean,
            usual_level: mean,
            levels: [mean; LEVEL_GAINS.len()],
            drift: Timed::default(),
            trend: Timed::default(),
            count: 1.0,
            last_step: points[0].step,
        }
    }

    pub fn season(&self) -> usize {
        self.slots.len()
    }

    pub fn multiplies(&self) -> bool {
        self.log_base.is_some()
    }

    pub fn observe(&mut self, point: Point) {
        crate::interrupt::checkpoint();
        self.last_step = point.step;
        let (now, share) = (timed(point, self.log_base), 1.0 / self.phases.len() as f64);
        let phase = &mut self.phases[self.slots[point.step % self.slots.len()]];
        let change = now - phase.latest;
        if change.time == 0.0 {
            return;
        }
        (phase.latest, phase.count, self.count) = (now, phase.count + 1.0, self.count + 1.0);
        self.drift = self.drift + change;
        self.trend = self.trend * (1.0 - SLOW_GAIN) + change;
        self.cycle_mean = self.cycle_mean + change * share;
        let adjusted = now - phase.offset;
        // No gain is below that of a plain mean, or the first values would weigh too much.
        let blend = |old: Timed, new: Timed, gain: f64, count: f64| old + (new - old) * gain.max(1.0 / count);
        phase.offset = blend(phase.offset, now - self.cycle_mean, self.season_gain, phase.count);
        for (level, gain) in self.levels.iter_mut().zip(LEVEL_GAINS) {
            *level = blend(*level, adjusted, gain, self.count);
        }
        self.usual_level =
            if self.slots.len() > 1 { self.cycle_mean } else { blend(self.usual_level, now, SLOW_GAIN, self.count) };
    }

    /// Each candidate's forecast for a `step` after the last one observed.
    pub fn forecasts(&self, step: usize) -> [f64; CANDIDATES] {
        let lead = step - self.last_step;
        // Cutting off the decay keeps clear of subnormal numbers, which are slow.
        let left = if lead < 400 { DAMPING.powi(lead as i32) } else { 0.0 };
        let damped_time = self.last_step as f64 + DAMPING * (1.0 - left) / (1.0 - DAMPING);
        let (drift, trend) = (self.drift.slope(), self.trend.slope());
        let [offset, last_offset] =
            [step, self.last_step].map(|step| self.phases[self.slots[step % self.slots.len()]].offset);
        // The first cycle's offsets include the trend within it, which is no part of the season.
        let offset = offset + Timed { value: drift, time: 1.0 } * (last_offset.time - offset.time);
        let mut forecasts = [0.0; CANDIDATES];
        for (shapes, &level) in forecasts.chunks_exact_mut(SHAPES).zip(&self.levels) {
            let lasting = level + offset;
            let reverting = self.usual_level + (level - self.usual_level) * left + offset;
            let base = [lasting, lasting, lasting, reverting, reverting].map(|state| state.value);
            let drifts = |state: Timed| drift * (step as f64 - state.time);
            let growth = [0.0, drifts(lasting), trend * (damped_time - lasting.time), 0.0, drifts(reverting)];
            if let Some(log_base) = self.log_base {
                // Growth stays linear, since compounding explodes over a long horizon.
                let [lasting, reverting] = [lasting.value.exp(), reverting.value.exp()];
                let ratios = [lasting, lasting, lasting, reverting, reverting];
                shapes.copy_from_slice(&std::array::from_fn::<_, SHAPES, _>(|shape| {
                    let rise = growth[shape];
                    log_base * (ratios[shape] * if rise > 0.0 { 1.0 + rise } else { rise.exp() } - 1.0)
                }));
            } else {
                shapes.copy_from_slice(&std::array::from_fn::<_, SHAPES, _>(|shape| base[shape] + growth[shape]));
            }
        }
        forecasts
    }
}
