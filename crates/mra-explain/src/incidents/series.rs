//! The series of the whole and of every region that is large enough, from one search of the lattice.

use std::sync::{Mutex, OnceLock, PoisonError};

use mra_cube::{Block, Family, FrequentRegions, Recoding, Region, Stopped};

use super::model::REGION_BYTES;
use super::steps::{Season, Steps};
use super::tuning::{LEARNT_SEASONS, LEAST_SHARE, MOST_VALUES, UNFINISHED};
use super::{Reserve, Watch};
use crate::change::{Change, Metric};
use crate::reader::added;
use crate::{Error, Result};

/// The magnitudes of a numerator's positive values and of its negative ones. Each *part* has a baseline of its own, so that
/// every effect can be a factor.
pub(super) type Parts = [f64; 2];

/// The position of the whole among the regions.
pub(super) const WHOLE: usize = 0;

pub(super) struct Series {
    pub region: Region,
    /// The first step at which it is large enough to be tested.
    pub watched_from: usize,
    /// The denominator and each part, by step. One is empty if the whole has none.
    columns: [Vec<f64>; 3],
}

impl Series {
    fn at(&self, step: usize) -> [f64; 3] {
        self.columns.each_ref().map(|column| column.get(step).copied().unwrap_or(0.0))
    }

    pub fn denominator(&self, step: usize) -> f64 {
        self.at(step)[0]
    }

    pub fn numerator(&self, step: usize) -> f64 {
        let [_, positive, negative] = self.at(step);
        positive - negative
    }
}

pub(super) struct Table<'a> {
    pub steps: &'a Steps,
    pub season: Season,
    /// In the order of their regions, so the whole is first and each comes after its prefixes.
    pub series: Vec<Series>,
    pub is_ratio: bool,
    /// Whether the numerator is of whole numbers.
    pub is_counted: bool,
    /// Whether it is a rate that is mostly near 1. Its failures are then modelled, as a negative part.
    pub is_complement: bool,
}

/// The denominators, the positive values and the negative ones of a block's rows.
pub(super) fn amounts(block: &Block) -> [Vec<f64>; 3] {
    std::array::from_fn(|input| block.sums(input))
}

impl<'a> Table<'a> {
    /// One that has only the whole so far.
    pub fn new(change: &Change, watch: &Watch<'a>) -> Result<Self> {
        let (steps, is_ratio) = (watch.steps, change.metric == Metric::Ratio);
        let add = |sums: &mut Vec<f64>, block: &Block| {
            let times = block.positions(watch.time);
            for (sums, column) in sums.chunks_exact_mut(steps.count()).zip(amounts(block)) {
                let known = times.iter().zip(column).filter_map(|(&at, own)| Some((steps.of_times[at as usize]?, own)));
                known.for_each(|(step, amount)| sums[step as usize] += amount);
            }
        };
        let sums = added(change.rows.fold(vec![0.0; 3 * steps.count()], add)?);
        if !sums.iter().map(|sum| sum * sum).sum::<f64>().is_finite() {
            return Err(Error::Input(
                "metric: it has a value that is NaN, infinite or too large; filter those rows out".into(),
            ));
        }
        let columns = std::array::from_fn(|at| {
            let column = &sums[at * steps.count()..][..steps.count()];
            let is_needed = if at == 0 { is_ratio } else { column.iter().any(|sum| *sum != 0.0) };
            if is_needed { column.to_vec() } else { Vec::new() }
        });
        let whole = Series { region: Region::new(), watched_from: 0, columns };
        let mut table =
            Self { steps, season: Season(1), series: vec![whole], is_ratio, is_counted: false, is_complement: false };
        let whole = &table.series[WHOLE];
        let values = Vec::from_iter((0..steps.count()).map(|step| whole.numerator(step) / table.exposure(step)));
        table.season = steps.season_of(&values);
        table.is_counted = (0..table.season.learning()).all(|step| whole.numerator(step).fract() == 0.0);
        Ok(table)
    }

    /// What the whole's numerator grows with at a step.
    pub fn exposure(&self, step: usize) -> f64 {
        if self.is_ratio { self.series[WHOLE].denominator(step) } else { 1.0 }
    }

    /// What a region's share of the whole's numerator grows with.
    pub fn weight(&self, region: usize, step: usize) -> f64 {
        match (self.is_ratio, self.series[WHOLE].denominator(step)) {
            (false, _) => 1.0,
            (true, 0.0) => 0.0,
            (true, whole) => self.series[region].denominator(step) / whole,
        }
    }

    /// The parts of some rows that have these amounts. They add up as the amounts do.
    pub fn parts_of(&self, [denominator, positive, negative]: [f64; 3]) -> Parts {
        if self.is_complement { [0.0, denominator - positive + negative] } else { [positive, negative] }
    }

    pub fn parts(&self, region: usize, step: usize) -> Parts {
        self.parts_of(self.series[region].at(step)).map(|part| part.max(0.0))
    }

    /// Whether some step has this part.
    pub fn has_part(&self, part: usize) -> bool {
        if self.is_complement { part == 1 } else { !self.series[WHOLE].columns[1 + part].is_empty() }
    }

    /// What a region counts as large by.
    fn size(&self, [denominator, positive, negative]: [f64; 3]) -> f64 {
        if self.is_ratio { denominator } else { positive + negative }
    }

    pub fn looks_unfinished(&self) -> bool {
        let (last, size) = (self.steps.count() - 1, |step| self.size(self.series[WHOLE].at(step)));
        let usual = self.steps.like(last, last, self.season).take(LEARNT_SEASONS).map(size).reduce(f64::min);
        !self.steps.is_skipped(last) && usual.is_some_and(|usual| size(last) < UNFINISHED * usual)
    }

