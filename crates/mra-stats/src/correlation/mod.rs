//! Correlation between two metrics.

mod rank;

pub use rank::{cross_rank, kendall, spearman};

use crate::{Skip, student};

/// A coefficient, and the two-sided p-value of its being zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Correlation {
    /// From -1 to 1.
    pub coefficient: f64,
    /// From 0 to 1.
    pub p_value: f64,
}

/// The pairs in which both values are finite.
pub fn complete_pairs(x: &[f64], y: &[f64]) -> Vec<(f64, f64)> {
    let mut pairs = Vec::with_capacity(x.len());
    pairs.extend(x.iter().zip(y).map(|(&x, &y)| (x, y)).filter(|(x, y)| x.is_finite() && y.is_finite()));
    pairs
}

/// Pearson's r of finite pairs. It stays accurate beside a huge mean, and at any scale.
pub fn pearson(pairs: &[(f64, f64)]) -> Result<Correlation, Skip> {
    let [(x0, y0), _, ..] = *pairs else {
        return Err(Skip::TooFewPoints);
    };
    let (mut x_range, mut y_range) = (0.0_f64, 0.0_f64);
    for (x, y) in pairs {
        (x_range, y_range) = (x_range.max((x - x0).abs()), y_range.max((y - y0).abs()));
    }
    if x_range == 0.0 || y_range == 0.0 {
        return Err(Skip::Flat);
    }
    let scaled = || pairs.iter().map(|(x, y)| ((x - x0) / x_range, (y - y0) / y_range));
    let count = pairs.len() as f64;
    let (x_sum, y_sum) = scaled().fold((0.0, 0.0), |sums, (x, y)| (sums.0 + x, sums.1 + y));
    let (xx, yy, xy) = scaled()
        .map(|(x, y)| (x - x_sum / count, y - y_sum / count))
        .fold((0.0, 0.0, 0.0), |sums, (x, y)| (sums.0 + x * x, sums.1 + y * y, sums.2 + x * y));
    let coefficient = (xy / (xx * yy).sqrt()).clamp(-1.0, 1.0);
    if coefficient.is_nan() {
        return Err(Skip::NotFinite);
    }
    let unexplained = (1.0 - coefficient) * (1.0 + coefficient);
    let t = coefficient * ((count - 2.0) / unexplained).sqrt();
    // Two points always lie on a line, which is no evidence.
    let p_value = if pairs.len() == 2 { 1.0 } else { student::two_sided_p(t, count - 2.0) };
    Ok(Correlation { coefficient, p_value })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAIRS: [(f64, f64); 5] = [(1.0, 2.0), (2.0, 1.0), (3.0, 4.0), (4.0, 3.0), (5.0, 5.0)];

    #[test]
    fn agrees_with_scipy_at_any_offset_and_scale() {
        for (offset, scale) in [(0.0, 1.0), (1e15, 1.0), (0.0, 1e200), (0.0, 1e-200)] {
            let found = pearson(&PAIRS.map(|(x, y)| (x * scale + offset, y * scale - offset))).unwrap();
            assert!((found.coefficient - 0.8).abs() < 1e-12, "{found:?}");
            assert!((found.p_value - 0.104_088_038_661_827_9).abs() < 1e-10, "{found:?}");
        }
    }

    #[test]
    fn short_and_flat_series_are_skipped() {
        assert_eq!(pearson(&complete_pairs(&[1.0, f64::NAN], &[1.0, 2.0])), Err(Skip::TooFewPoints));
        assert_eq!(pearson(&PAIRS.map(|(x, _)| (x, 0.1))), Err(Skip::Flat));
    }
}
