//! What a file calls a table's columns. DataFusion's reader knows them only by name.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayData, make_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use datafusion::parquet::arrow::{PARQUET_FIELD_ID_META_KEY, parquet_to_arrow_schema};
use datafusion::parquet::file::metadata::ParquetMetaData;

use crate::columns::{Column, Shape, map_of};

/// A file's columns, with their field IDs. Arrow's own schema in the footer is passed over, as it may lack those.
pub(crate) fn stored_fields(footer: &ParquetMetaData) -> Result<Fields> {
    Ok(parquet_to_arrow_schema(footer.file_metadata().schema_descr(), None)?.fields)
}

fn id_of(field: &Field) -> Option<i32> {
    field.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse().ok()
}

fn find<'a>(column: &Column, stored: &'a Fields) -> Option<&'a FieldRef> {
    if column.id.is_some() && stored.iter().any(|field| id_of(field).is_some()) {
        return stored.iter().find(|field| id_of(field) == column.id);
    }
    let named = |is_same: fn(&str, &str) -> bool| {
        stored.iter().find(|field| column.stored_names.iter().any(|name| is_same(name, field.name())))
    };
    // Spark takes no account of letter case, so a table that it has converted may differ from its files in that.
    named(str::eq).or_else(|| named(str::eq_ignore_ascii_case))
}

/// `column` in its table's type, with the names that a file of `stored` fields has at each depth. `None` if the file lacks it.
pub(crate) fn as_stored(column: &Column, stored: &Fields) -> Result<Option<Field>> {
    let Some(field) = find(column, stored) else {
        // Such a file has been added to an Iceberg table as it was, and would read as all NULL.
        if column.stored_names.is_empty() && stored.iter().all(|field| id_of(field).is_none()) {
            return plan_err!("a file has no field IDs, and the table has no name mapping");
        }
        return Ok(None);
    };
    let data_type = match &column.shape {
        Shape::Plain(_) => column.field().data_type().clone(),
        nested => stored_type(nested, field.data_type())?,
    };
    Ok(Some(Field::new(field.name(), data_type, true)))
}

fn stored_type(shape: &Shape, stored: &DataType) -> Result<DataType> {
    Ok(match (shape, stored) {
        (Shape::Struct(columns), DataType::Struct(fields)) => {
            let field = |(at, column): (usize, &Column)| match find(column, fields) {
                Some(own) => Ok(Field::new(own.name(), stored_type(&column.shape, own.data_type())?, true)),
                // The file may have a dropped field of this one's name.
                None => Ok(Field::new(format!("__absent_{at}"), column.shape.data_type(), true)),
            };
            DataType::Struct(columns.iter().enumerate().map(field).collect::<Result<_>>()?)
        }
        (Shape::List(item), DataType::List(own)) => DataType::new_list(stored_type(item, own.data_type())?, true),
        (Shape::Map(both), DataType::Map(entry, _)) => match entry.data_type() {
            DataType::Struct(own) if own.len() == 2 => {
                map_of([stored_type(&both[0], own[0].data_type())?, stored_type(&both[1], own[1].data_type())?])
            }
            _ => shape.data_type(),
        },
        _ => shape.data_type(),
    })
}

/// The function that gives the fields inside a value the names that they have in `data_type`, by position. A cast goes by name.
pub(crate) fn renamed_to(data_type: DataType) -> Arc<ScalarUDF> {
    Arc::new(Rename(data_type, Signature::any(1, Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Rename(DataType, Signature);

impl ScalarUDFImpl for Rename {
    fn name(&self) -> &str {
        "mra_rename_fields"
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.0.clone())
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = arguments.args[0].to_array(arguments.number_rows)?;
        Ok(ColumnarValue::Array(make_array(renamed(values.to_data(), &self.0)?)))
    }
}

fn renamed(data: ArrayData, to: &DataType) -> Result<ArrayData> {
    let inner = match to {
        DataType::Struct(fields) => &fields[..],
        DataType::List(item) | DataType::Map(item, _) => std::slice::from_ref(item),
        _ => return Ok(data),
    };
    let children = data.child_data().iter().zip(inner).map(|(child, field)| renamed(child.clone(), field.data_type()));
    let children = children.collect::<Result<_>>()?;
    Ok(data.into_builder().data_type(to.clone()).child_data(children).build()?)
}
