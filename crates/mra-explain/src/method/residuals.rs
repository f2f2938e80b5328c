//! How far a cell is from having changed as its group did.

use super::contrast::{Contrast, Kind, Scale};
use super::sums::{Sides, Sums, quotient};

/// A cell's residual, in the units of the numerator.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Residual {
    pub value: f64,
    /// What it gains for each unit of an effect.
    pub size: f64,
    /// The same at the level that the cell shows, and not at its credible one. It is noisy, but its sum over a segment has no bias.
    pub seen_size: f64,
    /// The variance that its own rows give it.
    pub variance: f64,
    /// What further variance may be in proportion to: its denominator, its numerator, and that one's square.
    pub components: [f64; 3],
}

/// The change that a group of cells has in common.
#[derive(Clone, Copy)]
pub(super) struct Fit {
    kind: Kind,
    scale: Scale,
    is_fixed: [bool; 2],
    /// Whether one side has next to no events, so that the other's variance cannot be told from a cell's own rows.
    is_one_sided: bool,
    totals: Sides,
    rates: [f64; 2],
    /// The magnitude of the numerator for each unit of the denominator.
    usual: f64,
    /// What a side's rate gains for each unit of a cell's own level.
    slopes: [f64; 2],
    /// What a unit of each side's numerator adds to a residual.
    coefficients: [f64; 2],
    /// The denominator at which a cell's own level counts as much as the group's.
    credibility: f64,
}

impl Fit {
    /// The proportion is that of the `reference`, or else the cells' own.
    pub fn new(
        contrast: &Contrast,
        scale: Scale,
        is_fixed: [bool; 2],
        cells: &[u32],
        reference: Option<&Sides>,
    ) -> Self {
        let (kind, totals @ [control, test]) = (contrast.kind, contrast.bounded_total_of(cells, is_fixed));
        let shares = |[a, b]: [f64; 2]| [a, b].map(|own| quotient(own, a + b));
        let slopes = if scale == Scale::Proportional {
            shares(reference.unwrap_or(&totals).map(|side| quotient(side.y, side.n).abs()))
        } else {
            [0.5; 2]
        };
        let coefficients = match (kind, shares([control.n, test.n]), shares([control.magnitude, test.magnitude])) {
            (Kind::Level, ..) => [0.0, 1.0],
            (Kind::Numerator | Kind::Denominator, _, [before, after]) => [-after, before],
            (_, [before, after], _) => [-after * slopes[1], before * slopes[0]],
        };
        let rates = match reference {
            _ if kind.is_sum() => [0.0; 2],
            Some(_) if scale == Scale::Proportional => {
                slopes.map(|slope| slope * quotient(control.y + test.y, slopes[0] * control.n + slopes[1] * test.n))
            }
            _ => totals.map(|side| quotient(side.y, side.n)),
        };
        let (usual, credibility) = (level_of(totals), f64::INFINITY);
        let is_one_sided = Scale::all_for(kind, &totals) == [Scale::Additive]
            && totals.iter().all(|side| 2.0 * side.y.abs() >= side.magnitude);
        let mut fit =
            Self { kind, scale, is_fixed, is_one_sided, totals, rates, usual, slopes, coefficients, credibility };
        if kind == Kind::Rate {
            fit.credibility = fit.credibility_of(cells.iter().map(|&cell| contrast.sides_of(cell)));
        }
        fit
    }

    pub fn residuals(&self, contrast: &Contrast, cells: &[u32]) -> Vec<Residual> {
        cells.iter().map(|&cell| self.residual(&contrast.sides_of(cell))).collect()
    }

    /// How far a cell's level, over both sides, is from the group's, and the denominator behind that.
    #[inline]
    fn level(&self, [control, test]: &Sides) -> (f64, f64) {
        let weight = self.slopes[0] * control.n + self.slopes[1] * test.n;
        (quotient(control.y + test.y - self.rates[0] * control.n - self.rates[1] * test.n, weight), weight)
    }

    /// The variance within cells over that between them, by the moments of Bühlmann and Straub (1970).
    fn credibility_of(&self, cells: impl Iterator<Item = Sides>) -> f64 {
        let [mut within, mut freedom, mut between, mut count, mut all, mut squares] = [0.0; 6];
        for sides @ [control, test] in cells.filter(|[control, test]| control.n + test.n > 0.0) {
            let ((level, weight), n) = (self.level(&sides), control.n + test.n);
            within += (0..2).map(|at| sides[at].squares_about(self.rates[at] + self.slopes[at] * level)).sum::<f64>();
            freedom += n - (control.nn + test.nn) / n;
            (between, count, all, squares) =
                (between + (level * weight).powi(2) / n, count + 1.0, all + n, squares + n * n);
        }
        let within = within / freedom;
        let between = (between - (count - 1.0) * within) / (all - squares / all);
        if freedom > 0.0 && between > 0.0 { within / between } else { f64::INFINITY }
    }

    /// The residual of some rows of one `side` from the group's own level, and its variance. Both add up over any rows.
    #[inline]
    pub fn plain_residual(&self, side: usize, sums: &Sums) -> (f64, f64) {
        let (coefficient, rate) = (self.coefficients[side], self.rates[side]);
        (coefficient * (sums.y - rate * sums.n), coefficient * coefficient * sums.squares_about(rate))
    }

