//! Integrates a formula's gradient along a straight line.

use super::{Formula, Function, Operation};

/// The positive half of the eight-point Gauss-Legendre rule on [-1, 1], as (node, weight).
const RULE: [(f64, f64); 4] = [
    (0.183_434_642_495_649_8, 0.362_683_783_378_362),
    (0.525_532_409_916_329, 0.313_706_645_877_887_3),
    (0.796_666_477_413_626_7, 0.222_381_034_453_374_5),
    (0.960_289_856_497_536_3, 0.101_228_536_290_376_3),
];

/// A pole is still inside its panel after any number of halvings; a near miss is not.
const MAX_HALVINGS: usize = 120;
const MAX_PANELS: usize = 100_000;
const TOLERANCE: f64 = 1e-13;

/// The mean of the gradient along the line from `from` to `to`.
///
/// Unlike the closed form for a ratio, this never divides by the denominator's change, so it is
/// as accurate when that is tiny. It is `None` if the line meets a pole or leaves the formula's domain.
pub fn mean_gradient(formula: &Formula, from: &[f64], to: &[f64]) -> Option<Vec<f64>> {
    let mean = Integral { formula, panels: 0 }.mean(from, to, 0)?;
    mean.iter().all(|slope| slope.is_finite()).then_some(mean)
}

struct Integral<'a> {
    formula: &'a Formula,
    panels: usize,
}

impl Integral<'_> {
    /// Panels are given by their end points, not by a parameter, which keeps full precision at both ends.
    fn mean(&mut self, from: &[f64], to: &[f64], halvings: usize) -> Option<Vec<f64>> {
        self.panels += 1;
        if halvings > MAX_HALVINGS || self.panels > MAX_PANELS {
            return None;
        }
        let middle = midpoint(from, to);
        if span(self.formula, from, to).is_some() {
            let coarse = self.rule(from, to);
            let fine = midpoint(&self.rule(from, &middle), &self.rule(&middle, to));
            let size = |variable: usize| from[variable].abs().max(to[variable].abs());
            let whole: f64 = fine.iter().enumerate().map(|(variable, slope)| slope.abs() * size(variable)).sum();
            let settled = |variable: usize| {
                let error = (fine[variable] - coarse[variable]).abs();
                error <= TOLERANCE * fine[variable].abs()
                    || (size(variable) > 0.0 && error * size(variable) <= TOLERANCE * whole)
            };
            if (0..from.len()).all(settled) {
                return Some(fine);
            }
        }
        Some(midpoint(&self.mean(from, &middle, halvings + 1)?, &self.mean(&middle, to, halvings + 1)?))
    }

    /// Sums departures from the middle's gradient, so that a constant gradient comes out exactly.
    fn rule(&self, from: &[f64], to: &[f64]) -> Vec<f64> {
        let middle = midpoint(from, to);
        let centre = self.formula.gradient(&middle);
        let mut mean = centre.clone();
        for (node, weight) in RULE.into_iter().flat_map(|(node, weight)| [(-node, weight), (node, weight)]) {
            let point: Vec<f64> = middle.iter().zip(to).map(|(middle, end)| middle + node * (end - middle)).collect();
            for (variable, slope) in self.formula.gradient(&point).into_iter().enumerate() {
                mean[variable] += weight / 2.0 * (slope - centre[variable]);
            }
        }
        mean
    }
}

fn midpoint(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a.midpoint(*b)).collect()
}

