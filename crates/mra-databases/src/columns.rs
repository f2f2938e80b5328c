//! The columns of a database's table, in types that keep their values whole.

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, Schema};
use datafusion::common::{Result, plan_err};
use itertools::Itertools;

use crate::connection::Connection;
use crate::dialect::Dialect;

/// A `numeric` with no declared scale gets its type from so many rows. A later value that does not fit is an error.
const SAMPLED_ROWS: usize = 10_000;
/// Its scale is the first of these that the sample fits: that of amounts, and that of PostgreSQL's quotients.
const SCALES: [i64; 2] = [9, 20];

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub field: Field,
    /// What the database is asked for.
    pub sql: String,
}

/// What a table is like.
#[derive(Debug)]
pub(crate) struct Description {
    pub columns: Vec<Column>,
    /// Whether the bytes of its text are those of UTF-8, and so have DataFusion's order.
    pub is_utf8: bool,
}

pub(crate) fn describe(connection: &mut Connection, dialect: Dialect, relation: &str) -> Result<Description> {
    let schema = connection.schema(relation)?;
    if let Some(twice) = schema.fields().iter().map(|field| field.name()).duplicates().next() {
        return plan_err!("read_database: two columns are named {twice}; rename one");
    }
    let column = |field: &Field| Column {
        field: Field::new(field.name(), field.data_type().clone(), true),
        sql: dialect.quoted(field.name()),
    };
    let mut columns = schema.fields().iter().map(|field| column(field)).collect_vec();
    let encoding = match dialect {
        Dialect::Postgres => {
            of_postgres(connection, relation, &schema, &mut columns)?;
            "SELECT (current_setting('server_encoding') = 'UTF8')::integer"
        }
        Dialect::Sqlite => {
            of_sqlite(connection, relation, &mut columns)?;
            "SELECT encoding = 'UTF-8' FROM pragma_encoding"
        }
        Dialect::Other(_) => return Ok(Description { columns, is_utf8: false }),
    };
    Ok(Description { columns, is_utf8: number(&connection.row(encoding)?, 0)? == 1 })
}

/// NULL is 0.
fn number(row: &RecordBatch, column: usize) -> Result<i64> {
    let numbers = cast(row.column(column), &DataType::Int64)?;
    Ok(if numbers.is_null(0) { 0 } else { numbers.as_primitive::<Int64Type>().value(0) })
}

impl Column {
    fn cast(&mut self, there: &str, here: DataType) {
        self.sql = format!("CAST({} AS {there})", self.sql);
        self.field.set_data_type(here);
    }
}

/// Whether the driver gives it, or a part of it, as bytes or text that only PostgreSQL can read.
fn is_opaque(field: &Field) -> bool {
    match field.data_type() {
        _ if field.extension_type_name().is_some() || field.metadata().contains_key("ADBC:postgresql:typname") => true,
        DataType::List(item) => is_opaque(item),
        DataType::Struct(fields) => fields.iter().any(|field| is_opaque(field)),
        _ => false,
    }
}

fn of_postgres(connection: &mut Connection, relation: &str, schema: &Schema, columns: &mut [Column]) -> Result<()> {
    let mut unsized_numbers = Vec::new();
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        let detail = |key: &str| field.metadata().get(key).map(String::as_str);
        let modifier = detail("POSTGRESQL:typmod").and_then(|text| text.parse::<i32>().ok()).filter(|own| *own >= 4);
        match (detail("POSTGRESQL:type").or(detail("ADBC:postgresql:typname")), modifier) {
            (Some("numeric"), Some(modifier)) => {
                // The precision is in the upper half, and the scale, which may be negative, in the lowest 11 bits.
                let (precision, scale) = (i64::from((modifier - 4) >> 16), i64::from((modifier - 4) << 21 >> 21));
                match decimal((precision - scale).max(0), scale.max(0)) {
                    Some(data_type) => column.field.set_data_type(data_type),
                    None => unsized_numbers.push(column),
                }
            }
            (Some("numeric"), None) => unsized_numbers.push(column),
            // The driver gives its cents.
            (Some("money"), _) => column.cast("numeric", DataType::Decimal128(22, 3)),
            (Some("oid"), _) => column.cast("bigint", DataType::Int64),
            (Some("text" | "varchar"), _) => {}
            // An enum has no collation, and `char(n)` is compared without the spaces that pad it, which the cast drops.
            _ if is_opaque(field) || field.data_type().is_string() => column.cast("text", DataType::Utf8),
            _ => {}
        }
    }
    if unsized_numbers.is_empty() {
        return Ok(());
    }
    let names = unsized_numbers.iter().map(|column| &column.sql).collect_vec();
    let sizes = names.iter().map(|name| {
        format!(
            "max(length(rtrim(split_part({name}::text, '.', 2), '0'))), max(length(split_part(abs({name})::text, '.', 1))), \
             count(*) FILTER (WHERE {name}::text IN ('NaN', 'Infinity', '-Infinity'))"
        )
    });
    let sample = format!("SELECT {} FROM {relation} LIMIT {SAMPLED_ROWS}", names.iter().join(", "));
    let row = connection.row(&format!("SELECT {} FROM ({sample}) AS sample", sizes.format(", ")))?;
    for (at, column) in unsized_numbers.into_iter().enumerate() {
        let (after, before, unusual) = (number(&row, 3 * at)?, number(&row, 3 * at + 1)?, number(&row, 3 * at + 2)?);
        let scale = SCALES.into_iter().find(|scale| after <= *scale).unwrap_or(after.max(38));
        let digits = if before + scale <= 38 { 38 } else { 76 };
        match decimal(digits - scale, scale).filter(|_| unusual == 0 && before + scale <= digits) {
            Some(data_type) => column.field.set_data_type(data_type),
            // Only floats have NaN and infinity.
            None if unusual > 0 => column.cast("float8", DataType::Float64),
            None => column.cast("text", DataType::Utf8),
        }
    }
    Ok(())
}

/// The type with so many digits `before` the point and `after` it, if Arrow has one.
fn decimal(before: i64, after: i64) -> Option<DataType> {
    match before + after {
        all @ 1..=38 => Some(DataType::Decimal128(all as u8, after as i8)),
        all @ 39..=76 => Some(DataType::Decimal256(all as u8, after as i8)),
        _ => None,
    }
}

/// Any column of SQLite can hold values of any type, so one pass finds the widest in each.
fn of_sqlite(connection: &mut Connection, relation: &str, columns: &mut [Column]) -> Result<()> {
    let widest = |column: &Column| {
        format!(
            "max(CASE typeof({}) WHEN 'integer' THEN 1 WHEN 'real' THEN 2 WHEN 'null' THEN 0 WHEN 'text' THEN 3 ELSE 4 END)",
            column.sql
        )
    };
    let row = connection.row(&format!("SELECT {} FROM {relation}", columns.iter().map(widest).join(", ")))?;
    for (at, column) in columns.iter_mut().enumerate() {
        match number(&row, at)? {
            0 | 3 => column.cast("TEXT", DataType::Utf8),
            1 => column.field.set_data_type(DataType::Int64),
            2 => column.cast("REAL", DataType::Float64),
            _ => column.cast("BLOB", DataType::Binary),
        }
    }
    Ok(())
}
