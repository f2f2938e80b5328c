//! Predictive distributions: Student's t, and mixtures of it.

use std::f64::consts::{PI, SQRT_2};

use statrs::function::{erf::erfc_inv, gamma::ln_gamma};

use crate::student;

/// One shifted and scaled Student's t of a mixture.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Component {
    pub weight: f64,
    pub mean: f64,
    pub scale: f64,
}

/// Student's t distributions with the same degrees of freedom, and weights that sum to one.
pub(crate) struct Mixture {
    pub components: Vec<Component>,
    pub freedom: f64,
}

impl Mixture {
    /// The mean, and the scale of the single Student's t that is closest.
    pub fn mean_and_scale(&self) -> (f64, f64) {
        let mean: f64 = self.components.iter().map(|part| part.weight * part.mean).sum();
        let spread = |part: &Component| part.weight * (part.scale.powi(2) + (part.mean - mean).powi(2));
        (mean, self.components.iter().map(spread).sum::<f64>().sqrt())
    }

    /// The distribution of the negated variable, whose upper tail is this one's lower tail.
    pub fn mirrored(&self) -> Self {
        let components = self.components.iter().map(|&part| Component { mean: -part.mean, ..part }).collect();
        Self { components, freedom: self.freedom }
    }

    /// The chance of exceeding `value`.
    pub fn tail(&self, value: f64) -> f64 {
        let tail = |part: &Component| {
            let t = (value - part.mean) / part.scale;
            let beyond = student::two_sided_p(t, self.freedom) / 2.0;
            part.weight * if t > 0.0 { beyond } else { 1.0 - beyond }
        };
        self.components.iter().map(tail).sum()
    }

    /// The value that is exceeded with chance `tail`, by Newton's method inside a shrinking bracket.
    pub fn upper_quantile(&self, tail: f64) -> f64 {
        let (mean, scale) = self.mean_and_scale();
        let power = (self.freedom + 1.0) / 2.0;
        let peak = (ln_gamma(power) - ln_gamma(self.freedom / 2.0)).exp() / (self.freedom * PI).sqrt();
        // Chebyshev's bound, loose enough for one degree of freedom.
        let (mut low, mut high) = (mean - 4.0 * scale, mean + 4.0 * scale / tail);
        let mut value = mean + scale * expanded_quantile(normal_quantile(tail), self.freedom);
        for _ in 0..100 {
            let found = self.tail(value);
            if found.is_nan() || (found / tail - 1.0).abs() < 1e-7 {
                break;
            }
            *(if found > tail { &mut low } else { &mut high }) = value;
            let density = |part: &Component| {
                let t = (value - part.mean) / part.scale;
                part.weight * peak / part.scale * (1.0 + t * t / self.freedom).powf(-power)
            };
            let next = value + (found / tail).ln() * found / self.components.iter().map(density).sum::<f64>();
            value = if low < next && next < high { next } else { low.midpoint(high) };
        }
        value
    }
}

/// The share of a distribution that a central interval covers.
#[derive(Clone, Copy)]
pub(crate) struct Coverage {
    /// The chance of falling above the interval.
    pub tail: f64,
    normal: f64,
}

impl Coverage {
    /// A `level` outside 0 to 1 is moved inside.
    pub fn new(level: f64) -> Self {
        let tail = ((1.0 - level.max(0.0)) / 2.0).max(1e-16);
        Self { tail, normal: normal_quantile(tail) }
    }

    /// Half the interval's width under Student's t, to three digits or better: it is needed at every step.
    pub fn half_width(self, freedom: f64) -> f64 {
        if freedom >= 2.0 * self.normal.powi(2) + 2.0 {
            return expanded_quantile(self.normal, freedom);
        }
        student::critical(1.0 - 2.0 * self.tail, freedom)
    }
}

fn normal_quantile(tail: f64) -> f64 {
    SQRT_2 * erfc_inv(2.0 * tail)
}

/// Student's quantile from the normal one, `z` (Fisher and Cornish, 1960).
fn expanded_quantile(z: f64, freedom: f64) -> f64 {
    let square = z * z;
    let first = (square + 1.0) / 4.0;
    let second = ((5.0 * square + 16.0) * square + 3.0) / 96.0;
    let third = (((3.0 * square + 19.0) * square + 17.0) * square - 15.0) / 384.0;
    z * (1.0 + (first + (second + third / freedom) / freedom) / freedom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_widths_agree_with_tables() {
        for (level, freedom, want) in
            [(0.95, 1.0, 12.706), (0.95, 3.0, 3.182), (0.95, 10.0, 2.228), (0.999, 5.0, 6.869)]
        {
            assert!((Coverage::new(level).half_width(freedom) - want).abs() < 1e-3, "{level} {freedom}");
        }
    }

    #[test]
    fn quantiles_invert_the_tail_of_a_lopsided_mixture() {
        let components =
            vec![Component { weight: 0.9, mean: 0.0, scale: 0.1 }, Component { weight: 0.1, mean: -30.0, scale: 5.0 }];
        let mixture = Mixture { components, freedom: 4.0 };
        for side in [mixture.mirrored(), mixture] {
            for tail in [0.5, 0.2, 0.025, 1e-9] {
                assert!((side.tail(side.upper_quantile(tail)) / tail - 1.0).abs() < 1e-6, "{tail}");
            }
        }
    }
}
