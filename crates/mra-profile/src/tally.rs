//! All that is gathered from the rows.

use std::collections::BTreeMap;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Date32Type, Float64Type};
use arrow::error::ArrowError;
use serde::{Deserialize, Serialize};

use crate::values::{NO_CODE, Values, mixed};

/// A column of text or times that has up to so many values gets the sums of so many others by its values.
const MOST_SUMMED_VALUES: usize = 1000;
const MOST_SUMS: usize = 16;
/// Other columns may follow from one that has up to so many values. The first so many columns are compared.
const MOST_DETERMINING_VALUES: usize = 4096;
const MOST_COMPARED: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Text,
    Integer,
    /// Floats and decimals.
    Fraction,
    Time,
    Other,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Column {
    pub kind: Kind,
    pub values: Values,
    /// The rows of each day since 1970.
    pub days: BTreeMap<i32, u64>,
    /// Columns of numbers, each with its sum for each code.
    pub sums: Vec<(usize, Vec<f64>)>,
    /// The columns that have followed from this one so far, each with its hash for each code.
    pub followers: Vec<(usize, Vec<u64>)>,
}

/// What is known of some rows of a table.
#[derive(Debug, Serialize, Deserialize)]
pub struct Tally {
    pub(crate) rows: u64,
    /// Each row as one value.
    pub(crate) whole_rows: Values,
    pub(crate) columns: Vec<Column>,
}

impl Kind {
    fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Dictionary(_, values) => Self::of(values),
            DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => Self::Time,
            text if text.is_string() => Self::Text,
            number if number.is_integer() => Self::Integer,
            number if number.is_numeric() => Self::Fraction,
            _ => Self::Other,
        }
    }
}

