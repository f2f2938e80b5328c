//! The format of shuffled rows: for each coded column its values and their codes, and then the lanes.
//!
//! Unlike [partial aggregates](crate::Loader::into_partials), which must keep one schema for a whole
//! file, each array has the narrowest type that holds it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float32Array, NullArray};
use arrow::array::{UInt8Array, UInt16Array, UInt32Array, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take;
use arrow::datatypes::{DataType, Float32Type, UInt8Type, UInt16Type, UInt32Type, UInt64Type};

use crate::coding::coder::{Coder, compact};
use crate::coding::codes::{Codes, with_codes};
use crate::state::chunk::Chunk;
use crate::state::lanes::LaneValues;
use crate::{Loader, Result, Spec, Threads};

impl Spec {
    /// The number of arrays in a batch of shuffled rows.
    pub fn portable_width(&self) -> usize {
        self.coded_types().len() + self.partial_width()
    }
}

/// Serializes `chunk` for the shuffle. `dictionaries` has the values of the columns that are kept.
pub(super) fn to_arrays(
    Chunk { rows, codes, lanes }: Chunk,
    dictionaries: &[Option<ArrayRef>],
) -> Result<Vec<ArrayRef>> {
    let nothing = || Arc::new(NullArray::new(rows)) as ArrayRef;
    let mut arrays = Vec::new();
    for (codes, values) in codes.into_iter().zip(dictionaries) {
        let codes: ArrayRef = match codes {
            Codes::Bytes(codes) => Arc::new(UInt8Array::from(codes)),
            Codes::Shorts(codes) => Arc::new(UInt16Array::from(codes)),
            Codes::Words(codes) => Arc::new(UInt32Array::from(codes)),
        };
        arrays.extend(match values {
            None => [nothing(), nothing()],
            Some(values) if values.len() > rows => [compact(take(values, &codes, None)?), nothing()],
            Some(values) => [Arc::clone(values), codes],
        });
    }
    let (narrowed, counts) = (|word: u64| f64::from_bits(word) as f32, lanes[0].clone());
    let is_narrow = |words: &[u64]| words.iter().fold(true, |all, &word| all & (widened(narrowed(word)) == word));
    arrays.extend(lanes.into_iter().enumerate().map(|(position, lane)| match lane {
        LaneValues::Zeros => nothing(),
        LaneValues::Ones => Arc::new(BooleanArray::new(BooleanBuffer::new_set(rows), None)),
        // An empty array stands for the row counts, which a count of valid values mostly equals.
        _ if position > 0 && lane == counts => Arc::new(BooleanArray::new_null(0)),
        LaneValues::Flags(flags) => Arc::new(Float32Array::from_iter_values(flags.iter().map(f32::from))),
        LaneValues::Integers(limbs) => {
            with_codes!(limbs, |limbs| Arc::new(Float32Array::from_iter_values(limbs.map(|limb| limb as f32))))
        }
        LaneValues::Words(words) if words.chunks(256).all(is_narrow) => {
            Arc::new(Float32Array::from_iter_values(words.into_iter().map(narrowed)))
        }
        LaneValues::Words(words) => Arc::new(UInt64Array::from(words)),
    }));
    Ok(arrays)
}

fn widened(number: f32) -> u64 {
    f64::from(number).to_bits()
}

fn lane_of(array: &ArrayRef) -> LaneValues {
    match array.data_type() {
        DataType::Null => LaneValues::Zeros,
        DataType::Boolean => LaneValues::Ones,
        DataType::Float32 => {
            LaneValues::Words(array.as_primitive::<Float32Type>().values().iter().copied().map(widened).collect())
        }
        _ => LaneValues::Words(array.as_primitive::<UInt64Type>().values().to_vec()),
    }
}

/// A column that came as `values` and `codes`, in the codes of `coder`, of which none is above `last_code`.
fn recoded(coder: &mut Coder, last_code: u32, values: &ArrayRef, codes: &ArrayRef) -> Result<Codes> {
    if values.data_type().is_null() {
        coder.encode(&values.slice(0, 1))?;
        return Ok(Codes::Bytes(vec![0; codes.len()]));
    }
    let mut local_codes = coder.encode(values)?;
    local_codes.iter_mut().for_each(|code| *code = last_code.min(*code));
    fn looked_up<T: Copy + Into<u32>>(codes: &[T], local_codes: &[u32], size: usize) -> Codes {
        Codes::collect(codes.iter().map(|&code| local_codes[code.into() as usize]), size)
    }
    let size = coder.len().min((last_code as usize).saturating_add(1));
    Ok(match codes.data_type() {
        DataType::Null => Codes::collect(local_codes.into_iter(), size),
        DataType::UInt8 => looked_up(codes.as_primitive::<UInt8Type>().values(), &local_codes, size),
        DataType::UInt16 => looked_up(codes.as_primitive::<UInt16Type>().values(), &local_codes, size),
        _ => looked_up(codes.as_primitive::<UInt32Type>().values(), &local_codes, size),
    })
}

impl Loader {
    /// Adds the arrays of one [`PartRows`](super::PartRows), as one batch. Given `threads`, they each take a column.
    pub fn push_portable(&mut self, arrays: &[ArrayRef], threads: Option<&Threads>) -> Result<()> {
        let (columns, arrays) = arrays.split_at(2 * self.coders.len());
        let columns = self.coders.iter_mut().zip(&self.last_codes).zip(columns.chunks_exact(2));
        let recode = |((coder, &last_code), pair): ((&mut Coder, &u32), &[ArrayRef])| {
            recoded(coder, last_code, &pair[0], &pair[1])
        };
        // An empty array stands for the row counts.
        let lane = |array: &ArrayRef| {
            lane_of(if array.data_type() == &DataType::Boolean && array.is_empty() { &arrays[0] } else { array })
        };
        let (codes, lanes): (Vec<_>, _) = match threads {
            Some(threads) => threads.run(|| rayon::join(|| threads.map(columns, recode), || threads.map(arrays, lane))),
            None => (columns.map(recode).collect(), arrays.iter().map(lane).collect()),
        };
        self.add(Chunk { rows: arrays[0].len(), codes: codes.into_iter().collect::<Result<_>>()?, lanes });
        Ok(())
    }

    /// Concatenates all the batches, in order, so that the rows are sent with one copy of each dictionary.
    pub fn join_batches(&mut self) {
        let (rows, chunks) = (self.rows(), self.take_chunks());
        let codes = |column: usize| {
            let mut all = Codes::collect(std::iter::empty(), self.size(column));
            for chunk in &chunks {
                with_codes!(&chunk.codes[column], |codes| match &mut all {
                    Codes::Bytes(all) => all.extend(codes.map(|code| code as u8)),
                    Codes::Shorts(all) => all.extend(codes.map(|code| code as u16)),
                    Codes::Words(all) => all.extend(codes.map(|code| code as u32)),
                });
            }
            all
        };
        let lane = |lane: usize| {
            let is_always = |constant: &LaneValues| chunks.iter().all(|chunk| chunk.lanes[lane] == *constant);
            [LaneValues::Zeros, LaneValues::Ones].into_iter().find(is_always).unwrap_or_else(|| {
                let mut words = Vec::with_capacity(rows);
                chunks.iter().for_each(|chunk| words.extend_from_slice(&chunk.lanes[lane].words(0..chunk.rows)));
                LaneValues::Words(words)
            })
        };
        let (codes, lanes) = ((0..self.coders.len()).map(codes).collect(), (0..self.lanes.len()).map(lane).collect());
        self.add(Chunk { rows, codes, lanes });
    }
}
