//! How a result is spelt in a sqllogictest file.

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Float64Type, Schema};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result;
use sqllogictest::{DBOutput, DefaultColumnType};

/// A statement's result, as a record is compared with it.
pub fn output(schema: &Schema, batches: &[RecordBatch]) -> Result<DBOutput<DefaultColumnType>> {
    let types: Vec<_> = schema.fields().iter().map(|field| column_type(field.data_type())).collect();
    if types.is_empty() {
        return Ok(DBOutput::StatementComplete(0));
    }
    let rows = batches.iter().map(rows).collect::<Result<Vec<_>>>()?.concat().into_iter();
    let is_plan = schema.fields().iter().map(|field| field.name()).eq(["plan_type", "plan"]);
    let one_line = |row: Vec<String>| row.iter().map(|cell| cell.replace('\n', "\\n")).collect();
    Ok(DBOutput::Rows {
        types,
        rows: if is_plan { rows.flat_map(plan_lines).collect() } else { rows.map(one_line).collect() },
    })
}

fn column_type(data_type: &DataType) -> DefaultColumnType {
    match data_type {
        integer if integer.is_integer() => DefaultColumnType::Integer,
        number if number.is_numeric() => DefaultColumnType::FloatingPoint,
        _ => DefaultColumnType::Text,
    }
}

fn rows(batch: &RecordBatch) -> Result<Vec<Vec<String>>> {
    (0..batch.num_rows()).map(|row| batch.columns().iter().map(|column| cell(column, row)).collect()).collect()
}

/// Floats get nine significant digits, since the order of addition moves the last few.
fn cell(column: &dyn Array, row: usize) -> Result<String> {
    let text = match column.as_primitive_opt::<Float64Type>() {
        Some(floats) if floats.is_valid(row) => {
            format!("{:.8e}", floats.value(row)).parse::<f64>().unwrap_or(f64::NAN).to_string()
        }
        _ => ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL"))?.value(row).try_to_string()?,
    };
    // A blank line would end the record.
    Ok(if text.trim().is_empty() { "(empty)".into() } else { text })
}

/// Gives each line of a plan a row, with dashes for its indent, which the comparison would ignore.
fn plan_lines(row: Vec<String>) -> Vec<Vec<String>> {
    let [kind, plan] = &row[..] else { return vec![row] };
    let line = |line: &str| vec!["-".repeat(line.len() - line.trim_start().len()) + line.trim()];
    std::iter::once(vec![kind.clone()]).chain(plan.lines().map(line)).collect()
}
