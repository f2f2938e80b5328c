//! Prints a statement's rows. Every format but the table is printed as its rows come.

use std::io::{IsTerminal, Write};
use std::time::Instant;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::{csv, json};
use datafusion::common::{Result, plan_err};
use datafusion::config::FormatOptions;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use futures::{StreamExt, TryStreamExt, stream};
use mra_engine::{Collected, Rows};

use crate::progress;

/// Printing starts once this many rows have come, so a query that fails with fewer prints none.
const HELD_ROWS: usize = 10_000;

/// Returns the first `wanted` rows or more. The statement began at `start`.
pub async fn print(
    rows: &Rows,
    printing: &PrintOptions,
    options: &FormatOptions,
    start: Instant,
    wanted: usize,
) -> Result<Collected> {
    let format = match printing.format {
        PrintFormat::Automatic if rows.is_endless() => PrintFormat::Csv,
        PrintFormat::Automatic => PrintFormat::Table,
        format => format,
    };
    let printing = PrintOptions { format, ..printing.clone() };
    let (collected, is_table) = match (format, printing.maxrows) {
        // One row more tells the table that it was cut short.
        (PrintFormat::Table, MaxRows::Limited(count)) => {
            (progress::showing(rows, rows.collect(count.saturating_add(1).max(wanted))).await?, true)
        }
        (PrintFormat::Table, MaxRows::Unlimited) => (progress::showing(rows, rows.collect(usize::MAX)).await?, true),
        _ => (stream(rows, format, wanted).await?, false),
    };
    // With no batches, this prints just the count and the time.
    let table = if is_table { &collected.batches[..] } else { &[] };
    printing.print_batches(rows.schema(), table, start, collected.total, options)?;
    Ok(collected)
}

async fn stream(rows: &Rows, format: PrintFormat, wanted: usize) -> Result<Collected> {
    let (mut source, mut held) = (rows.stream()?.fuse(), Vec::new());
    let hold = async {
        let mut count = if rows.is_endless() { HELD_ROWS } else { 0 };
        while count < HELD_ROWS
            && let Some(batch) = source.try_next().await?
        {
            count += batch.num_rows();
            held.push(Ok(batch));
        }
        Result::<()>::Ok(())
    };
    progress::showing(rows, hold).await?;
    let (mut batches, mut collected, mut writer) = (stream::iter(held).chain(source), rows.collector(wanted), None);
    let write = async {
        while let Some(batch) = batches.try_next().await? {
            if batch.num_rows() > 0 {
                writer.get_or_insert_with(|| Writer::new(format)).write(&batch)?;
                collected.push(batch)?;
            }
        }
        writer.map_or(Ok(()), Writer::finish)
    };
    // On a terminal the rows are the progress, and a line of counts would get among them.
    if std::io::stdout().is_terminal() {
        write.await?
    } else {
        progress::showing(rows, write).await?
    };
    Ok(collected)
}

/// Arrow's writers take a failure to write for a fault of the data, so they write to memory.
enum Writer {
    Separated { delimiter: u8, has_header: bool },
    Array(json::ArrayWriter<Vec<u8>>),
    Lines(json::LineDelimitedWriter<Vec<u8>>),
}

impl Writer {
    fn new(format: PrintFormat) -> Self {
        match format {
            PrintFormat::Json => Self::Array(json::ArrayWriter::new(Vec::new())),
            PrintFormat::NdJson => Self::Lines(json::LineDelimitedWriter::new(Vec::new())),
            other => {
                Self::Separated { delimiter: if other == PrintFormat::Tsv { b'\t' } else { b',' }, has_header: true }
            }
        }
    }

    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let text = match self {
            Self::Separated { delimiter, has_header } => {
                if let Some(nested) = batch.schema_ref().fields().iter().find(|field| field.data_type().is_nested()) {
                    return plan_err!(
                        "column {} holds lists or structs, which CSV and TSV cannot; use --format json, or for slices \
                         select from slice_rows(…)",
                        nested.name()
                    );
                }
                let builder =
                    csv::WriterBuilder::new().with_delimiter(*delimiter).with_header(std::mem::take(has_header));
                let mut writer = builder.build(Vec::new());
                writer.write(batch)?;
                writer.into_inner()
            }
            Self::Array(writer) => writer.write(batch).map(|()| std::mem::take(writer.get_mut()))?,
            Self::Lines(writer) => writer.write(batch).map(|()| std::mem::take(writer.get_mut()))?,
        };
        put(&text)
    }

    fn finish(self) -> Result<()> {
        let Self::Array(mut writer) = self else { return Ok(()) };
        writer.finish()?;
        put(&[writer.into_inner(), b"\n".into()].concat())
    }
}

fn put(text: &[u8]) -> Result<()> {
    let mut output = std::io::stdout().lock();
    Ok(output.write_all(text).and_then(|()| output.flush())?)
}
