//! Counting the pairwise slopes below a given one, in n log n.

use crate::Skip;
use crate::order::{compare, count_inversions};

/// The relative error of a computed slope. Slopes closer than this count as equal.
pub(super) const ROUNDING: f64 = 2.0 * f64::EPSILON;

/// A division of the slopes into lower and higher ones.
pub(super) struct Cut {
    /// The points' indices, in an order that inverts just the pairs with the lower slopes.
    pub(super) order: Vec<usize>,
    pub(super) lower_slopes: u64,
}

/// Which side of a slope, and of all that equal it, a cut passes.
#[derive(Clone, Copy)]
pub(super) enum Side {
    Below,
    Above,
}

impl Cut {
    pub(super) fn beside(points: &[(f64, f64)], slope: f64, side: Side) -> Result<Self, Skip> {
        let slope = match side {
            Side::Below => slope - slope.abs() * ROUNDING,
            Side::Above => slope + slope.abs() * ROUNDING,
        };
        let mut keyed: Vec<_> = points.iter().map(|&point| intercept(point, slope)).enumerate().collect();
        if !keyed.iter().all(|(_, (high, _))| high.is_finite()) {
            return Err(Skip::NotFinite);
        }
        keyed.sort_unstable_by(|(i, a), (j, b)| {
            compare(a.0, b.0).then_with(|| compare(a.1, b.1)).then_with(|| match side {
                Side::Below => i.cmp(j),
                Side::Above => j.cmp(i),
            })
        });
        let order: Vec<usize> = keyed.iter().map(|&(index, _)| index).collect();
        Ok(Self { lower_slopes: count_inversions(&mut order.clone()), order })
    }
}

/// value − slope · step as a sum of two floats (Dekker, 1971), so that a huge mean does not swallow the slope.
fn intercept((step, value): (f64, f64), slope: f64) -> (f64, f64) {
    let rise = slope * step;
    let (high, low) = sum_and_error(value, -rise);
    sum_and_error(high, low - slope.mul_add(step, -rise))
}

fn sum_and_error(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let b_part = sum - a;
    (sum, (a - (sum - b_part)) + (b - b_part))
}
