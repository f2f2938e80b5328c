//! Integer arithmetic in 64 bits, which fails where a result does not fit.
//!
//! Arrow's checked kernels branch on every row. These note an overflow without a branch, and widen as they go.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowPrimitiveType, AsArray, PrimitiveArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::*;
use arrow::error::ArrowError;

use crate::Result;

/// An operation on two integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IntegerOperation {
    /// `a + b`
    Add,
    /// `a - b`
    Subtract,
    /// `a * b`
    Multiply,
}

impl IntegerOperation {
    /// The type of the result for operands of an integer type.
    pub fn result_type(operands: &DataType) -> DataType {
        if *operands == DataType::UInt64 { DataType::UInt64 } else { DataType::Int64 }
    }

    /// The result for each row of two arrays of one length and one integer type.
    pub fn apply(self, left: &dyn Array, right: &dyn Array) -> Result<ArrayRef> {
        macro_rules! widened {
            ($narrow:ty, $wide:ty) => {
                match self {
                    Self::Add => each::<$narrow, $wide>(left, right, "+", |a, b| a.overflowing_add(b)),
                    Self::Subtract => each::<$narrow, $wide>(left, right, "-", |a, b| a.overflowing_sub(b)),
                    Self::Multiply => each::<$narrow, $wide>(left, right, "*", |a, b| a.overflowing_mul(b)),
                }
            };
        }
        let types = (left.data_type(), right.data_type());
        match Some(types.0).filter(|_| types.0 == types.1 && left.len() == right.len()) {
            Some(DataType::Int8) => widened!(Int8Type, Int64Type),
            Some(DataType::Int16) => widened!(Int16Type, Int64Type),
            Some(DataType::Int32) => widened!(Int32Type, Int64Type),
            Some(DataType::Int64) => widened!(Int64Type, Int64Type),
            Some(DataType::UInt8) => widened!(UInt8Type, Int64Type),
            Some(DataType::UInt16) => widened!(UInt16Type, Int64Type),
            Some(DataType::UInt32) => widened!(UInt32Type, Int64Type),
            Some(DataType::UInt64) => widened!(UInt64Type, UInt64Type),
            _ => Err(ArrowError::InvalidArgumentError(format!("expected two like columns of integers, not {types:?}"))),
        }
    }
}

/// `operate` gives the wrapped result, and whether it has overflowed.
fn each<Narrow: ArrowPrimitiveType, Wide: ArrowPrimitiveType<Native: From<Narrow::Native>>>(
    left: &dyn Array,
    right: &dyn Array,
    symbol: &str,
    operate: impl Fn(Wide::Native, Wide::Native) -> (Wide::Native, bool),
) -> Result<ArrayRef> {
    let nulls = NullBuffer::union(left.nulls(), right.nulls());
    let pairs = left.as_primitive::<Narrow>().values().iter().zip(&right.as_primitive::<Narrow>().values()[..]);
    let mut has_overflowed = false;
    let results = Vec::from_iter(pairs.clone().map(|(&a, &b)| {
        let (result, overflows) = operate(a.into(), b.into());
        has_overflowed |= overflows;
        result
    }));
    if has_overflowed {
        // What lies under a NULL is arbitrary.
        let mut valid = pairs.enumerate().filter(|(row, _)| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row)));
        if let Some((_, (a, b))) = valid.find(|&(_, (&a, &b))| operate(a.into(), b.into()).1) {
            return Err(ArrowError::ArithmeticOverflow(format!(
                "{a:?} {symbol} {b:?} does not fit in {}; cast an operand to DOUBLE",
                Wide::DATA_TYPE
            )));
        }
    }
    Ok(Arc::new(PrimitiveArray::<Wide>::new(results.into(), nulls)))
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;

    use super::*;

    #[test]
    fn an_overflow_under_a_null_is_no_error() {
        let hidden = Int64Array::new(vec![3, i64::MAX].into(), Some(vec![true, false].into()));
        let squares = IntegerOperation::Multiply.apply(&hidden, &hidden).unwrap();
        assert_eq!(squares.as_primitive(), &Int64Array::from(vec![Some(9), None]));
        let shown = Int64Array::from(vec![3, i64::MAX]);
        assert!(matches!(IntegerOperation::Multiply.apply(&shown, &shown), Err(ArrowError::ArithmeticOverflow(_))));
    }
}
