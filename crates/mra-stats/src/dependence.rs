//! Tests of trend and correlation that allow for neighbouring points being alike, as in a random walk or a season.

use crate::correlation::{Correlation, pearson};
use crate::{season, student};

/// A series is averaged into at most this many blocks, within which any kind of dependence is harmless.
const MOST_BLOCKS: usize = 30;
/// The most lags that are summed for a correlation. A longer series is read at wider intervals.
const MOST_LAGS: usize = 100;

/// The lags at which dependence is looked for: a step, a week of days, a year of months and a day of hours.
const LAGS: [usize; 4] = [1, 7, 12, 24];

/// The finite values' distances from their mean, over their root sum of squares. A gap gives 0.
pub(crate) fn standardised(values: impl Iterator<Item = f64> + Clone) -> Vec<f64> {
    let known = values.clone().filter(|value| value.is_finite());
    let mean = known.clone().sum::<f64>() / known.clone().count() as f64;
    let norm = known.map(|value| (value - mean).powi(2)).sum::<f64>().sqrt();
    values.map(|value| Some((value - mean) / norm).filter(|value| value.is_finite()).unwrap_or(0.0)).collect()
}

/// The correlation of standardised values with those `lag` steps later.
pub(crate) fn autocorrelation(standardised: &[f64], lag: usize) -> f64 {
    standardised.iter().zip(&standardised[lag.min(standardised.len())..]).map(|(a, b)| a * b).sum()
}

/// The two-sided p-value of a series having no drift, if it may be anything from noise to a random walk.
/// `values` has one element for each step, and a gap is not finite. NaN for under four points.
///
/// Whole seasons are averaged into blocks, and a line is fitted to those by Prais and Winsten's (1954) method, at the
/// highest autocorrelation that the residuals leave plausible.
pub fn drift_p_value(values: &[f64], season: usize) -> f64 {
    let length = values.len().div_ceil(MOST_BLOCKS).max(1);
    let length =
        Some(length.next_multiple_of(season.max(1))).filter(|length| values.len() / length >= 6).unwrap_or(length);
    let mean = |(at, block): (usize, &[f64])| {
        let known = block.iter().filter(|value| value.is_finite());
        Some((at as f64, known.clone().sum::<f64>() / known.count() as f64)).filter(|(_, mean)| mean.is_finite())
    };
    let points: Vec<(f64, f64)> = values.rchunks_exact(length).enumerate().filter_map(mean).collect();
    let (count, first) = (points.len() as f64, points.first().map_or(0.0, |first| first.1));
    if count < 4.0 {
        return f64::NAN;
    }
    // The slope, its sum of squares, and the residuals, once each point has lost `rho` times the one before.
    let fit = |rho: f64| {
        let start = (1.0 - rho * rho).sqrt();
        let filtered = |at: usize| match at.checked_sub(1).map(|before| points[before]) {
            Some((time, value)) => {
                [1.0 - rho, points[at].0 - rho * time, (points[at].1 - first) - rho * (value - first)]
            }
            None => [start, start * points[0].0, 0.0],
        };
        let rows = Vec::from_iter((0..points.len()).map(filtered));
        let dot = |a: usize, b: usize| rows.iter().map(|row| row[a] * row[b]).sum::<f64>();
        let [times, levels] = [1, 2].map(|column| dot(0, column) / dot(0, 0));
        let (squares, products) = (dot(1, 1) - times * dot(0, 1), dot(1, 2) - times * dot(0, 2));
        let residuals =
            rows.iter().map(|row| row[2] - levels * row[0] - products / squares * (row[1] - times * row[0]));
        (products / squares, squares, residuals.collect::<Vec<f64>>())
    };
    let lag_one = |residuals: &[f64]| autocorrelation(&standardised(residuals.iter().copied()), 1);
    // Fitting a line biases the autocorrelation down, the more so the higher it is.
    let seen = lag_one(&fit(0.0).2);
    let rho =
        (seen + (5.0 + 12.0 * seen.max(0.0)) / count + 1.0 / count.sqrt() + 40.0 / (count * count)).clamp(0.0, 0.9999);
    let (slope, squares, residuals) = fit(rho);
    // The means of blocks of a random walk have steps that are correlated by up to a quarter.
    let blocking = 1.0 + rho * rho * 0.5 * (1.0 - 1.0 / (length * length) as f64);
    let variance =
        blocking * residuals.iter().map(|residual| residual * residual).sum::<f64>() / (count - 2.0) / squares;
    if slope == 0.0 { 1.0 } else { student::two_sided_p(slope / variance.sqrt(), count - 2.0) }
}

