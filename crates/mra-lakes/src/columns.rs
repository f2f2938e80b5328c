//! A table's columns, and how its files know them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::ScalarValue;

/// A column, or a field inside one.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Column {
    pub name: String,
    /// Its field ID, by which it is found in a file that has those.
    pub id: Option<i32>,
    /// What any other file may call it.
    pub stored_names: Vec<String>,
    pub shape: Shape,
    /// Its value in the files that lack it, unless that is NULL.
    pub default: Option<ScalarValue>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Shape {
    Plain(DataType),
    Struct(Vec<Column>),
    List(Box<Shape>),
    Map(Box<[Shape; 2]>),
    /// A query that reads it is refused, since it has this.
    Unsupported(String),
}

impl Column {
    /// Text is in views, as DataFusion reads it from Parquet.
    pub fn field(&self) -> Field {
        match self.shape.data_type() {
            DataType::Utf8 => Field::new(&self.name, DataType::Utf8View, true),
            other => Field::new(&self.name, other, true),
        }
    }
}

impl Shape {
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Plain(data_type) => data_type.clone(),
            Self::Struct(columns) => {
                DataType::Struct(columns.iter().map(|own| Field::new(&own.name, own.shape.data_type(), true)).collect())
            }
            Self::List(item) => DataType::new_list(item.data_type(), true),
            Self::Map(both) => map_of(both.each_ref().map(Self::data_type)),
            Self::Unsupported(_) => DataType::Binary,
        }
    }

    /// What cannot be read in it, at any depth.
    pub fn unsupported(&self) -> Option<&str> {
        match self {
            Self::Plain(_) => None,
            Self::Struct(columns) => columns.iter().find_map(|own| {
                own.default.as_ref().map(|_| "a field with a default value").or_else(|| own.shape.unsupported())
            }),
            Self::List(item) => item.unsupported(),
            Self::Map(both) => both.iter().find_map(Self::unsupported),
            Self::Unsupported(what) => Some(what),
        }
    }
}

pub(crate) fn map_of([key, value]: [DataType; 2]) -> DataType {
    let entry = Fields::from(vec![Field::new("key", key, false), Field::new("value", value, true)]);
    DataType::Map(Arc::new(Field::new("key_value", DataType::Struct(entry), false)), false)
}
