//! A loader's rows as *partial aggregates*: Arrow columns that are spilled or sent, and loaded again.
//!
//! The columns are the dimensions, the key if there is one, the inputs that have a distinct count or quantiles, and then the
//! lanes. They hold values and not codes, so any loader of the same [`Spec`] can read them. A spill file has one schema, and so
//! plain values and 64-bit words. A message has its own, and each of its columns is [narrowed](Chunk::into_narrow_columns).

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, DictionaryArray, Float32Array, NullArray};
use arrow::array::{LargeListArray, StructArray, UInt8Array, UInt16Array, UInt32Array, UInt64Array};
use arrow::buffer::{BooleanBuffer, OffsetBuffer};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Float32Type, UInt8Type, UInt16Type, UInt32Type, UInt64Type};

use crate::coding::coder::{Coder, compact};
use crate::coding::codes::{Codes, translate, with_codes};
use crate::state::chunk::Chunk;
use crate::state::lanes::{Lane, LaneValues};
use crate::state::units::rows_by_hash;
use crate::{Aggregate, Loader, Result, Spec, Threads};

impl Spec {
    /// The number of columns in a batch of partial aggregates.
    pub fn partial_width(&self) -> usize {
        self.partial_lanes_start() + self.lanes().len()
    }

    /// Where the key is among those columns, if there is one. Several keys are one struct.
    pub fn partial_key(&self) -> Option<usize> {
        (!self.keys.is_empty()).then_some(self.dimensions.len())
    }

    /// The key columns, from that one.
    pub fn keys_in(&self, key: Option<&ArrayRef>) -> Vec<ArrayRef> {
        match key {
            Some(several) if self.keys.len() > 1 => several.as_struct().columns().to_vec(),
            one => Vec::from_iter(one.cloned()),
        }
    }

    /// Each input that has a distinct count or quantiles, where its values are, and where it says how many rows have each.
    pub fn partial_values(&self) -> impl Iterator<Item = (usize, [usize; 2])> {
        let first = self.dimensions.len() + usize::from(self.partial_key().is_some());
        let counts = |input: usize| self.partial_lanes_start() + self.position_of(Lane::Valid(input));
        self.distinct().into_iter().zip(first..).map(move |(input, values)| (input, [values, counts(input)]))
    }

    /// Where the sum of an input of floats is, as their bits.
    pub fn partial_sum(&self, input: usize) -> usize {
        self.partial_lanes_start() + self.position_of(Lane::Sum { input, limb: 0 })
    }

    /// Where the lanes start.
    pub fn partial_lanes_start(&self) -> usize {
        self.coded_types().len()
    }

    /// The same with a count in place of each distinct count and quantile. Its partial aggregates lack just their values.
    pub fn without_values(&self) -> Self {
        let counted = |&aggregate: &Aggregate| aggregate.ranked_input().map_or(aggregate, Aggregate::Count);
        Self { aggregates: self.aggregates.iter().map(counted).collect(), ..self.clone() }
    }

    /// Some partial aggregates, with only the values of these `dimensions`.
    pub fn partials_keeping(&self, dimensions: &[usize], mut columns: Vec<ArrayRef>) -> Vec<ArrayRef> {
        let nothing: ArrayRef = Arc::new(NullArray::new(columns[self.partial_lanes_start()].len()));
        let dropped = (0..self.dimensions.len()).filter(|dimension| !dimensions.contains(dimension));
        dropped.for_each(|dimension| columns[dimension] = Arc::clone(&nothing));
        columns
    }

    /// The same for rows in which only these `dimensions` have kept their values.
    pub fn keeping(&self, dimensions: &[usize]) -> Self {
        let type_of =
            |(at, own): (usize, &DataType)| if dimensions.contains(&at) { own.clone() } else { DataType::Null };
        Self { dimensions: self.dimensions.iter().enumerate().map(type_of).collect(), ..self.clone() }
    }
}

