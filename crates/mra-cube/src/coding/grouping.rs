//! Numbers the combinations of some columns' values, in their order.

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{SortOptions, take_arrays};
use arrow::row::{RowConverter, SortField};
use mra_stats::interrupt::checkpoint;
use rayon::prelude::*;

use crate::{Result, Threads};

/// Some of the key columns, by which the cells of a region are merged into the rows of a feature table.
#[derive(Clone, Debug)]
pub struct Grouping {
    /// Groups are numbered in the order of their values, NULLs last.
    pub(crate) group_of_key: Vec<u32>,
    /// For each column, its values by group.
    pub(crate) values: Vec<ArrayRef>,
    /// Whether each key is its own group, in the same order.
    pub(crate) is_identity: bool,
}

impl Grouping {
    /// Groups the rows of `columns`, of which there is at least one, on `threads` if they are given.
    pub(crate) fn new(columns: &[ArrayRef], threads: Option<&Threads>) -> Result<Self> {
        let options = SortOptions { descending: false, nulls_first: false };
        let fields = columns.iter().map(|column| SortField::new_with_options(column.data_type().clone(), options));
        let rows = RowConverter::new(fields.collect())?.convert_columns(columns)?;
        let mut order: Vec<usize> = (0..rows.num_rows()).collect();
        let compare = |a: &usize, b: &usize| {
            checkpoint();
            rows.row(*a).cmp(&rows.row(*b))
        };
        match threads {
            Some(threads) => threads.run(|| order.par_sort_unstable_by(compare)),
            None => order.sort_unstable_by(compare),
        }
        let mut group_of_key = vec![0; order.len()];
        let mut first_keys = Vec::new();
        for equal in order.chunk_by(|&a, &b| rows.row(a) == rows.row(b)) {
            equal.iter().for_each(|&key| group_of_key[key] = first_keys.len() as u32);
            first_keys.push(equal[0] as u32);
        }
        Ok(Self {
            is_identity: group_of_key.iter().zip(0..).all(|(&group, key)| group == key),
            values: take_arrays(columns, &UInt32Array::from(first_keys), None)?,
            group_of_key,
        })
    }
}
