//! Student's t distribution (Student, 1908), at any degrees of freedom and far into the tails.

use std::f64::consts::{PI, SQRT_2};

use statrs::function::{beta::ln_beta, erf::erfc_inv};

/// From here on, the distribution is the normal one to the last digit.
const NORMAL_FREEDOM: f64 = 1e30;
/// From here on, the expansion in incomplete gamma functions is good to about 1e-14.
const LARGE_FREEDOM: f64 = 30.0;
/// The Taylor coefficients of √((u/2) / sinh(u/2)), in powers of u².
const EXPANSION: [f64; 5] = [1.0, -1.0 / 48.0, 1.0 / 2560.0, -61.0 / 7_741_440.0, 1261.0 / 7_431_782_400.0];

/// P(|T| ≥ |t|). Infinite `freedom` gives the normal distribution, and `freedom` that is not positive gives NaN.
pub fn two_sided_p(t: f64, freedom: f64) -> f64 {
    match Student::new(freedom) {
        Some(_) if t.is_infinite() => 0.0,
        Some(student) if t.is_finite() => student.split_at(t.abs()).outside.clamp(0.0, 1.0),
        _ => f64::NAN,
    }
}

/// The t with P(|T| ≤ t) = `level`. NaN unless `level` is from 0 to 1 and `freedom` is positive.
pub fn critical(level: f64, freedom: f64) -> f64 {
    match Student::new(freedom) {
        Some(_) if level == 0.0 => 0.0,
        Some(_) if level == 1.0 => f64::INFINITY,
        Some(student) if level > 0.0 && level < 1.0 => student.critical(level),
        _ => f64::NAN,
    }
}

struct Student {
    freedom: f64,
    /// 1 / B(freedom/2, 1/2).
    normalizer: f64,
}

/// The probability on each side of a value of |T|.
struct Split {
    inside: f64,
    outside: f64,
    /// The derivative of `inside` by ln t.
    density: f64,
}

impl Student {
    fn new(freedom: f64) -> Option<Self> {
        (freedom > 0.0).then(|| {
            let freedom = freedom.clamp(f64::MIN_POSITIVE, NORMAL_FREEDOM);
            // A difference of log-gammas loses its digits as they grow.
            let normalizer = if freedom < LARGE_FREEDOM {
                (-ln_beta(freedom / 2.0, 0.5)).exp()
            } else {
                1.0 / beta_expansion(freedom, 0.0, PI.sqrt())
            };
            Self { freedom, normalizer }
        })
    }

    /// `outside` is the regularised incomplete beta function of freedom/2 and 1/2, at cos² = freedom / (freedom + t²).
    fn split_at(&self, t: f64) -> Split {
        let Self { freedom, normalizer } = *self;
        let (half, root) = (freedom / 2.0, freedom.sqrt());
        let (sin, cos) = (t / t.hypot(root), root / t.hypot(root));
        let depth = if t < root { (t * t / freedom).ln_1p() } else { -2.0 * cos.ln() };
        let density = 2.0 * normalizer * sin * (-half * depth).exp();
        if t < root.min(3.0) {
            let inside = density * hypergeometric(half + 0.5, 1.5, sin * sin);
            return Split { inside, outside: 1.0 - inside, density };
        }
        let outside = if freedom >= LARGE_FREEDOM && depth < 0.25 {
            normalizer * beta_expansion(freedom, depth, upper_gamma_of_half((half - 0.25) * depth))
        } else {
            density / freedom * hypergeometric(half + 0.5, half + 1.0, cos * cos)
        };
        Split { inside: 1.0 - outside, outside, density }
    }

    /// Newton's method on the log of the smaller side, which is concave in ln t, so it converges from any start.
    fn critical(&self, level: f64) -> f64 {
        let normal = if level < 0.5 { level } else { SQRT_2 * erfc_inv(1.0 - level) };
        let mut t = normal.max((self.freedom * (normal * normal / self.freedom).exp_m1()).sqrt());
        for _ in 0..50 {
            if t.is_infinite() {
                break;
            }
            let Split { inside, outside, density } = self.split_at(t);
            if density == 0.0 {
                break;
            }
            let step = if level < 0.5 {
                (level / inside).ln() * inside / density
            } else {
                (outside / (1.0 - level)).ln() * outside / density
            };
            t *= step.exp();
            // The error that is left is about the square of the step.
            if step.abs() < 1e-7 {
                break;
            }
        }
        t
    }
}

