//! The two ways in which a segment can speak of a column: by its values, and by ranges of them.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimeUnit};
use arrow::temporal_conversions::timestamp_s_to_datetime;
use chrono::Datelike;
use mra_cube::{Block, CodedRows, Recoding};
use mra_stats::segments::Dimension;
use mra_stats::segments::cuts::{Cut, cuts, roundest};

use crate::Result;

/// About how many ranges a column is cut into.
const RANGES: usize = 100;
/// Fractions and times with more values than this are spoken of only by ranges. Whole numbers may be codes.
const FEW_VALUES: usize = 12;
/// Only a column's most common values can be named.
const MOST_NAMED: usize = 5000;
/// The lattice is searched with this many ranges of a column.
const COARSE_RANGES: u32 = 6;

/// One of the dimensions that can explain a change.
#[derive(Clone, Debug)]
pub struct Column {
    /// As people read it.
    pub name: String,
    /// As a query must spell it.
    pub sql: String,
    /// How it is cut into ranges.
    pub ranges: Ranges,
}

/// Where a column's ranges come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranges {
    /// From the data, if it has numbers or times.
    Learned,
    /// From this further dimension, which labels each value's range. Its single values cannot be named.
    Labelled(usize),
}

/// What a dimension's codes stand for.
pub(crate) enum Meaning {
    /// The positions of the values that can be named. Further codes have all the others.
    Values(Vec<u32>),
    /// Where each range starts. One more code has NULL.
    Ranges(Vec<Cut>),
}

pub(crate) struct View {
    pub meaning: Meaning,
    pub recoding: Recoding,
    /// How many values or ranges there were before any were merged.
    pub choices: usize,
}

impl View {
    /// Those of one column. A view by values comes first.
    pub fn all_of(rows: &CodedRows, source: usize, ranges: Ranges) -> Result<Vec<Self>> {
        let (values, data_type) = (&rows.values[source], rows.values[source].data_type());
        let (known, mut weights) = (values.len() - values.logical_null_count(), vec![0.0; values.len()]);
        let add = |weights: &mut Vec<f64>, block: &Block| {
            block.positions(source).into_iter().zip(block.sums(0)).for_each(|(at, rows)| weights[at as usize] += rows)
        };
        for share in rows.fold(weights.clone(), add)? {
            weights.iter_mut().zip(share).for_each(|(weight, more)| *weight += more);
        }
        let is_ordered =
            (data_type.is_numeric() || data_type.is_temporal()) && (known > 2 || ranges != Ranges::Learned);
        let has_names = ranges == Ranges::Learned && (!is_ordered || known <= FEW_VALUES || data_type.is_integer());
        let mut named = Vec::from_iter(if has_names { 0 } else { known as u32 }..values.len() as u32);
        let choices = named.len().max(2);
        named.sort_by(|&a, &b| weights[b as usize].total_cmp(&weights[a as usize]));
        named.truncate(MOST_NAMED);
        named.sort_unstable();
        let codes = (0..values.len() as u32).map(|at| named.binary_search(&at).unwrap_or(named.len()) as u32).collect();
        let mut views = vec![Self { meaning: Meaning::Values(named), recoding: Recoding { source, codes }, choices }];
        if is_ordered {
            let (numbers, is_time) = (numbers(&values.slice(0, known))?, data_type.is_temporal());
            let cuts = match ranges {
                Ranges::Learned => {
                    cuts(&numbers, &weights[..known], RANGES, if is_time { roundest_time } else { roundest })
                }
                Ranges::Labelled(labels) if is_time => labelled_cuts(rows, source, labels, &vec![f64::NAN; known])?,
                Ranges::Labelled(labels) => labelled_cuts(rows, source, labels, &numbers)?,
            };
            let code = |at: usize| if at < known { cuts.partition_point(|cut| cut.first <= at) - 1 } else { cuts.len() } as u32;
            let recoding = Recoding { source, codes: (0..values.len()).map(code).collect() };
            views.push(Self { choices: cuts.len(), meaning: Meaning::Ranges(cuts), recoding });
        }
        Ok(views)
    }

    pub fn dimension(&self) -> Dimension {
        let (source, codes) = (self.recoding.source, self.recoding.codes.iter().max().map_or(0, |last| last + 1));
        let (named, digits) = match &self.meaning {
            Meaning::Values(named) => (named.len() as u32, Vec::new()),
            Meaning::Ranges(cuts) => (0, cuts.iter().map(|cut| cut.digits).collect()),
        };
        Dimension { source, codes, named, choices: self.choices, digits }
    }

    /// How many of its codes make one for the search of the lattice.
    pub fn coarseness(&self) -> u32 {
        if let Meaning::Ranges(cuts) = &self.meaning { (cuts.len() as u32).div_ceil(COARSE_RANGES) } else { 1 }
    }
}

/// Dates and timestamps as seconds, and NaN for other values that are no numbers.
fn numbers(values: &ArrayRef) -> Result<Vec<f64>> {
    let (values, scale) = match values.data_type() {
        numeric if numeric.is_numeric() => (values.clone(), 1.0),
        DataType::Date32 => (cast(values, &DataType::Int32)?, 86_400.0),
        DataType::Timestamp(unit, _) => {
            let per_second = match unit {
                TimeUnit::Second => 1,
                TimeUnit::Millisecond => 1_000,
                TimeUnit::Microsecond => 1_000_000,
                TimeUnit::Nanosecond => 1_000_000_000,
            };
            let ticks = cast(values, &DataType::Int64)?;
            return Ok(ticks
                .as_primitive::<Int64Type>()
                .values()
                .iter()
                .map(|ticks| ticks.div_euclid(per_second) as f64)
                .collect());
        }
        _ => return Ok(vec![f64::NAN; values.len()]),
    };
    Ok(cast(&values, &DataType::Float64)?
        .as_primitive::<Float64Type>()
        .values()
        .iter()
        .map(|value| value * scale)
        .collect())
}

/// The start of a year, a month, a day, an hour or a minute in UTC, that is above `low` and at most `high`, in seconds.
fn roundest_time(low: f64, high: f64) -> Option<(f64, u8)> {
    let date = timestamp_s_to_datetime(Some(high).filter(|high| high.is_finite())? as i64)?.date();
    let floor = |seconds: f64| (high / seconds).floor() * seconds;
    let days_back = |days: u32| floor(86_400.0) - f64::from(days) * 86_400.0;
    let starts = [
        (days_back(date.ordinal0()), 0),
        (days_back(date.day0()), 1),
        (days_back(0), 3),
        (floor(3600.0), 4),
        (floor(60.0), 5),
    ];
    starts.into_iter().find(|(start, _)| low < *start)
}

/// A cut wherever the label changes from one value to the next.
fn labelled_cuts(rows: &CodedRows, source: usize, labels: usize, numbers: &[f64]) -> Result<Vec<Cut>> {
    let note = |label_of: &mut Vec<u32>, block: &Block| {
        block
            .positions(source)
            .into_iter()
            .zip(block.positions(labels))
            .for_each(|(at, label)| label_of[at as usize] = label)
    };
    // A share that lacks a value leaves its label at 0.
    let shares = rows.fold(vec![0; rows.values[source].len()], note)?;
    let label_of = |value: usize| shares.iter().map(|labels| labels[value]).max();
    let starts = |cut: &Cut| cut.first == 0 || label_of(cut.first) != label_of(cut.first - 1);
    let all = cuts(numbers, &vec![1.0; numbers.len()], usize::MAX, roundest);
    Ok(all.into_iter().filter(starts).map(|cut| Cut { digits: 0, ..cut }).collect())
}
