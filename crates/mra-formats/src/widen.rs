//! The type of a column that has one type in some files, and another in others.

use std::sync::Arc;

use arrow::datatypes::DataType::{self, *};
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, Field, Fields, TimeUnit};

/// A type that holds the values of both. Scalars that have nothing else in common become text.
pub fn widen(a: &DataType, b: &DataType) -> Option<DataType> {
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => widen(values, other)?,
        (List(a) | LargeList(a), List(b) | LargeList(b)) => {
            List(Arc::new(Field::new_list_field(widen(a.data_type(), b.data_type())?, true)))
        }
        (Struct(a), Struct(b)) => Struct(fields(a, b)?),
        _ if a.is_nested() || b.is_nested() => return None,
        (Date32 | Date64, Date32 | Date64) => Date64,
        (Date32 | Date64, time @ Timestamp(..)) | (time @ Timestamp(..), Date32 | Date64) => time.clone(),
        (Timestamp(a, a_zone), Timestamp(b, b_zone)) if a_zone.is_some() == b_zone.is_some() => {
            let zone = if a_zone == b_zone { a_zone.clone() } else { Some("+00:00".into()) };
            Timestamp(TimeUnit::max(*a, *b), zone)
        }
        (Binary | LargeBinary | BinaryView, _) | (_, Binary | LargeBinary | BinaryView) => BinaryView,
        _ if a.is_numeric() && b.is_numeric() => number(a, b),
        _ if *a == Utf8View || *b == Utf8View => Utf8View,
        _ => Utf8,
    })
}

fn fields(a: &Fields, b: &Fields) -> Option<Fields> {
    let field = |field: &Arc<Field>| {
        let other = b.find(field.name()).map_or(&Null, |(_, other)| other.data_type());
        Some(Field::new(field.name(), widen(field.data_type(), other)?, true))
    };
    a.iter().chain(b.iter().filter(|field| a.find(field.name()).is_none())).map(field).collect()
}

fn number(a: &DataType, b: &DataType) -> DataType {
    // The digits before and after the point.
    let digits = |data_type: &DataType| match *data_type {
        Decimal32(all, after) | Decimal64(all, after) | Decimal128(all, after) => {
            Some((i16::from(all) - i16::from(after), after))
        }
        _ => data_type.is_integer().then_some((20, 0)),
    };
    match digits(a).zip(digits(b)) {
        _ if a.is_unsigned_integer() && b.is_unsigned_integer() => UInt64,
        _ if [a, b].iter().all(|one| one.is_integer() && **one != UInt64) => Int64,
        Some((a, b)) => {
            let (after, all) = (a.1.max(b.1), a.0.max(b.0) + i16::from(a.1.max(b.1)));
            if all <= DECIMAL128_MAX_PRECISION.into() { Decimal128(all as u8, after) } else { Float64 }
        }
        None => Float64,
    }
}
