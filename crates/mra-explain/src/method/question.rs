//! What is asked of a table, and how one segment is judged as an answer.

use super::condition::{Cost, Segment};
use super::contrast::{Contrast, Kind, Scale};
use super::partition::{Partition, Table, Taken};
use super::search::Language;
use super::significance::{self, is_large, is_nominal};
use super::sums::{Sides, quotient, total};
use super::tuning::{ALPHA, FAR_SMALLER, LEAST_SHARE, MOST_OVERDISPERSION};
use super::units::{self, ByUnit};
use crate::Result;

/// Given a quantity, the cells to leave out and some candidates, the sums of each candidate and of its rest by unit.
pub type Units<'a> = dyn Fn(usize, Taken, &[Segment]) -> Result<Vec<ByUnit>> + Sync + 'a;

/// What is asked of a table.
pub struct Question<'a> {
    pub table: Table<'a>,
    pub language: Language,
    pub(super) metric: Contrast<'a>,
    /// What each cell counts for in a surprise, which a few huge rows must not decide.
    weights: Vec<f64>,
    /// The metric's sums over all the cells, with those weights.
    pub(super) whole: Sides,
    /// What a segment may be unlike the rest in.
    pub(super) contrasts: Vec<Contrast<'a>>,
    pub units: Option<&'a Units<'a>>,
}

/// A segment that has been tested.
#[derive(Clone, Debug)]
pub(super) struct Tested {
    pub segment: Segment,
    /// The position of the contrast that it was found by, and the scale.
    pub search: (usize, Scale),
    /// -2 ln(p / [`ALPHA`]), where p allows for the whole search by Bonferroni's inequality.
    pub margin: f64,
    pub surprise: f64,
    /// See [`is_large`].
    pub is_large: bool,
}

impl Tested {
    pub fn p_value(&self) -> f64 {
        (ALPHA * (-self.margin / 2.0).exp()).min(1.0)
    }
}

