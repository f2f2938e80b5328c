//! A batch of the search's results.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringArray, StringBuilder, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::take;

use crate::load::codebook::Codebook;
use crate::{BATCH_BYTES, Result, region_labels};

/// Batches of long series hold few regions, so that costly transformations spread over the cores.
const FULL_CELLS: usize = 1 << 15;
const FULL_ROWS: usize = 1 << 18;

/// One attribute of a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Pair {
    pub dimension: u32,
    pub code: u32,
}

/// A region's end offset in each of the batch's flat lists.
#[derive(Clone, Copy, Default)]
struct Ends {
    pairs: usize,
    cells: usize,
    rows: usize,
}

/// What has been found from sorted rows, for one region or cell after another.
pub(crate) struct Tallied {
    /// Each ranked input's [results](crate::state::ranks::Ranked::width).
    pub ranked: Vec<Vec<u32>>,
    /// The states of each of the codebook's units.
    pub units: Vec<Vec<f64>>,
    /// For each of those that spans keys, whether each region has a unit in several of its cells.
    pub shared: Vec<Vec<bool>>,
}

/// Regions with their states, still in codes. Only the columns that are asked for get decoded.
pub struct Regions {
    pub(crate) codebook: Arc<Codebook>,
    /// Starts with zeros, so region `i` lies between entries `i` and `i + 1`.
    ends: Vec<Ends>,
    pairs: Vec<Pair>,
    pub(crate) states: Vec<u64>,
    /// The key code of each cell, ascending within a region.
    pub(crate) cell_keys: Vec<u32>,
    pub(crate) cell_states: Vec<u64>,
    pub(crate) rows: Vec<u32>,
    /// If the search sorts rows, what it has found for the regions, and for their cells.
    pub(crate) tallied: [Tallied; 2],
    /// The bytes of the long values that the regions will have once they are decoded.
    long_bytes: usize,
}

impl Regions {
    pub(crate) fn new(codebook: &Arc<Codebook>) -> Self {
        Self {
            codebook: Arc::clone(codebook),
            ends: vec![Ends::default()],
            pairs: Vec::new(),
            states: Vec::new(),
            cell_keys: Vec::new(),
            cell_states: Vec::new(),
            rows: Vec::new(),
            tallied: [(); 2].map(|()| Tallied {
                ranked: vec![Vec::new(); codebook.ranked.len()],
                units: vec![Vec::new(); codebook.units.len()],
                shared: vec![Vec::new(); codebook.units.len()],
            }),
            long_bytes: 0,
        }
    }

    #[inline]
    pub(crate) fn push_cell(&mut self, key: u32, state: &[u64]) {
        self.cell_keys.push(key);
        self.cell_states.extend_from_slice(state);
    }

    pub(crate) fn push_rows(&mut self, rows: impl Iterator<Item = u32>) {
        self.rows.extend(rows);
    }

    /// Adds a region, which owns the cells and rows pushed since the last one.
    #[inline]
    pub(crate) fn finish_region(&mut self, pairs: &[Pair], state: &[u64]) {
        self.pairs.extend_from_slice(pairs);
        self.states.extend_from_slice(state);
        self.ends.push(Ends { pairs: self.pairs.len(), cells: self.cell_keys.len(), rows: self.rows.len() });
    }

    /// Counts the long values of the last region. `row_bytes` is as [`Sink::row_bytes`](crate::Sink::row_bytes) gives it.
    #[inline]
    pub(crate) fn weigh_last(&mut self, row_bytes: &[u32]) {
        let (Codebook { long_values, long_keys, .. }, last) = (&*self.codebook, self.len() - 1);
        let total = |sizes: &[u32], picked: &[u32]| picked.iter().map(|&at| sizes[at as usize] as usize).sum::<usize>();
        for (dimension, sizes) in long_values {
            let pair = self.pairs_of(last).iter().find(|pair| pair.dimension == *dimension);
            self.long_bytes += pair.map_or(0, |pair| sizes[pair.code as usize] as usize);
        }
        if !long_keys.is_empty() {
            self.long_bytes += total(long_keys, &self.cell_keys[self.cells_of(last)]);
        }
        if !row_bytes.is_empty() {
            self.long_bytes += total(row_bytes, &self.rows[self.rows_of(last)]);
        }
    }

