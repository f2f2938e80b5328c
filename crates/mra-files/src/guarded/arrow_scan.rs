//! Reads a table's columns from an Arrow file by their names.
//!
//! DataFusion 55 takes them by position, and so mixes up the columns of a file that has them in another order.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileOpenFuture, FileOpener, FileSource};
use datafusion::datasource::projection::{ProjectionOpener, SplitProjection};
use datafusion::object_store::ObjectStore;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::arrow_file::ArrowFile;
use super::errors::named;

/// Stands in for the opener of `source`.
pub(super) fn opener(source: &dyn FileSource, store: Arc<dyn ObjectStore>) -> Result<Arc<dyn FileOpener>> {
    let table = source.table_schema().file_schema();
    let projection = match source.projection() {
        Some(projection) => SplitProjection::new(table, projection),
        None => SplitProjection::unprojected(source.table_schema()),
    };
    let opener = Opener { store, table: Arc::clone(table), wanted: projection.file_indices.clone() };
    ProjectionOpener::try_new(projection, Arc::new(opener), table)
}

struct Opener {
    store: Arc<dyn ObjectStore>,
    table: SchemaRef,
    /// Positions in `table`.
    wanted: Vec<usize>,
}

impl FileOpener for Opener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let (store, table, wanted) = (Arc::clone(&self.store), Arc::clone(&self.table), self.wanted.clone());
        let schema = Arc::new(table.project(&wanted)?);
        let open = async move {
            let (path, opened) = (file.path().clone(), ArrowFile::open(&store, &file.object_meta).await);
            let mut opened = opened.map_err(|error| named(&path, error))?;
            if let Some(range) = &file.range {
                opened.keep(range.start..range.end);
            }
            let places = Vec::from_iter(wanted.iter().map(|&at| place(&table, at, &opened.schema)));
            let decoder = opened.decoder(places.iter().flatten().copied().collect());
            let batches = stream::try_unfold((opened, decoder), |(mut opened, mut decoder)| async move {
                Result::<_>::Ok(opened.next_batch(&mut decoder).await?.map(|batch| (batch, (opened, decoder))))
            });
            let batches = batches.map(move |batch| conformed(&batch?, &places, &schema));
            Ok(batches.map_err(move |error| named(&path, error)).boxed())
        };
        Ok(open.boxed())
    }
}

/// Where a `file` has the column `at` of its `table`. A table that declares its columns may give them other names.
fn place(table: &Schema, at: usize, file: &Schema) -> Option<usize> {
    let (name, in_place) = (table.field(at).name(), file.fields().get(at).map(|field| field.name()));
    if in_place == Some(name) {
        return Some(at);
    }
    let is_renamed = |own| table.fields().len() <= file.fields().len() && table.fields().find(own).is_none();
    file.fields().find(name).map(|(place, _)| place).or(in_place.filter(|own| is_renamed(own.as_str())).map(|_| at))
}

/// `batch` has the columns of `schema` that have `places`. The others are NULL.
fn conformed(batch: &RecordBatch, places: &[Option<usize>], schema: &SchemaRef) -> Result<RecordBatch> {
    let (mut read, exact) = (batch.columns().iter(), CastOptions { safe: false, ..CastOptions::default() });
    let column = |(field, place): (&FieldRef, &Option<usize>)| match place.and_then(|_| read.next()) {
        Some(column) if column.data_type() == field.data_type() => Ok(Arc::clone(column)),
        Some(column) => cast_with_options(column, field.data_type(), &exact),
        None => Ok(new_null_array(field.data_type(), batch.num_rows())),
    };
    let columns = schema.fields().iter().zip(places).map(column).collect::<Result<_, _>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}
