//! From Arrow columns to lanes.

use std::borrow::Cow;
use std::ops::Range;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::{BooleanBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, Float64Type, Int64Type, UInt64Type};

use super::moments::States;
use super::{AggregateInput, LIMB_BITS, Lane, float_order};
use crate::Result;
use crate::coding::codes::{Codes, picked, with_codes};

pub(crate) const ONE: u64 = 1.0_f64.to_bits();

/// One lane of a batch of rows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LaneValues {
    Zeros,
    Ones,
    /// 1 where the bit is set, and else 0.
    Flags(BooleanBuffer),
    /// Limbs, of which none is negative, in as few bytes as they need.
    Integers(Codes),
    Words(Vec<u64>),
    /// An input's own floats, which several lanes can share, with 0 in place of any whose bit is clear.
    Floats(ScalarBuffer<u64>, Option<BooleanBuffer>),
}

impl LaneValues {
    pub fn of(words: Vec<u64>) -> Self {
        match words.first() {
            Some(&first @ (0 | ONE)) if words.iter().all(|&word| word == first) => {
                if first == 0 {
                    Self::Zeros
                } else {
                    Self::Ones
                }
            }
            _ => Self::Words(words),
        }
    }

    /// The words of some `rows`.
    pub fn words(&self, rows: Range<usize>) -> Cow<'_, [u64]> {
        match self {
            Self::Zeros => vec![0; rows.len()].into(),
            Self::Ones => vec![ONE; rows.len()].into(),
            Self::Flags(flags) => {
                flags.slice(rows.start, rows.len()).iter().map(|flag| ONE * u64::from(flag)).collect()
            }
            Self::Integers(numbers) => with_codes!(numbers, rows, |numbers| numbers.map(word_of).collect()),
            Self::Words(words) => words[rows].into(),
            Self::Floats(words, None) => words[rows].into(),
            Self::Floats(words, Some(valid)) => {
                words[rows.clone()].iter().zip(&valid.slice(rows.start, rows.len())).map(or_zero).collect()
            }
        }
    }

    pub fn as_integers(&self) -> Option<&Codes> {
        if let Self::Integers(limbs) = self { Some(limbs) } else { None }
    }

    pub fn into_words(self, rows: usize) -> Vec<u64> {
        if let Self::Words(words) = self { words } else { self.words(0..rows).into_owned() }
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        match self {
            Self::Flags(flags) => Self::Flags(rows.iter().map(|&row| flags.value(row as usize)).collect()),
            Self::Integers(numbers) => Self::Integers(numbers.take(rows)),
            Self::Words(words) => Self::Words(picked(words, rows)),
            Self::Floats(words, None) => Self::Words(picked(words, rows)),
            Self::Floats(words, Some(valid)) => Self::Words(
                rows.iter().map(|&row| or_zero((&words[row as usize], valid.value(row as usize)))).collect(),
            ),
            Self::Zeros | Self::Ones => self.clone(),
        }
    }

    /// Whether a lane of counts has one above 1.
    pub fn exceeds_one(&self) -> bool {
        matches!(self, Self::Words(words) if words.iter().any(|&word| word > ONE))
    }

    /// The sum of an additive lane of `rows` rows.
    pub fn total(&self, rows: usize) -> f64 {
        match self {
            Self::Zeros => 0.0,
            Self::Ones => rows as f64,
            Self::Flags(flags) => flags.count_set_bits() as f64,
            Self::Integers(numbers) => with_codes!(numbers, |numbers| numbers.map(|x| x as u64).sum::<u64>() as f64),
            Self::Words(_) | Self::Floats(..) => self.words(0..rows).iter().map(|&word| f64::from_bits(word)).sum(),
        }
    }

    /// Pairs each of `targets` with its row's word, unless all the words are zero.
    #[inline]
    pub fn zip<T>(&self, targets: impl Iterator<Item = T>, mut each: impl FnMut(T, u64)) {
        match self {
            Self::Zeros => {}
            Self::Ones => targets.for_each(|target| each(target, ONE)),
            Self::Flags(flags) => targets.zip(flags).for_each(|(target, flag)| each(target, ONE * u64::from(flag))),
            Self::Integers(numbers) => {
                with_codes!(numbers, |numbers| targets.zip(numbers).for_each(|(target, x)| each(target, word_of(x))))
            }
            Self::Words(words) => targets.zip(words).for_each(|(target, &word)| each(target, word)),
            Self::Floats(words, None) => targets.zip(words).for_each(|(target, &word)| each(target, word)),
            Self::Floats(words, Some(valid)) => {
                targets.zip(words.iter().zip(valid)).for_each(|(target, word)| each(target, or_zero(word)))
            }
        }
    }

    /// The bytes that it takes in packed rows, which have a word for it.
    pub fn memory_size(&self) -> usize {
        8 * match self {
            Self::Zeros | Self::Ones => 0,
            Self::Flags(flags) => flags.len(),
            Self::Integers(numbers) => numbers.len(),
            Self::Words(words) => words.len(),
            Self::Floats(words, _) => words.len(),
        }
    }
}

