//! What is expected of one part of a region: a smoothed level with a drift (Hyndman and Billah, 2003) times a seasonal factor.
//!
//! A region's level is its share of the step's total, so that the swings which all regions share are no noise of its own.

use super::departure::Departure;
use super::series::{Table, WHOLE};
use super::steps::Season;
use super::tuning::{GAIN_PENALTY, OUTLIER, REMEMBERED_SEASONS};

/// No level is less, so that a region which is new has a factor too.
const LEAST_LEVEL: f64 = 1e-15;

#[derive(Clone, Copy, Default)]
struct Smoother {
    level: f64,
    /// The discounted sums of the level's moves, and of their squares.
    moves: [f64; 2],
    drift: f64,
    /// The discounted sums of the bases, and of the squared errors over them.
    weight: f64,
    loss: f64,
}

impl Smoother {
    fn ahead(&self, steps: usize) -> f64 {
        (self.level + self.drift * steps as f64).max(LEAST_LEVEL)
    }
}

/// A smoother for each of the gains. The one that has forecast best is used.
#[derive(Clone, Copy, Default)]
pub(super) struct Level {
    smoothers: [Smoother; 3],
    best: usize,
}

/// How one step is learnt from.
#[derive(Clone, Copy)]
pub(super) struct Lesson {
    pub season: Season,
    /// How many steps' worth the earlier errors are. There are none in the first season.
    pub errors: f64,
    /// The standard deviation of the value, or infinity if that is not known yet.
    pub deviation: f64,
    /// Under 1 where a surge of the total has made the step larger than it is informative.
    pub weight: f64,
    /// The base without its seasonal factor. A step whose factor is near 0 must not set the level alone.
    pub least_base: f64,
    /// Whether the value is much as it was seen. One that has been filled in says nothing of which gain is best.
    pub is_seen: bool,
}

impl Level {
    /// The level so many steps after the last that was learnt from.
    pub fn ahead(&self, steps: usize) -> f64 {
        self.smoothers[self.best].ahead(steps)
    }

    /// The same by the slowest smoother, which has not followed a few odd steps.
    pub fn steady_ahead(&self, steps: usize) -> f64 {
        self.smoothers[0].ahead(steps)
    }

    /// Goes back to the slowest smoother's level and drift, if that level lies in the direction of `sign`. Otherwise it keeps only as much
    /// of the difference as tends to [last](Self::wander), so that a long outage is not measured from one empty night.
    pub fn revert_towards(&mut self, sign: f64, season: Season) {
        let (steady, lasting) = (self.smoothers[0], self.wander(season).sqrt() / self.gain(season));
        for own in &mut self.smoothers {
            let kept = if (steady.level - own.level) * sign > 0.0 { 0.0 } else { lasting };
            let blend = |own: f64, steady: f64| steady + kept * (own - steady);
            (own.level, own.drift) = (blend(own.level, steady.level), blend(own.drift, steady.drift));
            own.moves = [0, 1].map(|at| blend(own.moves[at], steady.moves[at]));
        }
    }

    pub fn has_learnt(&self) -> bool {
        self.smoothers[0].weight > 0.0
    }

    pub fn gain(&self, season: Season) -> f64 {
        season.gains()[self.best]
    }

    /// The variance that a step adds to the level, over that of one step's error. A random walk would make the steady smoother
    /// lag by a season's worth of that. The best gain would overstate it, since it also follows swings that pass in a few steps.
    pub fn wander(&self, season: Season) -> f64 {
        let excess = (self.smoothers[0].loss / self.smoothers[self.best].loss - 1.0).max(0.0);
        (excess / season.cycle() as f64).min(self.gain(season).powi(2))
    }

    /// Learns from a `value` that is the level times `base`. Errors are clipped, as by Gelper, Fried and Croux (2010).
    pub fn learn(
        &mut self,
        value: f64,
        base: f64,
        Lesson { season, errors, deviation, weight, least_base, is_seen }: Lesson,
    ) {
        if base <= 0.0 {
            return;
        }
        let errors = if self.has_learnt() { errors } else { 0.0 };
        // A quiet night says little, and must not set the level that the morning is held against.
        let (discount, least_weight) =
            (season.discount(), (weight * least_base).max(self.smoothers[0].weight * season.gains()[0]));
        for (own, gain) in self.smoothers.iter_mut().zip(season.gains()) {
            let level = (own.level + own.drift).max(0.0);
            let error = (value - level * base).clamp(-OUTLIER * deviation, OUTLIER * deviation);
            own.weight = (1.0 - gain) * own.weight + weight * base;
            let correction = weight * error / own.weight.max(least_weight);
            let moved = level + correction - std::mem::replace(&mut own.level, level + correction);
            if errors > 0.0 && is_seen {
                own.moves = [discount * own.moves[0] + moved, discount * own.moves[1] + moved * moved];
                // The mean move, shrunk as far as a random walk could have given it. It is carried on for weeks under an incident.
                let [sum, squares] = own.moves;
                own.drift = sum / errors * (1.0 - squares / (sum * sum)).max(0.0);
                own.loss = discount * own.loss + weight * error * error / base;
            }
        }
        let cost = |at: usize| {
            (self.smoothers[at].loss * if at == 0 { 1.0 } else { 1.0 + GAIN_PENALTY / errors.max(1.0) }) as f32
        };
        self.best =
            (0..self.smoothers.len()).reduce(|best, at| if cost(at) < cost(best) { at } else { best }).unwrap_or(0);
    }

    pub fn shift(&mut self, by: f64) {
        self.smoothers.iter_mut().for_each(|own| own.level += by);
    }
}

