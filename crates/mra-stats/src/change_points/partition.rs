//! The cheapest division of a series into levels and lines, for a given noise.

use crate::line::Line;

/// Anything shorter is a spike.
const SHORTEST_LEVEL: usize = 3;
const SHORTEST_LINE: usize = 5;
/// A start is kept for this many times the precision of its position, so about log n are alive at once.
const PATIENCE: usize = 8;

/// What a change and a slope must each take off the sum of squares.
#[derive(Clone, Copy)]
pub(super) struct Penalty {
    pub change: f64,
    pub slope: f64,
}

impl Penalty {
    /// The cost of a segment, and whether it is cheaper as a line than as a level.
    pub fn cost(self, segment: &Line) -> (f64, bool) {
        let (as_level, as_line) = segment.squares();
        match segment.count() {
            ..SHORTEST_LEVEL => (f64::INFINITY, false),
            SHORTEST_LINE.. if as_line + self.slope < as_level => (as_line + self.slope, true),
            _ => (as_level, false),
        }
    }
}

/// A possible start of the last segment.
struct Candidate {
    start: usize,
    cost_before: f64,
    segment: Line,
    expiry: usize,
}

/// The bounds of the segments, from 0 to the number of points.
pub(super) fn partition(steps: &[usize], values: &[f64], weights: &[f64], penalty: Penalty) -> Vec<usize> {
    let mut bounds = search(steps, values, weights, penalty, PATIENCE);
    // The search forgets most old starts, so a faint change may be a little misplaced.
    for i in 1..bounds.len() - 1 {
        let around = bounds[i - 1]..bounds[i + 1];
        bounds[i] =
            around.start + best_split(&steps[around.clone()], &values[around.clone()], &weights[around], penalty);
    }
    bounds
}

/// Optimal partitioning, over the starts that are recent, on a grid that coarsens with age, or lately the best.
fn search(steps: &[usize], values: &[f64], weights: &[f64], penalty: Penalty, patience: usize) -> Vec<usize> {
    let mut candidates: Vec<Candidate> = Vec::new();
    let (mut last_start, mut least) = (vec![0; values.len() + 1], 0.0_f64);
    for (i, (&step, &value)) in steps.iter().zip(values).enumerate() {
        crate::interrupt::checkpoint();
        if least.is_finite() {
            let expiry = i.saturating_add(patience.saturating_mul(1 << i.trailing_zeros().min(30)));
            let segment = Line::near(step, value);
            candidates.push(Candidate { start: i, cost_before: least + penalty.change, segment, expiry });
        }
        candidates.retain(|candidate| candidate.expiry >= i);
        let mut best = 0;
        least = f64::INFINITY;
        for (position, candidate) in candidates.iter_mut().enumerate() {
            candidate.segment.weigh(step, value, weights[i]);
            let cost = candidate.cost_before + penalty.cost(&candidate.segment).0;
            if cost < least {
                (best, least) = (position, cost);
            }
        }
        let best = &mut candidates[best];
        best.expiry = best.expiry.max(i + (i - best.start) + PATIENCE);
        last_start[i + 1] = best.start;
    }
    let earlier = |&end: &usize| (end > 0).then(|| last_start[end]);
    let mut bounds: Vec<usize> = std::iter::successors(Some(values.len()), earlier).collect();
    bounds.reverse();
    bounds
}

/// The length of the first part, in the cheapest division into two.
fn best_split(steps: &[usize], values: &[f64], weights: &[f64], penalty: Penalty) -> usize {
    let last = values.len() - 1;
    let mut costs = vec![0.0; values.len()];
    let (mut before, mut after) = (Line::near(steps[0], values[0]), Line::near(steps[last], values[last]));
    for i in 0..last {
        before.weigh(steps[i], values[i], weights[i]);
        costs[i + 1] += penalty.cost(&before).0;
        after.weigh(steps[last - i], values[last - i], weights[last - i]);
        costs[last - i] += penalty.cost(&after).0;
    }
    // A corner lies on both lines. It goes to the later one, whatever the rounding.
    let least = costs[1..].iter().copied().fold(f64::INFINITY, f64::min);
    (1..=last).find(|&i| costs[i] <= least + 1e-3 * penalty.slope).unwrap_or(last)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::known::samples::{noise, plus};

    #[test]
    fn forgetting_starts_costs_little_against_the_full_search() {
        let (steps, penalty): (Vec<usize>, _) = ((0..300).collect(), Penalty { change: 15.0, slope: 6.0 });
        for seed in 0..30 {
            let values = plus(noise(seed, 300), |t| (t / 47 % 3) as f64 * 1.5 + t.saturating_sub(201) as f64 * 0.1);
            let cost = |bounds: Vec<usize>| -> f64 {
                let line = |pair: &[usize]| Line::through(&steps[pair[0]..pair[1]], &values[pair[0]..pair[1]]);
                bounds.windows(2).map(|pair| penalty.cost(&line(pair)).0 + penalty.change).sum()
            };
            let excess = cost(partition(&steps, &values, &[1.0; 300], penalty))
                - cost(search(&steps, &values, &[1.0; 300], penalty, usize::MAX));
            assert!((-1e-6..penalty.change / 2.0).contains(&excess), "{excess}");
        }
    }
}