#[inline(always)]
fn or_zero((word, is_valid): (&u64, bool)) -> u64 {
    word * u64::from(is_valid)
}

#[inline(always)]
fn word_of(limb: usize) -> u64 {
    f64::from(limb as i32).to_bits()
}

/// The values of each of `lanes`, for one batch.
pub(crate) fn encode(lanes: &[Lane], inputs: &[AggregateInput]) -> Result<Vec<LaneValues>> {
    let mut extents = vec![None; inputs.len()];
    let mut extent = |input: usize| *extents[input].get_or_insert_with(|| Extent::of(&inputs[input].values));
    let states: Vec<_> = inputs.iter().map(|input| States::of(&input.values)).collect::<Result<_>>()?;
    let encode = |&lane: &Lane| {
        if let Lane::Valid(input) | Lane::Origin(input, _) | Lane::Power(input, _) = lane
            && let Some(states) = &states[input]
        {
            return Ok(masked(&inputs[input], states.words(lane)));
        }
        encode_lane(lane, inputs, &mut extent)
    };
    lanes.iter().map(encode).collect()
}

/// What one look at the numbers of a batch tells all the lanes of their sum.
#[derive(Clone, Copy)]
struct Extent {
    has_negative: bool,
    /// For integers and decimals, the bits that some magnitude has.
    bits: u128,
}

impl Extent {
    fn of(values: &ArrayRef) -> Self {
        fn with<T: ArrowPrimitiveType>(values: &ArrayRef, split: impl Fn(T::Native) -> (bool, u128)) -> Extent {
            let each = values.as_primitive::<T>().values().iter().map(|&value| split(value));
            let (has_negative, bits) = each.fold((false, 0), |all, one| (all.0 | one.0, all.1 | one.1));
            Extent { has_negative, bits }
        }
        match values.data_type() {
            DataType::Int64 => with::<Int64Type>(values, |x| (x < 0, x.unsigned_abs().into())),
            DataType::UInt64 => with::<UInt64Type>(values, |x| (false, x.into())),
            DataType::Decimal128(..) => with::<Decimal128Type>(values, |x| (x < 0, x.unsigned_abs())),
            _ => with::<Float64Type>(values, |x| (x < 0.0, 0)),
        }
    }
}

