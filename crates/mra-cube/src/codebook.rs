//! The dictionaries and lane positions that decode regions back into values.

use std::sync::OnceLock;

use arrow::array::{ArrayRef, StringArray, UInt32Array};
use arrow::compute::{SortOptions, take_arrays};
use arrow::row::{RowConverter, SortField};

use crate::lanes::LaneMap;
use crate::ranks::Ranked;
use crate::row_ranks::Ranks;
use crate::size::long_value_bytes;
use crate::units::Units;
use crate::{Result, long_row_bytes, value_labels};

/// Decodes codes and states. Every batch of regions from one cube shares it.
pub(crate) struct Codebook {
    /// For each dimension, its values by code.
    pub dimensions: Vec<ArrayRef>,
    labels: Vec<OnceLock<StringArray>>,
    /// The dimensions that have long values, each with the bytes of each value.
    pub long_values: Vec<(u32, Vec<u32>)>,
    /// The bytes of each key. Empty unless some are long.
    pub long_keys: Vec<u32>,
    /// For each key column, its values by key code. Key codes are in the order of their values.
    pub keys: Vec<ArrayRef>,
    /// The key code of each input row, if rows are tracked and have a key.
    pub row_keys: Vec<u32>,
    /// The inputs that have distinct counts or quantiles.
    pub ranked: Vec<Ranked>,
    /// The tests whose moments are not lanes.
    pub units: Vec<Units>,
    pub lanes: LaneMap,
}

impl Codebook {
    pub fn new(
        dimensions: Vec<ArrayRef>,
        keys: Vec<ArrayRef>,
        row_keys: Vec<u32>,
        ranked: Vec<Ranked>,
        lanes: LaneMap,
    ) -> Self {
        let sizes = (0..).zip(dimensions.iter().map(|values| long_value_bytes(values)));
        let (long_values, long_keys) = (sizes.filter(|(_, bytes)| !bytes.is_empty()).collect(), long_row_bytes(&keys));
        let labels = vec![OnceLock::new(); dimensions.len()];
        Self { labels, long_values, long_keys, dimensions, keys, row_keys, ranked, units: Vec::new(), lanes }
    }

    /// How many keys there are, if regions are split into cells.
    pub fn key_count(&self) -> Option<usize> {
        self.keys.first().map(|column| column.len())
    }

    /// The ranks that rows are sorted by, if the search sorts them.
    pub fn order(&self) -> Option<&Ranks> {
        let of_units = self.units.iter().filter_map(|units| units.ranks.as_deref());
        self.ranked.iter().map(|ranked| &*ranked.ranks).chain(of_units).next()
    }

    /// The ranks that sorted rows carry in place of their numbers. Units need the numbers, to find their variables.
    pub fn carried(&self) -> Option<&Ranks> {
        self.order().filter(|_| self.units.is_empty())
    }

    /// A dimension's values as text, made on first use.
    pub fn labels(&self, dimension: usize) -> Result<&StringArray> {
        if let Some(labels) = self.labels[dimension].get() {
            return Ok(labels);
        }
        let labels = value_labels(&self.dimensions[dimension])?;
        Ok(self.labels[dimension].get_or_init(|| labels))
    }
}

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
    /// Groups the rows of `columns`, of which there is at least one.
    pub(crate) fn new(columns: &[ArrayRef]) -> Result<Self> {
        let options = SortOptions { descending: false, nulls_first: false };
        let fields = columns.iter().map(|column| SortField::new_with_options(column.data_type().clone(), options));
        let rows = RowConverter::new(fields.collect())?.convert_columns(columns)?;
        let mut order: Vec<usize> = (0..rows.num_rows()).collect();
        order.sort_unstable_by_key(|&key| rows.row(key));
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