/// A range that holds the formula's values on a panel, or `None` if the panel may be near a pole.
fn span(formula: &Formula, from: &[f64], to: &[f64]) -> Option<(f64, f64)> {
    let hull = |values: &[f64]| {
        let ends = values.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), &x| (low.min(x), high.max(x)));
        values.iter().all(|x| x.is_finite()).then_some(ends)
    };
    let clear_of_zero = |(low, high): (f64, f64)| (low > 0.0 && high <= 2.0 * low) || (high < 0.0 && low >= 2.0 * high);
    match formula {
        Formula::Constant(value) => hull(&[*value]),
        Formula::Variable(variable) => hull(&[from[*variable], to[*variable]]),
        Formula::Apply(function, argument) => {
            let (low, high) = span(argument, from, to)?;
            let (a, b) = (function.at(low).0, function.at(high).0);
            match function {
                Function::Ln | Function::Sqrt | Function::Cbrt if !clear_of_zero((low, high)) => None,
                Function::Sin | Function::Cos => hull(&[a - (high - low), a + (high - low)]),
                Function::Cosh => hull(&[a, b, 0.0_f64.clamp(low, high).cosh()]),
                _ => hull(&[a, b]),
            }
        }
        Formula::Combine(operation, left, right) => {
            let (a, b) = (span(left, from, to)?, span(right, from, to)?);
            let corners = |f: fn(f64, f64) -> f64| [f(a.0, b.0), f(a.0, b.1), f(a.1, b.0), f(a.1, b.1)];
            match operation {
                Operation::Add => hull(&[a.0 + b.0, a.1 + b.1]),
                Operation::Subtract => hull(&[a.0 - b.1, a.1 - b.0]),
                Operation::Multiply => hull(&corners(|a, b| a * b)),
                Operation::Divide => hull(&corners(|a, b| a / b)).filter(|_| clear_of_zero(b)),
                Operation::Power if b.0 == b.1 && b.0 >= 0.0 && b.0.fract() == 0.0 => {
                    hull(&[a.0, a.1, 0.0_f64.clamp(a.0, a.1)].map(|base| base.powf(b.0)))
                }
                Operation::Power => hull(&corners(f64::powf)).filter(|_| clear_of_zero(a)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::Formula::{Apply, Constant, Variable};
    use super::*;

    fn ratio() -> Formula {
        Formula::combine(Operation::Divide, Variable(0), Variable(1))
    }

    #[test]
    fn a_ratio_matches_the_papers_closed_form() {
        for (control, test) in [([10.0, 4.0], [30.0, 9.0]), ([5.0, 1e12], [7.0, 1.0]), ([-3.0, -2.0], [8.0, -700.0])] {
            let slopes = mean_gradient(&ratio(), &control, &test).unwrap();
            let by_numerator = (test[1] / control[1]).ln() / (test[1] - control[1]);
            let change = test[0] / test[1] - control[0] / control[1];
            let by_denominator = (change - by_numerator * (test[0] - control[0])) / (test[1] - control[1]);
            assert!((slopes[0] / by_numerator - 1.0).abs() < 1e-11, "{slopes:?}");
            assert!((slopes[1] / by_denominator - 1.0).abs() < 1e-11, "{slopes:?}");
        }
    }

    #[test]
    fn a_denominator_that_barely_moves_gives_the_limit() {
        for nudge in [0.0, 1e-9] {
            let slopes = mean_gradient(&ratio(), &[123.0, 310.0], &[126.0, 310.0 + nudge]).unwrap();
            assert!((slopes[0] * 310.0 - 1.0).abs() < 1e-10 && (slopes[1] * 310.0 * 310.0 + 124.5).abs() < 1e-8);
        }
    }

    #[test]
    fn a_sum_weighs_exactly_one() {
        assert_eq!(mean_gradient(&Variable(0), &[0.1], &[7.3]), Some(vec![1.0]));
    }

    #[test]
    fn a_pole_on_the_path_gives_nothing() {
        assert_eq!(mean_gradient(&ratio(), &[1.0, -1.0], &[2.0, 3.0]), None);
        assert_eq!(mean_gradient(&ratio(), &[0.0, 0.0], &[2.0, 3.0]), None);
        let square = Formula::combine(Operation::Power, Variable(0), Constant(2.0));
        assert_eq!(mean_gradient(&Formula::combine(Operation::Divide, Constant(1.0), square), &[-1.0], &[2.0]), None);
        assert_eq!(mean_gradient(&Apply(Function::Ln, Box::new(Variable(0))), &[-1.0], &[-2.0]), None);
        assert_eq!(mean_gradient(&Variable(0), &[f64::NAN], &[1.0]), None);
    }

    fn random_formula(rng: &mut StdRng, depth: usize) -> Formula {
        use {Function::*, Operation::*};
        match rng.random_range(if depth == 0 { 0..2 } else { 1..6 }) {
            0 => Constant(rng.random_range(1..4).into()),
            1 => Variable(rng.random_range(0..3)),
            2 => Apply(
                *[Exp, Ln, Sqrt, Cbrt, Sin, Cos, Atan, Sinh, Cosh, Tanh].choose(rng).unwrap(),
                random_formula(rng, depth - 1).into(),
            ),
            _ => {
                let operation = *[Add, Subtract, Multiply, Divide, Power].choose(rng).unwrap();
                Formula::combine(operation, random_formula(rng, depth - 1), random_formula(rng, depth - 1))
            }
        }
    }

    #[test]
    fn attributions_add_up_to_the_change() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut attributed = 0;
        for _ in 0..500 {
            let formula = random_formula(&mut rng, 2);
            let [from, to] = [(); 2].map(|()| [(); 3].map(|()| rng.random_range(0.2..3.0)));
            let Some(slopes) = mean_gradient(&formula, &from, &to) else { continue };
            let parts = || (0..3).map(|variable| slopes[variable] * (to[variable] - from[variable]));
            let change = formula.value(&to) - formula.value(&from);
            let size = parts().map(f64::abs).sum::<f64>() + formula.value(&to).abs() + 1.0;
            assert!((parts().sum::<f64>() - change).abs() < 1e-10 * size, "{formula:?}");
            attributed += 1;
        }
        assert!(attributed > 400, "only {attributed} formulas had an attribution");
    }
}