fn encode_lane(lane: Lane, inputs: &[AggregateInput], mut extent: impl FnMut(usize) -> Extent) -> Result<LaneValues> {
    Ok(match lane {
        Lane::Rows => LaneValues::Ones,
        Lane::Valid(input) => match (&inputs[input].weights, &inputs[input].valid) {
            (Some(weights), _) => masked(&inputs[input], weights.iter().map(|&rows| (rows as f64).to_bits()).collect()),
            (_, Some(valid)) if valid.null_count() == valid.len() => LaneValues::Zeros,
            (_, Some(valid)) if valid.null_count() > 0 => LaneValues::Flags(valid.inner().clone()),
            _ => LaneValues::Ones,
        },
        Lane::Sum { input: at, limb } => {
            let input = &inputs[at];
            match input.values.data_type() {
                DataType::Int64 => limb_of::<Int64Type>(input, extent(at), limb, |x| (x < 0, x.unsigned_abs().into())),
                DataType::UInt64 => limb_of::<UInt64Type>(input, extent(at), limb, |x| (false, x.into())),
                DataType::Decimal128(..) => {
                    limb_of::<Decimal128Type>(input, extent(at), limb, |x| (x < 0, x.unsigned_abs()))
                }
                _ => floats_of(input),
            }
        }
        Lane::Negative(input) if !extent(input).has_negative => LaneValues::Zeros,
        Lane::Negative(input) => {
            let (input, negative) = (&inputs[input], |x: f64| if x < 0.0 { (-x).to_bits() } else { 0 });
            match input.values.data_type() {
                DataType::Int64 => words_of::<Int64Type>(input, |x| negative(x as f64)),
                DataType::Decimal128(..) => words_of::<Decimal128Type>(input, |x| negative(x as f64)),
                _ => words_of::<Float64Type>(input, negative),
            }
        }
        Lane::Min(input) => order_of(&inputs[input], u64::MAX)?,
        Lane::Max(input) => order_of(&inputs[input], 0)?,
        Lane::Origin(input, variable) => {
            let values =
                inputs[input].values.as_struct_opt().map_or(&inputs[input].values, |pair| pair.column(variable));
            floats_of(&AggregateInput { values: values.clone(), ..inputs[input].clone() })
        }
        Lane::Power(..) => LaneValues::Zeros,
    })
}

/// Moves what has grown past each limb into the next, so that a merged row counts as one towards the limit of exact sums.
pub(crate) fn carry(lanes: &[Lane], values: &mut [LaneValues], rows: usize) {
    const BASE: f64 = (1 << LIMB_BITS) as f64;
    for (low, &lane) in lanes.iter().enumerate() {
        let Lane::Sum { input, limb } = lane else { continue };
        let Some(high) = lanes.iter().position(|&candidate| candidate == Lane::Sum { input, limb: limb + 1 }) else {
            continue;
        };
        let [mut lows, mut highs] =
            [low, high].map(|at| std::mem::replace(&mut values[at], LaneValues::Zeros).into_words(rows));
        for (low, high) in lows.iter_mut().zip(&mut highs) {
            let carried = (f64::from_bits(*low) / BASE).trunc();
            *low = (f64::from_bits(*low) - carried * BASE).to_bits();
            *high = (f64::from_bits(*high) + carried).to_bits();
        }
        (values[low], values[high]) = (LaneValues::of(lows), LaneValues::of(highs));
    }
}

fn limb_of<T: ArrowPrimitiveType>(
    input: &AggregateInput,
    Extent { has_negative, bits }: Extent,
    limb: u32,
    split: impl Fn(T::Native) -> (bool, u128),
) -> LaneValues {
    let shift = limb * LIMB_BITS;
    let values = input.values.as_primitive::<T>().values();
    let part = |magnitude: u128| (magnitude >> shift) as u32 & ((1 << LIMB_BITS) - 1);
    let parts = values.iter().map(|&value| part(split(value).1));
    match (part(bits) as usize, has_negative, &input.valid) {
        (0, ..) => LaneValues::Zeros,
        (most, false, None) => LaneValues::Integers(Codes::collect(parts, most + 1)),
        (most, false, Some(valid)) => {
            let parts = Vec::from_iter(parts.zip(valid).map(|(part, is_valid)| part * u32::from(is_valid)));
            match parts.iter().all(|&part| part == 0) {
                true => LaneValues::Zeros,
                false => LaneValues::Integers(Codes::collect(parts.into_iter(), most + 1)),
            }
        }
        (_, true, _) => words_of::<T>(input, |value| {
            let (is_negative, magnitude) = split(value);
            f64::from(part(magnitude) as i32 * if is_negative { -1 } else { 1 }).to_bits()
        }),
    }
}

