//! Change points under growth and under a season.

use std::cell::LazyCell;
use std::ops::Range;

use super::model::{INTERMITTENT, Model, Shape};
use super::{Choices, Scale, Timeline, zeros};
use crate::change_points::{ChangePoint, find, find_on, find_rare};
use crate::dependence::{autocorrelation, standardised};
use crate::known::median;
use crate::line::Line;

/// Departures from a line wander if each is correlated with the next by this much.
const WANDERING: f64 = 0.8;
/// Where the days of the week differ, a level must last for all of them.
const DAYS_A_WEEK: usize = 7;

/// The changes, in order. Their means and slopes are of the values without their season.
pub fn change_points(timeline: &Timeline) -> (Vec<ChangePoint>, Choices) {
    let mut values = zeros::without_closed(&timeline.well_measured(), timeline.week.unwrap_or(1));
    let is_positive = !values.iter().any(|value| *value <= 0.0);
    let season = Some(timeline.season_of(&values)).filter(|&season| season <= values.len() / 2).unwrap_or(1);
    let shape = Shape::of(timeline, &values, season);
    let is_rare =
        zeros::scattered_zeros(&values).is_some_and(|share| share > INTERMITTENT) && timeline.limits().0 == 0.0;
    // Under a long season, as of hours, the zeros of larger values may all be the night's.
    if (season <= 7 || shape.is_of_few_events()) && timeline.scale.is_none() && is_rare {
        return (by_step(timeline, find_rare(&values, season)), Choices::new(season, &[], "mostly zero"));
    }
    let given = timeline.scale.filter(|_| is_positive);
    let model = Model::on(given, timeline, &values, &shape);
    values = model.adjusted(&values);
    if season > 1 {
        // A season that multiplies leaves an outage at 0.
        let can_multiply = !values.iter().any(|value| *value < 0.0) && zeros::scattered_zeros(&values).is_none();
        let scales = timeline.scale.map_or(vec![Scale::Additive, Scale::Proportional], |given| vec![given]);
        let each = scales
            .into_iter()
            .filter(|&scale| can_multiply || scale == Scale::Additive)
            .map(|scale| without_season(&values, season, scale));
        let roughness = |values: &[f64]| values.windows(2).map(|pair| (pair[1] - pair[0]).abs().max(0.0)).sum::<f64>();
        values = each.min_by(|a, b| roughness(a).total_cmp(&roughness(b))).unwrap_or(values);
    }
    let can_log = is_positive && !values.iter().any(|value| *value <= 0.0);
    let shortest = if season == DAYS_A_WEEK { season } else { 1 };
    loop {
        let (scale, found) = on_best_scale(&values, timeline.scale, model.scale, can_log);
        let brief = Vec::from_iter(found.windows(2).filter_map(|pair| excursion(&pair[0], &pair[1], shortest)));
        if brief.is_empty() {
            return (by_step(timeline, found), model.choices(season, scale.name()));
        }
        brief.into_iter().for_each(|slots| values[slots].fill(f64::NAN));
    }
}

/// The steps between two changes, if the second turns back in under `shortest`, as after a long weekend. That is a collective
/// anomaly (Fisch, Eckley and Fearnhead, 2022), and no new level.
fn excursion(start: &ChangePoint, end: &ChangePoint, shortest: usize) -> Option<Range<usize>> {
    let turns_back = (start.after_mean - start.before_mean) * (end.after_mean - end.before_mean) < 0.0;
    Some(start.index..end.index).filter(|steps| turns_back && steps.len() < shortest)
}

/// The changes on the `given` scale, or else on the one that needs the fewest, where the `noise` has its own.
fn on_best_scale(values: &[f64], given: Option<Scale>, noise: Scale, can_log: bool) -> (Scale, Vec<ChangePoint>) {
    let logs = LazyCell::new(|| Scale::Proportional.apply_all(values));
    let (on_logs, is_steady) = (|| find_on(&logs, values), || keeps_to_a_line(&logs));
    match given {
        Some(Scale::Proportional) if can_log => (Scale::Proportional, on_logs()),
        None if can_log && noise != Scale::Additive => match on_logs() {
            found if found.is_empty() && !is_steady() => (Scale::Additive, find(values)),
            found => (Scale::Proportional, found),
        },
        // Lines can only follow steady growth by bending again and again.
        given => match find(values) {
            found if given.is_none() && can_log && only_bends(&found) && on_logs().is_empty() && is_steady() => {
                (Scale::Proportional, Vec::new())
            }
            found => (Scale::Additive, found),
        },
    }
}

/// Logarithms that show no change explain the series only if they keep to their line, and do not merely wander.
fn keeps_to_a_line(logs: &[f64]) -> bool {
    let (steps, known): (Vec<usize>, Vec<f64>) =
        logs.iter().copied().enumerate().filter(|(_, log)| log.is_finite()).unzip();
    known.len() < 8 || {
        let line = Line::through(&steps, &known);
        let rest = standardised(steps.iter().zip(&known).map(|(&step, log)| log - line.at(step).0));
        // The sum has one product fewer than there are squares.
        autocorrelation(&rest, 1) * known.len() as f64 / (known.len() - 1) as f64 <= WANDERING
    }
}

/// Changes that were found on the local clock, at the steps that they fall on.
fn by_step(timeline: &Timeline, mut found: Vec<ChangePoint>) -> Vec<ChangePoint> {
    found.iter_mut().for_each(|change| change.index = timeline.step(change.index));
    found
}

/// Whether there are changes, and the series goes the same way on both sides of each.
fn only_bends(found: &[ChangePoint]) -> bool {
    !found.is_empty() && found.iter().all(|change| change.before_slope * change.after_slope > 0.0)
}

/// `values` less each phase's median distance from a moving mean over one cycle, on this scale.
fn without_season(values: &[f64], season: usize, scale: Scale) -> Vec<f64> {
    let scaled = scale.apply_all(values);
    let mut effects = vec![0.0; season];
    // A gap would tilt a mean towards the other phases, so the second round takes means of what the first adjusted.
    for _ in 0..if scaled.iter().all(|value| value.is_finite()) { 1 } else { 2 } {
        let adjusted = Vec::from_iter(scaled.iter().enumerate().map(|(step, value)| value - effects[step % season]));
        let add = |sums: &mut (f64, f64), value: &f64| {
            *sums = if value.is_finite() { (sums.0 + value, sums.1 + 1.0) } else { *sums };
            Some(*sums)
        };
        let sums = Vec::from_iter([(0.0, 0.0)].into_iter().chain(adjusted.iter().scan((0.0, 0.0), add)));
        let mean = |first: usize| (sums[first + season].0 - sums[first].0) / (sums[first + season].1 - sums[first].1);
        let (early, late) = (season / 2, (season - 1) / 2);
        let mut distances = Vec::from_iter((0..season).map(|_| Vec::with_capacity(values.len() / season)));
        for step in early..values.len() - early {
            let distance = adjusted[step] - mean(step - early).midpoint(mean(step - late));
            distances[step % season].extend(Some(distance).filter(|distance| distance.is_finite()));
        }
        effects.iter_mut().zip(&mut distances).for_each(|(effect, distances)| *effect += median(distances));
    }
    scaled.iter().enumerate().map(|(step, value)| scale.undo(value - effects[step % season])).collect()
}
