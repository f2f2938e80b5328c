//! From lanes back to an aggregate's value, and to the range it can take in a subregion.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, Int64Array, PrimitiveArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::cast;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, Int64Type, UInt64Type};
use arrow::error::ArrowError;

use super::moments::{self, Block};
use super::{Aggregate, LIMB_BITS, Lane, LaneMap, float_from_order, limbs};
use crate::{Interval, Result};

/// Up to here an `f64` holds every integer.
const EXACT: f64 = (1_u64 << 53) as f64;

/// Covers the rounding of a sum of 2^32 floats, in any order, as a share of their magnitudes.
const SUM_SLACK: f64 = 1e-6;

/// Reads one aggregate out of states.
#[derive(Clone, Debug)]
pub(crate) struct Reader {
    pub aggregate: Aggregate,
    data_type: DataType,
    valid: Option<usize>,
    /// The places of the value's stored lanes, each with its limb's shift.
    parts: Vec<(usize, u32)>,
    negative: Option<usize>,
    /// For a minimum of floats, the place of their maximum.
    maximum: Option<usize>,
    /// Whether the range need only cover subregions that have a valid row.
    is_present: bool,
    moments: Option<Block>,
}

impl Reader {
    pub fn new(aggregate: Aggregate, map: &LaneMap) -> Self {
        let (input, lanes) = match aggregate {
            Aggregate::Rows => {
                return Self {
                    aggregate,
                    data_type: DataType::Int64,
                    valid: Some(0),
                    parts: vec![],
                    negative: None,
                    maximum: None,
                    is_present: false,
                    moments: aggregate.input().and_then(|input| map.block(input)),
                };
            }
            Aggregate::Count(input)
            | Aggregate::Distinct(input)
            | Aggregate::Moment(input, _)
            | Aggregate::Quantile(input, _)
            | Aggregate::Values(input) => (input, vec![]),
            Aggregate::Sum(input) | Aggregate::Mean(input) => {
                (input, (0..limbs(&map.inputs[input])).map(|limb| Lane::Sum { input, limb }).collect())
            }
            Aggregate::Min(input) => (input, vec![Lane::Min(input)]),
            Aggregate::Max(input) => (input, vec![Lane::Max(input)]),
        };
        let parts = lanes.into_iter().zip(0..).filter_map(|(lane, limb)| Some((map.place(lane)?, limb * LIMB_BITS)));
        Self {
            aggregate,
            data_type: map.inputs[input].clone(),
            valid: map.place(Lane::Valid(input)),
            parts: parts.collect(),
            negative: map.place(Lane::Negative(input)),
            maximum: map
                .place(Lane::Max(input))
                .filter(|_| aggregate == Aggregate::Min(input) && map.inputs[input].is_floating()),
            is_present: false,
            moments: aggregate.input().and_then(|input| map.block(input)),
        }
    }

    pub fn present(self, is_present: bool) -> Self {
        Self { is_present, ..self }
    }

    /// How many of a state's rows are valid.
    #[inline]
    pub fn valid(&self, state: &[u64]) -> f64 {
        number(state, self.valid)
    }

    /// The places that [`range`](Self::range) looks at.
    pub fn places(&self) -> impl Iterator<Item = usize> {
        self.parts.iter().map(|&(place, _)| place).chain(self.valid).chain(self.negative).chain(self.maximum)
    }

    /// The aggregate of each state in `states`, which are `width` words each.
    pub fn column(&self, states: &[u64], width: usize) -> Result<ArrayRef> {
        let each = || states.chunks_exact(width);
        if matches!(self.aggregate, Aggregate::Rows | Aggregate::Count(_)) {
            return Ok(Arc::new(Int64Array::from_iter_values(each().map(|state| number(state, self.valid) as i64))));
        }
        let valid = BooleanBuffer::collect_bool(each().len(), |row| number(&states[row * width..], self.valid) > 0.0);
        let nulls = Some(NullBuffer::new(valid)).filter(|nulls| nulls.null_count() > 0);
        match (self.aggregate, &self.data_type) {
            (Aggregate::Moment(_, statistic), input) => {
                moments::column(self.moments, moments::variables(input), statistic, each())
            }
            (Aggregate::Mean(_), &DataType::Decimal128(precision, scale)) => {
                let (wider, finer) = ((precision + 4).min(38), (scale + 4).min(38));
                let (sums, factor) =
                    (self.exact_sums::<Decimal128Type>(each(), None)?, 10_i128.pow((finer - scale) as u32));
                let mean = |(sum, state): (&i128, &[u64])| {
                    Some(sum.checked_mul(factor)? / (number(state, self.valid) as i128).max(1))
                };
                let means: Option<Vec<i128>> = sums.values().iter().zip(each()).map(mean).collect();
                let means = means.ok_or_else(|| {
                    ArrowError::ArithmeticOverflow(
                        "an average does not fit in a DECIMAL; cast its argument to DOUBLE".into(),
                    )
                })?;
                let means = PrimitiveArray::<Decimal128Type>::new(means.into(), nulls)
                    .with_precision_and_scale(wider, finer)?;
                means.validate_decimal_precision(wider)?;
                Ok(Arc::new(means))
            }
            (Aggregate::Sum(_), DataType::Float64) => {
                // A NaN's sign decides how it compares, and is otherwise an accident of the order of addition.
                let sums =
                    each().map(|state| self.rounded_sum(state)).map(|sum| if sum.is_nan() { f64::NAN } else { sum });
                Ok(Arc::new(Float64Array::new(sums.collect(), nulls)))
            }
            (Aggregate::Sum(_), DataType::Int64) => Ok(Arc::new(self.exact_sums::<Int64Type>(each(), nulls)?)),
            (Aggregate::Sum(_), DataType::UInt64) => Ok(Arc::new(self.exact_sums::<UInt64Type>(each(), nulls)?)),
            (Aggregate::Sum(_), &DataType::Decimal128(_, scale)) => {
                let sums = self.exact_sums::<Decimal128Type>(each(), nulls)?;
                Ok(Arc::new(sums.with_data_type(DataType::Decimal128(38, scale))))
            }
            (_, floats) if floats.is_floating() => {
                let extremes = each().map(|state| float_from_order(self.order(state)));
                cast(&Float64Array::new(extremes.collect(), nulls), floats)
            }
            (_, integers) => {
                let extremes = each().map(|state| (self.order(state) ^ 1 << 63) as i64);
                cast(&Int64Array::new(extremes.collect(), nulls), integers)
            }
        }
    }

