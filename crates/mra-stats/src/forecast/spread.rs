//! The width of the prediction interval at each lead, from the errors of the backtest.

use super::backtest::Backtest;
use crate::predictive::Coverage;

/// Squared half-widths, which grow about linearly, at some leads.
pub(super) struct Spread {
    /// The lead in steps and the squared half-width, both ascending, from the origin on.
    knots: Vec<(f64, f64)>,
    /// The growth of the squared half-width for each step past the last knot.
    growth: f64,
    /// The steps that the series spans.
    span: f64,
}

impl Spread {
    /// `errors` has one for each of the backtest's trials.
    pub fn new(backtest: &Backtest, errors: &[f64], coverage: Coverage) -> Self {
        let Backtest { points, leads, trials } = backtest;
        let window = points.len() - trials[0].origin;
        let (mut knots, mut variances) = (Vec::<(f64, f64)>::new(), Vec::<f64>::new());
        for &lead in leads {
            let (mut count, mut steps, mut squares) = (0.0, 0.0, 0.0);
            for (trial, error) in trials.iter().zip(errors).filter(|(trial, _)| trial.target - trial.origin == lead) {
                count += 1.0;
                steps += (points[trial.target].step - points[trial.origin].step) as f64;
                squares += error * error;
            }
            let variance = squares / count;
            // Errors overlap only in the part that builds up with the lead, and overlapping errors tell less.
            let built_up = variances.first().map_or(0.0, |first| (1.0 - first / variance).max(0.0));
            let independent = (window - lead) as f64 / (1.0 + built_up.powi(2) * (lead - 1) as f64);
            let freedom = independent.min(count).max(2.0);
            // The weights were chosen on these same errors, which flatters them.
            let square = variance * (1.0 + 2.0 / freedom) * coverage.half_width(freedom).powi(2);
            let previous = knots.last().copied().unwrap_or_default();
            knots.push(((steps / count).max(previous.0 + 1.0), if square < previous.1 { previous.1 } else { square }));
            variances.push(variance);
        }
        let (first, last) = (knots[0], knots[knots.len() - 1]);
        // With a single lead nothing is known of the growth, and a random walk's is assumed.
        let growth = if knots.len() > 1 { (last.1 - first.1) / (last.0 - first.0) } else { last.1 / last.0 };
        knots.insert(0, (0.0, first.1));
        Self { knots, growth, span: (points[points.len() - 1].step - points[0].step) as f64 }
    }

    /// Half the interval's width, `lead` steps after the last point.
    pub fn half_width(&self, lead: usize) -> f64 {
        let lead = lead as f64;
        let next = self.knots.partition_point(|knot| knot.0 < lead).max(1);
        let (from, square) = self.knots[next - 1];
        let growth = match self.knots.get(next) {
            Some(&(to, next_square)) => (next_square - square) / (to - from),
            // Far ahead, the error of the slope takes over.
            None => self.growth * (1.0 + lead / self.span),
        };
        (square + growth * (lead - from)).sqrt()
    }
}