/// Whether a series' departures from a straight line follow each other more closely than chance allows.
pub fn wanders(values: &[f64], slope: f64) -> bool {
    let residuals = standardised(values.iter().enumerate().map(|(step, value)| value - slope * step as f64));
    let count = values.iter().filter(|value| value.is_finite()).count() as f64;
    let is_rounding = values.windows(2).all(|pair| (pair[1] - pair[0] - slope).abs().max(0.0) <= 1e-9 * slope.abs());
    !is_rounding
        && count >= 10.0
        && LAGS.iter().any(|&lag| autocorrelation(&residuals, lag) + 2.0 / count > (2.0 / count.sqrt()).max(0.1))
}

/// Whether both series of `pairs` are like themselves a step or a season later, which makes chance correlations larger.
pub fn are_both_dependent(pairs: &[(f64, f64)]) -> bool {
    let (x, y) = (standardised(pairs.iter().map(|pair| pair.0)), standardised(pairs.iter().map(|pair| pair.1)));
    let least = (1.5 / (pairs.len() as f64).sqrt()).max(0.2);
    pairs.len() >= 10 && LAGS.iter().any(|&lag| autocorrelation(&x, lag).min(autocorrelation(&y, lag)) > least)
}

/// The two-sided p-value of the correlation of `pairs`, with as many points as their autocorrelations are worth
/// (Bartlett, 1935), and without any season. It is never less than `independent`, the p-value for independent points.
pub fn correlation_p_value(pairs: &[(f64, f64)], independent: f64) -> f64 {
    let (x, y): (Vec<f64>, Vec<f64>) = pairs.iter().copied().unzip();
    let period = season::infer(&x, &LAGS[1..]).max(season::infer(&y, &LAGS[1..]));
    if period == 1 {
        return dependent_p_value(pairs, independent);
    }
    let [x, y] = [x, y].map(|mut values| {
        for phase in 0..period {
            let mean =
                values[phase..].iter().step_by(period).sum::<f64>() / (pairs.len() - phase).div_ceil(period) as f64;
            values[phase..].iter_mut().step_by(period).for_each(|value| *value -= mean);
        }
        values
    });
    let (rest, freedom) = (Vec::from_iter(x.into_iter().zip(y)), (pairs.len() - period - 1) as f64);
    let p_value = |found: Correlation| student::two_sided_p(found.coefficient.asin().tan() * freedom.sqrt(), freedom);
    pearson(&rest).map_or(1.0, |found| dependent_p_value(&rest, p_value(found))).max(independent)
}

fn dependent_p_value(pairs: &[(f64, f64)], independent: f64) -> f64 {
    let (x, y) = (standardised(pairs.iter().map(|pair| pair.0)), standardised(pairs.iter().map(|pair| pair.1)));
    let (count, last) = (pairs.len() as f64, pairs.len() / 2);
    let product = |lag: usize| autocorrelation(&x, lag) * autocorrelation(&y, lag) * count / (count - lag as f64);
    let stride = last.div_ceil(MOST_LAGS).max(1);
    let near: f64 = (1..=last.min(MOST_LAGS)).map(product).sum();
    let far: f64 = (MOST_LAGS + stride..=last).step_by(stride).map(|lag| stride as f64 * product(lag)).sum();
    let inflation = (1.0 + 2.0 * (near + far)).max(1.0);
    // Ranks have no formula of their own, so every coefficient goes by the t that gives its p-value.
    let t = match independent {
        ..1e-12 => x.iter().zip(&y).map(|(x, y)| x * y).sum::<f64>().abs().min(1.0).asin().tan() * (count - 2.0).sqrt(),
        _ => student::critical(1.0 - independent, count - 2.0),
    };
    let freedom =
        ((count - 2.0) / inflation - 2.0 * (1.0 - inflation.powi(-2)) - (1.0 - 1.0 / inflation) / 2.0).max(1.0);
    student::two_sided_p(t * (freedom / (count - 2.0)).sqrt(), freedom).max(independent)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::known::samples::{noise, plus};

    #[test]
    fn a_shared_weekend_is_no_correlation_and_shared_noise_is() {
        let found = |shared: f64| {
            (0..200)
                .filter(|seed| {
                    let common = noise(1000 + seed, 60);
                    let [x, y] = [0, 500]
                        .map(|side| plus(noise(side + seed, 60), |t| f64::from(t % 7 > 4) * 3.0 + shared * common[t]));
                    let pairs = Vec::from_iter(x.into_iter().zip(y));
                    correlation_p_value(&pairs, pearson(&pairs).unwrap().p_value) < 0.05
                })
                .count()
        };
        assert!(found(0.0) <= 16 && found(1.0) >= 160, "{} and {} of 200", found(0.0), found(1.0));
    }
}
