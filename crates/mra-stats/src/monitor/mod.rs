//! The series models on a business calendar.
//!
//! The models of the other modules know evenly spaced steps, one season and additive noise. This one brings a series
//! to that form, and their results back: it follows the local clock, sets holidays, closed days and outages aside,
//! chooses a scale, and takes out the effects of the day of the month and of the year.

mod anomalies;
mod calendar;
mod changes;
mod forecast;
mod impact;
mod model;
mod scale;
#[cfg(test)]
mod tests;
mod zeros;

pub use anomalies::anomalies;

pub use changes::change_points;
pub use forecast::forecast;
pub use impact::{impact_by_step, impact_summary};
pub use scale::Scale;

/// A series and its calendar. Each list has an element for each step, and for a forecast those of the calendar go on past the values.
#[derive(Clone, Debug, Default)]
pub struct Timeline {
    /// Not finite at a gap.
    pub values: Vec<f64>,
    /// Each value's denominator. Empty if it is no ratio.
    pub weights: Vec<f64>,
    /// Each step's place on the local clock, from 0 on. Empty unless the clocks change.
    pub slots: Vec<usize>,
    /// The days since the month began, since the year began and until the month ends. Empty unless a step is a day.
    pub days: Vec<[u16; 3]>,
    /// The number of each holiday's name. Empty if there are none.
    pub holidays: Vec<Option<u32>>,
    /// Each month's length over the mean length. Empty unless a step is a month.
    pub lengths: Vec<f64>,
    /// The periods that the calendar suggests, in steps.
    pub seasons: Vec<usize>,
    /// How many steps a week has, if that is a whole number.
    pub week: Option<usize>,
    /// The season, if the user gave one.
    pub season: Option<usize>,
    /// The scale, if the user gave one.
    pub scale: Option<Scale>,
}

/// What a model inferred.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choices {
    /// Its cycles, such as `7, 365`, or `none`.
    pub season: String,
    /// Its kind of noise.
    pub scale: &'static str,
}

impl Choices {
    /// For a season of so many steps, and the `others` by name.
    pub fn new(season: usize, others: &[&str], scale: &'static str) -> Self {
        let cycles = Vec::from_iter(
            (season > 1).then(|| season.to_string()).into_iter().chain(others.iter().map(|name| name.to_string())),
        );
        Self { season: if cycles.is_empty() { "none".into() } else { cycles.join(", ") }, scale }
    }
}

impl Timeline {
    /// The same series, in elapsed time unless it has a season, which is all that follows the local clock.
    pub fn on_the_right_clock(mut self) -> Self {
        if !self.slots.is_empty() && self.season_of(&self.ordinary()) == 1 {
            self.slots.clear();
        }
        self
    }

    /// Where a step is on the local clock.
    pub fn slot(&self, step: usize) -> usize {
        self.slots.get(step).copied().unwrap_or(step)
    }

    /// The first step that is at or after a place on the local clock.
    fn step(&self, slot: usize) -> usize {
        if self.slots.is_empty() { slot } else { self.slots.partition_point(|&other| other < slot) }
    }

    /// `by_step` on the local clock. The hour that the clocks skip gets `gap`, and the one that they repeat its first value.
    pub fn localised<T: Copy>(&self, by_step: &[T], gap: T) -> Vec<T> {
        if self.slots.is_empty() {
            return by_step.to_vec();
        }
        let mut by_slot = vec![gap; (0..by_step.len()).map(|step| self.slot(step) + 1).max().unwrap_or(0)];
        by_step.iter().enumerate().rev().for_each(|(step, &value)| by_slot[self.slot(step)] = value);
        by_slot
    }

    /// The inverse of [`localised`](Self::localised), for the steps that have values.
    pub fn by_step(&self, by_slot: &[f64]) -> Vec<f64> {
        (0..self.values.len()).map(|step| by_slot[self.slot(step)]).collect()
    }

    fn holiday(&self, step: usize) -> Option<u32> {
        self.holidays.get(step).copied().flatten()
    }

    /// Whether a step is on a holiday.
    pub fn is_holiday(&self, step: usize) -> bool {
        self.holiday(step).is_some()
    }

    /// The values of ordinary days, on the local clock.
    pub fn ordinary(&self) -> Vec<f64> {
        let value =
            |(step, &value): (usize, &f64)| if value.is_finite() && !self.is_holiday(step) { value } else { f64::NAN };
        self.localised(&Vec::from_iter(self.values.iter().enumerate().map(value)), f64::NAN)
    }

    /// Those without the ratios whose denominators are too small to tell anything.
    fn well_measured(&self) -> Vec<f64> {
        let (mut values, weights) = (self.ordinary(), self.localised(&self.weights, f64::NAN));
        let usual = crate::known::median(&mut Vec::from_iter(weights.iter().copied().filter(|weight| *weight > 0.0)));
        values
            .iter_mut()
            .zip(weights)
            .filter(|(_, weight)| *weight < 0.1 * usual)
            .for_each(|(value, _)| *value = f64::NAN);
        values
    }

    /// The given season, or the one that `values` show. Days have their year as a calendar effect, and not as this season.
    pub fn season_of(&self, values: &[f64]) -> usize {
        let candidates = if self.days.is_empty() { &self.seasons[..] } else { &[7] };
        self.season.unwrap_or_else(|| crate::season::infer(values, candidates))
    }

    /// The least and the greatest that the metric can be: not negative if it never was, and at most 1 if it is a rate.
    fn limits(&self) -> (f64, f64) {
        let is_never = |test: fn(&f64) -> bool| !self.values.iter().any(test);
        let is_rate = !self.weights.is_empty() && is_never(|value| *value < 0.0 || *value > 1.0) && self.is_counted();
        (
            if is_never(|value| *value < 0.0) { 0.0 } else { f64::NEG_INFINITY },
            if is_rate { 1.0 } else { f64::INFINITY },
        )
    }

    /// Whether each value, times any denominator, is a whole number from 0 up.
    fn is_counted(&self) -> bool {
        let counts = self.values.iter().enumerate().map(|(step, value)| value * self.weights.get(step).unwrap_or(&1.0));
        counts
            .filter(|count| count.is_finite())
            .all(|count| (0.0..1e9).contains(&count) && (count - count.round()).abs() < 1e-6)
    }
}
