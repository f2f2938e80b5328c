//! Iceberg's types and values as Arrow's. The conversions in `iceberg` give those of an older Arrow.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use iceberg::spec::{Datum, Literal, MappedField, NameMapping, NestedField, PrimitiveLiteral, PrimitiveType, Type};

use crate::columns::{Column, Shape};

/// The `mapping` gives the names in the files that have no field IDs.
pub(super) fn column(field: &NestedField, mapping: Option<&NameMapping>) -> Column {
    let mut shape = shape(&field.field_type, mapping);
    let default = field.initial_default.as_ref().and_then(|default| value(default, &shape.data_type()));
    if default.is_none() && field.initial_default.is_some() {
        shape = Shape::Unsupported("a default value of this type".into());
    }
    let names = mapping.and_then(|all| all.fields().iter().find_map(|own| names_of(field.id, own)));
    // A mapping that lacks it is from before it was added, and no such file has it.
    let stored_names = names.unwrap_or_else(|| Vec::from_iter(mapping.map(|_| String::new())));
    Column { name: field.name.clone(), id: Some(field.id), stored_names, shape, default }
}

fn names_of(id: i32, mapped: &MappedField) -> Option<Vec<String>> {
    let inside = || mapped.fields().iter().find_map(|own| names_of(id, own));
    if mapped.field_id() == Some(id) { Some(mapped.names().to_vec()) } else { inside() }
}

fn shape(own: &Type, mapping: Option<&NameMapping>) -> Shape {
    let inner = |field: &NestedField| shape(&field.field_type, mapping);
    match own {
        Type::Primitive(primitive) => Shape::Plain(data_type(primitive)),
        Type::Struct(fields) => Shape::Struct(fields.fields().iter().map(|field| column(field, mapping)).collect()),
        Type::List(list) => Shape::List(Box::new(inner(&list.element_field))),
        Type::Map(map) => Shape::Map(Box::new([inner(&map.key_field), inner(&map.value_field)])),
        Type::Variant(_) => Shape::Unsupported("the type variant".into()),
    }
}

fn data_type(own: &PrimitiveType) -> DataType {
    let utc = Some(Arc::from("UTC"));
    match *own {
        PrimitiveType::Boolean => DataType::Boolean,
        PrimitiveType::Int => DataType::Int32,
        PrimitiveType::Long => DataType::Int64,
        PrimitiveType::Float => DataType::Float32,
        PrimitiveType::Double => DataType::Float64,
        PrimitiveType::Decimal { precision, scale } => DataType::Decimal128(precision as u8, scale as i8),
        PrimitiveType::Date => DataType::Date32,
        PrimitiveType::Time => DataType::Time64(TimeUnit::Microsecond),
        PrimitiveType::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        PrimitiveType::Timestamptz => DataType::Timestamp(TimeUnit::Microsecond, utc),
        PrimitiveType::TimestampNs => DataType::Timestamp(TimeUnit::Nanosecond, None),
        PrimitiveType::TimestamptzNs => DataType::Timestamp(TimeUnit::Nanosecond, utc),
        PrimitiveType::String => DataType::Utf8,
        PrimitiveType::Uuid => DataType::FixedSizeBinary(16),
        PrimitiveType::Fixed(bytes) => DataType::FixedSizeBinary(bytes as i32),
        PrimitiveType::Binary => DataType::Binary,
    }
}

/// A partition's value or a default, for a column of the type `to`.
pub(super) fn value(literal: &Literal, to: &DataType) -> Option<ScalarValue> {
    let plain: ScalarValue = match (literal.as_primitive_literal()?, to) {
        (PrimitiveLiteral::Boolean(value), _) => value.into(),
        (PrimitiveLiteral::Int(value), _) => value.into(),
        (PrimitiveLiteral::Long(value), _) => value.into(),
        (PrimitiveLiteral::Float(value), _) => value.0.into(),
        (PrimitiveLiteral::Double(value), _) => value.0.into(),
        (PrimitiveLiteral::String(value), _) => value.into(),
        (PrimitiveLiteral::Binary(value), _) => ScalarValue::Binary(Some(value)),
        (PrimitiveLiteral::UInt128(value), _) => ScalarValue::Binary(Some(value.to_be_bytes().into())),
        (PrimitiveLiteral::Int128(value), DataType::Decimal128(precision, scale)) => {
            ScalarValue::Decimal128(Some(value), *precision, *scale)
        }
        _ => return None,
    };
    plain.cast_to(to).ok()
}

/// A constant of a predicate.
pub(super) fn datum(value: &ScalarValue) -> Option<Datum> {
    Some(match *value {
        ScalarValue::Boolean(value) => Datum::bool(value?),
        ScalarValue::Int32(value) => Datum::int(value?),
        ScalarValue::Int64(value) => Datum::long(value?),
        ScalarValue::Date32(value) => Datum::date(value?),
        ScalarValue::TimestampMicrosecond(value, None) => Datum::timestamp_micros(value?),
        ScalarValue::TimestampMicrosecond(value, Some(_)) => Datum::timestamptz_micros(value?),
        ScalarValue::TimestampNanosecond(value, None) => Datum::timestamp_nanos(value?),
        ScalarValue::TimestampNanosecond(value, Some(_)) => Datum::timestamptz_nanos(value?),
        ScalarValue::Decimal128(value, precision, scale) => {
            let own = PrimitiveType::Decimal { precision: precision.into(), scale: scale.try_into().ok()? };
            Datum::try_from_bytes(&value?.to_be_bytes(), own).ok()?
        }
        _ => Datum::string(value.try_as_str()??),
    })
}
