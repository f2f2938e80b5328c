//! How far some rows are from what was expected of them, as a deviance.

use super::series::Parts;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Departure {
    /// The numerator less what was expected.
    pub excess: f64,
    /// The expected magnitude, which is the sum of both parts.
    pub size: f64,
    /// Whether the magnitude is greater than that.
    pub has_grown: bool,
}

pub(super) fn net([positive, negative]: Parts) -> f64 {
    positive - negative
}

pub(super) fn magnitude([positive, negative]: Parts) -> f64 {
    positive + negative
}

impl Departure {
    pub fn new(observed: Parts, expected: Parts) -> Self {
        let size = magnitude(expected);
        Self { excess: net(observed) - net(expected), size, has_grown: magnitude(observed) > size }
    }

    /// Poisson's deviance, which weighs a region by how much of the metric it moved, whatever its own noise.
    pub fn poisson(self) -> f64 {
        let (size, change) = (self.size.max(f64::MIN_POSITIVE.sqrt()), self.excess.abs());
        match if self.has_grown { change } else { -change } {
            change if size + change <= 0.0 => 2.0 * size * (change / size).powi(2),
            change => 2.0 * ((size + change) * (change / size).ln_1p() - change).max(0.0),
        }
    }

    /// About `excess² / size`, allowing for skew. A fall has the deviance of a negative binomial of this `shape`. A rise has a
    /// gamma's, since a sum of a few amounts has a longer tail than a count.
    pub fn deviance(self, shape: f64) -> f64 {
        let (size, change) = (self.size, self.excess.abs());
        match size {
            0.0 => 2.0 * change,
            _ if self.has_grown => 2.0 * (change - size * (change / size).ln_1p()).max(0.0),
            _ if !shape.is_finite() => self.poisson(),
            _ if change > size => Self { excess: size, ..self }.deviance(shape) * (change / size).powi(2),
            _ => {
                // The two terms would cancel at a smaller shape.
                let shape = shape.max(size * f64::from(f32::EPSILON));
                (self.poisson() - Self { size: size + shape, ..self }.poisson()).max(0.0) * (1.0 + size / shape)
            }
        }
    }
}
