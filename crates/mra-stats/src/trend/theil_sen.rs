//! The median of all pairwise slopes, without listing them (Matoušek, 1991; Dillencourt, Mount and Netanyahu, 1992).
//!
//! Sort the points by value − s · step, and the pairs that change places are those with a slope below s. So a merge
//! sort can count, sample or list the slopes between two such cuts. Samples suggest ever closer cuts around the median,
//! until few enough slopes are left to list. They only steer the search: the counts decide the answer.

use super::cut::{Cut, Side};
use crate::Skip;
use crate::order::{pairs_among, visit_inversions};

/// Up to this many points, listing every slope is quicker than searching.
const FEW_POINTS: usize = 200;
/// The slopes between two cuts are listed once they are no more than this many for each point.
const LISTED_PER_POINT: u64 = 16;
/// A search takes a handful of rounds, unless underflow leaves slopes that no cut can part.
const MAX_ROUNDS: usize = 64;

/// The median slope of two or more finite points with strictly ascending steps.
pub(super) fn median_slope(points: &[(f64, f64)]) -> Result<f64, Skip> {
    let total = pairs_among(points.len());
    let (low_rank, high_rank) = ((total - 1) / 2, total / 2);
    let (low, high) = if points.len() <= FEW_POINTS {
        select_with_previous(&mut all_slopes(points), high_rank as usize)
    } else {
        let mut search = Search::new(points);
        let low = search.select(low_rank)?;
        (low, if low_rank == high_rank { low } else { search.select(high_rank)? })
    };
    let median = if low_rank == high_rank { high } else { low.midpoint(high) };
    if median.is_finite() { Ok(median + 0.0) } else { Err(Skip::NotFinite) }
}

fn slope(a: (f64, f64), b: (f64, f64)) -> f64 {
    (b.1 - a.1) / (b.0 - a.0)
}

fn all_slopes(points: &[(f64, f64)]) -> Vec<Sortable> {
    let mut slopes = Vec::with_capacity(pairs_among(points.len()) as usize);
    for (index, &later) in points.iter().enumerate() {
        slopes.extend(points[..index].iter().map(|&earlier| Sortable::new(slope(earlier, later))));
    }
    slopes
}

/// The values that sorting would put before `index` and at it.
fn select_with_previous(values: &mut [Sortable], index: usize) -> (f64, f64) {
    let (before, &mut found, _) = values.select_nth_unstable(index);
    (before.iter().copied().max().unwrap_or(found).get(), found.get())
}

/// A float as an integer of the same order, which is quicker to compare.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Sortable(i64);

impl Sortable {
    fn new(value: f64) -> Self {
        Self(Self::flip_if_negative(value.to_bits() as i64))
    }

    fn get(self) -> f64 {
        f64::from_bits(Self::flip_if_negative(self.0) as u64)
    }

    fn flip_if_negative(bits: i64) -> i64 {
        bits ^ ((bits >> 63) & i64::MAX)
    }
}

struct Search<'a> {
    points: &'a [(f64, f64)],
    /// Ascending, from the cut below every slope to the one above. They are kept for the second middle slope.
    cuts: Vec<Cut>,
    gaps: Gaps,
}

impl<'a> Search<'a> {
    fn new(points: &'a [(f64, f64)]) -> Self {
        let bottom = Cut { order: (0..points.len()).collect(), lower_slopes: 0 };
        let top = Cut { order: (0..points.len()).rev().collect(), lower_slopes: pairs_among(points.len()) };
        Self { points, cuts: vec![bottom, top], gaps: Gaps(0) }
    }

    /// The slope that has `rank` slopes before it.
    fn select(&mut self, rank: u64) -> Result<f64, Skip> {
        let count = self.points.len() as u64;
        let (mut estimate, mut previously_left) = (f64::NAN, u64::MAX);
        for _ in 0..MAX_ROUNDS {
            let upper = self.cuts.partition_point(|cut| cut.lower_slopes <= rank);
            let passed = self.cuts[upper - 1].lower_slopes;
            let left = self.cuts[upper].lower_slopes - passed;
            let stride = if left <= LISTED_PER_POINT * count { 1 } else { left / (2 * count) };
            let mut sample = self.sample_below(upper, stride);
            let last = sample.len().checked_sub(1).ok_or(Skip::NotFinite)?;
            let mut at = |index: usize| sample.select_nth_unstable(index.min(last)).1.get();
            if stride == 1 {
                return Ok(at((rank - passed) as usize));
            }
            let centre = ((rank - passed) as f64 / left as f64 * last as f64) as usize;
            // Three standard deviations. Cuts stall around large groups of equal slopes, so then try a single group.
            let margin = if left > previously_left / 2 { 0 } else { last.isqrt() * 3 / 2 };
            let (low, high) = (at(centre.saturating_sub(margin)), at(centre + margin));
            (estimate, previously_left) = (at(centre), left);
            let between = self.cut(low, Side::Below)?..self.cut(high, Side::Above)?;
            if low == high && between.contains(&rank) {
                break;
            }
        }
        Ok(estimate)
    }

