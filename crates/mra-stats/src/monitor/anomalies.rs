//! Anomalies under the noise model that fits a series.

use super::calendar::{Holiday, holiday_level};
use super::model::{Model, Shape};
use super::{Choices, Scale, Timeline, zeros};
use crate::Skip;
use crate::anomalies::{Anomalies, Noise, detect_with};

/// Finds the spikes, dips, outages and starts of new levels, such that a clean series gets any flag with a chance of about `alpha`.
pub fn anomalies(timeline: &Timeline, alpha: f64) -> Result<(Anomalies, Choices), Skip> {
    let (all, weights) = (timeline.ordinary(), timeline.localised(&timeline.weights, f64::NAN));
    let (least, most) = timeline.limits();
    let (mut values, mut idle, start) =
        (all.clone(), vec![false; all.len()], if least == 0.0 { zeros::late_start(&all) } else { 0 });
    values[..start].fill(f64::NAN);
    let season = timeline.season_of(&values);
    let closed =
        zeros::closed_phases(&values[start..], timeline.week.unwrap_or(season), zeros::OFTEN_CLOSED, |value| {
            value.abs() > 0.0
        });
    for step in
        (0..all.len()).filter(|&step| step < start || (closed[(step - start) % closed.len()] && all[step] == 0.0))
    {
        (values[step], idle[step]) = (f64::NAN, true);
    }

    let shape = Shape::of(timeline, &values, season);
    let (Shape { zero_share, is_count, .. }, is_intermittent) = (shape, shape.is_intermittent());
    let set_aside = match zero_share {
        Some(_) if is_intermittent => Vec::from_iter((0..values.len()).filter(|&step| values[step] == 0.0)),
        None if least == 0.0 && !shape.is_of_few_events() => zeros::outages(&values, season),
        _ => Vec::new(),
    };
    let quiet =
        if is_intermittent { zeros::improbable_runs(&values, zero_share.unwrap_or(0.0), alpha) } else { Vec::new() };
    set_aside.into_iter().for_each(|step| values[step] = f64::NAN);

    let mut model = Model::of(timeline, &values, &shape)?;
    let (scale, scaled, is_chosen) = (model.scale, model.scaled_all(&values), timeline.scale.is_none());
    let are_counts = is_count && scale == Scale::Additive && is_chosen && !is_intermittent && !model.has_calendar();
    let is_positive = least == 0.0 && (zero_share.is_none() || is_intermittent) && most > 1.0;
    let are_amounts = is_chosen && is_positive && !are_counts;
    let is_daily = !timeline.days.is_empty();
    let noise = Noise { weights: &weights, are_counts, is_rate: most == 1.0, scale, are_amounts, is_daily };
    let fit = match detect_with(&scaled, season, alpha, noise, model.first_fit.take()) {
        // What was set aside may be all that varies.
        Err(Skip::Flat) if all.iter().zip(&scaled).any(|(value, kept)| value.is_finite() && !kept.is_finite()) => {
            Anomalies::constant(scaled.iter().copied().find(|value| value.is_finite()).unwrap_or(0.0), scaled.len())
        }
        other => other?,
    };

    let restored = |column: &[f64]| {
        let at = |(slot, value): (usize, &f64)| {
            if idle[slot] || (start > 0 && slot == start) {
                0.0
            } else {
                model.restored(slot, *value).clamp(least, most)
            }
        };
        timeline.by_step(&Vec::from_iter(column.iter().enumerate().map(at)))
    };
    let mut found = Anomalies {
        expected: restored(&fit.expected),
        lower: restored(&fit.lower),
        upper: restored(&fit.upper),
        deviation: timeline.by_step(&fit.deviation),
        ..Anomalies::default()
    };
    let is_quiet = |slot: usize| quiet.binary_search(&slot).is_ok();
    for (step, &value) in timeline.values.iter().enumerate() {
        let slot = timeline.slot(step);
        let distance = model.scaled(slot, value) - fit.expected[slot];
        // A zero has no logarithm, and is scored as a thousandth of what was expected.
        let score = if distance == f64::NEG_INFINITY { -7.0 } else { distance } / fit.deviation[slot];
        // The first value of a late start is held against 0.
        let score = if start > 0 && slot == start { score.abs() } else { score };
        found.score.push(if value.is_finite() && !idle[slot] { score } else { f64::NAN });
        if let Some(share) = zero_share.filter(|_| is_intermittent && !idle[slot]) {
            found.expected[step] *= 1.0 - share;
            found.lower[step] = if is_quiet(slot) { found.lower[step].max(f64::MIN_POSITIVE) } else { 0.0 };
            found.score[step] = if value == 0.0 && !is_quiet(slot) { 0.0 } else { found.score[step] };
        }
    }
    flag_new_levels(timeline, &mut found, &fit.new_levels);
    predict_holidays(timeline, &mut found);
    let is_outside =
        |(step, value): (usize, &f64)| value.is_finite() && (*value < found.lower[step] || *value > found.upper[step]);
    found.is_anomaly = timeline.values.iter().enumerate().map(is_outside).collect();
    let name = match (is_intermittent, are_counts) {
        (true, _) => "mostly zero",
        (_, true) if most == 1.0 => "rate",
        (_, true) => "counts",
        _ => scale.name(),
    };
    Ok((found, model.choices(fit.season, name)))
}

/// The start of a new level is an anomaly by the steps after it. Unless it is outside the band already, the band there ends halfway to it.
fn flag_new_levels(timeline: &Timeline, found: &mut Anomalies, slots: &[usize]) {
    for step in slots.iter().map(|&slot| timeline.step(slot)) {
        let (value, expected) = (timeline.values[step], found.expected[step]);
        if (found.lower[step]..=found.upper[step]).contains(&value) {
            let bounds = if value < expected { &mut found.lower } else { &mut found.upper };
            bounds[step] = expected.midpoint(value);
        }
    }
}

/// Predicts each holiday from the others of its name, the nearest first. One with no other has no band.
fn predict_holidays(timeline: &Timeline, found: &mut Anomalies) {
    let (values, (least, most)) = (&timeline.values, timeline.limits());
    let holiday = |step: usize| {
        Some((step, Holiday { name: timeline.holiday(step)?, value: values[step], usual: found.expected[step] }))
    };
    let (steps, known): (Vec<usize>, Vec<Holiday>) = (0..values.len()).filter_map(holiday).unzip();
    for (at, &step) in steps.iter().enumerate() {
        let others =
            (1..known.len()).flat_map(|far| [at.wrapping_sub(far), at + far]).filter_map(|other| known.get(other));
        let (level, spread, count) =
            holiday_level(others, known[at].name, known[at].usual).unwrap_or((f64::NAN, f64::NAN, 0));
        let usual = (found.upper[step] - found.lower[step]) / 2.0 * (1.0 + 1.0 / count as f64).sqrt();
        let margin = usual.hypot(3.0 * spread);
        found.score[step] = 4.0 * (values[step] - level) / margin;
        (found.expected[step], found.lower[step], found.upper[step]) =
            (level, (level - margin).clamp(least, most), (level + margin).clamp(least, most));
    }
}