/// Words that order as the values do, or the other way round if `flip` is all ones.
fn order_of(input: &AggregateInput, flip: u64) -> Result<LaneValues> {
    let widened =
        |to| Ok::<_, arrow::error::ArrowError>(AggregateInput { values: cast(&input.values, to)?, ..input.clone() });
    Ok(if input.values.data_type().is_floating() {
        words_of::<Float64Type>(&widened(&DataType::Float64)?, |x| float_order(x) ^ flip)
    } else {
        words_of::<Int64Type>(&widened(&DataType::Int64)?, |x| x as u64 ^ 1 << 63 ^ flip)
    })
}

/// Copies them only if they are a slice of a much larger buffer, which they would keep alive.
fn floats_of(input: &AggregateInput) -> LaneValues {
    let floats = input.values.as_primitive::<Float64Type>().values().inner();
    let words = ScalarBuffer::<u64>::from(floats.clone());
    let valid = input.valid.as_ref().filter(|valid| valid.null_count() > 0).map(|valid| valid.inner().clone());
    let is_zero = match &valid {
        Some(valid) => valid.set_indices().all(|row| words[row] == 0),
        None => words.iter().all(|word| *word == 0),
    };
    match floats.capacity() > floats.len() + floats.len() / 8 {
        _ if is_zero => LaneValues::Zeros,
        true => masked(input, words.to_vec()),
        false => LaneValues::Floats(words, valid),
    }
}

fn words_of<T: ArrowPrimitiveType>(input: &AggregateInput, word: impl Fn(T::Native) -> u64) -> LaneValues {
    masked(input, input.values.as_primitive::<T>().values().iter().map(|&value| word(value)).collect())
}

fn masked(input: &AggregateInput, mut words: Vec<u64>) -> LaneValues {
    if let Some(valid) = &input.valid {
        words.iter_mut().zip(valid.iter()).for_each(|(word, valid)| *word = if valid { *word } else { 0 });
    }
    if words.iter().all(|&word| word == 0) { LaneValues::Zeros } else { LaneValues::Words(words) }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Decimal128Array;
    use arrow::buffer::NullBuffer;
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_limbs_of_a_valid_row_add_up_to_its_value_however_they_are_held() {
        let (mut rng, mut kinds) = (StdRng::seed_from_u64(1), std::collections::HashSet::new());
        let lanes = Vec::from_iter((0..7).map(|limb| Lane::Sum { input: 0, limb }).chain([Lane::Negative(0)]));
        for round in 0..600 {
            let (most, step) = (1_i128 << [0, 7, 8, 16, 21, 22, 64, 100][round % 8], 1 << [0, 0, 21][round % 3]);
            let least = if rng.random_bool(0.3) { -most } else { 0 };
            let values = Vec::from_iter((0..20).map(|_| step * rng.random_range(least..=most)));
            let valid = rng.random_bool(0.5).then(|| NullBuffer::from_iter((0..20).map(|_| rng.random_bool(0.3))));
            let input = AggregateInput::new(Arc::new(Decimal128Array::from(values.clone())), valid);
            let encoded = encode(&lanes, std::slice::from_ref(&input)).unwrap();
            kinds.extend(encoded.iter().map(std::mem::discriminant));
            for (row, value) in values.into_iter().enumerate() {
                let value = if input.valid.as_ref().is_none_or(|valid| valid.is_valid(row)) { value } else { 0 };
                let number = |lane: u32| f64::from_bits(encoded[lane as usize].words(row..row + 1)[0]);
                assert_eq!((0..7).map(|limb| (number(limb) as i128) << (limb * LIMB_BITS)).sum::<i128>(), value);
                assert_eq!(number(7), (-value).max(0) as f64);
            }
        }
        assert_eq!(kinds.len(), 3);
    }
}