impl<'a> Question<'a> {
    /// `quantities` are the metric and any factors of it, each as its sums in every cell and as the [`Kind`] that is the whole of it.
    pub fn new(table: Table<'a>, language: Language, quantities: &[(Kind, &'a [Sides])]) -> Self {
        let contrast = |quantity: usize, kind: Kind| Contrast { kind, quantity, sides: quantities[quantity].1 };
        let metric = contrast(0, quantities[0].0);
        let of_metric: &[Kind] = match (metric.kind, quantities.len() > 1) {
            (Kind::Level, _) => &[Kind::Level],
            (Kind::Ratio, false) => &[Kind::Rate, Kind::Denominator],
            (Kind::Ratio, true) => &[Kind::Denominator],
            // The numbers of rows show a change of mix, and their means one of rate, long before a sum of skewed values does.
            (_, false) => &[Kind::Numerator, Kind::Rate, Kind::Denominator],
            (_, true) => &[],
        };
        let of_factor = |at: usize| contrast(at, if quantities[at].0.is_sum() { Kind::Numerator } else { Kind::Rate });
        let contrasts =
            of_metric.iter().map(|&kind| contrast(0, kind)).chain((1..quantities.len()).map(of_factor)).collect();
        let all = Vec::from_iter(0..table.cells as u32);
        let weights = metric.bounded_weights(&all, metric.fixed_sides(&all));
        let whole =
            total(metric.sides.iter().zip(&weights).map(|(sides, &weight)| sides.map(|side| side.times(weight))));
        Self { table, language, metric, weights, whole, contrasts, units: None }
    }

    /// The p-value that the segment at `position` would have had, had the search found it.
    pub fn p_value(&self, segments: &[Segment], position: usize) -> Result<f64> {
        let partition = self.table.partition(segments, Some(position));
        let by = |contrast: usize| self.tested(segments[position].clone(), (contrast, Scale::Additive), &partition);
        (0..self.contrasts.len()).try_fold(1.0, |least, contrast| Ok(by(contrast)?.p_value().min(least)))
    }

    pub(super) fn is_of_metric(&self, contrast: usize) -> bool {
        self.contrasts[contrast].quantity == self.metric.quantity
    }

    /// The change in the ratio, or in the mean of a sum's rows. It is NaN for a level.
    pub(super) fn change(&self) -> f64 {
        let [control, test] = self.whole;
        test.y / test.n - control.y / control.n
    }

    /// Whether the level of some `cells` is on the side of the whole's that was asked for. Once the highest segments are out, one
    /// that is above the rest can still be below average, and nobody would call that high.
    pub(super) fn has_direction(&self, cells: &[u32]) -> bool {
        let level = |[_, sums]: Sides| sums.y / sums.n;
        let whole = || level(total(self.metric.sides.iter().copied()));
        self.language.direction.is_none_or(|sign| sign * (level(self.metric.total_of(cells)) - whole()) > 0.0)
    }

    pub(super) fn tested(&self, segment: Segment, search: (usize, Scale), partition: &Partition) -> Result<Tested> {
        let (contrast, parts) = (&self.contrasts[search.0], self.table.split(&segment, &partition.pool));
        // Where the units are known, their own test takes the place of a guess at how rows move together.
        let most = if self.units.is_some() { 1.0 } else { MOST_OVERDISPERSION };
        let test =
            |contrast: &Contrast| significance::test(contrast, [&parts[0], &parts[1]], &partition.groups(), most);
        let penalty = Cost::of(&segment, self.table.dimensions).penalty
            + self.language.penalty(segment.len())
            + 2.0 * (self.contrasts.len() as f64 / ALPHA).ln();
        let signed = test(contrast);
        let mut evidence = if self.has_direction(&parts[0]) { signed.abs() } else { 0.0 };
        // A change in a part of the metric counts only if it shows in the metric. A sum that rose from nothing has no proportion to show it in.
        let has_proportion =
            || Scale::all_for(Kind::Rate, &contrast.total_of(&partition.pool)).contains(&Scale::Proportional);
        let is_whole = contrast.kind == self.metric.kind
            || (contrast.kind == Kind::Rate && (self.metric.kind == Kind::Ratio || !has_proportion()));
        if self.is_of_metric(search.0) && !is_whole {
            let whole = test(&self.metric);
            let shows = is_nominal(whole) && (!self.metric.kind.is_sum() || whole * signed > 0.0);
            evidence = if shows { evidence } else { 0.0 };
        }
        if let Some(units) = self.units {
            let sums = units(contrast.quantity, partition.taken, std::slice::from_ref(&segment))?;
            evidence = sums.iter().map(|sums| units::test(contrast.kind, sums)).fold(evidence, f64::min);
        }
        let is_large = is_large(parts.each_ref().map(|cells| contrast.rows_of(cells)));
        Ok(Tested { segment, search, is_large, margin: evidence - penalty, surprise: self.surprise(&parts) })
    }

    /// What significant segments are compared by: their margin and their simplicity. One that went against the change counts for far less.
    pub(super) fn worth(&self, own: &Tested) -> f64 {
        // Which way a sum went may be only the periods' lengths, but not if its rows' mean has moved.
        let has_moved = self.metric.kind == Kind::Ratio
            || self.change().abs() > LEAST_SHARE * self.whole[0].magnitude / self.whole[0].n;
        let is_against = has_moved && self.is_of_metric(own.search.0) && own.surprise * self.change() < 0.0;
        own.margin.max(0.0)
            * Cost::of(&own.segment, self.table.dimensions).kept
            * if is_against { FAR_SMALLER } else { 1.0 }
    }

    /// What the first of two `parts` does to the metric, beyond what it would have had it changed as the second did.
    pub(super) fn surprise(&self, parts: &[Vec<u32>; 2]) -> f64 {
        let [own, rest] = parts
            .each_ref()
            .map(|cells| self.metric.weighted_total_of(cells.iter().map(|&cell| (cell, self.weights[cell as usize]))));
        let of_side = |side: usize| match self.metric.kind.is_sum() {
            true if rest[0].magnitude + rest[1].magnitude == 0.0 => own[side].y,
            true => own[side].y * rest[1 - side].magnitude / rest[0].magnitude.max(rest[1].magnitude),
            false => quotient(own[side].y - quotient(rest[side].y, rest[side].n) * own[side].n, self.whole[side].n),
        };
        of_side(1) - of_side(0)
    }
}
