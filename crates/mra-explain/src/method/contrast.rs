//! The things in which a segment can be unlike the rest.

use super::sums::{Sides, Sums, quotient, total};
use super::tuning::{FEW_EVENTS, FIXED_BY_DESIGN};

/// What is compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The factor by which the sum of the numerator changed.
    Numerator,
    /// The same for the denominator, which is a change of mix.
    Denominator,
    /// The change in their ratio, within each cell as far as cells are large enough.
    Rate,
    /// The change in the ratio from any cause, mix included.
    Ratio,
    /// The ratio itself, of the test side alone.
    Level,
}

/// One thing in which a segment can be unlike the rest.
#[derive(Clone, Copy)]
pub struct Contrast<'a> {
    pub kind: Kind,
    /// Which of the metric and its factors it is of.
    pub quantity: usize,
    /// That quantity's sums in each cell.
    pub sides: &'a [Sides],
}

impl Contrast<'_> {
    #[inline]
    pub(super) fn sides_of(&self, cell: u32) -> Sides {
        self.kind.view(self.sides[cell as usize])
    }

    pub(super) fn total_of(&self, cells: &[u32]) -> Sides {
        total(cells.iter().map(|&cell| self.sides_of(cell)))
    }

    pub(super) fn rows_of(&self, cells: &[u32]) -> f64 {
        cells.iter().flat_map(|&cell| self.sides[cell as usize]).map(|side| side.rows).sum()
    }

    /// For each of `cells`, how many times too large its rows are. The few with the largest rows are winsorised: they count as if theirs
    /// were like the next one's. That is the same whichever side a row is on, so it biases no test.
    pub(super) fn excesses(&self, cells: &[u32]) -> Vec<f64> {
        let squares = |[control, test]: Sides| quotient(control.yy + test.yy, control.nn + test.nn);
        let squares = Vec::from_iter(cells.iter().map(|&cell| squares(self.sides_of(cell))));
        let mut largest = Vec::from_iter(squares.iter().copied().filter(|own| *own > 0.0));
        let bound = match FEW_EVENTS.min(largest.len() / 2) {
            0 => f64::INFINITY,
            place => *largest.select_nth_unstable_by(place, |a, b| b.total_cmp(a)).1,
        };
        squares.into_iter().map(|own| if own > bound { (own / bound).sqrt() } else { 1.0 }).collect()
    }

    /// The weights that [winsorise](Self::excesses) `cells`. Where a side `is_fixed` they are totals, and large by design.
    pub(super) fn bounded_weights(&self, cells: &[u32], is_fixed: [bool; 2]) -> Vec<f64> {
        if is_fixed == [false; 2] {
            self.excesses(cells).into_iter().map(f64::recip).collect()
        } else {
            vec![1.0; cells.len()]
        }
    }

    /// Their total with those weights.
    pub(super) fn bounded_total_of(&self, cells: &[u32], is_fixed: [bool; 2]) -> Sides {
        self.weighted_total_of(cells.iter().copied().zip(self.bounded_weights(cells, is_fixed)))
    }

    pub(super) fn weighted_total_of(&self, cells: impl Iterator<Item = (u32, f64)>) -> Sides {
        total(cells.map(|(cell, weight)| self.sides_of(cell).map(|side| side.times(weight))))
    }

    /// For each side, whether its numbers of rows are fixed by design, as with a row for each day. They then vary among `cells`
    /// far less than counts of events do, either by themselves or given the other side's.
    pub(super) fn fixed_sides(&self, cells: &[u32]) -> [bool; 2] {
        // The cells that matter show the design, and rows without a value matter too.
        let both = self.total_of(cells).into_iter().sum::<Sums>();
        let per_row = quotient(both.magnitude, both.n);
        let weighted = || {
            let weight = |[a, b]: &Sides| {
                a.n + b.n + if self.kind.is_sum() { quotient(a.magnitude + b.magnitude, per_row) } else { 0.0 }
            };
            cells.iter().map(|&cell| self.sides_of(cell)).map(move |sides| (weight(&sides), sides.map(|own| own.rows)))
        };
        let (all, squares) = weighted().fold((0.0, 0.0), |(all, squares), (own, _)| (all + own, squares + own * own));
        let mean = |of: &dyn Fn([f64; 2]) -> f64| weighted().map(|(weight, rows)| weight * of(rows)).sum::<f64>() / all;
        let usual = [0, 1].map(|side| mean(&|rows| rows[side]));
        let share = usual[1] / (usual[0] + usual[1]);
        // Chernoff's bound on a mean of chi-squares. A few cells can vary little by chance.
        let is_low = |dispersion: f64| {
            let deviance = (all * all / squares - 1.0) * (dispersion - 1.0 - dispersion.ln());
            dispersion < FIXED_BY_DESIGN && deviance > FEW_EVENTS as f64
        };
        let binomial = mean(&|[a, b]| quotient((b - share * (a + b)).powi(2), (a + b) * share * (1.0 - share)));
        let poisson = |side: usize| mean(&|rows| (rows[side] - usual[side]).powi(2)) / (usual[0] * share);
        [0, 1].map(|side| self.kind != Kind::Level && (is_low(binomial) || is_low(poisson(side))))
    }
}

impl Kind {
    pub(super) fn is_sum(self) -> bool {
        matches!(self, Self::Numerator | Self::Denominator)
    }

    /// The sums in which it compares `y`, or `y / n`.
    #[inline]
    pub(super) fn view(self, sides: Sides) -> Sides {
        match self {
            Self::Numerator => sides.map(Sums::of_numerator),
            Self::Denominator => sides.map(Sums::of_denominator),
            _ => sides,
        }
    }
}

/// A ratio can change alike everywhere by one amount, or in one proportion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scale {
    Additive,
    Proportional,
}

impl Scale {
    /// Those on which cells with these `totals` must be unlike the others.
    pub fn all_for(kind: Kind, totals: &Sides) -> &'static [Self] {
        let events = totals.map(|side| quotient(side.y * side.y, side.yy));
        let has_level = |side: usize| {
            let (Sums { y, magnitude, rows, .. }, few) = (totals[side], FEW_EVENTS as f64);
            let is_rare = events[side] < few && few * events[side] / rows < events[1 - side] / totals[1 - side].rows;
            2.0 * y.abs() > magnitude && !is_rare
        };
        match kind {
            Kind::Numerator | Kind::Denominator => &[Self::Proportional],
            Kind::Rate | Kind::Ratio if totals[0].y * totals[1].y > 0.0 && has_level(0) && has_level(1) => {
                &[Self::Proportional, Self::Additive]
            }
            _ => &[Self::Additive],
        }
    }
}
