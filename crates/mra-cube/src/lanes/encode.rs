//! From Arrow columns to lanes.

use arrow::array::AsArray;
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, Float64Type, Int64Type, UInt64Type};

use super::{AggregateInput, LIMB_BITS, Lane, float_order};
use crate::Result;
use crate::loader::picked;

pub(crate) const ONE: u64 = 1.0_f64.to_bits();

/// One lane of a batch of rows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LaneValues {
    Zeros,
    Ones,
    /// 1 where the bit is set, and else 0.
    Flags(BooleanBuffer),
    Words(Vec<u64>),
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

    pub fn into_words(self, rows: usize) -> Vec<u64> {
        match self {
            Self::Zeros => vec![0; rows],
            Self::Ones => vec![ONE; rows],
            Self::Flags(flags) => flags.iter().map(|flag| ONE * u64::from(flag)).collect(),
            Self::Words(words) => words,
        }
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        match self {
            Self::Flags(flags) => Self::Flags(rows.iter().map(|&row| flags.value(row as usize)).collect()),
            Self::Words(words) => Self::Words(picked(words, rows)),
            constant => constant.clone(),
        }
    }

    /// The sum of an additive lane of `rows` rows.
    pub fn total(&self, rows: usize) -> f64 {
        match self {
            Self::Zeros => 0.0,
            Self::Ones => rows as f64,
            Self::Flags(flags) => flags.count_set_bits() as f64,
            Self::Words(words) => words.iter().map(|&word| f64::from_bits(word)).sum(),
        }
    }

    /// Pairs each of `targets` with its row's word, unless all the words are zero.
    #[inline]
    pub fn zip<T>(&self, targets: impl Iterator<Item = T>, mut each: impl FnMut(T, u64)) {
        match self {
            Self::Zeros => {}
            Self::Ones => targets.for_each(|target| each(target, ONE)),
            Self::Flags(flags) => targets.zip(flags).for_each(|(target, flag)| each(target, ONE * u64::from(flag))),
            Self::Words(words) => targets.zip(words).for_each(|(target, &word)| each(target, word)),
        }
    }

    pub fn memory_size(&self) -> usize {
        match self {
            // A packed row has a word for it.
            Self::Flags(flags) => 8 * flags.len(),
            Self::Words(words) => size_of_val(&words[..]),
            _ => 0,
        }
    }
}

pub(crate) fn encode(lane: Lane, inputs: &[AggregateInput]) -> Result<LaneValues> {
    Ok(match lane {
        Lane::Rows => LaneValues::Ones,
        Lane::Valid(input) => match &inputs[input].valid {
            Some(valid) if valid.null_count() == valid.len() => LaneValues::Zeros,
            Some(valid) if valid.null_count() > 0 => LaneValues::Flags(valid.inner().clone()),
            _ => LaneValues::Ones,
        },
        Lane::Sum { input, limb } => {
            let input = &inputs[input];
            match input.values.data_type() {
                DataType::Int64 => limb_of::<Int64Type>(input, limb, |x| (x < 0, x.unsigned_abs().into())),
                DataType::UInt64 => limb_of::<UInt64Type>(input, limb, |x| (false, x.into())),
                DataType::Decimal128(..) => limb_of::<Decimal128Type>(input, limb, |x| (x < 0, x.unsigned_abs())),
                _ => words_of::<Float64Type>(input, f64::to_bits),
            }
        }
        Lane::Negative(input) => {
            let (input, negative) = (&inputs[input], |x: f64| if x < 0.0 { (-x).to_bits() } else { 0 });
            match input.values.data_type() {
                DataType::Int64 => words_of::<Int64Type>(input, |x| negative(x as f64)),
                DataType::UInt64 => LaneValues::Zeros,
                DataType::Decimal128(..) => words_of::<Decimal128Type>(input, |x| negative(x as f64)),
                _ => words_of::<Float64Type>(input, negative),
            }
        }
        Lane::Min(input) => order_of(&inputs[input], u64::MAX)?,
        Lane::Max(input) => order_of(&inputs[input], 0)?,
        Lane::Origin(input, variable) => {
            let values =
                inputs[input].values.as_struct_opt().map_or(&inputs[input].values, |pair| pair.column(variable));
            words_of::<Float64Type>(&AggregateInput { values: values.clone(), ..inputs[input].clone() }, f64::to_bits)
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
    limb: u32,
    split: impl Fn(T::Native) -> (bool, u128),
) -> LaneValues {
    let shift = limb * LIMB_BITS;
    let values = input.values.as_primitive::<T>().values();
    if values.iter().fold(0, |bits, &value| bits | split(value).1) >> shift == 0 {
        return LaneValues::Zeros;
    }
    words_of::<T>(input, |value| {
        let (is_negative, magnitude) = split(value);
        let part = (magnitude >> shift) as i32 & ((1 << LIMB_BITS) - 1);
        f64::from(if is_negative { -part } else { part }).to_bits()
    })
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

fn words_of<T: ArrowPrimitiveType>(input: &AggregateInput, word: impl Fn(T::Native) -> u64) -> LaneValues {
    masked(input, input.values.as_primitive::<T>().values().iter().map(|&value| word(value)).collect())
}

fn masked(input: &AggregateInput, mut words: Vec<u64>) -> LaneValues {
    if let Some(valid) = &input.valid {
        words.iter_mut().zip(valid.iter()).for_each(|(word, valid)| *word = if valid { *word } else { 0 });
    }
    if words.iter().all(|&word| word == 0) { LaneValues::Zeros } else { LaneValues::Words(words) }
}
