//! Forecasts by a weighted combination of exponential smoothers (Bates and Granger, 1969).
//!
//! The candidates are simple smoothing (Brown, 1959) with and without a season (Winters, 1960), with no trend, a
//! drift as in the Theta method (Hyndman and Billah, 2003), or a damped trend (Gardner and McKenzie, 1985). Each
//! forecasts the recent past from rolling origins (Tashman, 2000). Those errors set the weights, and the errors of
//! the combination set the intervals (Williams and Goodman, 1971).

mod backtest;
mod smoother;
mod spread;
#[cfg(test)]
mod tests;

use crate::Skip;
use crate::predictive::Coverage;
use crate::units::Units;
use backtest::{Backtest, Trial};
use smoother::{Point, Smoother};
use spread::Spread;

const MIN_POINTS: usize = 4;

/// One value for each step after the series' last.
#[derive(Clone, Debug, PartialEq)]
pub struct Forecast {
    /// The point forecast.
    pub mean: Vec<f64>,
    /// The lower end of the prediction interval.
    pub lower: Vec<f64>,
    /// The upper end of the prediction interval.
    pub upper: Vec<f64>,
    /// The season that had the most weight, or 1.
    pub season: usize,
    /// Whether most of the weight went to seasons that multiply.
    pub multiplies: bool,
}

/// Forecasts the `horizon` steps after the last element of `values`, which are on a regular grid.
///
/// `season` is in steps (1 for none), and `level` is the intervals' coverage. It takes four finite values.
pub fn forecast(values: &[f64], horizon: usize, season: usize, level: f64) -> Result<Forecast, Skip> {
    forecast_with(values, horizon, season, level, Candidates::All { noise_power: 0.0 })
}

/// The smoothers that are tried.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Candidates {
    /// The errors grow with the level to this power.
    All { noise_power: f64 },
    /// Those whose trend and season add.
    Additive,
    /// Those of them with a slow level and no trend. Among many zeros the absolute error favours any that lags behind an event.
    Slow,
}

/// [`forecast`] by some of the smoothers.
pub(crate) fn forecast_with(
    values: &[f64],
    horizon: usize,
    season: usize,
    level: f64,
    candidates: Candidates,
) -> Result<Forecast, Skip> {
    let mut points: Vec<Point> = values
        .iter()
        .enumerate()
        .filter(|pair| pair.1.is_finite())
        .map(|(step, &value)| Point { step, value })
        .collect();
    if points.len() < MIN_POINTS {
        return Err(Skip::TooFewPoints);
    }
    let units = match Units::of(values) {
        Err(Skip::Flat) => {
            let mean = vec![points[0].value; horizon];
            return Ok(Forecast { lower: mean.clone(), upper: mean.clone(), mean, season: 1, multiplies: false });
        }
        units => units?,
    };
    points.iter_mut().for_each(|point| point.value = units.standardize(point.value));

    let seasons = seasons(&points, season);
    let backtest = Backtest::new(&points, &seasons);
    let mut smoothers = smoother::pool(&points, &seasons, units);
    smoothers.retain(|smoother| matches!(candidates, Candidates::All { .. }) || !smoother.multiplies());
    let combination =
        backtest.combine(&mut smoothers, |candidate| candidates != Candidates::Slow || smoother::is_slow(candidate));
    // Each error is brought to the size that it would have had at the latest level, from that of its own time.
    let noise_power = if let Candidates::All { noise_power } = candidates { noise_power } else { 0.0 };
    let recent = |end: usize| {
        let cycle = &points[(end + 1).saturating_sub(seasons[seasons.len() - 1].max(MIN_POINTS))..=end];
        cycle.iter().map(|point| units.restore(point.value)).sum::<f64>() / cycle.len() as f64
    };
    let latest = recent(points.len() - 1);
    let of_origin = |trials: &[Trial]| {
        let growth = Some((latest / recent(trials[0].origin)).powf(noise_power)).filter(|growth| growth.is_normal());
        std::iter::repeat_n(growth.unwrap_or(1.0), trials.len())
    };
    let growths = backtest.trials.chunk_by(|a, b| a.origin == b.origin).flat_map(of_origin);
    let errors = Vec::from_iter(combination.errors.iter().zip(growths).map(|(error, growth)| error * growth));
    let spread = Spread::new(&backtest, &errors, Coverage::new(level));

    let last = points[points.len() - 1].step;
    let steps = values.len()..values.len() + horizon;
    let mut mean = vec![0.0; horizon];
    for (smoother, weights) in smoothers.iter().zip(&combination.weights).filter(|pair| pair.1.iter().any(|&w| w > 0.0))
    {
        add_forecasts(smoother, weights, steps.start, &mut mean);
    }
    let bound = |side: f64| -> Vec<f64> {
        let at = |(step, mean): (usize, &f64)| units.restore(mean + side * spread.half_width(step - last));
        steps.clone().zip(&mean).map(at).collect()
    };
    let (lower, upper) = (bound(-1.0), bound(1.0));
    if !lower.iter().chain(&upper).all(|value| value.is_finite()) {
        return Err(Skip::NotFinite);
    }
    let weight = |is_counted: &dyn Fn(&Smoother) -> bool| -> f64 {
        smoothers
            .iter()
            .zip(&combination.weights)
            .filter(|(smoother, _)| is_counted(smoother))
            .flat_map(|(_, weights)| weights)
            .sum()
    };
    let weighed = seasons.iter().map(|&season| (season, weight(&|smoother| smoother.season() == season)));
    let season = weighed.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(1, |(season, _)| season);
    Ok(Forecast {
        mean: mean.into_iter().map(|value| units.restore(value)).collect(),
        lower,
        upper,
        season,
        multiplies: weight(&Smoother::multiplies) > 0.55,
    })
}

fn add_forecasts(smoother: &Smoother, weights: &[f64], first_step: usize, sums: &mut [f64]) {
    for (step, sum) in (first_step..).zip(sums) {
        crate::interrupt::checkpoint();
        *sum += smoother.forecasts(step).iter().zip(weights).map(|(value, weight)| value * weight).sum::<f64>();
    }
}

/// The seasons worth trying, shortest first: none, the one given, and a week if that looks like a day.
fn seasons(points: &[Point], season: usize) -> Vec<usize> {
    let (first, last) = (points[0].step, points[points.len() - 1].step);
    let fits = |season: usize, cycles: usize| {
        season <= (last - first + 1) / cycles && points[points.len() - 3].step >= first + season
    };
    let mut seasons = vec![1];
    if season > 1 && fits(season, 2) {
        seasons.push(season);
        if season.is_multiple_of(24) && fits(7 * season, 3) {
            seasons.push(7 * season);
        }
    }
    seasons
}
