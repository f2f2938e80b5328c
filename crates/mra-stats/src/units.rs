//! Moves a series to where arithmetic on it neither overflows nor loses its digits to a huge mean.

use crate::Skip;

/// A center and a scale that spikes do not move.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Units {
    pub center: f64,
    pub scale: f64,
}

impl Units {
    /// The median of the finite values, and their median distance from it (the largest, if that is next to zero).
    pub fn of(values: &[f64]) -> Result<Self, Skip> {
        let mut finite: Vec<f64> = values.iter().copied().filter(|value| value.is_finite()).collect();
        let center = upper_median(&mut finite).ok_or(Skip::TooFewPoints)?;
        finite.iter_mut().for_each(|value| *value = (*value - center).abs());
        let largest = finite.iter().copied().fold(0.0, f64::max);
        if largest == 0.0 {
            return Err(Skip::Flat);
        }
        if largest.is_infinite() {
            return Err(Skip::NotFinite);
        }
        // A median far below the largest distance would make squares overflow.
        let scale = upper_median(&mut finite).filter(|&median| median > largest * 1e-100).unwrap_or(largest);
        Ok(Self { center, scale })
    }

    /// A value in these units; NaN if it is missing.
    pub fn standardize(self, value: f64) -> f64 {
        if value.is_finite() { (value - self.center) / self.scale } else { f64::NAN }
    }

    /// The inverse of [`Self::standardize`].
    pub fn restore(self, standardized: f64) -> f64 {
        self.center + standardized * self.scale
    }

    /// The standardized size of an error that is only rounding.
    pub fn resolution(self) -> f64 {
        1e-9 + self.center.abs() * f64::EPSILON / self.scale
    }
}

/// The middle value, or the larger of the two. Reorders `values`.
pub(crate) fn upper_median(values: &mut [f64]) -> Option<f64> {
    (!values.is_empty()).then(|| *values.select_nth_unstable_by(values.len() / 2, f64::total_cmp).1)
}