impl Tally {
    /// That of no rows.
    pub fn new<'a>(types: impl Iterator<Item = &'a DataType>) -> Self {
        let kinds = Vec::from_iter(types.map(Kind::of));
        let those =
            |fits: fn(Kind) -> bool| kinds.iter().enumerate().filter(move |(_, kind)| fits(**kind)).map(|(at, _)| at);
        let numbers = those(|kind| matches!(kind, Kind::Integer | Kind::Fraction)).take(MOST_SUMS);
        let compared = Vec::from_iter(those(|kind| kind != Kind::Fraction).take(MOST_COMPARED));
        let column = |(at, &kind): (usize, &Kind)| {
            let followers = compared.iter().filter(|&&other| other != at && compared.contains(&at));
            Column {
                kind,
                values: Values::default(),
                days: BTreeMap::new(),
                sums: numbers
                    .clone()
                    .filter(|_| matches!(kind, Kind::Text | Kind::Time))
                    .map(|other| (other, Vec::new()))
                    .collect(),
                followers: followers.map(|&other| (other, Vec::new())).collect(),
            }
        };
        Self { rows: 0, whole_rows: Values::default(), columns: kinds.iter().enumerate().map(column).collect() }
    }

    /// Adds rows, with the hash of each value. All NULLs of a column have one hash.
    pub fn add(&mut self, arrays: &[ArrayRef], hashes: &[Vec<u64>]) -> Result<(), ArrowError> {
        self.rows += arrays.first().map_or(0, |array| array.len()) as u64;
        let mut of_rows = vec![0; hashes.first().map_or(0, Vec::len)];
        for own in hashes {
            of_rows.iter_mut().zip(own).for_each(|(row, hash)| *row = mixed(*row) ^ hash);
        }
        self.whole_rows.add_hashes(of_rows.into_iter());
        let mut amounts = vec![None; arrays.len()];
        for ((column, array), own) in self.columns.iter_mut().zip(arrays).zip(hashes) {
            let codes = column.values.add(array, own)?;
            column.forget_if_varied();
            let coded = || {
                codes.iter().enumerate().filter(|(_, code)| **code != NO_CODE).map(|(row, code)| (row, *code as usize))
            };
            for (other, sums) in &mut column.sums {
                let amounts = match &mut amounts[*other] {
                    Some(known) => known,
                    unknown => unknown.insert(amounts_of(&arrays[*other])?),
                };
                sums.resize(column.values.kept.len(), 0.0);
                coded().for_each(|(row, code)| sums[code] += amounts[row]);
            }
            let pairs = |other: usize| coded().map(move |(row, code)| (code, hashes[other][row]));
            column.followers.retain_mut(|(other, known)| agree(known, pairs(*other)));
            if column.kind == Kind::Time {
                let days = cast(array, &DataType::Date32)?;
                let days = Vec::from_iter(days.as_primitive::<Date32Type>().iter().flatten());
                days.chunk_by(i32::eq).for_each(|run| *column.days.entry(run[0]).or_default() += run.len() as u64);
            }
        }
        Ok(())
    }

    /// Adds the tally of other rows of the same table.
    pub fn merge(&mut self, other: Self) {
        self.rows += other.rows;
        self.whole_rows.merge(other.whole_rows);
        for (column, other) in self.columns.iter_mut().zip(other.columns) {
            let codes = column.values.merge(other.values);
            let codes = || codes.iter().map(|&code| code as usize);
            column.forget_if_varied();
            other.days.into_iter().for_each(|(day, rows)| *column.days.entry(day).or_default() += rows);
            for ((_, sums), (_, more)) in column.sums.iter_mut().zip(other.sums) {
                sums.resize(column.values.kept.len(), 0.0);
                codes().zip(more).for_each(|(code, sum)| sums[code] += sum);
            }
            column.followers.retain_mut(|(at, known)| {
                let theirs = other.followers.iter().find(|(other, _)| other == at);
                theirs.is_some_and(|(_, theirs)| agree(known, codes().zip(theirs.iter().copied())))
            });
        }
    }

    /// About how many bytes this holds.
    pub fn memory(&self) -> usize {
        let of_column = |column: &Column| {
            let words = column.sums.iter().map(|(_, sums)| sums.capacity());
            let words = words.chain(column.followers.iter().map(|(_, known)| known.capacity() + 4));
            column.values.memory() + 8 * words.sum::<usize>() + 24 * column.days.len()
        };
        self.whole_rows.memory() + self.columns.iter().map(of_column).sum::<usize>()
    }

    /// For another partition or machine, of the same build.
    pub fn to_bytes(&self) -> Result<Vec<u8>, ArrowError> {
        serde_json::to_vec(self).map_err(|error| ArrowError::ExternalError(error.into()))
    }

    /// Reads [`to_bytes`](Self::to_bytes). The result can be described, or merged into another.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ArrowError> {
        serde_json::from_slice(bytes).map_err(|error| ArrowError::ExternalError(error.into()))
    }
}

impl Column {
    fn forget_if_varied(&mut self) {
        if !self.values.has_at_most(MOST_SUMMED_VALUES) {
            self.sums = Vec::new();
        }
        if !self.values.has_at_most(MOST_DETERMINING_VALUES) {
            self.followers = Vec::new();
        }
    }
}

/// NULL and NaN count as 0, and so do numbers whose sum could overflow.
fn amounts_of(array: &ArrayRef) -> Result<Vec<f64>, ArrowError> {
    let floats = cast(array, &DataType::Float64)?;
    let amount = |value: Option<f64>| value.filter(|value| value.abs() < 1e200).unwrap_or(0.0);
    Ok(floats.as_primitive::<Float64Type>().iter().map(amount).collect())
}

/// Whether each code always comes with the same hash. New codes come in order.
fn agree(known: &mut Vec<u64>, mut pairs: impl Iterator<Item = (usize, u64)>) -> bool {
    pairs.all(|(code, hash)| {
        if code == known.len() {
            known.push(hash);
        }
        known.get(code) == Some(&hash)
    })
}
