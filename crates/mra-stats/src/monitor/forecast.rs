//! Forecasts on a business calendar.

use super::calendar::{Holiday, holiday_level};
use super::model::{INTERMITTENT, Model, Shape};
use super::{Choices, Scale, Timeline, zeros};
use crate::Skip;
use crate::forecast::{Candidates, Forecast, forecast_with};
use crate::known::{median, quantile};

/// One of the last points is set aside if it moved this many times as far as nine in ten do.
const ODD_MOVE: f64 = 3.0;

/// Forecasts the `horizon` steps after the last value. A step at which the series is always closed gets NaN.
pub fn forecast(timeline: &Timeline, horizon: usize, level: f64) -> Result<(Forecast, Choices), Skip> {
    let (mut values, (least, most)) = (timeline.well_measured(), timeline.limits());
    let (past, season) = (values.len(), timeline.season_of(&values));
    let future =
        Vec::from_iter((timeline.values.len()..).take(horizon).map(|step| (step, timeline.slot(step).max(past))));
    let period = timeline.week.unwrap_or(1);
    let (unknown, idle) = (
        zeros::closed_phases(&values, period, 0.1, f64::is_finite),
        zeros::closed_phases(&values, period, 0.1, |value| value.abs() > 0.0),
    );

    let scale = timeline.scale.unwrap_or(Scale::Additive);
    let open = zeros::without_closed(&values, period);
    let stop = zeros::stopped_at(&open).filter(|_| least == 0.0);
    if scale == Scale::Proportional
        && (least < 0.0 || (stop.is_none() && zeros::ordinary_zeros(&open, season).is_some()))
    {
        return Err(Skip::NoLogarithm);
    }
    values[stop.unwrap_or(past)..].fill(f64::NAN);
    let usual = &open[..stop.unwrap_or(past)];
    let shape = Shape::of(timeline, usual, season);
    let model = Model::of(timeline, usual, &shape)?;
    let values = model.adjusted(&values);
    let mut scaled = scale.apply_all(&values);
    let odd_move = set_odd_end_aside(&mut scaled, season);
    let reach = future.iter().map(|(_, slot)| slot + 1 - past).max().unwrap_or(0);
    let candidates = match timeline.scale {
        _ if shape.zero_share.is_some_and(|share| share > INTERMITTENT) => Candidates::Slow,
        Some(_) => Candidates::Additive,
        None => Candidates::All { noise_power: 1.0 - model.scale.power() },
    };
    let mut fit = forecast_with(&scaled, reach, season, level, candidates)?;
    // A last point that was set aside may yet be the new level.
    if odd_move != 0.0 {
        (if odd_move < 0.0 { &mut fit.lower } else { &mut fit.upper }).iter_mut().for_each(|bound| *bound += odd_move);
    }

    let holidays = known_holidays(timeline, &values, season);
    let at = |&(step, slot): &(usize, usize)| {
        let [mean, lower, upper] = [&fit.mean, &fit.lower, &fit.upper]
            .map(|column| model.with_calendar(slot, scale.undo(column[slot - past])));
        let row = match timeline.holiday(step).and_then(|name| holiday_level(holidays.iter(), name, mean)) {
            _ if unknown[slot % unknown.len()] => [f64::NAN; 3],
            _ if idle[slot % idle.len()] => [0.0; 3],
            // A series that has stopped stays so, unless it comes back as it was.
            _ if stop.is_some() => [0.0, 0.0, upper],
            Some((level, spread, _)) => {
                [level, level - (mean - lower).hypot(1.5 * spread), level + (upper - mean).hypot(1.5 * spread)]
            }
            None => [mean, lower, upper],
        };
        row.map(|value| value.clamp(least, most))
    };
    let rows = Vec::from_iter(future.iter().map(at));
    let [mean, lower, upper] = [0, 1, 2].map(|column| rows.iter().map(|row| row[column]).collect());
    let choices = model.choices(fit.season, if fit.multiplies { Scale::Proportional } else { model.scale }.name());
    Ok((Forecast { mean, lower, upper, ..fit }, choices))
}

/// The past holidays, the latest first. The usual value is that of the nearest ordinary steps in the same phase.
fn known_holidays(timeline: &Timeline, ordinary: &[f64], season: usize) -> Vec<Holiday> {
    let with_usual = |step: usize| {
        let (name, slot, season) = (timeline.holiday(step)?, timeline.slot(step), season.clamp(1, ordinary.len()));
        let near =
            (1..=3).flat_map(|cycles| [slot.checked_sub(cycles * season), Some(slot + cycles * season)]).flatten();
        let mut near =
            Vec::from_iter(near.filter_map(|slot| ordinary.get(slot).copied()).filter(|value| value.is_finite()));
        (!near.is_empty()).then(|| Holiday { name, value: timeline.values[step], usual: median(&mut near) })
    };
    (0..timeline.values.len()).rev().filter_map(with_usual).collect()
}

/// Makes a gap of the last point, or of the one before it, if it alone is far off: a spike, or a day that is not over. Gives
/// how far the last point has moved if it is that one, and otherwise 0.
fn set_odd_end_aside(values: &mut [f64], season: usize) -> f64 {
    let lag = if season > 1 && values.len() / 2 > season { season } else { 0 };
    let change = |step: usize| {
        Some((step, values[step] - if lag > 0 { values[step - lag] } else { 0.0 }))
            .filter(|(_, change)| change.is_finite())
    };
    let changes = Vec::from_iter((lag.max(values.len().saturating_sub(lag + 400))..values.len()).filter_map(change));
    let moves = Vec::from_iter(changes.windows(2).map(|pair| pair[1].1 - pair[0].1));
    let [.., before, last] = moves[..] else { return 0.0 };
    let drift = median(&mut moves.clone());
    let mut sizes = Vec::from_iter(moves.iter().map(|size| (size - drift).abs()));
    let earlier = sizes[..sizes.len() - 1].iter().copied().fold(0.0, f64::max);
    // Among mostly equal values, such as rare counts, every event would be odd, so only one far above all others is.
    let limit = match quantile(&mut sizes, 0.9) {
        0.0 => ODD_MOVE * earlier,
        usual => ODD_MOVE * usual,
    };
    let [before, last] = [before, last].map(|size| size - drift);
    let end = changes.len() - 1;
    // A change from a season ago may be that earlier point's doing.
    let is_far = |at: usize| {
        lag == 0
            || changes[at].0 < 2 * lag
            || (values[changes[at].0] - values[changes[at].0 - 2 * lag] - 2.0 * changes[at - 2].1).abs() > limit / 2.0
    };
    match (before.abs() > limit, last.abs() > limit) {
        _ if moves.len() < 10 => {}
        (false, true) if is_far(end) => {
            values[changes[end].0] = f64::NAN;
            return last;
        }
        (true, true) if before * last < 0.0 && is_far(end - 1) => values[changes[end - 1].0] = f64::NAN,
        _ => {}
    }
    0.0
}
