//! Places numbers along an axis.

pub struct Scale {
    pub low: f64,
    pub high: f64,
}

impl Scale {
    /// The range of some finite values, if there are any.
    pub fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let (low, high) = values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), v| (low.min(v), high.max(v)));
        (low <= high).then_some(Self { low, high })
    }

    /// The place of a value, from 0 to 100.
    pub fn percent(&self, value: f64) -> f64 {
        // Halved, because the width of the range may overflow.
        let width = self.high / 2.0 - self.low / 2.0;
        if width > 0.0 { (value / 2.0 - self.low / 2.0) / width * 100.0 } else { 50.0 }
    }
}
