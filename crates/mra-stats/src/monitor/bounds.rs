//! Changes to the band of `anomalies` that are made in the metric's own units.

use super::calendar::holiday_level;
use super::{Scale, Timeline};
use crate::anomalies::Anomalies;

/// One burst is flagged for so many steps.
const STEPS_A_BURST: usize = 4000;
/// Departures within a stretch of this many steps are one burst.
const BURST: usize = 100;
/// At most this many of the nearest holidays' steps set the level of one.
const MOST_HOLIDAYS: usize = 200;

/// One large order makes a longer tail than the other days show, so a wide band's upper side leans to the next scale's.
pub(super) fn raise_upper(found: &mut Anomalies, scale: Scale) {
    for (upper, expected) in found.upper.iter_mut().zip(&found.expected).filter(|(_, expected)| **expected > 0.0) {
        let ratio = *upper / expected;
        let leaning = if scale == Scale::Additive {
            ratio + (ratio - 1.4).max(0.0) * (ratio - 1.0) / 2.0
        } else {
            (3.0 * (ratio.cbrt() - 1.0)).exp()
        };
        *upper = expected * leaning.min(1.5 * ratio);
    }
}

/// A day of few orders falls further than logarithms expect, so the lower side leans to that of cube roots, as long as
/// it still shows a collapse.
pub(super) fn ease_lower(found: &mut Anomalies) {
    for (lower, expected) in found.lower.iter_mut().zip(&found.expected).filter(|(lower, _)| **lower > 0.0) {
        *lower = lower.min(expected * (1.0 + (*lower / expected).ln() / 3.0).powi(3).max(0.2));
    }
}

/// Amounts that are seldom near 0 do not get there by noise, though a wide band on their own scale would allow it.
/// So unless they often do, no bound's logarithm is left further than `reach` below the expected value's.
pub(super) fn raise_lower(timeline: &Timeline, found: &mut Anomalies, reach: impl Fn(usize) -> f64) {
    let raised = |(step, &expected): (usize, &f64)| {
        if expected > 0.0 { found.lower[step].max(expected * (-reach(step)).exp()) } else { found.lower[step] }
    };
    let bounds = Vec::from_iter(found.expected.iter().enumerate().map(raised));
    let is_new = Vec::from_iter(
        timeline
            .values
            .iter()
            .enumerate()
            .map(|(step, value)| (found.lower[step]..bounds[step]).contains(value) && !timeline.is_holiday(step)),
    );
    if is_new.chunk_by(|a, b| a == b).filter(|run| run[0]).count() <= 3 {
        found.lower = bounds;
    }
}

/// A long tail gives a band so wide that nothing leaves it. This narrows one `side` (0 is the lower) to leave out the
/// largest few bursts, as far as the `unshaped` bounds allow.
pub(super) fn flag_largest_bursts(timeline: &Timeline, found: &mut Anomalies, side: usize, unshaped: &[f64]) {
    let (sign, bounds) = if side == 0 { (-1.0, &mut found.lower) } else { (1.0, &mut found.upper) };
    let departure = |step: usize| {
        if timeline.is_holiday(step) { f64::NAN } else { sign * (timeline.values[step] - found.expected[step]) }
    };
    let departures = Vec::from_iter((0..bounds.len()).map(departure));
    let mut peaks = Vec::from_iter(departures.chunks(BURST).map(|stretch| stretch.iter().copied().fold(0.0, f64::max)));
    peaks.sort_unstable_by(|a, b| b.total_cmp(a));
    let flagged = departures.len().div_ceil(STEPS_A_BURST);
    let margin = peaks[flagged - 1].midpoint(peaks[flagged]);
    for ((bound, expected), unshaped) in
        bounds.iter_mut().zip(&found.expected).zip(unshaped).filter(|((bound, _), _)| !bound.is_nan())
    {
        *bound = sign * (sign * *bound).min((sign * expected + margin).max(sign * unshaped));
    }
}

/// Draws the band at the start of each new level halfway from the old level, unless the value is outside it already.
pub(super) fn flag_new_levels(timeline: &Timeline, found: &mut Anomalies, slots: &[usize]) {
    for step in slots.iter().map(|&slot| timeline.step(slot)) {
        let (value, expected) = (timeline.values[step], found.expected[step]);
        if (found.lower[step]..=found.upper[step]).contains(&value) {
            let bounds = if value < expected { &mut found.lower } else { &mut found.upper };
            bounds[step] = expected.midpoint(value);
        }
    }
}

/// Moves each holiday's band to the level of the other holidays. A holiday with no other has no band.
pub(super) fn allow_for_holidays(timeline: &Timeline, found: &mut Anomalies) {
    let (values, (least, most)) = (&timeline.values, timeline.limits());
    let holidays = Vec::from_iter((0..values.len()).filter(|&step| timeline.is_holiday(step)));
    let known = Vec::from_iter(holidays.iter().map(|&step| (values[step], found.expected[step])));
    for (at, &step) in holidays.iter().enumerate() {
        let near = at.saturating_sub(MOST_HOLIDAYS / 2)..known.len().min(at + MOST_HOLIDAYS / 2);
        let others =
            Vec::from_iter(near.filter(|&other| other != at && known[other].0.is_finite()).map(|other| known[other]));
        let (level, spread) = holiday_level(&others, found.expected[step]).unwrap_or((f64::NAN, f64::NAN));
        let usual = (found.upper[step] - found.lower[step]) / 2.0 * (1.0 + 1.0 / others.len() as f64).sqrt();
        let margin = usual.hypot(3.0 * spread);
        found.score[step] = 4.0 * (values[step] - level) / margin;
        (found.expected[step], found.lower[step], found.upper[step]) =
            (level, (level - margin).clamp(least, most), (level + margin).clamp(least, most));
    }
}