    /// Adds the regions of `family` that are large enough at some step, by the seasons up to it.
    pub fn add_regions(&mut self, change: &Change, watch: &Watch, family: Family, reserve: &Reserve) -> Result<()> {
        let (count, learning) = (self.steps.count(), self.season.learning());
        let sizes = trailing_sums((0..count).map(|step| self.size(self.series[WHOLE].at(step))), learning);
        let per_size =
            |step: usize| Some(1.0 / sizes[step.max(learning - 1)]).filter(|own| own.is_finite() && *own > 0.0);
        let per_size = Vec::from_iter((0..count).map(|step| per_size(step).unwrap_or(0.0)).chain([0.0]));
        let more = |ways: &mut f64, taken: usize| {
            *ways *= change.dimensions.saturating_sub(taken) as f64 / (taken + 1) as f64;
            Some(*ways)
        };
        let schemas: f64 = (0..watch.max_degree).scan(1.0, more).sum();
        let least = (schemas * learning as f64 / MOST_VALUES).clamp(LEAST_SHARE, 0.05);

        let step_of = |step: &Option<u32>| step.unwrap_or(count as u32);
        let key = Recoding { source: watch.time, codes: self.steps.of_times.iter().map(step_of).collect() };
        let needed = Vec::from_iter((0..3).filter(|&at| !self.series[WHOLE].columns[at].is_empty()));
        let columns = |block: &Block| {
            let (mut amounts, steps) = (amounts(block), block.codes(&key));
            let share = |(row, &step): (usize, &u32)| {
                self.size(amounts.each_ref().map(|own| own[row])).max(0.0) * per_size[step as usize]
            };
            let shares = Vec::from_iter(steps.iter().enumerate().map(share));
            std::iter::once(shares).chain(needed.iter().map(|&at| std::mem::take(&mut amounts[at]))).collect()
        };
        let (found, refusal) = (Mutex::new(Vec::new()), OnceLock::new());
        let accept = |region: Region, steps: &[u32], sums: &[&[f64]]| {
            let by_step = |sums: &[f64]| {
                let mut column = vec![0.0; count + 1];
                steps.iter().zip(sums).for_each(|(&step, &sum)| column[step as usize] = sum);
                column.truncate(count);
                column
            };
            // Shares are rounded differently in each order of the rows, and one that is just the threshold must not depend on that.
            let is_large = |share: &f64| *share as f32 >= least as f32;
            let Some(watched_from) = trailing_sums(by_step(sums[0]).into_iter(), learning).iter().position(is_large)
            else {
                return Ok(());
            };
            let column =
                |at: usize| needed.iter().position(|&own| own == at).map_or(Vec::new(), |own| by_step(sums[1 + own]));
            let mut series = Series { region, watched_from, columns: std::array::from_fn(column) };
            // Nothing is expected of a new region's ratio, so it is learnt as the table's first seasons are.
            let first = series.columns[0].iter().position(|denominator| *denominator > 0.0);
            let is_new = |first: &usize| *first >= self.season.cycle();
            series.watched_from = first.filter(is_new).map_or(0, |first| first + learning).max(watched_from);
            found.lock().unwrap_or_else(PoisonError::into_inner).push(series);
            reserve(8 * (count * needed.len() + 2 * self.season.0) + REGION_BYTES).map_err(|error| {
                refusal.get_or_init(|| error);
                Stopped
            })
        };
        let as_it_is =
            |source: usize| Recoding { source, codes: (0..change.rows.values[source].len() as u32).collect() };
        let recodings = Vec::from_iter((0..change.dimensions).map(as_it_is));
        let search = FrequentRegions {
            recodings: &recodings,
            key: Some(&key),
            inputs: 1 + needed.len(),
            columns: &columns,
            least: least * (1.0 - f64::from(f32::EPSILON)),
            progress: change.progress,
        };
        if !search.visit(&change.rows, family, change.host, &accept)? {
            return Err(refusal.into_inner().map_or(Error::Stopped, Error::Arrow));
        }
        self.series.append(&mut found.into_inner().unwrap_or_else(PoisonError::into_inner));
        self.series.sort_unstable_by(|a, b| a.region.cmp(&b.region));
        if self.series.iter().any(|series| series.columns[0].iter().any(|denominator| *denominator < 0.0)) {
            return Err(Error::Input("metric: its denominator is negative in some region".into()));
        }
        self.is_complement = self.is_ratio && self.is_counted && self.is_mostly_successes();
        Ok(())
    }

    fn is_mostly_successes(&self) -> bool {
        let (learnt, whole) = (0..self.season.learning(), &self.series[WHOLE]);
        let is_rate = |series: &Series| {
            learnt.clone().all(|step| (0.0..=series.denominator(step)).contains(&series.numerator(step)))
        };
        learnt.clone().map(|step| 2.0 * whole.numerator(step) - whole.denominator(step)).sum::<f64>() > 0.0
            && self.series.iter().filter(|series| series.watched_from < learnt.end).all(is_rate)
    }
}

/// For each of `values`, the sum of it and of those before it, up to so many.
fn trailing_sums(values: impl Iterator<Item = f64>, length: usize) -> Vec<f64> {
    let add = |sum: &mut f64, value: f64| {
        *sum += value;
        Some(*sum)
    };
    let sums = Vec::from_iter(values.scan(0.0, add));
    (0..sums.len()).map(|at| sums[at] - at.checked_sub(length).map_or(0.0, |before| sums[before])).collect()
}