/// How many whole seasons the profile that holds at `step` is made of. The first season has its own.
pub(super) fn profile_seasons(step: usize, season: usize) -> usize {
    (step / season).clamp(1, REMEMBERED_SEASONS)
}

/// Fills `factors` with a region's seasonal factors, from these `seasons`. Each is a step's ratio to the mean of its own season, so a level
/// that has moved does not change it. Ratios far from their median are left out, by the `dispersion` at a size. They are of the values as
/// they were, so that an incident which comes each week is learnt in the end.
pub(super) fn profile(
    table: &Table,
    [region, part]: [usize; 2],
    seasons: impl Iterator<Item = usize>,
    dispersion: impl Fn(f64) -> Option<f64>,
    factors: &mut [f64],
) {
    let season = factors.len();
    let value_and_base = |step: usize| match region {
        _ if table.steps.is_skipped(step) => [0.0; 2],
        WHOLE => [table.parts(WHOLE, step)[part], table.exposure(step)],
        _ => [table.parts(region, step)[part], table.parts(WHOLE, step)[part] * table.weight(region, step)],
    };
    let mut past = Vec::from_iter(
        seasons.take(REMEMBERED_SEASONS).flat_map(|number| number * season..(number + 1) * season).map(value_and_base),
    );
    let total = |pairs: &[[f64; 2]]| pairs.iter().fold([0.0; 2], |sums, pair| [sums[0] + pair[0], sums[1] + pair[1]]);
    for steps in past.chunks_exact_mut(season) {
        let [values, bases] = total(steps);
        steps.iter_mut().for_each(|[_, base]| *base *= values / bases);
    }
    let (mut pairs, mut variances) = (Vec::with_capacity(REMEMBERED_SEASONS), Vec::with_capacity(season));
    for (phase, factor) in factors.iter_mut().enumerate() {
        pairs.clear();
        pairs.extend(past[phase..].iter().step_by(season).filter(|[_, base]| *base > 0.0));
        if pairs.len() > 2 {
            let (middle, ratio) = (pairs.len() / 2, |[value, base]: &[f64; 2]| value / base);
            let median = ratio(pairs.select_nth_unstable_by(middle, |a, b| ratio(a).total_cmp(&ratio(b))).1);
            pairs.retain(|&[value, base]| {
                let departure = Departure::new([value, 0.0], [median * base, 0.0]);
                dispersion(departure.size)
                    .is_none_or(|dispersion| departure.deviance(f64::INFINITY) <= OUTLIER.powi(2) * dispersion)
            });
        }
        let [values, bases] = total(&pairs);
        *factor = if bases > 0.0 { values / bases } else { 1.0 };
        variances.push((bases > 0.0).then(|| dispersion(bases / pairs.len() as f64)).flatten().map(|own| own / bases));
    }
    // Each factor is shrunk to 1 as far as the factors' spread is noise (Efron and Morris, 1975).
    let known = || factors.iter().zip(&variances).filter_map(|(factor, variance)| Some((factor, (*variance)?)));
    let excess: f64 = known().map(|(factor, variance)| (factor - 1.0).powi(2) / variance - 1.0).sum();
    let spread = (excess / known().map(|(_, variance)| variance.recip()).sum::<f64>()).max(0.0);
    for (factor, variance) in factors.iter_mut().zip(variances) {
        *factor = variance
            .filter(|own| *own > 0.0)
            .map_or(*factor, |variance| 1.0 + (*factor - 1.0) * spread / (spread + variance));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WEEK: Season = Season(7);

    fn learnt(values: impl Iterator<Item = f64>) -> Level {
        let mut level = Level::default();
        for (step, value) in values.enumerate() {
            let errors = (step + 1).saturating_sub(WEEK.cycle()).min(WEEK.memory()) as f64;
            let lesson =
                Lesson { season: WEEK, errors, deviation: f64::INFINITY, weight: 1.0, least_base: 1.0, is_seen: true };
            level.learn(value, 1.0, lesson);
        }
        level
    }

    #[test]
    fn steady_growth_is_carried_on() {
        let level = learnt((0..300).map(|step| 1000.0 + f64::from(step)));
        assert!((level.ahead(56) - 1355.0).abs() < 5.0, "{}", level.ahead(56));
    }

    #[test]
    fn a_fall_is_not_measured_from_a_low_that_would_have_passed() {
        let mut level = learnt((0..600).map(|step| if step % 12 < 6 { 190.0 } else { 10.0 }));
        assert!(level.ahead(1) < 20.0);
        level.revert_towards(-1.0, WEEK);
        assert!(level.ahead(1) > 40.0, "{}", level.ahead(1));
    }

    #[test]
    fn an_empty_night_leaves_the_level_near_that_of_the_day() {
        let mut level = learnt((0..600).map(|step| if step % 12 < 6 { 10.0 } else { 190.0 }));
        let lesson = Lesson {
            season: WEEK,
            errors: 56.0,
            deviation: f64::INFINITY,
            weight: 1.0,
            least_base: 0.01,
            is_seen: true,
        };
        (0..6).for_each(|_| level.learn(0.0, 0.01, lesson));
        assert!(level.ahead(1) > 170.0, "{}", level.ahead(1));
    }

    #[test]
    fn a_rise_is_not_measured_from_a_few_falling_steps_or_their_drift() {
        let wave = (0..300).map(|step| 100.0 + 10.0 * (f64::from(step) / 3.0).sin());
        let mut level = learnt(wave.chain([90.0, 80.0, 70.0]));
        assert!(level.ahead(1) < 80.0);
        level.revert_towards(1.0, WEEK);
        assert!(level.ahead(1) > 90.0 && level.ahead(56) > 0.9 * level.ahead(1), "{}", level.ahead(56));
    }
}
