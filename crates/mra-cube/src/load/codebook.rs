//! The dictionaries and lane positions that decode regions back into values.

use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, StringArray};

use crate::arrays::size::long_value_bytes;
use crate::state::lanes::LaneMap;
use crate::state::ranks::Ranked;
use crate::state::row_ranks::Ranks;
use crate::state::units::Units;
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
    /// The orders in which tallies need the rows: that of each ranked input, and then those of any other units.
    pub orders: Vec<Arc<Ranks>>,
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
        let orders = ranked.iter().map(|ranked| Arc::clone(&ranked.ranks)).collect();
        Self { labels, long_values, long_keys, dimensions, keys, row_keys, ranked, units: Vec::new(), orders, lanes }
    }

    /// How many keys there are, if regions are split into cells.
    pub fn key_count(&self) -> Option<usize> {
        self.keys.first().map(|column| column.len())
    }

    /// The ranks that rows are sorted by, if the search sorts them.
    pub fn order(&self) -> Option<&Ranks> {
        self.orders.first().map(AsRef::as_ref)
    }

    /// The units that are tallied in one of the orders, each with its position. Any order suits rows that are their own units.
    pub fn units_in(&self, order: usize) -> impl Iterator<Item = (usize, &Units)> {
        self.units.iter().enumerate().filter(move |(_, units)| {
            units.ranks.as_ref().map_or(order == 0, |ranks| Arc::ptr_eq(ranks, &self.orders[order]))
        })
    }

    /// The ranks that sorted rows carry in place of their numbers. Units and other orders need the numbers.
    pub fn carried(&self) -> Option<&Ranks> {
        self.order().filter(|_| self.units.is_empty() && self.orders.len() == 1)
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
