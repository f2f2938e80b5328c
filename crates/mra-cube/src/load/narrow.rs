//! The columns of [partial aggregates](super::partial) in the narrowest types that hold them, to be sent.
//!
//! Codes of up to 16 values go two to a byte. Floats that were written with a few decimals, as prices are, go as integers,
//! as in Afroozeh, Kuffó and Boncz's ALP (2023), but only if every one of them comes back bit for bit.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Decimal32Array, DictionaryArray, Float32Array, Int8Array};
use arrow::array::{LargeListArray, NullArray, StructArray, UInt8Array, UInt16Array, UInt32Array, UInt64Array};
use arrow::buffer::{BooleanBuffer, OffsetBuffer};
use arrow::compute::take;
use arrow::datatypes::{DataType, Decimal32Type, Field, Float32Type, Int8Type};
use arrow::datatypes::{UInt8Type, UInt16Type, UInt32Type, UInt64Type};

use crate::Result;
use crate::coding::coder::{Coder, compact};
use crate::coding::codes::{Codes, translate, with_codes};
use crate::state::chunk::Chunk;
use crate::state::lanes::LaneValues;

/// The power of ten for each number of decimals that is tried.
const UNITS: [f64; 7] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6];

/// So many values are checked at once, and the first of them choose the number of decimals.
const CHECKED: usize = 256;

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
                (Codes::Bytes(codes), Some(values)) if values.len() <= 16 => coded_column(paired(&codes), values)?,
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
                words if words.chunks(CHECKED).all(is_narrow) => {
                    Arc::new(Float32Array::from_iter_values(words.into_iter().map(narrowed))) as ArrayRef
                }
                words => decimals(&words).unwrap_or_else(|| Arc::new(UInt64Array::from(words))),
            },
        }));
        Ok(columns)
    }
}

pub(super) fn indices(codes: Codes) -> ArrayRef {
    match codes {
        Codes::Bytes(codes) => Arc::new(UInt8Array::from(codes)),
        Codes::Shorts(codes) => Arc::new(UInt16Array::from(codes)),
        Codes::Words(codes) => Arc::new(UInt32Array::from(codes)),
    }
}

/// Two codes to a byte, in a signed type, which tells them from single ones.
fn paired(codes: &[u8]) -> ArrayRef {
    let (pairs, last) = codes.as_chunks::<2>();
    let mut bytes = Vec::with_capacity(codes.len().div_ceil(2));
    bytes.extend(pairs.iter().map(|pair| u16::from_le_bytes(*pair)).map(|both| (both | both >> 4) as i8));
    bytes.extend(last.iter().map(|&code| code as i8));
    Arc::new(Int8Array::from(bytes))
}

/// So many `rows` of those codes, each replaced by its entry of `codes`, which is below `size`.
fn unpaired(bytes: &[i8], rows: usize, codes: &[u32], size: usize) -> Codes {
    let halves = |byte: u8| [byte & 15, byte >> 4].map(|half| codes.get(usize::from(half)).copied().unwrap_or(0));
    if size > 0x100 {
        return Codes::collect(bytes.iter().flat_map(|&byte| halves(byte as u8)).take(rows), size);
    }
    let table: [[u8; 2]; 256] = std::array::from_fn(|byte| halves(byte as u8).map(|code| code as u8));
    let mut codes = Vec::from_iter(bytes.iter().map(|&byte| table[usize::from(byte as u8)])).into_flattened();
    codes.truncate(rows);
    Codes::Bytes(codes)
}

/// The floats that have these bits, if all are decimals of nine digits.
fn decimals(words: &[u64]) -> Option<ArrayRef> {
    // Adding this rounds a number, and leaves the whole number in the low bits.
    const ROUNDER: f64 = (3_u64 << 51) as f64;
    let scaled = |word: u64, unit: f64| (f64::from_bits(word) * unit + ROUNDER).to_bits() as i32;
    let is_exact = |word: u64, unit: f64| {
        (unscaled(scaled(word, unit), unit) == word) & (scaled(word, unit).unsigned_abs() < 1_000_000_000)
    };
    let are_exact = |words: &[u64], unit: f64| words.iter().fold(true, |all, &word| all & is_exact(word, unit));
    let first = words.chunks(CHECKED).next()?;
    let (unit, scale) = UNITS.into_iter().zip(0..).find(|(unit, _)| are_exact(first, *unit))?;
    let mut numbers = Vec::with_capacity(words.len());
    for words in words.chunks(CHECKED) {
        are_exact(words, unit).then(|| numbers.extend(words.iter().map(|&word| scaled(word, unit))))?;
    }
    Some(Arc::new(Decimal32Array::from(numbers).with_data_type(DataType::Decimal32(9, scale))))
}