/// Gauss's series ₂F₁(a, 1; c; x), whose terms are all positive.
fn hypergeometric(a: f64, c: f64, x: f64) -> f64 {
    let (mut sum, mut term, mut index) = (1.0, 1.0, 0.0);
    while term > sum * f64::EPSILON {
        term *= (a + index) * x / (c + index);
        sum += term;
        index += 1.0;
    }
    sum
}

/// The incomplete beta function of freedom/2 and 1/2 at exp(−depth), after DiDonato and Morris (1992).
/// `gamma` is Γ(1/2, (freedom/2 − 1/4) · depth).
fn beta_expansion(freedom: f64, depth: f64, mut gamma: f64) -> f64 {
    let rate = freedom / 2.0 - 0.25;
    let mut edge = (rate * depth).sqrt() * (-rate * depth).exp() / rate;
    let (mut sum, mut shape) = (0.0, 0.5);
    for coefficient in EXPANSION {
        sum += coefficient * gamma;
        for _ in 0..2 {
            gamma = gamma * shape / rate + edge;
            edge *= depth;
            shape += 1.0;
        }
    }
    sum / rate.sqrt()
}

/// Γ(1/2, z) for z above 3, by Legendre's continued fraction. The `erfc` of statrs has only ten digits.
fn upper_gamma_of_half(z: f64) -> f64 {
    let rest = (1..=24).rev().map(f64::from).fold(0.0, |rest, k| k * (k - 0.5) / (z + 2.0 * k + 0.5 - rest));
    z.sqrt() * (-z).exp() / (z + 0.5 - rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_close(found: f64, expected: f64) {
        assert!((found / expected - 1.0).abs() < 1e-10, "{found:e} is not {expected:e}");
    }

    #[test]
    fn agrees_with_scipy() {
        assert_close(two_sided_p(1e+100, 0.5), 6.414019508284458e-51);
        assert_close(two_sided_p(2.0, 7.3), 0.08394103933410313);
        assert_close(two_sided_p(3.1, 30.0), 0.004184484860550745);
        assert_close(two_sided_p(40.0, 200.0), 2.2487396535202197e-97);
        assert_close(two_sided_p(37.0, 1000000000000.0), 1.1451147818206058e-299);
        assert_close(two_sided_p(5.0, f64::INFINITY), 5.733031437583892e-07);
        assert_close(critical(0.95, 0.5), 164.55767348048818);
        assert_close(critical(0.2, 4.5), 0.2687518355421751);
        assert_close(critical(0.95, f64::INFINITY), 1.9599639845400538);
    }

    #[test]
    fn critical_inverts_the_p_value() {
        for freedom in [0.5, 1.0, 2.5, 9.0, 29.9, 30.0, 1e3, 1e12, f64::INFINITY] {
            for level in [1e-9, 0.1, 0.499, 0.5, 0.95, 0.9973, 0.9999, 1.0 - 1e-15] {
                assert_close(two_sided_p(critical(level, freedom), freedom), 1.0 - level);
            }
        }
    }

    #[test]
    fn the_ends_of_the_domain_have_answers() {
        for freedom in [1e-300, 0.5, 40.0, f64::MAX, f64::INFINITY] {
            assert_eq!([0.0, f64::NEG_INFINITY].map(|t| two_sided_p(t, freedom)), [1.0, 0.0]);
            assert!((0.0..=1.0).contains(&two_sided_p(f64::MAX, freedom)));
            assert_eq!([0.0, 1.0].map(|level| critical(level, freedom)), [0.0, f64::INFINITY]);
        }
        for (value, freedom) in [(f64::NAN, 3.0), (0.5, f64::NAN), (0.5, 0.0), (0.5, -1.0)] {
            assert!(two_sided_p(value, freedom).is_nan() && critical(value, freedom).is_nan());
        }
        assert!(critical(1.5, 3.0).is_nan());
    }
}