impl Loader {
    /// The rows as batches of partial aggregates: one for each batch that was added, unless duplicates were merged.
    pub fn into_partials(mut self) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>>> {
        let dictionaries: Vec<ArrayRef> = self.coders.iter().map(Coder::finish).collect::<Result<_>>()?;
        Ok(self.take_chunks().into_iter().map(move |Chunk { rows, codes, lanes }| {
            let values =
                codes.into_iter().zip(&dictionaries).map(|(codes, values)| take(values, &indices(codes), None));
            let words = |lane: LaneValues| Ok(Arc::new(UInt64Array::from(lane.into_words(rows))) as ArrayRef);
            values.chain(lanes.into_iter().map(words)).collect()
        }))
    }

    /// Adds a batch of partial aggregates, narrowed or not. Given `threads`, they each take a column.
    pub fn push_partial(&mut self, columns: &[ArrayRef], threads: Option<&Threads>) -> Result<()> {
        let (values, lanes) = columns.split_at(self.coders.len());
        let (rows, values) = (lanes[0].len(), self.coders.iter_mut().zip(&self.last_codes).zip(values));
        let recode = |((coder, &last_code), values): ((&mut Coder, &u32), _)| codes_of(values, coder, last_code);
        let lane = |lane: &ArrayRef| lane_of(if lane.is_empty() { &lanes[0] } else { lane });
        let (codes, lanes): (Vec<_>, _) = match threads {
            Some(threads) => threads.run(|| rayon::join(|| threads.map(values, recode), || threads.map(lanes, lane))),
            None => (values.map(recode).collect(), lanes.iter().map(lane).collect()),
        };
        self.add(Chunk { rows, codes: codes.into_iter().collect::<Result<_>>()?, lanes });
        Ok(())
    }
}

impl Chunk {
    /// Its partial aggregates, each column in the narrowest type that holds it. `dictionaries` has the values of the columns
    /// that are kept. A lane that equals the row count, as a count of valid values mostly does, is an empty array.
    pub fn into_narrow_columns(self, dictionaries: &[Option<ArrayRef>]) -> Result<Vec<ArrayRef>> {
        let Self { rows, codes, lanes } = self;
        let nothing = |rows: usize| Arc::new(NullArray::new(rows)) as ArrayRef;
        let values = |(codes, values): (Codes, &Option<ArrayRef>)| -> Result<ArrayRef> {
            Ok(match (codes, values.clone()) {
                (_, None) => nothing(rows),
                (codes, Some(values)) if values.len() > rows => compact(take(&values, &indices(codes), None)?),
                (codes, Some(values)) => coded_column(indices(codes), values)?,
            })
        };
        let mut columns: Vec<ArrayRef> = codes.into_iter().zip(dictionaries).map(values).collect::<Result<_>>()?;
        let (narrowed, counts) = (|word: u64| f64::from_bits(word) as f32, lanes[0].clone());
        let is_narrow = |words: &[u64]| words.iter().fold(true, |all, &word| all & (widened(narrowed(word)) == word));
        columns.extend(lanes.into_iter().enumerate().map(|(position, lane)| match lane {
            LaneValues::Zeros => nothing(rows),
            LaneValues::Ones => Arc::new(BooleanArray::new(BooleanBuffer::new_set(rows), None)),
            _ if position > 0 && lane == counts => nothing(0),
            LaneValues::Flags(flags) => Arc::new(Float32Array::from_iter_values(flags.iter().map(f32::from))),
            LaneValues::Integers(limbs) => indices(limbs),
            floats => match floats.into_words(rows) {
                words if words.chunks(256).all(is_narrow) => {
                    Arc::new(Float32Array::from_iter_values(words.into_iter().map(narrowed))) as ArrayRef
                }
                words => Arc::new(UInt64Array::from(words)),
            },
        }));
        Ok(columns)
    }
}