    /// Every value that the aggregate can have over some of the state's rows. It errs on the wide side.
    ///
    /// Where one of those is NaN, neither end is known: NaN sorts last, `-NaN` first, and `1 - NaN` last again.
    #[inline]
    pub fn range(&self, state: &[u64]) -> Interval {
        let valid = number(state, self.valid);
        let may_be_empty = !self.is_present && valid < f64::from_bits(state[0]);
        let range = match self.aggregate {
            Aggregate::Rows | Aggregate::Count(_) | Aggregate::Distinct(_) => {
                return Interval::new(f64::from(!may_be_empty), valid);
            }
            Aggregate::Sum(_) => {
                let negative = number(state, self.negative);
                let positive = self.rounded_sum(state) + negative;
                let range = Interval::new(if positive.is_nan() { f64::NAN } else { -negative }, positive);
                match self.data_type {
                    DataType::Decimal128(_, scale) => range.scaled(0.1_f64.powi(scale.into())).widened(SUM_SLACK),
                    DataType::Int64 | DataType::UInt64 if positive + negative < EXACT => range,
                    _ => range.widened(SUM_SLACK),
                }
            }
            Aggregate::Mean(_) | Aggregate::Moment(..) | Aggregate::Quantile(..) | Aggregate::Values(_) => {
                return Interval::UNKNOWN;
            }
            Aggregate::Min(_) if valid == 0.0 => Interval::new(f64::INFINITY, f64::NAN),
            Aggregate::Max(_) if valid == 0.0 => Interval::new(f64::NAN, f64::NEG_INFINITY),
            Aggregate::Min(_) if self.maximum.is_some_and(|place| float_from_order(state[place]).is_nan()) => {
                Interval::new(f64::NAN, f64::NAN)
            }
            Aggregate::Min(_) => Interval::new(self.extreme(state).low, f64::NAN),
            Aggregate::Max(_) => Interval::new(f64::NAN, self.extreme(state).high),
        };
        range.or_null(may_be_empty)
    }

    /// The extreme, give or take the rounding that a comparison may apply to it or to a constant.
    fn extreme(&self, state: &[u64]) -> Interval {
        let order = self.order(state);
        let value =
            if self.data_type.is_floating() { float_from_order(order) } else { (order ^ 1 << 63) as i64 as f64 };
        let is_exact = self.data_type == DataType::Float64 || (!self.data_type.is_floating() && value.abs() < EXACT);
        Interval::new(value, value).widened(if is_exact { 0.0 } else { SUM_SLACK })
    }

    fn order(&self, state: &[u64]) -> u64 {
        let word = self.parts.first().map_or(0, |&(place, _)| state[place]);
        if matches!(self.aggregate, Aggregate::Min(_)) { !word } else { word }
    }

    #[inline]
    fn rounded_sum(&self, state: &[u64]) -> f64 {
        let two_to = |shift: u32| f64::from_bits(u64::from(1023 + shift) << 52);
        self.parts.iter().fold(0.0, |sum, &(place, shift)| sum + f64::from_bits(state[place]) * two_to(shift))
    }

    fn exact_sums<'a, T: ArrowPrimitiveType<Native: TryFrom<i128>>>(
        &self,
        states: impl Iterator<Item = &'a [u64]>,
        nulls: Option<NullBuffer>,
    ) -> Result<PrimitiveArray<T>> {
        let limb = |state: &[u64], place: usize| i128::from(f64::from_bits(state[place]) as i64);
        let total = |state: &[u64]| {
            self.parts
                .iter()
                .try_fold(0_i128, |sum, &(place, shift)| sum.checked_add(limb(state, place).checked_mul(1 << shift)?))
        };
        let mut fits = true;
        let mut narrowed = |total: Option<i128>| {
            let sum = total.and_then(|total| T::Native::try_from(total).ok());
            fits &= sum.is_some();
            sum.unwrap_or_default()
        };
        let sums = match self.parts[..] {
            [(place, 0)] => Vec::from_iter(states.map(|state| narrowed(Some(limb(state, place))))),
            _ => Vec::from_iter(states.map(|state| narrowed(total(state)))),
        };
        let overflow = || format!("a sum does not fit in {}; cast its argument to DOUBLE", self.data_type);
        if fits { Ok(PrimitiveArray::new(sums.into(), nulls)) } else { Err(ArrowError::ArithmeticOverflow(overflow())) }
    }
}

#[inline]
fn number(state: &[u64], place: Option<usize>) -> f64 {
    place.map_or(0.0, |place| f64::from_bits(state[place]))
}
