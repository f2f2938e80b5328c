//! Monotonic trend in a series: how steep it is, and how sure.

mod cut;
mod theil_sen;

use crate::order::{Ties, count_inversions, pairs_among, score_variance};
use crate::{Skip, student};

/// The size and the significance of a trend.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trend {
    /// The median change per step over all pairs of points (Theil, 1950; Sen, 1968).
    pub slope: f64,
    /// Rising minus falling pairs, over all pairs. From -1 to 1.
    pub tau: f64,
    /// Two-sided, from the test of Mann (1945) and Kendall (1970), with tie and continuity corrections.
    pub p_value: f64,
}

/// The trend of finite `(step, value)` points, in about n log n. The steps ascend strictly, and may have gaps.
///
/// A constant series has slope 0, tau 0 and p-value 1.
pub fn trend(points: &[(f64, f64)]) -> Result<Trend, Skip> {
    if points.len() < 2 {
        return Err(Skip::TooFewPoints);
    }
    if !points.iter().all(|(step, value)| step.is_finite() && value.is_finite()) {
        return Err(Skip::NotFinite);
    }
    if !points.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(Skip::RepeatedTime);
    }
    let mut values: Vec<f64> = points.iter().map(|point| point.1).collect();
    let falling = count_inversions(&mut values);
    let ties = Ties::in_sorted(&values, PartialEq::eq);
    let total = pairs_among(points.len());
    let rising = total - falling - ties.pairs;

    // Sparse counts mostly have a level middle pair, which spares the search.
    let slope = if 2 * rising.max(falling) < total { 0.0 } else { theil_sen::median_slope(points)? };
    let score = rising as f64 - falling as f64;
    let deviation = score_variance(points.len(), Ties::default(), ties).sqrt();
    let p_value =
        if rising == falling { 1.0 } else { student::two_sided_p((score.abs() - 1.0) / deviation, f64::INFINITY) };
    Ok(Trend { slope, tau: score / total as f64, p_value })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_values(values: &[f64]) -> Result<Trend, Skip> {
        trend(&values.iter().enumerate().map(|(step, &value)| (step as f64, value)).collect::<Vec<_>>())
    }

    #[test]
    fn agrees_with_pymannkendall() {
        let found = of_values(&[3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0, 6.0, 5.0, 3.0, 5.0, 8.0]).unwrap();
        assert_eq!((found.slope, found.tau), (0.3666666666666667, 0.3787878787878788));
        assert!((found.p_value - 0.09529283802345656).abs() < 1e-12, "{found:?}");
    }

    #[test]
    fn a_constant_series_has_no_trend() {
        assert_eq!(of_values(&[0.0, -0.0, 0.0]), Ok(Trend { slope: 0.0, tau: 0.0, p_value: 1.0 }));
    }

    #[test]
    fn unusable_series_are_skipped() {
        assert_eq!(of_values(&[1.0]), Err(Skip::TooFewPoints));
        assert_eq!(of_values(&[1.0, f64::NAN]), Err(Skip::NotFinite));
        assert_eq!(of_values(&[f64::MIN, f64::MAX]), Err(Skip::NotFinite));
        assert_eq!(trend(&[(1.0, 1.0), (1.0, 2.0)]), Err(Skip::RepeatedTime));
    }
}