    /// Adds a cut, and returns the number of slopes below it.
    fn cut(&mut self, slope: f64, side: Side) -> Result<u64, Skip> {
        crate::interrupt::checkpoint();
        let cut = Cut::beside(self.points, slope, side)?;
        let lower_slopes = cut.lower_slopes;
        if let Err(index) = self.cuts.binary_search_by_key(&lower_slopes, |cut| cut.lower_slopes) {
            self.cuts.insert(index, cut);
        }
        Ok(lower_slopes)
    }

    /// About one in `stride` of the slopes between the cut at `upper` and the one before it.
    fn sample_below(&mut self, upper: usize, stride: u64) -> Vec<Sortable> {
        crate::interrupt::checkpoint();
        let (lower, upper) = (&self.cuts[upper - 1].order, &self.cuts[upper].order);
        let mut place_of = vec![0; upper.len()];
        for (place, &index) in upper.iter().enumerate() {
            place_of[index] = place;
        }
        let mut places = lower.iter().map(|&index| place_of[index]).collect();
        let point_at = |place: usize| self.points[upper[place]];
        let (mut sample, mut next) = (Vec::new(), 0);
        visit_inversions(&mut places, |others, place| {
            while next < others.len() as u64 {
                sample.push(Sortable::new(slope(point_at(place), point_at(others[next as usize]))));
                next += self.gaps.with_mean(stride);
            }
            next -= others.len() as u64;
        });
        sample
    }
}

/// A fixed, irregular sequence (Knuth's MMIX generator), so that samples do not fall in step with a periodic series.
struct Gaps(u64);

impl Gaps {
    fn with_mean(&mut self, mean: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        1 + ((u128::from(self.0) * u128::from(2 * mean - 1)) >> 64) as u64
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::trend::{cut::ROUNDING, trend};

    /// A value from a step and a uniform draw.
    const SHAPES: [fn(f64, f64) -> f64; 10] = [
        |_, noise| noise,
        |_, noise| (noise * 3.0).floor(),
        |step, _| step * 0.1,
        |step, _| (step / 3.0).floor(),
        |step, _| -step * step,
        |step, noise| step + (noise * 2.0).floor(),
        |step, noise| 1e15 + step * 0.01 + noise * 5.0,
        |step, noise| (noise - step) * 1e-200,
        |step, noise| if noise < 0.1 { 1e300 } else { step + noise },
        |step, noise| (noise * 200.0 - 100.0).exp() * step.sin(),
    ];

    fn sorted_slopes(points: &[(f64, f64)]) -> Vec<f64> {
        let mut slopes: Vec<f64> = all_slopes(points).into_iter().map(Sortable::get).collect();
        slopes.sort_unstable_by(f64::total_cmp);
        slopes
    }

    fn assert_same(found: f64, expected: f64) {
        assert!((found - expected).abs() <= 2.0 * ROUNDING * expected.abs(), "{found:e} is not {expected:e}");
    }

    #[test]
    fn agrees_with_listing_every_slope() {
        let mut rng = StdRng::seed_from_u64(1);
        for shape in SHAPES {
            for count in [2, 3, 4, 5, 30, 201, 202, 303, 404] {
                let (start, gap) = (if rng.random() { 0.0 } else { 1.7e9 }, rng.random_range(1..4));
                let mut step = 0.0;
                let mut next_point = || {
                    step += f64::from(rng.random_range(1..=gap));
                    (start + step, shape(step, rng.random()))
                };
                let points: Vec<_> = (0..count).map(|_| next_point()).collect();
                let slopes = sorted_slopes(&points);
                let median = slopes[(slopes.len() - 1) / 2].midpoint(slopes[slopes.len() / 2]);
                assert_same(trend(&points).unwrap().slope, median);
            }
        }
    }

    #[test]
    fn finds_the_slopes_at_the_edge_of_a_large_group() {
        let points: Vec<_> = (0..300).map(|step| (f64::from(step), f64::from(step / 3))).collect();
        let slopes = sorted_slopes(&points);
        let first = slopes.partition_point(|&slope| slope < 1.0 / 3.0);
        let end = slopes.partition_point(|&slope| slope <= 1.0 / 3.0);
        for rank in [0, first - 1, first, end - 1, end, slopes.len() - 1] {
            assert_eq!(Search::new(&points).select(rank as u64), Ok(slopes[rank]));
        }
    }

    #[test]
    fn a_long_line_is_not_listed() {
        let points: Vec<_> = (0..50_000).map(|step| (f64::from(3 * step), 1e15 + f64::from(step))).collect();
        assert_eq!(median_slope(&points), Ok(1.0 / 3.0));
    }
}
