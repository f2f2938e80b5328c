//! The arithmetic of ranges, for bounds.

/// The values from `low` to `high`. NaN at an end means that nothing is known about that end.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Interval {
    /// No value is less.
    pub low: f64,
    /// No value is greater.
    pub high: f64,
    /// Whether NULL is a possible value too.
    pub is_nullable: bool,
}

impl Interval {
    /// The interval between two ends.
    #[inline]
    pub fn new(low: f64, high: f64) -> Self {
        Self { low, high, is_nullable: false }
    }

    /// Also NULL, if `is_nullable`.
    #[inline]
    pub fn or_null(self, is_nullable: bool) -> Self {
        Self { is_nullable: self.is_nullable || is_nullable, ..self }
    }

    /// The absolute values.
    #[inline]
    pub fn abs(self) -> Self {
        match (self.low.is_nan(), self.high.is_nan()) {
            (false, false) => Self { low: 0.0, high: self.high.max(-self.low), ..self },
            // The value may be NaN, which later arithmetic can move to either end.
            (true, true) => self,
            _ => Self { low: 0.0, high: f64::NAN, ..self },
        }
    }

    /// The values times `factor`.
    #[inline]
    pub fn scaled(self, factor: f64) -> Self {
        let (a, b) = (self.low * factor, self.high * factor);
        if factor < 0.0 { Self { low: b, high: a, ..self } } else { Self { low: a, high: b, ..self } }
    }

    /// The sums of a value from each interval.
    #[inline]
    pub fn plus(self, other: Self) -> Self {
        Self::new(self.low + other.low, self.high + other.high).or_null(self.is_nullable || other.is_nullable)
    }

    /// Moves both ends out by `share` of the larger magnitude, to allow for rounding.
    #[inline]
    pub fn widened(self, share: f64) -> Self {
        let slack = if share > 0.0 { self.low.abs().max(self.high.abs()) * share } else { 0.0 };
        Self { low: self.low - slack, high: self.high + slack, ..self }
    }
}
