//! The overdispersion of the cells: what is left of their scatter once each group has its own change, and their rows' variance is
//! taken off. It has all the noise of rows that are totals, and that of rows that move together.

use mra_stats::interrupt::checkpoint;

use super::contrast::{Contrast, Scale};
use super::residuals::{Fit, Residual};
use super::sums::quotient;
use super::tuning::{FIT_CELLS, FIT_STEPS};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Overdispersion {
    /// The variance for each unit of each [component](Residual::components).
    weights: [f64; 3],
    pub degrees_of_freedom: f64,
    /// The excess kurtosis of the residuals.
    pub kurtosis: f64,
}

/// Takes `residuals` about their own weighted mean.
fn centre(residuals: &mut [Residual], weight: impl Fn(&Residual) -> f64) {
    let sum = |of: fn(&Residual) -> f64| residuals.iter().map(|own| weight(own) * of(own)).sum::<f64>();
    let mean = quotient(sum(|own| own.value), sum(|own| own.size));
    residuals.iter_mut().for_each(|own| own.value -= mean * own.size);
}

impl Overdispersion {
    /// By the normal likelihood, with the multiplicative updates of Zhou, Hu, Zhou and Lange (2019).
    pub fn new(contrast: &Contrast, scale: Scale, is_fixed: [bool; 2], groups: &[&[u32]]) -> Self {
        let of_group = |cells: &&[u32]| {
            let all = Fit::new(contrast, scale, is_fixed, cells, None).residuals(contrast, cells);
            let (mut several, single): (Vec<_>, Vec<_>) = all.into_iter().partition(|own| own.components[1] > 0.0);
            // Single events show no overdispersion, but together they show their group's mean.
            let sum = |of: fn(&Residual) -> f64| single.iter().map(of).sum();
            let together = Residual {
                value: sum(|own| own.value),
                size: sum(|own| own.size),
                variance: sum(|own| own.variance),
                ..Residual::default()
            };
            several.extend((together.size > 0.0).then_some(together));
            several
        };
        let mut groups = Vec::from_iter(groups.iter().map(of_group));
        let degrees_of_freedom = groups.iter().map(|group| group.len().saturating_sub(1)).sum::<usize>();
        let large = groups.iter().flatten().map(|own| own.size).sum::<f64>() / FIT_CELLS as f64;
        for group in &mut groups {
            let mut chosen = (0..(degrees_of_freedom / FIT_CELLS).max(1)).cycle();
            group.retain(|own| chosen.next() == Some(0) || own.size > large || own.components[1] == 0.0);
        }
        groups.retain(|group| group.len() > 1);
        let count = groups.iter().map(Vec::len).sum::<usize>() as f64;
        let mut found = Self { degrees_of_freedom: degrees_of_freedom as f64, ..Self::default() };
        let sum = |of: &dyn Fn(&Residual) -> f64| groups.iter().flatten().map(of).sum::<f64>();
        let squares = sum(&|own| own.value * own.value);
        found.weights = [0, 1, 2].map(|at| quotient(squares, 3.0 * sum(&|own| own.components[at])));
        // A group's mean takes one degree of freedom from its cells.
        let square =
            |own: &Residual, group: &[Residual]| own.value.powi(2) * group.len() as f64 / (group.len() - 1) as f64;
        for _ in 0..FIT_STEPS {
            checkpoint();
            let [mut observed, mut expected] = [[0.0; 3]; 2];
            for group in &mut groups {
                centre(group, |own| own.size / found.with_rows(own));
                for own in group.iter() {
                    let precision = found.with_rows(own).recip();
                    let standardised = square(own, group) * precision;
                    for (at, component) in own.components.iter().enumerate() {
                        observed[at] += component * precision * standardised;
                        expected[at] += component * precision;
                    }
                }
            }
            (0..3).for_each(|at| found.weights[at] *= quotient(observed[at], expected[at]));
        }
        let standardised =
            || groups.iter().flat_map(|group| group.iter().map(|own| square(own, group) / found.with_rows(own)));
        found.kurtosis = (quotient(standardised().map(|own| own * own).sum(), count) - 3.0).max(0.0);
        found
    }

    /// The variance that it adds to a cell.
    #[inline]
    pub fn of(&self, residual: &Residual) -> f64 {
        self.weights.iter().zip(&residual.components).map(|(weight, component)| weight * component).sum()
    }

    #[inline]
    fn with_rows(&self, residual: &Residual) -> f64 {
        residual.variance + self.of(residual)
    }
}
