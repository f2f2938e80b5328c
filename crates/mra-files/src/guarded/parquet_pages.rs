//! Checks the sizes that a Parquet file's pages state, before the decoder allocates by them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::basic::{Compression, SortOrder, Type};
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::errors::damaged;
use super::thrift;
use super::window::{check_range, most_ratio, stated_range};

#[derive(Debug)]
pub(super) struct CheckedReaders(pub Arc<dyn ParquetFileReaderFactory>);

impl ParquetFileReaderFactory for CheckedReaders {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        metadata_size_hint: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let (size, inner) =
            (file.object_meta.size, self.0.create_reader(partition, file, metadata_size_hint, metrics)?);
        Ok(Box::new(CheckedReader { inner, size, footer: None, starts: Vec::new() }))
    }
}

struct CheckedReader {
    inner: Box<dyn AsyncFileReader + Send>,
    size: u64,
    footer: Option<Arc<ParquetMetaData>>,
    /// Where each column chunk starts, with its row group and its column, in order.
    starts: Vec<(u64, usize, usize)>,
}

impl AsyncFileReader for CheckedReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        async move {
            check_range(&range, self.size).map_err(external)?;
            self.inner.get_bytes(range).await
        }
        .boxed()
    }

    /// The decoder asks in this way for whole pages.
    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        async move {
            ranges.iter().try_for_each(|range| check_range(range, self.size)).map_err(external)?;
            let fetched = self.inner.get_byte_ranges(ranges.clone()).await?;
            ranges.iter().zip(&fetched).try_for_each(|(range, bytes)| self.check(range, bytes)).map_err(external)?;
            Ok(fetched)
        }
        .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        async move {
            let footer = without_misleading_statistics(self.inner.get_metadata(options).await?)?;
            self.starts.clear();
            for (group, chunks) in footer.row_groups().iter().map(RowGroupMetaData::columns).enumerate() {
                self.starts
                    .extend(chunks.iter().enumerate().map(|(column, chunk)| (range_of(chunk).start, group, column)));
            }
            self.starts.sort_unstable();
            Ok(Arc::clone(self.footer.insert(footer)))
        }
        .boxed()
    }
}

impl CheckedReader {
    fn check(&self, range: &Range<u64>, mut bytes: &[u8]) -> Result<()> {
        let Some(footer) = self.footer.as_ref().filter(|_| !range.is_empty()) else { return Ok(()) };
        let earlier = &self.starts[..self.starts.partition_point(|(start, ..)| *start <= range.start)];
        // Empty chunks may share a start with another.
        let chunks = earlier.iter().rev().map(|&(_, group, column)| footer.row_group(group).column(column));
        let chunk = { chunks }.find(|chunk| range.end <= range_of(chunk).end);
        let chunk = chunk.ok_or_else(|| damaged("its page index points outside a column"))?;
        let mut values = 0_u64;
        while !bytes.is_empty() {
            let page = Page::split_off(&mut bytes)?;
            if !page.is_possible_in(chunk) {
                return Err(damaged(format!("a page of the column {} has an impossible size", chunk.column_path())));
            }
            values = values.saturating_add(page.values);
        }
        // The decoder would take too few for the column's end.
        match *range == range_of(chunk) && values < chunk.num_values().cast_unsigned() {
            true => Err(damaged(format!("the column {} lacks some of its values", chunk.column_path()))),
            false => Ok(()),
        }
    }
}

fn external(error: DataFusionError) -> ParquetError {
    ParquetError::External(error.into())
}

/// Unlike `byte_range`, it does not panic.
fn range_of(chunk: &ColumnChunkMetaData) -> Range<u64> {
    stated_range(chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()), chunk.compressed_size())
}

/// What a page's header states. A negative number counts as a huge one.
#[derive(Default)]
struct Page {
    uncompressed_size: u64,
    stored_size: u64,
    /// Those of a data page, with its NULLs.
    values: u64,
    dictionary_entries: u64,
}

impl Page {
    /// Takes the first page off `bytes`.
    fn split_off(bytes: &mut &[u8]) -> Result<Self> {
        let mut page = Self::default();
        let header = thrift::walk(bytes, &mut |path, value| match path {
            [2] => page.uncompressed_size = value.cast_unsigned(),
            [3] => page.stored_size = value.cast_unsigned(),
            [5 | 8, 1] => page.values = value.cast_unsigned(),
            [7, 1] => page.dictionary_entries = value.cast_unsigned(),
            _ => {}
        })?;
        let rest = usize::try_from(page.stored_size).ok().and_then(|size| bytes[header..].get(size..));
        *bytes = rest.ok_or_else(|| damaged("a page goes past the end of its column"))?;
        Ok(page)
    }

    fn is_possible_in(&self, chunk: &ColumnChunkMetaData) -> bool {
        let (size, most) = match chunk.compression() {
            Compression::UNCOMPRESSED => (self.stored_size, self.stored_size),
            Compression::SNAPPY => (self.uncompressed_size, self.stored_size * most_ratio::SNAPPY),
            Compression::LZ4 | Compression::LZ4_RAW => (self.uncompressed_size, self.stored_size * most_ratio::LZ4),
            // A page that deflate could not have made so small must have the footer's word for its size.
            _ => {
                let stated = u64::try_from(chunk.uncompressed_size()).unwrap_or(0);
                (self.uncompressed_size, stated.max(self.stored_size * most_ratio::DEFLATE))
            }
        };
        // Only an entry of no bytes, or a Boolean, can take less than a byte, and there are at most two of those.
        size <= most && self.dictionary_entries <= size + 2 && self.values <= chunk.num_values().cast_unsigned()
    }
}

/// `footer` without the statistics by which DataFusion 55 would skip a row group that has rows to give. It takes a missing
/// count of NULLs for 0, and an old range, which compared signed bytes, for one in the order of the type.
fn without_misleading_statistics(footer: Arc<ParquetMetaData>) -> ParquetResult<Arc<ParquetMetaData>> {
    // Before version 53.1, that writer left out just the counts that are 0.
    let omits_zeros = footer.file_metadata().created_by().is_some_and(|writer| writer.starts_with("parquet-rs"));
    let misleads = |chunk: &ColumnChunkMetaData| {
        let (Some(statistics), column) = (chunk.statistics(), chunk.column_descr()) else { return false };
        let is_bytes = matches!(column.physical_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY);
        let is_unsigned = column.sort_order() == SortOrder::UNSIGNED && column.physical_type() != Type::BOOLEAN;
        let is_misordered = statistics.is_min_max_deprecated()
            && statistics.min_bytes_opt() != statistics.max_bytes_opt()
            && (is_bytes || is_unsigned);
        is_misordered || (statistics.null_count_opt().is_none() && column.max_def_level() > 0 && !omits_zeros)
    };
    if !footer.row_groups().iter().flat_map(RowGroupMetaData::columns).any(misleads) {
        return Ok(footer);
    }
    let mut builder = Arc::unwrap_or_clone(footer).into_builder();
    let mut groups = builder.take_row_groups();
    for chunk in groups.iter_mut().flat_map(RowGroupMetaData::columns_mut).filter(|chunk| misleads(chunk)) {
        *chunk = chunk.clone().into_builder().clear_statistics().build()?;
    }
    Ok(Arc::new(builder.set_row_groups(groups).build()))
}
