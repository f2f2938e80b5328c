//! sqllogictest files.

use std::path::Path;

use async_trait::async_trait;
use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Record, Runner};

use crate::{Mode, Outcome, cluster};

pub fn run(file: &Path, mode: Mode) -> Outcome {
    let mut runner = Runner::new(|| async move { Ok(Session(crate::context(mode).await?, mode)) });
    tokio::runtime::Runtime::new()?.block_on(async {
        if mode == Mode::Complete {
            let (same_rows, normalise) = (sqllogictest::default_validator, sqllogictest::default_normalizer);
            runner.update_test_file(file, " ", same_rows, normalise, sqllogictest::strict_column_validator).await
        } else {
            let mut records = sqllogictest::parse_file(file)?;
            let is_explain =
                |record: &Record<_>| matches!(record, Record::Query { sql, .. } if cluster::is_explain(sql));
            records.retain(|record| mode == Mode::Local || !is_explain(record));
            Ok(runner.run_multi_async(records).await.map_err(|error| error.display(false).to_string())?)
        }
    })
}

struct Session(SessionContext, Mode);

#[async_trait]
impl AsyncDB for Session {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let frame = self.0.sql(sql).await?;
        let types: Vec<_> = frame.schema().fields().iter().map(|field| column_type(field.data_type())).collect();
        let batches = self.1.collect(frame).await?;
        if types.is_empty() {
            return Ok(DBOutput::StatementComplete(0));
        }
        let rows = batches.iter().map(rows).collect::<Result<Vec<_>>>()?.concat();
        Ok(DBOutput::Rows { types, rows: rows.into_iter().flat_map(plan_lines).collect() })
    }

    async fn shutdown(&mut self) {}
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
    Ok(if text.is_empty() { "(empty)".into() } else { text })
}

/// Gives each line of a plan a row, with dashes for its indent, which the comparison would ignore.
fn plan_lines(row: Vec<String>) -> Vec<Vec<String>> {
    let [kind, plan] = &row[..] else { return vec![row] };
    if !kind.ends_with("_plan") {
        return vec![row];
    }
    let line = |line: &str| vec!["-".repeat(line.len() - line.trim_start().len()) + line.trim()];
    std::iter::once(vec![kind.clone()]).chain(plan.lines().map(line)).collect()
}
