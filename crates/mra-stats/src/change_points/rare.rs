//! Changes in the rate of a series that is often zero, by binary segmentation of its quasi-Poisson deviance (Scott and Knott, 1974).

use std::ops::Range;

use super::ChangePoint;
use crate::known::quantile;
use crate::line::Line;

/// A level lasts for as long as the series takes on average to have this many values other than 0.
const FEWEST_EVENTS: f64 = 3.0;
/// The largest values count as this quantile of those, so that one large order is no new level.
const LARGEST: f64 = 0.9;

/// The changes of `values` that are never negative, and that have this `season`.
pub(crate) fn find_rare(values: &[f64], season: usize) -> Vec<ChangePoint> {
    let (steps, known): (Vec<usize>, Vec<f64>) =
        values.iter().copied().enumerate().filter(|(_, value)| value.is_finite()).unzip();
    let mut events = Vec::from_iter(known.iter().copied().filter(|value| *value > 0.0));
    let (largest, count) = (quantile(&mut events, LARGEST), known.len());
    let shortest =
        ((FEWEST_EVENTS * count as f64 / events.len().max(1) as f64).ceil() as usize).next_multiple_of(season);
    let mut sums = vec![0.0; count + 1];
    (0..count).for_each(|at| sums[at + 1] = sums[at] + (known[at] / largest).min(1.0));
    let sum = |own: Range<usize>| sums[own.end] - sums[own.start];

    // Events may come in spells, so the dispersion is also read from neighbouring blocks. A change moves few of those.
    let dispersion = |length: usize| {
        let pairs = (0..(count + 1).saturating_sub(2 * length))
            .map(|at| [at, at + length].map(|start| sum(start..start + length)));
        pairs.clone().map(|[a, b]| (a - b).powi(2)).sum::<f64>() / pairs.map(|[a, b]| a + b).sum::<f64>()
    };
    let penalty = super::change_penalty(count) * dispersion(season).max(dispersion(shortest));
    let fit = |own: Range<usize>| {
        Some(sum(own.clone())).filter(|sum| *sum > 0.0).map_or(0.0, |sum| 2.0 * sum * (sum / own.len() as f64).ln())
    };
    let segments = super::spreads::binary_segmentation(count, shortest, penalty, |own| -fit(own));
    let lines = Vec::from_iter(segments.iter().map(|own| Line::through(&steps[own.clone()], &known[own.clone()])));
    let change = |(pair, after): (&[Line], &Range<usize>)| ChangePoint {
        index: steps[after.start],
        before_mean: pair[0].mean(),
        after_mean: pair[1].mean(),
        before_slope: pair[0].slope(),
        after_slope: pair[1].slope(),
    };
    lines.windows(2).zip(&segments[1..]).map(change).collect()
}
