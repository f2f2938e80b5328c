//! Reads one partition of the input into codes and lanes.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, StructArray, UInt32Array};
use arrow::compute::nullif;
use arrow::datatypes::{DataType, Field, Fields};

use crate::coding::coder::{Coder, canonical, decoded, plain_type, take_or_null};
use crate::coding::codes::Codes;
use crate::state::chunk::Chunk;
use crate::state::lanes::{Lane, LaneMap, LaneValues, carry, encode};
use crate::{Aggregate, AggregateInput, Result, Thresholds};

/// What a search reads and computes.
#[derive(Clone, Debug, Default)]
pub struct Spec {
    /// The types of the columns that make regions.
    pub dimensions: Vec<DataType>,
    /// The types of the columns that split each region into cells, such as the date of a series.
    pub keys: Vec<DataType>,
    /// The types of the aggregates' inputs.
    pub inputs: Vec<DataType>,
    /// The aggregates wanted for each region and cell.
    pub aggregates: Vec<Aggregate>,
    /// The aggregates that the [`Bound`](crate::Bound) reads.
    pub bounded: Vec<Aggregate>,
    /// Whether to report which input rows each region has, for aggregates that the caller computes.
    pub tracks_rows: bool,
    /// The sizes at which the search switches between kernels.
    pub thresholds: Thresholds,
}

impl Spec {
    pub(crate) fn lanes(&self) -> Vec<Lane> {
        Lane::needed(&self.aggregates, &self.bounded, &self.inputs)
    }

    /// Where one of its lanes is among them.
    pub(crate) fn position_of(&self, lane: Lane) -> usize {
        self.lanes().iter().take_while(|&&other| other != lane).count()
    }

    /// The inputs whose values are coded, for a distinct count or a quantile.
    pub(crate) fn distinct(&self) -> Vec<usize> {
        let is_coded = |input: &usize| self.aggregates.iter().any(|aggregate| aggregate.ranked_input() == Some(*input));
        (0..self.inputs.len()).filter(is_coded).collect()
    }

    /// Several keys are coded together, as one struct.
    fn key_fields(&self) -> Fields {
        self.keys.iter().map(|data_type| Field::new("key", plain_type(data_type).clone(), true)).collect()
    }

    /// The types of the coded columns: the dimensions, then the key if there is one, then the distinct inputs.
    pub(crate) fn coded_types(&self) -> Vec<DataType> {
        let key = match &self.keys[..] {
            [] => None,
            [only] => Some(only.clone()),
            _ => Some(DataType::Struct(self.key_fields())),
        };
        self.dimensions
            .iter()
            .cloned()
            .chain(key)
            .chain(self.distinct().into_iter().map(|input| self.inputs[input].clone()))
            .collect()
    }
}

/// Codes the batches of one partition. Loaders run side by side and share nothing.
pub struct Loader {
    key_fields: Fields,
    pub(crate) lanes: Vec<Lane>,
    distinct: Vec<usize>,
    pub(crate) inputs: Vec<DataType>,
    pub(crate) coders: Vec<Coder>,
    /// The highest code allowed in each coded column. Any later value gets this code too.
    pub(crate) last_codes: Vec<u32>,
    pub(crate) chunks: Vec<Chunk>,
    chunk_bytes: usize,
    rows: usize,
    tracks_rows: bool,
}

impl Loader {
    /// A loader with no rows.
    pub fn new(spec: &Spec) -> Self {
        Self {
            key_fields: spec.key_fields(),
            lanes: spec.lanes(),
            distinct: spec.distinct(),
            coders: spec.coded_types().iter().map(Coder::new).collect(),
            last_codes: vec![u32::MAX; spec.coded_types().len()],
            inputs: spec.inputs.clone(),
            chunks: Vec::new(),
            chunk_bytes: 0,
            rows: 0,
            tracks_rows: spec.tracks_rows || !spec.distinct().is_empty(),
        }
    }