    #[inline]
    fn residual(&self, sides @ [control, test]: &Sides) -> Residual {
        let (n, rows, usual) = (control.n + test.n, control.rows + test.rows, self.usual);
        let (own, (level, weight)) = (quotient(n, n + self.credibility), self.level(sides));
        let imbalance: f64 = (0..2).map(|at| self.coefficients[at] * self.slopes[at] * sides[at].n).sum();
        // The cell's level is estimated from both sides, which moves weight from the larger to the smaller.
        let net = self.coefficients.map(|coefficient| coefficient - own * quotient(imbalance, weight));
        let (exposure, magnitude) = if self.kind.is_sum() {
            let spread = -self.coefficients[0] * self.coefficients[1];
            (spread * rows, spread * (control.magnitude + test.magnitude))
        } else {
            let exposure = net[0].abs() * control.n + net[1].abs() * test.n;
            (exposure, exposure * (usual + own * (quotient(control.magnitude + test.magnitude, n) - usual)))
        };
        let squares = |at: usize| sides[at].squares_about(self.rates[at] + own * self.slopes[at] * level);
        let as_all = |at: usize| {
            let pooled = self.totals[at].squares_about(self.rates[at]) * quotient(sides[at].n, self.totals[at].n);
            skew_corrected(pooled, squares(at))
        };
        let of_side = |at: usize| match self.is_fixed {
            _ if self.kind == Kind::Level => {
                self.coefficients[at] * as_all(at).max(variance_within(&sides[at]).unwrap_or(0.0))
            }
            [false, false] if self.is_one_sided => self.coefficients[at].powi(2) * as_all(at),
            [false, false] => {
                let if_shuffled = quotient(self.totals[at].rows, self.totals[1 - at].rows);
                self.coefficients[at].powi(2) * squares(at) * skew_corrected(if_shuffled, 1.0)
            }
            is_fixed if is_fixed[at] => {
                let borrowed = || Some(variance_within(&sides[1 - at])? * quotient(sides[at].n, sides[1 - at].n));
                // A number of rows has no scatter of its own, and one row more or less is no finding, so it varies as events do.
                let Sums { rows, y, yy, .. } = self.totals[at];
                let is_count = self.kind.is_sum() && y == rows && yy == rows;
                net[at].powi(2)
                    * if is_count {
                        sides[at].rows
                    } else {
                        variance_within(&sides[at]).or_else(borrowed).unwrap_or(0.0)
                    }
            }
            _ => self.coefficients[at].powi(2) * squares(at),
        };
        // What is not estimated of the cell's level is noise too. The squares of events have that in them.
        let is_apart = self.kind == Kind::Rate && self.is_fixed != [false; 2];
        let of_level = if is_apart { (imbalance * (1.0 - own) * level).powi(2) } else { 0.0 };
        // One event has nothing to move together with.
        let shared = match self.is_fixed {
            _ if self.kind == Kind::Level => 0.0,
            [false, false] => quotient(rows - 1.0, rows),
            _ => 1.0,
        };
        // Events that move together weigh the more in a sum, the smaller their side is.
        let of_a_row = |at: usize| {
            self.coefficients[at].powi(2)
                * skew_corrected(quotient(self.totals[at].rows, self.totals[1 - at].rows), 1.0)
        };
        let mean = |[a, b]: &Sides| quotient(of_a_row(0) * a.rows + of_a_row(1) * b.rows, a.rows + b.rows);
        let lean = if self.kind.is_sum() && self.is_fixed == [false; 2] {
            quotient(mean(sides), mean(&self.totals))
        } else {
            1.0
        };
        // With nothing on the other side, a cell's magnitude is its effect.
        let magnitude = if self.is_one_sided && self.kind == Kind::Rate { exposure * usual } else { magnitude };
        let (size, seen_size) = match self.scale {
            Scale::Additive => (exposure, exposure),
            Scale::Proportional if self.kind.is_sum() => (magnitude, magnitude),
            Scale::Proportional => (magnitude, exposure * level_of(*sides)),
        };
        Residual {
            value: (0..2).map(|at| net[at] * (sides[at].y - self.rates[at] * sides[at].n)).sum(),
            size,
            seen_size,
            variance: of_side(0) + of_side(1) + of_level + (f64::from(f32::EPSILON) * magnitude).powi(2),
            components: [exposure, magnitude, magnitude * magnitude].map(|component| shared * lean * component),
        }
    }
}

fn level_of([control, test]: Sides) -> f64 {
    quotient(control.magnitude + test.magnitude, control.n + test.n)
}

/// The variance of a sum of these rows, by their scatter about their own ratio. `None` for one row.
#[inline]
fn variance_within(sums: &Sums) -> Option<f64> {
    (sums.rows > 1.0).then(|| sums.squares_about(quotient(sums.y, sums.n)) * sums.rows / (sums.rows - 1.0))
}

/// With this mean of the variance under the null and the observed one, a chi-square of rare events is at most their deviance, as in
/// Bernstein's inequality.
#[inline]
fn skew_corrected(null: f64, observed: f64) -> f64 {
    (2.0 * null + observed) / 3.0
}
