//! Sums, counts, minima and maxima as *lanes*: 64-bit words that merge by adding or by `max`. [`moments`] are lanes too.
//!
//! Every additive lane is an `f64`, so one vectorised kernel serves all of them. Integers and
//! decimals stay exact because they are cut into limbs too small to round. A lane that is zero in
//! every row is never stored, so small integers cost one lane and columns without NULLs need no
//! count of their own. All-zero words are the empty state.
//!
//! On a cluster, past 2^32 input rows, a merged row's limbs pass their overflow up, so that it counts as one row.

mod addends;
mod decode;
mod encode;
mod fold;
mod moments;

use std::ops::Range;

pub(crate) use addends::{Addends, WholeSum};
use arrow::array::ArrayRef;
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
pub(crate) use decode::Reader;
pub(crate) use encode::{LaneValues, ONE, carry, encode};
pub(crate) use fold::{Fold, Mixed, RowLanes, Sums, with_fold};
use moments::Block;
pub use moments::{MAX_MOMENTS, Statistic, statistic_of_states};

use crate::state::chunk::Chunk;
use crate::state::quantile::Quantile;

/// 2^32 rows of a 21-bit limb add up to less than 2^53, where an `f64` starts to round.
const LIMB_BITS: u32 = 21;

/// An aggregate with a kernel of its own. The number is the position of its [`AggregateInput`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Aggregate {
    /// How many rows there are, as `Int64`.
    Rows,
    /// How many rows are valid, as `Int64`.
    Count(usize),
    /// How many distinct values the valid rows have, as `Int64`.
    Distinct(usize),
    /// The sum of the valid rows, or NULL if there are none. Overflow is an error.
    Sum(usize),
    /// The least valid value, or NULL. NaN is the greatest float.
    Min(usize),
    /// The greatest valid value, or NULL.
    Max(usize),
    /// The mean of decimals, with four more digits, or NULL.
    Mean(usize),
    /// A statistic of floats, of a struct of two, or of the rows behind [states](Statistic::State) of those. At most [`MAX_MOMENTS`] inputs can have these.
    Moment(usize, Statistic),
    /// A quantile of the valid values, or NULL.
    Quantile(usize, Quantile),
    /// The distinct valid values in ascending order, each with its count, as [a list](crate::value_list_type).
    Values(usize),
}

impl Aggregate {
    fn input_mut(&mut self) -> Option<&mut usize> {
        match self {
            Self::Rows => None,
            Self::Count(input)
            | Self::Distinct(input)
            | Self::Sum(input)
            | Self::Min(input)
            | Self::Max(input)
            | Self::Mean(input)
            | Self::Moment(input, _)
            | Self::Quantile(input, _)
            | Self::Values(input) => Some(input),
        }
    }

    pub(crate) fn input(mut self) -> Option<usize> {
        self.input_mut().copied()
    }

    pub(crate) fn is_count(self) -> bool {
        matches!(self, Self::Rows | Self::Count(_) | Self::Distinct(_))
    }

    /// Its input, if it needs that input's values and not just lanes.
    pub fn ranked_input(self) -> Option<usize> {
        if let Self::Distinct(input) | Self::Quantile(input, _) | Self::Values(input) = self {
            Some(input)
        } else {
            None
        }
    }

    pub(crate) fn quantile(self) -> Option<Quantile> {
        if let Self::Quantile(_, quantile) = self { Some(quantile) } else { None }
    }

    /// The same aggregate of another input.
    pub fn of(mut self, other: usize) -> Self {
        self.input_mut().into_iter().for_each(|input| *input = other);
        self
    }

