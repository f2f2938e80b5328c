//! Sums, counts, minima and maxima as *lanes*: 64-bit words that merge by adding or by `max`.
//!
//! Every additive lane is an `f64`, so one vectorised kernel serves all of them. Integers and
//! decimals stay exact because they are cut into limbs too small to round. A lane that is zero in
//! every row is never stored, so small integers cost one lane and columns without NULLs need no
//! count of their own. All-zero words are the empty state.

mod decode;
mod encode;
mod fold;

use arrow::array::ArrayRef;
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
pub(crate) use decode::Reader;
pub(crate) use encode::{LaneValues, ONE, carry, encode};
pub(crate) use fold::{Fold, Mixed, Sums, with_fold};

/// 2^32 rows of a 21-bit limb add up to less than 2^53, where an `f64` starts to round.
const LIMB_BITS: u32 = 21;

/// An aggregate with a kernel of its own. The number is the position of its [`AggregateInput`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Aggregate {
    /// How many rows there are, as `Int64`.
    Rows,
    /// How many rows are valid, as `Int64`.
    Count(usize),
    /// How many distinct values the valid rows have, as `Int64`. It makes the search track rows.
    Distinct(usize),
    /// The sum of the valid rows, or NULL if there are none. Overflow is an error.
    Sum(usize),
    /// The least valid value, or NULL. NaN is the greatest float.
    Min(usize),
    /// The greatest valid value, or NULL.
    Max(usize),
}

impl Aggregate {
    pub(crate) fn input(self) -> Option<usize> {
        match self {
            Self::Rows => None,
            Self::Count(input) | Self::Distinct(input) | Self::Sum(input) | Self::Min(input) | Self::Max(input) => {
                Some(input)
            }
        }
    }

    /// Whether there is a kernel for an input of this type.
    pub fn supports(self, input: &DataType) -> bool {
        use DataType::*;
        match self {
            Self::Rows | Self::Count(_) | Self::Distinct(_) => true,
            Self::Sum(_) => matches!(input, Int64 | UInt64 | Float64 | Decimal128(..)),
            Self::Min(_) | Self::Max(_) => {
                input.is_signed_integer()
                    || matches!(input, UInt8 | UInt16 | UInt32 | Float32 | Float64 | Date32 | Date64 | Timestamp(..))
            }
        }
    }
}

/// One batch of what an aggregate reads.
#[derive(Clone, Debug)]
pub struct AggregateInput {
    /// The argument.
    pub values: ArrayRef,
    /// The rows that count: those that pass the aggregate's filter and are not NULL. `None` is all.
    pub valid: Option<NullBuffer>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Rows,
    Valid(usize),
    /// A float, or one limb of an integer, with the integer's sign.
    Sum {
        input: usize,
        limb: u32,
    },
    /// The magnitude of the negative values, which tells how far a sum can grow in a subregion.
    Negative(usize),
    Min(usize),
    Max(usize),
}

impl Lane {
    fn is_additive(self) -> bool {
        !matches!(self, Self::Min(_) | Self::Max(_))
    }

    /// The lanes for `aggregates`: the row count, the other additive ones, then the extremes.
    pub fn needed(aggregates: &[Aggregate], bounded: &[Aggregate], inputs: &[DataType]) -> Vec<Self> {
        let mut lanes = vec![Self::Rows];
        for &aggregate in aggregates.iter().chain(bounded) {
            let wanted = match aggregate {
                Aggregate::Rows => vec![],
                Aggregate::Count(input) | Aggregate::Distinct(input) => vec![Self::Valid(input)],
                // The maximum tells whether a subregion's minimum can be NaN.
                Aggregate::Min(input) if inputs[input].is_floating() && bounded.contains(&aggregate) => {
                    vec![Self::Valid(input), Self::Min(input), Self::Max(input)]
                }
                Aggregate::Min(input) => vec![Self::Valid(input), Self::Min(input)],
                Aggregate::Max(input) => vec![Self::Valid(input), Self::Max(input)],
                Aggregate::Sum(input) => (0..limbs(&inputs[input]))
                    .map(|limb| Self::Sum { input, limb })
                    .chain([Self::Valid(input)])
                    .chain(bounded.contains(&aggregate).then_some(Self::Negative(input)))
                    .collect(),
            };
            for lane in wanted {
                if !lanes.contains(&lane) {
                    lanes.push(lane);
                }
            }
        }
        lanes.sort_by_key(|lane| !lane.is_additive());
        lanes
    }
}