fn indices(codes: Codes) -> ArrayRef {
    match codes {
        Codes::Bytes(codes) => Arc::new(UInt8Array::from(codes)),
        Codes::Shorts(codes) => Arc::new(UInt16Array::from(codes)),
        Codes::Words(codes) => Arc::new(UInt32Array::from(codes)),
    }
}

fn codes_in(indices: &ArrayRef) -> Codes {
    match indices.data_type() {
        DataType::UInt8 => Codes::Bytes(indices.as_primitive::<UInt8Type>().values().to_vec()),
        DataType::UInt16 => Codes::Shorts(indices.as_primitive::<UInt16Type>().values().to_vec()),
        _ => Codes::Words(indices.as_primitive::<UInt32Type>().values().to_vec()),
    }
}

/// Codes and their values as one array. Arrow checks a dictionary's keys one by one whenever it is made or read, which takes
/// longer than sending them. So they are two lists, in the one entry of a dictionary, a type that no plain column has.
fn coded_column(codes: ArrayRef, values: ArrayRef) -> Result<ArrayRef> {
    let list = |(name, items): (&'static str, ArrayRef)| {
        let item = Arc::new(Field::new_list_field(items.data_type().clone(), true));
        (name, Arc::new(LargeListArray::new(item, OffsetBuffer::from_lengths([items.len()]), items, None)) as ArrayRef)
    };
    let both = StructArray::try_from(Vec::from([("codes", codes), ("values", values)].map(list)))?;
    Ok(Arc::new(DictionaryArray::try_new(UInt8Array::from(vec![0]), Arc::new(both))?))
}

fn widened(number: f32) -> u64 {
    f64::from(number).to_bits()
}

pub(crate) fn lane_of(column: &ArrayRef) -> LaneValues {
    match column.data_type() {
        DataType::Null => LaneValues::Zeros,
        DataType::Boolean => LaneValues::Ones,
        DataType::UInt8 | DataType::UInt16 | DataType::UInt32 => LaneValues::Integers(codes_in(column)),
        DataType::Float32 => {
            LaneValues::Words(column.as_primitive::<Float32Type>().values().iter().copied().map(widened).collect())
        }
        _ => LaneValues::of(column.as_primitive::<UInt64Type>().values().to_vec()),
    }
}

/// A column in the codes of `coder`, of which none is above `last_code`.
fn codes_of(column: &ArrayRef, coder: &mut Coder, last_code: u32) -> Result<Codes> {
    if column.data_type().is_null() {
        coder.encode(&column.slice(0, 1))?;
        return Ok(Codes::Bytes(vec![0; column.len()]));
    }
    let coded = column
        .as_any_dictionary_opt()
        .map(|dictionary| [0, 1].map(|list| dictionary.values().as_struct().column(list).as_list::<i64>().values()));
    let mut codes = coder.encode(coded.map_or(column, |[_, values]| values))?;
    codes.iter_mut().for_each(|code| *code = last_code.min(*code));
    let size = coder.len().min((last_code as usize).saturating_add(1));
    Ok(match coded.map(|[keys, _]| codes_in(keys)) {
        None => Codes::collect(codes.into_iter(), size),
        Some(Codes::Bytes(mut keys)) if size <= 0x100 => {
            translate(&mut keys, &std::array::from_fn(|key| codes.get(key).map_or(0, |code| *code as u8)));
            Codes::Bytes(keys)
        }
        Some(keys) => with_codes!(&keys, |keys| Codes::collect(keys.map(|key| codes[key]), size)),
    })
}

/// Hash-partitions rows among files. `seen` keeps the first two distinct hashes of each file.
pub fn split_by_hash(hashes: &[u64], seen: &mut [Vec<u64>]) -> Vec<Vec<u32>> {
    let members = rows_by_hash(hashes, None, seen.len());
    for (seen, rows) in seen.iter_mut().zip(&members) {
        for &row in rows {
            if seen.len() < 2 && seen.first() != Some(&hashes[row as usize]) {
                seen.push(hashes[row as usize]);
            }
        }
    }
    members
}
