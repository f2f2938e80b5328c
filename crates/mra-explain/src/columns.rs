//! The two ways in which a segment can speak of a column: by its values, and by ranges of them.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type, TimeUnit};
use arrow::temporal_conversions::timestamp_s_to_datetime;
use chrono::Datelike;
use mra_cube::{Block, CodedRows, Recoding};

use crate::Result;
use crate::cuts::{Cut, cuts, roundest};
use crate::method::tuning::{COARSE_RANGES, MOST_NAMED};
use crate::method::{Dimension, quotient};
use crate::reader::{Reader, added, magnitudes, rows_of};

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
    /// It has none.
    Absent,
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
    /// Whether it is by the values of a column that has many, most of which are on one side only. The users of an experiment are, and a
    /// group of those would only spell the side.
    pub is_one_sided: bool,
}

impl View {
    /// Those of one column. A view by values comes first.
    pub fn all_of(reader: &Reader, source: usize, ranges: Ranges) -> Result<Vec<Self>> {
        let rows = &reader.change.rows;
        let (values, data_type) = (&rows.values[source], rows.values[source].data_type());
        let known = values.len() - values.logical_null_count();
        let is_ordered = match ranges {
            Ranges::Learned => (data_type.is_numeric() || data_type.is_temporal()) && known > 2,
            Ranges::Labelled(_) => true,
            Ranges::Absent => false,
        };
        // Whole numbers may be codes.
        let has_names = !is_ordered || (ranges == Ranges::Learned && data_type.is_integer());
        let mut named = Vec::from_iter(if has_names { 0 } else { known as u32 }..values.len() as u32);
        let choices = named.len().max(2);
        let (many, mut is_one_sided) = (COARSE_RANGES.pow(2) as usize, false);
        if named.len() > many {
            let shares = shares_by_side(reader, source)?;
            let both = |[control, test]: &[f64; 2]| control + test;
            let one_sided: f64 = shares.iter().filter(|sides| sides.contains(&0.0)).map(both).sum();
            is_one_sided = reader.whole[0][0].rows > 0.0 && 2.0 * one_sided > shares.iter().map(both).sum();
            let most = if is_one_sided { many } else { MOST_NAMED };
            if named.len() > most {
                named.retain(|&at| (both(&shares[at as usize]) * most as f64) as f32 >= 1.0);
            }
        }
        let codes = (0..values.len() as u32).map(|at| named.binary_search(&at).unwrap_or(named.len()) as u32).collect();
        let mut views =
            vec![Self { meaning: Meaning::Values(named), recoding: Recoding { source, codes }, choices, is_one_sided }];
        if is_ordered {
            let (numbers, is_time) = (numbers(&values.slice(0, known))?, data_type.is_temporal());
            let cuts = match ranges {
                Ranges::Labelled(labels) if is_time => labelled_cuts(rows, source, labels, &vec![f64::NAN; known])?,
                Ranges::Labelled(labels) => labelled_cuts(rows, source, labels, &numbers)?,
                _ => {
                    let weights = totals(rows, source, rows_of)?;
                    cuts(
                        &numbers,
                        &weights[..known],
                        COARSE_RANGES.pow(2) as usize,
                        if is_time { roundest_time } else { roundest },
                    )
                }
            };
            let code = |at: usize| if at < known { cuts.partition_point(|cut| cut.first <= at) - 1 } else { cuts.len() } as u32;
            let recoding = Recoding { source, codes: (0..values.len()).map(code).collect() };
            views.push(Self { choices: cuts.len(), meaning: Meaning::Ranges(cuts), recoding, is_one_sided: false });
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

    /// Numbers the codes that are `kept`, in ascending order, from 0, and gives all the others the next. Ranges are dropped.
    pub fn keep(&mut self, kept: &[u32]) {
        self.meaning = Meaning::Values(match &self.meaning {
            Meaning::Values(named) => kept.iter().map(|&code| named[code as usize]).collect(),
            Meaning::Ranges(_) => Vec::new(),
        });
        self.recoding.codes.iter_mut().for_each(|code| *code = kept.binary_search(code).unwrap_or(kept.len()) as u32);
    }
}

/// For each value of `source` and each side, the mean of its shares of all the rows and of the metric's magnitude.
fn shares_by_side(reader: &Reader, source: usize) -> Result<Vec<[f64; 2]>> {
    let (change, all) = (reader.change, reader.whole[0][0] + reader.whole[0][1]);
    let add = |sums: &mut Vec<f64>, block: &Block| {
        let sizes = rows_of(block).into_iter().zip(magnitudes(block));
        for ((at, side), (rows, magnitude)) in
            block.positions(source).into_iter().zip(change.sides_of(block)).zip(sizes)
        {
            let share = (rows / all.rows).midpoint(quotient(magnitude, all.magnitude));
            side.into_iter().for_each(|side| sums[2 * at as usize + usize::from(side)] += share);
        }
    };
    Ok(added(change.rows.fold(vec![0.0; 2 * change.rows.values[source].len()], add)?).as_chunks().0.to_vec())
}

/// For each value of `source`, the total of what `of_rows` gives its rows.
fn totals(rows: &CodedRows, source: usize, of_rows: impl Fn(&Block) -> Vec<f64> + Sync) -> Result<Vec<f64>> {
    let add = |totals: &mut Vec<f64>, block: &Block| {
        block.positions(source).into_iter().zip(of_rows(block)).for_each(|(at, more)| totals[at as usize] += more)
    };
    Ok(added(rows.fold(vec![0.0; rows.values[source].len()], add)?))
}

/// Dates, timestamps and durations as seconds, and NaN for other values that are no numbers.
fn numbers(values: &ArrayRef) -> Result<Vec<f64>> {
    let (values, scale) = match values.data_type() {
        numeric if numeric.is_numeric() => (values.clone(), 1.0),
        DataType::Date32 => (cast(values, &DataType::Int32)?, 86_400.0),
        DataType::Timestamp(unit, _) | DataType::Duration(unit) => {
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
