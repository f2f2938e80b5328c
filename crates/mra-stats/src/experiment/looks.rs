//! From a score to a p-value, for one look at an experiment or for any number of them.
//!
//! Many looks use the asymptotic confidence sequence of Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas (2024). It is applied to
//! the normal score that has the tail of the test's own, so that it keeps that test's allowance for skew and for few rows.

use crate::student;

/// How often a result may be looked at. The default is once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Looks {
    /// The variance of the mixture over effects, in units of the estimate's.
    mixture: Option<f64>,
}

impl Looks {
    /// Any number of looks at an experiment that has `units` now. The interval of this `level` is tightest at the `planned` number.
    pub fn many(units: f64, planned: f64, level: f64) -> Self {
        let surprise = -2.0 * (1.0 - level).ln();
        Self { mixture: Some(units / planned * (surprise + surprise.ln_1p())) }
    }

    pub(super) fn are_many(self) -> bool {
        self.mixture.is_some()
    }

    /// The two-sided p-value of a value of Student's t.
    pub(super) fn p_value(self, score: f64, freedom: f64) -> f64 {
        let Some(mixture) = self.mixture else { return student::two_sided_p(score, freedom) };
        let log = (mixture.ln_1p() - normal_score(score, freedom).powi(2) * mixture / (1.0 + mixture)) / 2.0;
        if log > 0.0 { 1.0 } else { log.exp() }
    }

    /// The value of t whose p-value is 1 - `level`.
    pub(super) fn critical(self, level: f64, freedom: f64) -> f64 {
        let Some(mixture) = self.mixture else { return student::critical(level, freedom) };
        let square = (1.0 + mixture) / mixture * (mixture.ln_1p() - 2.0 * (1.0 - level).ln());
        (if freedom.is_finite() { freedom * (square / (freedom - 0.5)).exp_m1() } else { square }).sqrt()
    }
}

/// Wallace's (1959) lower bound on the normal score that is as far out as this value of Student's t.
pub(super) fn normal_score(score: f64, freedom: f64) -> f64 {
    if freedom.is_finite() { ((freedom - 0.5) * (score * score / freedom).ln_1p()).sqrt() } else { score.abs() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_critical_value_has_the_p_value_of_its_level() {
        for (units, freedom) in [(50.0, 48.0), (1000.0, 998.0), (1e6, f64::INFINITY)] {
            let looks = Looks::many(units, 1000.0, 0.95);
            assert!((looks.p_value(looks.critical(0.9, freedom), freedom) - 0.1).abs() < 1e-12);
            assert!(looks.critical(0.95, freedom) > 3.0);
        }
    }
}
