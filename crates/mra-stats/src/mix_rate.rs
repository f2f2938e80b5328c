//! A region's part in a change, split into what came of its size and what came of its own rate (Kitagawa, 1955).

/// A numerator and a denominator, on the control side and then on the test side. A sum's denominator is its rows.
pub type Sides = [[f64; 2]; 2];

/// A change under this share of the values is only the rounding of their sums.
pub const ROUNDING: f64 = 1e-12;

/// `test - control`, or NaN if that is within `rounding` of them, as a share.
pub fn change(control: f64, test: f64, rounding: f64) -> f64 {
    if (test - control).abs() > rounding * control.abs().max(test.abs()) { test - control } else { f64::NAN }
}

/// The population that regions are set against.
#[derive(Clone, Copy, Debug)]
pub struct Population {
    /// Its totals. NaN on a side that has no rows.
    pub sides: Sides,
    /// Whether the metric is a ratio, and not a sum.
    pub is_ratio: bool,
    /// As [`change`] takes it.
    pub rounding: f64,
}

/// A column that is a weighted sum of a region's totals.
#[derive(Clone, Copy, Debug)]
pub enum Linear {
    /// Its part of the change.
    Effect,
    /// That as a share of the change.
    Share,
    /// That less what it would be had the region changed as the whole did.
    Surprise,
}

/// What is reported of a region, with NaN for what is not known.
#[derive(Clone, Copy, Debug)]
pub struct Figures {
    /// Its metric on each side.
    pub values: [f64; 2],
    /// Its share of a ratio's denominator, or its rows, on each side.
    pub weights: [f64; 2],
    /// What came of its weight moving.
    pub mix_effect: f64,
    /// What came of its own rate moving.
    pub rate_effect: f64,
    /// See [`Linear::Effect`].
    pub effect: f64,
    /// See [`Linear::Share`].
    pub share: f64,
    /// See [`Linear::Surprise`].
    pub surprise: f64,
}

impl Figures {
    /// The names of its [`columns`](Self::columns).
    pub const COLUMNS: [&str; 9] = [
        "control_value",
        "test_value",
        "control_weight",
        "test_weight",
        "mix_effect",
        "rate_effect",
        "effect",
        "share",
        "surprise",
    ];

    /// Its value in each column of a result.
    pub fn columns(self) -> [f64; 9] {
        let Self {
            values: [control, test],
            weights: [before, after],
            mix_effect,
            rate_effect,
            effect,
            share,
            surprise,
        } = self;
        // Adding zero turns -0 into 0.
        [control, test, before, after, mix_effect, rate_effect, effect, share, surprise].map(|figure| figure + 0.0)
    }
}

impl Population {
    /// The metric on each side.
    pub fn values(&self, sides: Sides) -> [f64; 2] {
        sides.map(|[y, n]| if self.is_ratio { rate(y, n) } else { y })
    }

    /// What a unit of each of a region's totals adds to `column`.
    pub fn weights(&self, column: Linear) -> Sides {
        let ([control, test], [[_, before], [_, after]]) = (self.values(self.sides), self.sides);
        let about = |[from, to]: [f64; 2]| [[rate(-1.0, before), from / before], [rate(1.0, after), -to / after]];
        // A side that has no rows makes every weight NaN.
        let one = 1.0 + 0.0 * (control + test);
        match (column, self.is_ratio) {
            (Linear::Effect, true) => about([control.midpoint(test); 2]),
            (Linear::Surprise, true) => about([control, test]),
            (Linear::Effect, false) => [[-one, 0.0], [one, 0.0]],
            (Linear::Surprise, false) => [[-rate(test, control), 0.0], [one, 0.0]],
            (Linear::Share, _) => self
                .weights(Linear::Effect)
                .map(|side| side.map(|weight| weight / change(control, test, self.rounding))),
        }
    }

    /// Those of the region that has these totals.
    pub fn figures(&self, region: Sides) -> Figures {
        let linear = |column: Linear| {
            let weights = self.weights(column);
            let terms = weights.as_flattened().iter().zip(region.as_flattened()).filter(|(weight, _)| **weight != 0.0);
            terms.map(|(weight, total)| weight * total).sum::<f64>()
        };
        let (values, effect) = (self.values(region), linear(Linear::Effect));
        let [before, after] =
            [0, 1].map(|side| if self.is_ratio { rate(region[side][1], self.sides[side][1]) } else { region[side][1] });
        let [from, to] = region.map(|[y, n]| rate(y, n));
        let usual = if self.is_ratio { self.values(self.sides).iter().sum::<f64>() / 2.0 } else { 0.0 };
        let (mix_effect, rate_effect) = if !(from + to).is_nan() {
            (
                (after - before) * (from.midpoint(to) - usual) + 0.0 * effect,
                before.midpoint(after) * (to - from) + 0.0 * effect,
            )
        } else if region.iter().all(|&[y, n]| n != 0.0 || y == 0.0) {
            // A region on one side only has its one rate on both.
            (effect + 0.0 * (before + after), 0.0 * (effect + before + after))
        } else {
            // A numerator without a denominator moves the metric, and is no change of size.
            let mix = if from.is_nan() && to.is_nan() { 0.0 } else { (after - before) * (from.max(to) - usual) };
            (mix + 0.0 * effect, effect - mix)
        };
        let (share, surprise) = (linear(Linear::Share), linear(Linear::Surprise));
        Figures { values, weights: [before, after], mix_effect, rate_effect, effect, share, surprise }
    }
}

fn rate(y: f64, n: f64) -> f64 {
    if n == 0.0 { f64::NAN } else { y / n }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mix_and_rate_add_up_to_the_change_over_a_partition() {
        let parts: [Sides; 4] =
            [[[8.0, 10.0], [9.0, 30.0]], [[0.0, 0.0], [5.0, 4.0]], [[3.0, 7.0], [0.0, 0.0]], [[2.0, 0.0], [1.0, 6.0]]];
        for is_ratio in [false, true] {
            let whole = Population { sides: [[13.0, 17.0], [15.0, 40.0]], is_ratio, rounding: ROUNDING };
            let total = |column: usize| parts.iter().map(|&part| whole.figures(part).columns()[column]).sum::<f64>();
            let change = if is_ratio { 15.0 / 40.0 - 13.0 / 17.0 } else { 2.0 };
            let errors = [total(4) + total(5) - change, total(6) - change, total(7) - 1.0, total(8)];
            assert!(errors.iter().all(|error| error.abs() < 1e-12), "{errors:?}");
            assert_eq!(whole.figures(parts[1]).rate_effect, 0.0);
        }
    }

    #[test]
    fn rounding_and_a_missing_side_have_no_shares() {
        let region = [[0.1, 1.0], [0.3, 1.0]];
        let rounded = Population { sides: [[0.1 + 0.2, 2.0], [0.3, 1.0]], is_ratio: false, rounding: ROUNDING };
        assert!(rounded.figures(region).share.is_nan());
        let one_sided = Population { sides: [[f64::NAN; 2], [0.3, 1.0]], ..rounded };
        assert!(one_sided.figures(region).columns()[4..].iter().all(|figure| figure.is_nan()));
    }
}