    /// Whether there is a kernel for an input of this type.
    pub fn supports(self, input: &DataType) -> bool {
        use DataType::*;
        match self {
            Self::Rows | Self::Count(_) | Self::Distinct(_) | Self::Values(_) => true,
            Self::Sum(_) => matches!(input, Int64 | UInt64 | Float64 | Decimal128(..)),
            Self::Mean(_) => matches!(input, Decimal128(..)),
            Self::Moment(..) => match input {
                Struct(pair) => pair.len() == 2 && pair.iter().all(|variable| variable.data_type() == &Float64),
                FixedSizeList(..) => moments::is_state(input),
                one => one == &Float64,
            },
            Self::Quantile(_, quantile) => {
                input == &Float64 || (quantile == Quantile::Median && matches!(input, Decimal128(..)))
            }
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
    /// For a distinct count or a quantile, how many input rows each row stands for. `None` is one each.
    pub weights: Option<ScalarBuffer<i64>>,
}

impl AggregateInput {
    /// An input in which each row is one row.
    pub fn new(values: ArrayRef, valid: Option<NullBuffer>) -> Self {
        Self { values, valid, weights: None }
    }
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
    /// An input and one of its variables.
    Origin(usize, usize),
    /// An input and one of the [`terms`](moments::terms) of its moments.
    Power(usize, usize),
}

impl Lane {
    fn is_additive(self) -> bool {
        self.section().0 == 0
    }

    /// Where it goes in a state. Each input's origins are together, and so are its powers.
    fn section(self) -> (usize, usize, usize) {
        match self {
            Self::Min(_) | Self::Max(_) => (1, 0, 0),
            Self::Origin(input, variable) => (2, input, variable),
            Self::Power(input, term) => (3, input, term),
            _ => (0, 0, 0),
        }
    }

    /// The lanes whose weighted sum is `aggregate`, if it is a sum or a count.
    pub fn terms(aggregate: Aggregate, inputs: &[DataType]) -> Option<Vec<(Self, f64)>> {
        match aggregate {
            Aggregate::Rows => Some(vec![(Self::Rows, 1.0)]),
            Aggregate::Count(input) => Some(vec![(Self::Valid(input), 1.0)]),
            Aggregate::Sum(input) => {
                let unit =
                    if let DataType::Decimal128(_, scale) = inputs[input] { 0.1_f64.powi(scale.into()) } else { 1.0 };
                let term = |limb| (Self::Sum { input, limb }, unit * 2_f64.powi((limb * LIMB_BITS) as i32));
                Some((0..limbs(&inputs[input])).map(term).collect())
            }
            _ => None,
        }
    }

    /// The lanes for `aggregates`: the row count, the other additive ones, the extremes, then the moments.
    pub fn needed(aggregates: &[Aggregate], bounded: &[Aggregate], inputs: &[DataType]) -> Vec<Self> {
        let mut lanes = vec![Self::Rows];
        for &aggregate in aggregates.iter().chain(bounded) {
            let wanted = match aggregate {
                Aggregate::Rows => vec![],
                Aggregate::Count(input)
                | Aggregate::Distinct(input)
                | Aggregate::Quantile(input, _)
                | Aggregate::Values(input) => {
                    vec![Self::Valid(input)]
                }
                Aggregate::Moment(input, statistic) => {
                    let variables = moments::variables(&inputs[input]);
                    let powers = (0..moments::terms(variables, statistic.order())).map(|term| Self::Power(input, term));
                    (0..variables)
                        .map(|variable| Self::Origin(input, variable))
                        .chain(powers)
                        .chain([Self::Valid(input)])
                        .collect()
                }
                // The maximum tells whether a subregion's minimum can be NaN.
                Aggregate::Min(input) if inputs[input].is_floating() && bounded.contains(&aggregate) => {
                    vec![Self::Valid(input), Self::Min(input), Self::Max(input)]
                }
                Aggregate::Min(input) => vec![Self::Valid(input), Self::Min(input)],
                Aggregate::Max(input) => vec![Self::Valid(input), Self::Max(input)],
                Aggregate::Sum(input) | Aggregate::Mean(input) => (0..limbs(&inputs[input]))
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
        lanes.sort_by_key(|lane| lane.section());
        lanes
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
    /// How many places a row needs, which is fewer than a state has if all the rows are raw.
    pub row_width: usize,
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
            let is_moment = matches!(lane, Lane::Origin(input, _) | Lane::Power(input, _) if places.iter().any(|&(known, place)| known == Lane::Valid(input) && place.is_some()));
            let place = if !is_moment && always(index, LaneValues::Zeros) {
                None
            } else if chunks.iter().all(|chunk| chunk[index] == chunk[0]) && lane.is_additive() {
                Some(0)
            } else {
                stored.push(index);
                Some(stored.len() - 1)
            };
            places.push((lane, place));
        }
        let is_power = |index: &&usize| matches!(lanes[**index], Lane::Power(..));
        let are_raw = stored.iter().filter(is_power).all(|&index| always(index, LaneValues::Zeros));
        let row_width = stored.len() - if are_raw { stored.iter().filter(is_power).count() } else { 0 };
        Self { row_width, ..Self::with_places(places, stored, lanes, inputs) }
    }

    fn with_places(
        places: Vec<(Lane, Option<usize>)>,
        stored: Vec<usize>,
        lanes: &[Lane],
        inputs: &[DataType],
    ) -> Self {
        let before = |section: usize| stored.iter().filter(|&&index| lanes[index].section().0 < section).count();
        let shape = Mixed { sums: before(1), plain: before(2), width: stored.len(), blocks: Default::default() };
        let mut map = Self { places, shape, row_width: stored.len(), stored, inputs: inputs.to_vec() };
        let blocks = Vec::from_iter((0..inputs.len()).filter_map(|input| map.block(input)));
        map.shape.blocks.iter_mut().zip(blocks).for_each(|(slot, block)| *slot = Some(block));
        map
    }

    /// The places of an input's moments, if it has any valid row.
    fn block(&self, input: usize) -> Option<Block> {
        let [count, origins, sums] = [Lane::Valid(input), Lane::Origin(input, 0), Lane::Power(input, 0)]
            .map(|lane| Some(self.place(lane)? as u32));
        let variables = moments::variables(&self.inputs[input]);
        let order = if self.place(Lane::Power(input, moments::terms(variables, 2))).is_some() { 4 } else { 2 };
        Some(Block { count: count?, origins: origins?, sums: sums?, variables: variables as u8, order })
    }

    /// Merges the moments of some `rows` of a chunk into the states of their `groups`. It must come before the other lanes.
    pub fn fold_moments(
        &self,
        chunk: &Chunk,
        rows: Range<usize>,
        groups: impl Iterator<Item = usize> + Clone,
        states: &mut [u64],
    ) {
        if self.shape.plain == self.shape.width {
            return;
        }
        let mut packed = vec![0; rows.len() * self.row_width];
        for (place, &lane) in self.stored[..self.row_width].iter().enumerate() {
            let words = packed.chunks_exact_mut(self.row_width).map(|row| &mut row[place]);
            words.zip(&*chunk.lanes[lane].words(rows.clone())).for_each(|(word, value)| *word = *value);
        }
        for block in self.shape.blocks() {
            let starts = groups.clone().map(|group| group * self.shape.width);
            block.scatter(starts.zip(packed.chunks_exact(self.row_width)), RowLanes::of_states(self.row_width), states);
        }
    }

    /// A place for each of `wanted`, which are some of `lanes`.
    pub fn keeping(wanted: &[Lane], lanes: &[Lane], inputs: &[DataType]) -> Self {
        let stored = wanted.iter().filter_map(|lane| lanes.iter().position(|candidate| candidate == lane)).collect();
        Self::with_places(wanted.iter().copied().zip((0..).map(Some)).collect(), stored, lanes, inputs)
    }

    /// Every lane of the states with these numbers.
    pub fn lanes_of(&self, states: &[u64], numbers: &[u32]) -> Vec<LaneValues> {
        let words =
            |place: usize| numbers.iter().map(move |&number| states[number as usize * self.shape.width + place]);
        let lane =
            |place: Option<usize>| place.map_or(LaneValues::Zeros, |place| LaneValues::of(words(place).collect()));
        self.places.iter().map(|&(_, place)| lane(place)).collect()
    }

    /// Whether it knows the lane, which may be always zero and so have no place.
    pub fn has(&self, lane: Lane) -> bool {
        self.places.iter().any(|(known, _)| *known == lane)
    }

    pub fn place(&self, lane: Lane) -> Option<usize> {
        self.places.iter().find(|(known, _)| *known == lane).and_then(|&(_, place)| place)
    }
}

/// Maps floats to words that compare the same way, with NaN greatest. The two zeros are one, since DataFusion would sort them apart.
fn float_order(value: f64) -> u64 {
    let bits = if value.is_nan() { f64::NAN } else { value + 0.0 }.to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

fn float_from_order(word: u64) -> f64 {
    f64::from_bits(if word >> 63 == 1 { word & !(1 << 63) } else { !word })
}