    pub(crate) fn is_full(&self, batch_size: usize) -> bool {
        self.len() >= batch_size
            || self.long_bytes >= BATCH_BYTES
            || self.cell_keys.len() >= FULL_CELLS
            || self.rows.len() >= FULL_ROWS
    }

    pub(crate) fn pairs_of(&self, region: usize) -> &[Pair] {
        &self.pairs[self.ends[region].pairs..self.ends[region + 1].pairs]
    }

    pub(crate) fn cells_of(&self, region: usize) -> Range<usize> {
        self.ends[region].cells..self.ends[region + 1].cells
    }

    pub(crate) fn rows_of(&self, region: usize) -> Range<usize> {
        self.ends[region].rows..self.ends[region + 1].rows
    }

    /// How many regions there are.
    pub fn len(&self) -> usize {
        self.ends.len() - 1
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many attributes each region has.
    pub fn degrees(&self) -> Int64Array {
        Int64Array::from_iter_values(self.ends.windows(2).map(|ends| (ends[1].pairs - ends[0].pairs) as i64))
    }

    /// Each region's value in each of `dimensions`, or NULL where it lacks that one.
    pub fn attributes(&self, dimensions: &[usize]) -> Result<Vec<ArrayRef>> {
        const LACKING: u32 = u32::MAX;
        if dimensions.is_empty() {
            return Ok(Vec::new());
        }
        let mut columns = vec![Vec::new(); self.codebook.dimensions.len()];
        dimensions.iter().for_each(|&dimension| columns[dimension] = vec![LACKING; self.len()]);
        for (region, ends) in self.ends.windows(2).enumerate() {
            for pair in &self.pairs[ends[0].pairs..ends[1].pairs] {
                if let Some(code) = columns[pair.dimension as usize].get_mut(region) {
                    *code = pair.code;
                }
            }
        }
        let decode = |&dimension: &usize| {
            let (codes, values) = (&columns[dimension], &self.codebook.dimensions[dimension]);
            if values.is_empty() {
                return Ok(arrow::array::new_null_array(values.data_type(), self.len()));
            }
            let present: NullBuffer = codes.iter().map(|&code| code != LACKING).collect();
            let codes = codes.iter().map(|&code| if code == LACKING { 0 } else { code }).collect();
            take(values, &UInt32Array::new(codes, Some(present)), None)
        };
        dimensions.iter().map(decode).collect()
    }

    /// The names of each region's dimensions, joined by commas.
    pub fn schema_labels(&self, names: &[String]) -> StringArray {
        let pairs = self.sorted_pairs();
        let mut labels = StringBuilder::with_capacity(self.len(), 8 * pairs.len());
        let mut label = String::new();
        for ends in self.ends.windows(2) {
            label.clear();
            for pair in &pairs[ends[0].pairs..ends[1].pairs] {
                label.extend([if label.is_empty() { "" } else { "," }, &names[pair.dimension as usize]]);
            }
            labels.append_value(&label);
        }
        labels.finish()
    }

    /// Each region's label, such as `device=Pixel, browser=Chrome`.
    pub fn region_labels(&self, names: &[String]) -> Result<StringArray> {
        let pairs = self.sorted_pairs();
        let values: Vec<_> =
            (0..names.len()).map(|dimension| self.codebook.labels(dimension)).collect::<Result<_>>()?;
        Ok(region_labels(self.ends.windows(2).map(|ends| {
            pairs[ends[0].pairs..ends[1].pairs].iter().map(|pair| {
                let dimension = pair.dimension as usize;
                (names[dimension].as_str(), values[dimension].value(pair.code as usize))
            })
        })))
    }

    /// The pairs, with each region's sorted by dimension for labels. The search finds them in another order.
    fn sorted_pairs(&self) -> Vec<Pair> {
        let mut pairs = self.pairs.clone();
        self.ends.windows(2).for_each(|ends| pairs[ends[0].pairs..ends[1].pairs].sort_unstable());
        pairs
    }
}
