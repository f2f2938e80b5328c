//! Anomalies under the noise model that fits a series.

use super::calendar::Effects;
use super::{Choices, Scale, Timeline, bounds, zeros};
use crate::Skip;
use crate::anomalies::{Anomalies, LONG_SERIES, Noise, detect_with};
use crate::known::median;

/// Counts whose median is above this are treated as any other amounts are.
const LARGE_COUNT: f64 = 100.0;
/// Counts keep their own model unless logarithms gain this much log-likelihood for each point.
const COUNT_HANDICAP: f64 = 0.2;
/// The lower bound's logarithm falls by at most this many times the band's relative width, of values and of cube roots.
const COLLAPSE: (f64, f64) = (2.0, 3.9);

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

    let events =
        |(step, value): (usize, &f64)| Some(value * weights.get(step).unwrap_or(&1.0)).filter(|count| *count > 0.0);
    let mut positive = Vec::from_iter(values.iter().enumerate().filter_map(events));
    let (usual, zero_share) = (median(&mut positive), zeros::ordinary_zeros(&values, season).filter(|_| least == 0.0));
    let is_count = timeline.is_counted() && (usual <= LARGE_COUNT || most == 1.0);
    // Counts of this size would hardly ever be 0 by chance.
    let is_intermittent =
        positive.len() >= 8 && zero_share.is_some_and(|share| !is_count || (usual >= 8.0 && share > 0.15));
    let set_aside = match zero_share {
        Some(_) if is_intermittent => Vec::from_iter((0..values.len()).filter(|&step| values[step] == 0.0)),
        None if least == 0.0 && (!is_count || usual >= 8.0) => zeros::outages(&values, season),
        _ => Vec::new(),
    };
    let quiet =
        if is_intermittent { zeros::improbable_runs(&values, zero_share.unwrap_or(0.0), alpha) } else { Vec::new() };
    set_aside.into_iter().for_each(|step| values[step] = f64::NAN);

    let lone_zeros_out = Vec::from_iter(
        values.iter().map(|&value| if value == 0.0 && zero_share.is_none() && !is_count { f64::NAN } else { value }),
    );
    let handicap = if is_count { COUNT_HANDICAP * positive.len() as f64 } else { 0.0 };
    let (scale, first_fit) = match timeline.scale {
        Some(Scale::Proportional) if least < 0.0 => return Err(Skip::NoLogarithm),
        Some(given) => (given, None),
        None if most == 1.0 => (Scale::Additive, None),
        None => Scale::of(&lone_zeros_out, season, handicap),
    };
    let mut scaled = scale.apply_all(&values);
    let first_fit =
        first_fit.filter(|fit| fit.residuals.len() == scaled.iter().filter(|value| value.is_finite()).count());
    let effects = Effects::of(timeline, &scaled, season, first_fit.as_ref());
    effects.remove_from(&mut scaled);
    let are_counts = is_count
        && scale == Scale::Additive
        && timeline.scale.is_none()
        && !is_intermittent
        && effects.names.is_empty();
    let noise = Noise { weights: &weights, are_counts, is_rate: most == 1.0, is_transformed: scale != Scale::Additive };
    let fit = match detect_with(&scaled, season, alpha, noise, first_fit.filter(|_| effects.names.is_empty())) {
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
                scale.undo(value + effects.at(slot)).clamp(least, most)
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
        let distance = scale.apply(value) - effects.at(slot) - fit.expected[slot];
        // A zero has no logarithm, and is scored as a thousandth of what was expected.
        let score = if distance == f64::NEG_INFINITY { -7.0 } else { distance } / fit.deviation[slot];
        found.score.push(if value.is_finite() && !idle[slot] { score } else { f64::NAN });
        if let Some(share) = zero_share.filter(|_| is_intermittent && !idle[slot]) {
            found.expected[step] *= 1.0 - share;
            found.lower[step] = if is_quiet(slot) { found.lower[step].max(f64::MIN_POSITIVE) } else { 0.0 };
            found.score[step] = if value == 0.0 && !is_quiet(slot) { 0.0 } else { found.score[step] };
        }
    }
    if timeline.scale.is_none() && least == 0.0 && zero_share.is_none() && !is_count && scale != Scale::Proportional {
        let reach = |slot: usize| (fit.expected[slot] - fit.lower[slot]) / (fit.expected[slot] + effects.at(slot));
        let factor = if scale == Scale::Additive { COLLAPSE.0 } else { COLLAPSE.1 };
        bounds::raise_lower(timeline, &mut found, |step| factor * reach(timeline.slot(step)));
        bounds::raise_upper(&mut found, scale);
    }
    if timeline.scale.is_none() && scale == Scale::Proportional {
        bounds::ease_lower(&mut found);
    }
    for (side, unshaped) in fit.unshaped.iter().enumerate().filter(|(_, bounds)| bounds.len() >= LONG_SERIES) {
        bounds::flag_largest_bursts(timeline, &mut found, side, &restored(unshaped));
    }
    bounds::flag_new_levels(timeline, &mut found, &fit.new_levels);
    bounds::allow_for_holidays(timeline, &mut found);
    let is_outside =
        |(step, value): (usize, &f64)| value.is_finite() && (*value < found.lower[step] || *value > found.upper[step]);
    found.is_anomaly = timeline.values.iter().enumerate().map(is_outside).collect();
    let name = match (is_intermittent, are_counts) {
        (true, _) => "mostly zero",
        (_, true) if most == 1.0 => "rate",
        (_, true) => "counts",
        _ => scale.name(),
    };
    Ok((found, Choices::new(fit.season, &effects.names, name)))
}
