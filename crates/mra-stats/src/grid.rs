//! One slice's rows, laid out on evenly spaced steps.

use std::ops::Range;

use crate::Skip;

/// The most steps that a series may span.
pub const MAX_STEPS: i64 = 1_000_000;

/// Why rows cannot be laid out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GridError {
    /// A row has a time that the grid lacks.
    UnknownTime,
    /// The series would span this many steps.
    TooLong(i128),
}

/// The rows of many slices, and the grid that their times lie on.
#[derive(Clone, Copy, Debug)]
pub struct Grid<'a> {
    /// Every time that occurs, in ascending order, with its step. The first step is 0.
    pub steps: &'a [(i64, i128)],
    /// Each row's time.
    pub times: &'a [Option<i64>],
    /// Each row's value, or NaN.
    pub values: &'a [f64],
    /// Whether a step that has no row counts as 0. Every series then spans the whole grid.
    pub gaps_are_zero: bool,
}

/// One slice on the grid.
#[derive(Clone, Debug)]
pub struct Series {
    /// The grid's step for position 0.
    pub first: i128,
    /// For each position, the value, or NaN.
    pub values: Vec<f64>,
    /// Each row, and its position unless its time is NULL.
    rows: Vec<(u32, Option<usize>)>,
    /// What a position that has no row counts as.
    gap: f64,
    is_repeated: bool,
}

impl Grid<'_> {
    /// The series that these rows make.
    pub fn series(&self, rows: Range<usize>) -> Result<Series, GridError> {
        // Rows mostly follow the grid, so the entry after the last one found is tried first.
        let mut next = 0;
        let mut step_of = |time: i64| {
            if self.steps.get(next).is_none_or(|(known, _)| *known != time) {
                next =
                    self.steps.binary_search_by_key(&time, |(known, _)| *known).map_err(|_| GridError::UnknownTime)?;
            }
            next += 1;
            Ok(self.steps[next - 1].1)
        };
        let steps = self.times[rows.clone()].iter().map(|time| time.map(&mut step_of).transpose());
        let steps: Vec<Option<i128>> = steps.collect::<Result<_, _>>()?;
        let (ends, gap) = match self.gaps_are_zero {
            true => (self.steps.last().map(|&(_, last)| (0, last)), 0.0),
            false => (steps.iter().flatten().min().copied().zip(steps.iter().flatten().max().copied()), f64::NAN),
        };
        let (first, length) = ends.map_or((0, 0), |(first, last)| (first, last - first + 1));
        if length > i128::from(MAX_STEPS) {
            return Err(GridError::TooLong(length));
        }
        let positions = steps.iter().map(|step| step.map(|step| (step - first) as usize));
        let mut taken = vec![false; length as usize];
        let is_repeated = positions.clone().flatten().any(|position| std::mem::replace(&mut taken[position], true));
        let rows = (rows.start as u32..).zip(positions).collect();
        let series = Series { first, values: vec![gap; length as usize], rows, gap, is_repeated };
        Ok(Series { values: series.aligned(self.values), ..series })
    }
}

impl Series {
    /// The value at each position, unless some time has several rows.
    pub fn checked_values(&self) -> Result<&[f64], Skip> {
        if self.is_repeated { Err(Skip::RepeatedTime) } else { Ok(&self.values) }
    }

    /// Another column of the same rows, by position.
    pub fn aligned(&self, column: &[f64]) -> Vec<f64> {
        let mut values = vec![self.gap; self.values.len()];
        for &(row, position) in &self.rows {
            position.into_iter().for_each(|position| values[position] = column[row as usize]);
        }
        values
    }

    /// Its points in order, each with its row and its position. A filled gap has no row, and a NULL time no position.
    pub fn points(&self) -> Vec<(Option<u32>, Option<usize>)> {
        let mut points: Vec<_> = self.rows.iter().map(|&(row, position)| (Some(row), position)).collect();
        if self.gap == 0.0 {
            let mut has_row = vec![false; self.values.len()];
            points.iter().filter_map(|(_, position)| *position).for_each(|position| has_row[position] = true);
            points.extend(
                (0..has_row.len()).filter(|&position| !has_row[position]).map(|position| (None, Some(position))),
            );
            points.sort_by_key(|(_, position)| position.unwrap_or(usize::MAX));
        }
        points
    }
}
