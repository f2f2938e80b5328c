//! The range that a number can have.

/// The values from `low` to `high`. NaN at an end means that nothing is known about that end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    /// The lower bound.
    pub low: f64,
    /// The upper bound.
    pub high: f64,
    /// Whether NULL is a possible value too.
    pub is_nullable: bool,
}

impl Interval {
    /// Any value, or NULL.
    pub const UNKNOWN: Self = Self { low: f64::NAN, high: f64::NAN, is_nullable: true };

    /// The interval between two ends.
    #[inline]
    pub fn new(low: f64, high: f64) -> Self {
        Self { low, high, is_nullable: false }
    }

    /// Adds NULL to the possible values, if `is_nullable`.
    #[inline]
    pub fn or_null(self, is_nullable: bool) -> Self {
        Self { is_nullable: self.is_nullable || is_nullable, ..self }
    }

    /// The values times `factor`.
    #[inline]
    pub fn scaled(self, factor: f64) -> Self {
        let (a, b) = (self.low * factor, self.high * factor);
        if factor < 0.0 { Self { low: b, high: a, ..self } } else { Self { low: a, high: b, ..self } }
    }

    /// The least interval that holds both.
    #[inline]
    pub fn hull(self, other: Self) -> Self {
        let low = if self.low.is_nan() || self.low < other.low { self.low } else { other.low };
        let high = if self.high.is_nan() || self.high > other.high { self.high } else { other.high };
        Self { low, high, is_nullable: self.is_nullable || other.is_nullable }
    }

    /// Moves both ends out by `share` of the larger magnitude, to allow for rounding.
    #[inline]
    pub fn widened(self, share: f64) -> Self {
        let slack = if share > 0.0 { self.low.abs().max(self.high.abs()) * share } else { 0.0 };
        Self { low: self.low - slack, high: self.high + slack, ..self }
    }
}
