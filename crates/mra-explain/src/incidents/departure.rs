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

    /// A rise as it is, and for a fall the rise by the factor that would undo it.
    pub fn as_rise(self) -> Self {
        let left = (1.0 - self.excess.abs() / self.size).max(f64::EPSILON);
        if self.has_grown { self } else { Self { excess: self.excess / left, has_grown: true, ..self } }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deviances_are_the_integrals_of_their_variance_functions() {
        let integral = |value: f64, size: f64, variance: &dyn Fn(f64) -> f64| {
            let width = (size - value) / 1e5;
            (0..100_000)
                .map(|at| (f64::from(at) + 0.5) * width)
                .map(|far| 2.0 * far * width / variance(value + far))
                .sum::<f64>()
        };
        for (value, size, shape) in
            [(0.0, 9.0, 4.0), (3.0, 9.0, 0.5), (8.9, 9.0, 1e6), (30.0, 9.0, 4.0), (5.0, 0.1, 1.0)]
        {
            let departure = Departure::new([value, 0.0], [size, 0.0]);
            let skewed =
                |mean: f64| if value > size { mean * mean / size } else { mean * (shape + mean) / (shape + size) };
            for (found, wanted) in [
                (departure.poisson(), integral(value, size, &|mean| mean)),
                (departure.deviance(shape), integral(value, size, &skewed)),
            ] {
                assert!((found / wanted - 1.0).abs() < 1e-4, "{found} against {wanted} for {value}");
            }
        }
    }
}