impl Mixed {
    /// The shape of a state that stores all of `lanes`.
    pub fn of(lanes: &[Lane]) -> Self {
        Self { sums: lanes.iter().filter(|lane| lane.is_additive()).count(), width: lanes.len() }
    }
}

fn limbs(data_type: &DataType) -> u32 {
    match data_type {
        DataType::Float64 => 1,
        DataType::Decimal128(..) => 128_u32.div_ceil(LIMB_BITS),
        _ => 64_u32.div_ceil(LIMB_BITS),
    }
}

/// Where each lane is in a row's state.
#[derive(Clone, Debug)]
pub(crate) struct LaneMap {
    /// Each lane's place, or `None` if it is always zero. A lane that is always 1 uses the row count's place.
    places: Vec<(Lane, Option<usize>)>,
    /// For each place, the position of its lane among the needed ones.
    pub stored: Vec<usize>,
    pub shape: Mixed,
    inputs: Vec<DataType>,
}

impl LaneMap {
    /// `chunks` holds the values of every one of `lanes`, for each batch.
    pub fn new(lanes: &[Lane], inputs: &[DataType], chunks: &[&[LaneValues]]) -> Self {
        let always = |lane: usize, kind: LaneValues| chunks.iter().all(|chunk| chunk[lane] == kind);
        let mut stored = vec![0];
        let mut places = vec![(Lane::Rows, Some(0))];
        for (index, &lane) in lanes.iter().enumerate().skip(1) {
            let place = if always(index, LaneValues::Zeros) {
                None
            } else if chunks.iter().all(|chunk| chunk[index] == chunk[0]) && lane.is_additive() {
                Some(0)
            } else {
                stored.push(index);
                Some(stored.len() - 1)
            };
            places.push((lane, place));
        }
        let sums = stored.iter().filter(|&&index| lanes[index].is_additive()).count();
        Self { places, shape: Mixed { sums, width: stored.len() }, stored, inputs: inputs.to_vec() }
    }

    /// A place for each of `wanted`, which are some of `lanes`.
    pub fn keeping(wanted: &[Lane], lanes: &[Lane], inputs: &[DataType]) -> Self {
        Self {
            places: wanted.iter().copied().zip((0..).map(Some)).collect(),
            stored: wanted.iter().filter_map(|lane| lanes.iter().position(|candidate| candidate == lane)).collect(),
            shape: Mixed::of(wanted),
            inputs: inputs.to_vec(),
        }
    }

    /// Every lane of the states with these numbers.
    pub fn lanes_of(&self, states: &[u64], numbers: &[u32]) -> Vec<LaneValues> {
        let words =
            |place: usize| numbers.iter().map(move |&number| states[number as usize * self.shape.width + place]);
        let lane =
            |place: Option<usize>| place.map_or(LaneValues::Zeros, |place| LaneValues::of(words(place).collect()));
        self.places.iter().map(|&(_, place)| lane(place)).collect()
    }

    fn place(&self, lane: Lane) -> Option<usize> {
        self.places.iter().find(|(known, _)| *known == lane).and_then(|&(_, place)| place)
    }
}

/// Maps floats to words that compare the same way, with NaN greatest.
fn float_order(value: f64) -> u64 {
    let bits = if value.is_nan() { f64::NAN } else { value }.to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

fn float_from_order(word: u64) -> f64 {
    f64::from_bits(if word >> 63 == 1 { word & !(1 << 63) } else { !word })
}
