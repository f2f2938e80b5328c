//! From rows to Arrow.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, Date32Array, Float64Array, Int64Array, RecordBatch, RecordBatchOptions, StringArray,
    StringBuilder, TimestampMicrosecondArray, TimestampNanosecondArray,
};
use arrow::datatypes::{DataType, Date32Type, SchemaRef, TimeUnit};

use crate::column::Column;
use crate::error::{Error, Result, Witness};
use crate::rows::RowReader;
use crate::{CsvFile, Options, dates, numbers, profile};

/// Keeps a batch of long rows small.
const MAX_BATCH_BYTES: usize = 16 << 20;

/// A file's rows, in order. It ends after an error.
pub struct Batches {
    file: Arc<CsvFile>,
    rows: Option<RowReader>,
    projection: Vec<usize>,
    schema: SchemaRef,
    size: usize,
}

impl Batches {
    pub(crate) fn new(file: Arc<CsvFile>, rows: RowReader, projection: Vec<usize>, size: usize) -> Result<Self> {
        let schema = Arc::new(file.schema().project(&projection).map_err(|error| Error::new(error.to_string()))?);
        Ok(Self { file, rows: Some(rows), projection, schema, size: size.max(1) })
    }

    fn read(&self, rows: &mut RowReader) -> Result<Option<RecordBatch>> {
        let options = &self.file.options;
        let mut texts: Vec<_> = self.projection.iter().map(|_| StringBuilder::with_capacity(0, 0)).collect();
        let (mut lines, mut bytes) = (Vec::new(), 0);
        while lines.len() < self.size && bytes < MAX_BATCH_BYTES {
            let Some(row) = rows.read()? else { break };
            for (builder, index) in texts.iter_mut().zip(&self.projection) {
                builder.append_option(Some(row.field(*index)).filter(|text| !options.is_null(text)));
            }
            lines.push(row.line);
            bytes += row.bytes() + 8 * texts.len();
        }
        if lines.is_empty() {
            return Ok(None);
        }
        let array = |(builder, index): (&mut StringBuilder, &usize)| {
            Cells { texts: builder.finish(), lines: &lines, options }.convert(&self.file.columns[*index])
        };
        let arrays = texts.iter_mut().zip(&self.projection).map(array).collect::<Result<_>>()?;
        let count = RecordBatchOptions::new().with_row_count(Some(lines.len()));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &count);
        batch.map(Some).map_err(|error| Error::new(error.to_string()))
    }
}

impl Iterator for Batches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut rows = self.rows.take()?;
        let batch = self.read(&mut rows).transpose()?;
        self.rows = batch.is_ok().then_some(rows);
        Some(batch)
    }
}

/// One column of a batch, as it is written.
struct Cells<'a> {
    texts: StringArray,
    lines: &'a [usize],
    options: &'a Options,
}

impl Cells<'_> {
    fn convert(self, column: &Column) -> Result<ArrayRef> {
        let number = |text: &str| numbers::parse(text, column.decimal);
        let moment = |text: &str| {
            let moment = match column.order {
                Some(order) => dates::readings(text)[order],
                None => dates::formatted(text, self.options.date_format.as_ref()?),
            };
            moment.map(|moment| moment.at.and_utc())
        };
        Ok(match &column.data_type {
            DataType::Boolean => Arc::new(self.parse::<BooleanArray, _>(profile::boolean)?),
            DataType::Int64 => Arc::new(self.parse::<Int64Array, _>(|text| number(text)?.integer)?),
            DataType::Float64 => Arc::new(self.parse::<Float64Array, _>(|text| Some(number(text)?.value))?),
            DataType::Date32 => Arc::new(
                self.parse::<Date32Array, _>(|text| Some(Date32Type::from_naive_date(moment(text)?.date_naive())))?,
            ),
            DataType::Timestamp(TimeUnit::Nanosecond, zone) => Arc::new(
                self.parse::<TimestampNanosecondArray, _>(|text| moment(text)?.timestamp_nanos_opt())?
                    .with_timezone_opt(zone.clone()),
            ),
            DataType::Timestamp(_, zone) => Arc::new(
                self.parse::<TimestampMicrosecondArray, _>(|text| Some(moment(text)?.timestamp_micros()))?
                    .with_timezone_opt(zone.clone()),
            ),
            _ => Arc::new(self.texts),
        })
    }

    fn parse<A: Array + FromIterator<Option<T>>, T>(&self, read: impl Fn(&str) -> Option<T>) -> Result<A> {
        let cell = |(text, line): (Option<&str>, &usize)| {
            let Some(text) = text.filter(|text| !self.options.is_missing(text)) else { return Ok(None) };
            let changed = || format!("{} no longer fits its column; the file has changed", Witness::new(*line, text));
            read(text).map(Some).ok_or_else(|| Error::new(changed()))
        };
        // Arrow wants an iterator of known length.
        Ok(self.texts.iter().zip(self.lines).map(cell).collect::<Result<Vec<_>>>()?.into_iter().collect())
    }
}