#[inline(always)]
fn unscaled(number: i32, unit: f64) -> u64 {
    (f64::from(number) / unit).to_bits()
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
        DataType::Decimal32(_, scale) => {
            let (numbers, unit) = (column.as_primitive::<Decimal32Type>().values(), UNITS[*scale as usize]);
            LaneValues::Words(numbers.iter().map(|&number| unscaled(number, unit)).collect())
        }
        _ => LaneValues::of(column.as_primitive::<UInt64Type>().values().to_vec()),
    }
}

/// A column of so many `rows` in the codes of `coder`, of which none is above `last_code`.
pub(super) fn codes_of(column: &ArrayRef, rows: usize, coder: &mut Coder, last_code: u32) -> Result<Codes> {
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
    if let Some(pairs) = coded.and_then(|[keys, _]| keys.as_primitive_opt::<Int8Type>()) {
        return Ok(unpaired(pairs.values(), rows, &codes, size));
    }
    Ok(match coded.map(|[keys, _]| codes_in(keys)) {
        None => Codes::collect(codes.into_iter(), size),
        Some(Codes::Bytes(mut keys)) if size <= 0x100 => {
            translate(&mut keys, &std::array::from_fn(|key| codes.get(key).map_or(0, |code| *code as u8)));
            Codes::Bytes(keys)
        }
        Some(keys) => with_codes!(&keys, |keys| Codes::collect(keys.map(|key| codes[key]), size)),
    })
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;

    use super::*;

    fn sent(codes: Vec<u8>, values: usize, numbers: &[f64]) -> Vec<ArrayRef> {
        let lanes = vec![LaneValues::Ones, LaneValues::Words(numbers.iter().map(|number| number.to_bits()).collect())];
        let dictionary = Arc::new(Int64Array::from_iter_values(0..values as i64));
        Chunk { rows: codes.len(), codes: vec![Codes::Bytes(codes)], lanes }
            .into_narrow_columns(&[Some(dictionary)])
            .unwrap()
    }

    #[test]
    fn floats_come_back_bit_for_bit_and_go_as_decimals_only_if_all_can() {
        let prices = Vec::from_iter((-500..500).map(|cents| f64::from(cents * 37) / 100.0));
        let others = [-0.0, f64::NAN, f64::INFINITY, 0.1 + 0.2, 0.001, 1e7, 3e7, -1e300, f64::MIN_POSITIVE];
        for (last, is_decimal) in others.map(|other| (other, false)).into_iter().chain([(9_999_999.99, true)]) {
            let numbers = [&prices[..], &[last]].concat();
            let column = &sent(vec![0; numbers.len()], 1, &numbers)[2];
            assert_eq!(*column.data_type() == DataType::Decimal32(9, 2), is_decimal, "{last}");
            let expected = Vec::from_iter(numbers.iter().map(|number| number.to_bits()));
            assert_eq!(lane_of(column).into_words(numbers.len()), expected, "{last}");
        }
    }

    #[test]
    fn codes_come_back_as_the_receiver_numbers_their_values() {
        for (values, rows, known) in [(16, 101, 20), (16, 100, 300), (17, 101, 20), (1, 1, 1)] {
            let codes = Vec::from_iter((0..rows).map(|row| (row * 7 % values) as u8));
            let mut coder = Coder::new(&DataType::Int64);
            coder.encode(&(Arc::new(Int64Array::from_iter_values((0..known as i64).rev())) as ArrayRef)).unwrap();
            let column = &sent(codes.clone(), values, &vec![0.5; rows])[0];
            let expected = Codes::collect(codes.iter().map(|&code| known - 1 - u32::from(code)), known as usize);
            assert_eq!(codes_of(column, rows, &mut coder, u32::MAX).unwrap(), expected);
        }
    }
}
