//! From a part's rows to Arrow batches.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::json::ReaderBuilder;
use serde::{Deserialize, Serialize};

use crate::cells::Cells;
use crate::csv::{Csv, RowReader};
use crate::error::Result;
use crate::json::Objects;
use crate::source::Stop;
use crate::{Form, Part, encoding};

/// Keeps a batch of long rows small.
const MAX_BATCH_BYTES: usize = 16 << 20;

/// Where one column of a batch comes from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Wanted {
    /// The file's column at this position.
    Column(usize),
    /// One value for all the rows, as text.
    Constant(Option<String>),
}

enum Rows {
    Csv(RowReader),
    Json(Objects),
}

/// A part's rows, in order. It ends after an error.
pub struct Batches<'a> {
    form: &'a Form,
    rows: Option<Rows>,
    wanted: &'a [Wanted],
    schema: SchemaRef,
    /// The file's columns to read, each with the type to read it as.
    columns: Vec<(usize, DataType)>,
    size: usize,
}

impl Form {
    /// Streams a `part` as batches of at most `size` rows. `schema` has a field for each of `wanted`, whose type may be
    /// [wider](crate::widen) than the file's own.
    pub fn batches<'a>(
        &'a self,
        part: &Part,
        wanted: &'a [Wanted],
        schema: SchemaRef,
        size: usize,
        stop: &Stop,
    ) -> Result<Batches<'a>> {
        let (input, encoding) = (self.input(stop)?, encoding::named(&self.encoding)?);
        let rows = match &self.layout {
            Some(layout) => {
                Rows::Csv(Csv { input: &input, encoding, options: &self.options, stop }.filled_rows(part, layout)?)
            }
            None => Rows::Json(Objects::new(&self.origin, part, encoding, stop)?),
        };
        let column = |(wanted, field): (&Wanted, &Arc<Field>)| {
            let Wanted::Column(position) = *wanted else { return None };
            let read_as = match field.data_type() {
                // Text stays as it is written, and not as a cast would write it.
                text if text.is_string() => &DataType::Utf8,
                nested if nested.is_nested() => nested,
                _ => self.schema.field(position).data_type(),
            };
            Some((position, read_as.clone()))
        };
        let columns = wanted.iter().zip(schema.fields()).filter_map(column).collect();
        Ok(Batches { form: self, rows: Some(rows), wanted, schema, columns, size: size.clamp(1, part.rows().max(1)) })
    }
}

impl Batches<'_> {
    /// A builder, unless Arrow's JSON reader gives the column.
    fn cells<'a>(&'a self, (position, data_type): &'a (usize, DataType)) -> Option<Cells<'a>> {
        let spelling =
            self.form.spellings[*position].filter(|_| self.form.layout.is_some() || *data_type != DataType::Utf8)?;
        Some(Cells::new(
            data_type,
            spelling,
            &self.form.options,
            self.size.min(MAX_BATCH_BYTES / 8 / self.columns.len()),
        ))
    }

    fn of_csv(&self, rows: &mut RowReader) -> Result<(usize, Vec<ArrayRef>)> {
        let mut columns =
            Vec::from_iter(self.columns.iter().filter_map(|column| Some((column.0, self.cells(column)?))));
        let (mut count, mut bytes) = (0, 0);
        while count < self.size && bytes < MAX_BATCH_BYTES && rows.advance()? {
            let record = &rows.record;
            if self.form.workbook.is_some() {
                for (position, cells) in &mut columns {
                    cells.push_stored(record.field(*position), record.stored(*position), record.line)?;
                }
            } else {
                for (position, cells) in &mut columns {
                    cells.push(record.field(*position), record.line)?;
                }
            }
            (count, bytes) = (count + 1, bytes + rows.record.bytes() + 8 * columns.len());
        }
        Ok((count, columns.into_iter().map(|(_, cells)| cells.finish()).collect::<Result<_>>()?))
    }

    fn of_json(&self, objects: &mut Objects) -> Result<(usize, Vec<ArrayRef>)> {
        let columns = Vec::from_iter(self.columns.iter().map(|column| self.cells(column)));
        let field = |((position, data_type), cells): (&(usize, DataType), &Option<Cells>)| {
            Field::new(
                self.form.schema.field(*position).name(),
                if cells.is_some() { DataType::Utf8 } else { data_type.clone() },
                true,
            )
        };
        let schema = Schema::new(Vec::from_iter(self.columns.iter().zip(&columns).map(field)));
        let mut decoder =
            ReaderBuilder::new(schema.into()).with_coerce_primitive(true).with_batch_size(self.size).build_decoder()?;
        let (mut lines, mut bytes) = (Vec::new(), 0);
        while lines.len() < self.size && bytes < MAX_BATCH_BYTES && objects.advance()? {
            if !columns.is_empty() {
                bytes += decoder.decode(&objects.object)?;
            }
            lines.push(objects.start);
        }
        let convert = |(array, cells): (ArrayRef, Option<Cells>)| {
            let Some(mut cells) = cells else { return Ok(array) };
            array
                .as_string::<i32>()
                .iter()
                .zip(&lines)
                .try_for_each(|(text, line)| cells.push(text.unwrap_or(""), *line))?;
            cells.finish()
        };
        let arrays = decoder.flush()?.map_or(Vec::new(), |batch| batch.columns().to_vec());
        Ok((lines.len(), arrays.into_iter().zip(columns).map(convert).collect::<Result<_>>()?))
    }

    fn read(&self, rows: &mut Rows) -> Result<Option<RecordBatch>> {
        let (count, arrays) = match rows {
            Rows::Csv(rows) => self.of_csv(rows)?,
            Rows::Json(objects) => self.of_json(objects)?,
        };
        if count == 0 {
            return Ok(None);
        }
        let (mut arrays, strictly) = (arrays.into_iter(), CastOptions { safe: false, ..CastOptions::default() });
        let array = |(wanted, field): (&Wanted, &Arc<Field>)| {
            let array = match wanted {
                Wanted::Column(_) => arrays.next(),
                Wanted::Constant(value) => value
                    .as_ref()
                    .map(|text| Arc::new(StringArray::from_iter_values(std::iter::repeat_n(text, count))) as ArrayRef),
            };
            array.map_or_else(
                || Ok(new_null_array(field.data_type(), count)),
                |array| cast_with_options(&array, field.data_type(), &strictly),
            )
        };
        let arrays = self.wanted.iter().zip(self.schema.fields()).map(array).collect::<std::result::Result<_, _>>()?;
        let count = RecordBatchOptions::new().with_row_count(Some(count));
        Ok(Some(RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &count)?))
    }
}

impl Iterator for Batches<'_> {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut rows = self.rows.take()?;
        let batch = self.read(&mut rows).transpose()?;
        self.rows = batch.is_ok().then_some(rows);
        Some(batch)
    }
}
