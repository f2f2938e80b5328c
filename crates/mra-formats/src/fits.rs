//! How a column's values fit one way of spelling numbers or dates.

use chrono::{Datelike, Timelike};

use crate::dates::Moment;
use crate::error::Witness;

/// The first value of some kind.
pub(crate) type First = Option<Witness>;

pub(crate) fn note(first: &mut First, line: usize, text: &str) {
    first.get_or_insert_with(|| Witness::new(line, text));
}

pub(crate) fn merge(first: &mut First, later: First, shift: usize) {
    if first.is_none() {
        *first = later.map(|witness| Witness { line: witness.line + shift, ..witness });
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Numbers {
    pub misfit: First,
    pub fraction: First,
    /// Whether reading numbers would lose something: leading zeros, digits, or which currency each is in.
    pub is_lossy: bool,
    pub is_decorated: bool,
    /// The first two currencies, or `%`.
    pub units: [Option<&'static str>; 2],
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Dates {
    pub misfit: First,
    pub has_time: bool,
    pub has_zoned: bool,
    pub has_local: bool,
    pub has_nanoseconds: bool,
    pub exceeds_nanoseconds: bool,
    /// How many values read this way, and the first and last of their days.
    pub count: usize,
    pub days: Option<(i32, i32)>,
}

impl Numbers {
    pub fn add_spelling(&mut self, is_decorated: bool, is_lossy: bool, unit: Option<&'static str>) {
        self.is_decorated |= is_decorated;
        if let Some(unit) = unit
            && *self.units[0].get_or_insert(unit) != unit
        {
            self.units[1].get_or_insert(unit);
        }
        self.is_lossy |= is_lossy || self.units[1].is_some();
    }
}

impl Dates {
    /// The days from the first to the last.
    pub fn span(&self) -> i32 {
        self.days.map_or(0, |(first, last)| last - first)
    }

    fn cover(&mut self, (first, last): (i32, i32)) {
        self.days = Some(self.days.map_or((first, last), |days| (days.0.min(first), days.1.max(last))));
    }

    pub fn merge(&mut self, later: Self, shift: usize) {
        later.days.into_iter().for_each(|days| self.cover(days));
        merge(&mut self.misfit, later.misfit, shift);
        self.count += later.count;
        self.has_time |= later.has_time;
        self.has_zoned |= later.has_zoned;
        self.has_local |= later.has_local;
        self.has_nanoseconds |= later.has_nanoseconds;
        self.exceeds_nanoseconds |= later.exceeds_nanoseconds;
    }

    pub fn add(&mut self, moment: Option<Moment>, line: usize, text: &str) {
        let Some(moment) = moment else { return note(&mut self.misfit, line, text) };
        self.cover((moment.at.num_days_from_ce(), moment.at.num_days_from_ce()));
        self.count += 1;
        self.has_time |= moment.has_time;
        self.has_zoned |= moment.has_zone;
        self.has_local |= !moment.has_zone;
        self.has_nanoseconds |= !moment.at.nanosecond().is_multiple_of(1000);
        self.exceeds_nanoseconds |= moment.at.and_utc().timestamp_nanos_opt().is_none();
    }
}