    /// Adds a batch of `rows` rows, whose columns have the types that the [`Spec`] gives.
    pub fn push(
        &mut self,
        rows: usize,
        dimensions: &[ArrayRef],
        keys: &[ArrayRef],
        inputs: &[AggregateInput],
    ) -> Result<()> {
        if rows == 0 {
            return Ok(());
        }
        let key: Option<ArrayRef> = match keys {
            [] => None,
            [only] => Some(Arc::clone(only)),
            _ => Some(Arc::new(StructArray::try_new(
                self.key_fields.clone(),
                keys.iter().map(|key| Ok(canonical(&decoded(key)?))).collect::<Result<_>>()?,
                None,
            )?)),
        };
        let valid_values = |AggregateInput { values, valid, .. }: &AggregateInput| match valid {
            // These have no validity bits for `nullif` to clear.
            Some(valid) if matches!(values.data_type(), DataType::RunEndEncoded(..) | DataType::Union(..)) => {
                take_or_null(values, &UInt32Array::new((0..rows as u32).collect(), Some(valid.clone())))
            }
            Some(valid) => nullif(values, &BooleanArray::new(!valid.inner(), None)),
            None => Ok(Arc::clone(values)),
        };
        let distinct: Vec<ArrayRef> =
            self.distinct.iter().map(|&input| valid_values(&inputs[input])).collect::<Result<_>>()?;
        let codes = self.encode(dimensions.iter().chain(&key).chain(&distinct))?;
        self.add(Chunk { rows, codes, lanes: encode(&self.lanes, inputs)? });
        Ok(())
    }

    fn encode<'a>(&mut self, columns: impl Iterator<Item = &'a ArrayRef>) -> Result<Vec<Codes>> {
        self.coders.iter_mut().zip(columns).map(|(coder, column)| coder.encode_narrow(column)).collect()
    }

    pub(crate) fn add(&mut self, chunk: Chunk) {
        self.chunk_bytes += chunk.codes.iter().map(Codes::memory_size).sum::<usize>();
        self.chunk_bytes += chunk.lanes.iter().map(LaneValues::memory_size).sum::<usize>();
        self.rows += chunk.rows;
        self.chunks.push(chunk);
    }

    pub(crate) fn take_chunks(&mut self) -> Vec<Chunk> {
        (self.chunk_bytes, self.rows) = (0, 0);
        std::mem::take(&mut self.chunks)
    }

    /// Merges duplicate rows if there are many more rows than combinations of values, so that the memory of a small lattice
    /// does not grow with its input.
    pub fn merge_if_small(&mut self, thresholds: &Thresholds) {
        let cells = (0..self.coders.len()).fold(1_usize, |cells, column| cells.saturating_mul(self.size(column)));
        if !self.tracks_rows && self.rows >= thresholds.scan_rows.max(cells.saturating_mul(4)) {
            self.merge_duplicates();
        }
    }

    /// The number of rows loaded.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of input rows, counted before any were merged.
    pub(crate) fn weight(&self) -> f64 {
        self.chunks.iter().map(|chunk| chunk.lanes[0].total(chunk.rows)).sum()
    }

    /// How many codes a coded column has.
    pub(crate) fn size(&self, column: usize) -> usize {
        self.coders[column].len().min((self.last_codes[column] as usize).saturating_add(1))
    }

    /// Assigns places in a state to the lanes that differ from zero and from the row count.
    pub(crate) fn lane_map(&self) -> LaneMap {
        LaneMap::new(&self.lanes, &self.inputs, &Vec::from_iter(self.chunks.iter().map(|chunk| &chunk.lanes[..])))
    }

    /// Keeps integer sums exact when these rows are added to others, for a total of `weight` input rows.
    pub(crate) fn keep_exact(&mut self, weight: f64) {
        if weight > f64::from(u32::MAX) {
            for mut chunk in self.take_chunks() {
                carry(&self.lanes, &mut chunk.lanes, chunk.rows);
                self.add(chunk);
            }
        }
    }

    /// The number of distinct values seen in a dimension.
    pub fn cardinality(&self, dimension: usize) -> usize {
        self.coders[dimension].len()
    }

    /// An estimate of the most bytes in use at once if its rows are only [gone through](crate::CodedRows), and not searched.
    pub fn memory_size(&self) -> usize {
        self.chunk_bytes + self.coders.iter().map(|coder| 2 * coder.memory_size()).sum::<usize>()
    }

    /// An estimate of the most bytes in use at once, from now until its rows have been searched.
    pub fn search_size(&self) -> usize {
        // A packed row adds a count and some padding to the codes and lanes. The search holds the
        // packed rows, at most one more copy of them, and their order.
        let packed = self.chunk_bytes + 16 * self.rows;
        let per_row = if self.tracks_rows { 32 } else { 8 };
        // The dictionaries are merged into new ones, and each value gets a state.
        let dictionary = |coder: &Coder| 2 * coder.memory_size() + 16 * self.lanes.len() * coder.len();
        // Tallies in another order have a sorted copy.
        (1 + self.distinct.len().max(1)) * packed
            + per_row * self.rows
            + self.coders.iter().map(dictionary).sum::<usize>()
    }
}
