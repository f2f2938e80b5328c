//! Sorts the rows of each slice's feature table by an experiment's arms and strata.

use std::collections::BTreeMap;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use itertools::Itertools;

use crate::transformations::{FeatureBatch, Input};

/// One row of a feature table, with the ranks of its arm and of its stratum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cell {
    pub arm: u32,
    pub stratum: u32,
    pub row: usize,
}

/// Each value's place among the distinct values of all the `columns`, which are of one type.
pub(super) fn ranks(columns: &[&ArrayRef]) -> Result<Vec<Vec<u32>>> {
    let converter = RowConverter::new(vec![SortField::new(columns[0].data_type().clone())])?;
    let rows: Vec<_> =
        columns.iter().map(|column| converter.convert_columns(std::slice::from_ref(column))).try_collect()?;
    let mut numbers = BTreeMap::new();
    let mut number = |row| {
        let next = numbers.len();
        *numbers.entry(row).or_insert(next)
    };
    let numbered = rows.iter().map(|rows| rows.iter().map(&mut number).collect_vec()).collect_vec();
    let mut ranks = vec![0; numbers.len()];
    numbers.into_values().zip(0..).for_each(|(number, rank)| ranks[number] = rank);
    Ok(numbered.iter().map(|numbers| numbers.iter().map(|&number| ranks[number]).collect()).collect())
}

/// For each of the `batches`, each slice's cells in order. Their ranks agree among the batches. A row whose arm is NULL is in none.
pub(super) fn cells(batches: &[&FeatureBatch], arm: &Input, strata: Option<&Input>) -> Result<Vec<Vec<Vec<Cell>>>> {
    let of = |input: &Input| ranks(&batches.iter().map(|batch| batch.column(input)).collect_vec());
    let (arms, strata) = (of(arm)?, strata.map(of).transpose()?);
    let of_batch = |(at, batch): (usize, &&FeatureBatch)| {
        let nulls = batch.column(arm).logical_nulls();
        let has_arm = |row: &usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
        let cell = |row| Cell { arm: arms[at][row], stratum: strata.as_ref().map_or(0, |ranks| ranks[at][row]), row };
        batch.ranges().map(|rows| rows.filter(has_arm).map(cell).sorted_unstable().collect()).collect()
    };
    Ok(batches.iter().enumerate().map(of_batch).collect())
}

/// The cells of each arm of one slice.
pub(super) fn by_arm(cells: &[Cell]) -> impl Iterator<Item = &[Cell]> + Clone {
    cells.chunk_by(|a, b| a.arm == b.arm)
}

/// Each stratum that either of two arms has, with the cells of both in it.
pub(super) fn by_stratum(sides: [&[Cell]; 2]) -> impl Iterator<Item = (u32, [&[Cell]; 2])> {
    let [test, control] = sides.map(|cells| cells.iter().map(|cell| cell.stratum));
    test.merge(control)
        .dedup()
        .map(move |stratum| (stratum, sides.map(|cells| within(cells, |cell| cell.stratum, stratum))))
}

/// Those of `cells` that have this `rank`, by which they are sorted.
pub(super) fn within(cells: &[Cell], read: fn(&Cell) -> u32, rank: u32) -> &[Cell] {
    &cells[cells.partition_point(|cell| read(cell) < rank)..cells.partition_point(|cell| read(cell) <= rank)]
}
