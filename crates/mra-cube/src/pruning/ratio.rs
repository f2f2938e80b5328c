//! Bounds a ratio whose denominator has a lower limit, such as an average beside a least count.
//!
//! For any centre c, the ratio Σx / Σy is c + Σ(x - cy) / Σy. No subregion's *excess* Σ(x - cy) is more than that of the rows
//! where it is positive, and a wanted one's Σy is at least its limit. With the ratio of all the rows as c, that prunes for a
//! rate near 1 as it does for a rate near 0.

use crate::{Aggregate, Bound, Derive, Interval, Quantity, Threshold};

/// The lower limits that a goal sets on aggregates.
pub(super) struct LowerLimits(Vec<(Aggregate, f64)>);

impl LowerLimits {
    pub fn of(bound: &Bound) -> Self {
        let limit = |(quantity, threshold): (&Quantity, &Threshold)| match (quantity, *threshold) {
            (Quantity::Aggregate(aggregate), Threshold::AtLeast(limit) | Threshold::Above(limit)) => {
                Some((*aggregate, limit))
            }
            _ => None,
        };
        Self(bound.required().into_iter().filter_map(limit).collect())
    }

    /// The highest limit on any aggregate that `is_of`, or 0.
    fn highest(&self, is_of: impl Fn(Aggregate) -> bool) -> f64 {
        self.0.iter().filter(|(aggregate, _)| is_of(*aggregate)).fold(0.0, |most, (_, limit)| limit.max(most))
    }

    fn on_rows(&self) -> f64 {
        self.highest(Aggregate::is_count)
    }

    /// Whether they keep `denominator` away from 0.
    pub fn has_one_for(&self, denominator: Aggregate) -> bool {
        match denominator {
            Aggregate::Sum(_) => self.highest(|own| own == denominator) > 0.0,
            _ => self.on_rows() > 1.0,
        }
    }

    /// The ratio of `sides`, from its `excess` over `centre`. Its other inputs are counts.
    pub fn ratio(&self, sides: [Aggregate; 2], centre: f64, excess: Aggregate) -> (Vec<Aggregate>, Derive) {
        let counts = sides.map(|side| side.input().map_or(Aggregate::Rows, Aggregate::Count));
        let stated = sides.map(|side| self.highest(|own| own.input() == side.input() && own.is_count()));
        let of_sum = matches!(sides[1], Aggregate::Sum(_)).then(|| self.highest(|own| own == sides[1]));
        let least_rows = self.on_rows();
        let range = move |inputs: &[Interval]| {
            let (excess, rows, counts) = (inputs[0], inputs[1].high, &inputs[2..]);
            // A wanted subregion may have all of the region's NULLs among its rows.
            let least = [0, 1].map(|side| stated[side].max(least_rows - (rows - counts[side].high)));
            let divisor = of_sum.unwrap_or(least[1].max(1.0));
            let is_nullable = (0..2).any(|side| least[side] < 1.0 && counts[side].low == 0.0);
            Interval::new(centre + excess.low / divisor, centre + excess.high / divisor).or_null(is_nullable)
        };
        (vec![excess, Aggregate::Rows, counts[0], counts[1]], Derive::new(range))
    }
}
