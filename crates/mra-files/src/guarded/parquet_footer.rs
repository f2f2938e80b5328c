//! Checks a Parquet file's footer and page index, and leaves them in the session's cache for DataFusion.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::config::TableParquetOptions;
use datafusion::datasource::physical_plan::parquet::metadata::CachedParquetMetaData;
use datafusion::execution::cache::cache_manager::CachedFileMetadataEntry;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::parquet::DecodeResult;
use datafusion::parquet::file::FOOTER_SIZE;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaData, FooterTail, PageIndexPolicy, ParquetMetaData, ParquetMetaDataPushDecoder,
    ParquetMetaDataReader, RowGroupMetaData,
};

use super::errors::damaged;
use super::thrift;
use super::window::{Window, check_range, stated_range};

/// The Thrift fields that lead from a footer to the number of children of a node of its schema.
const CHILDREN: [i16; 2] = [2, 5];

/// Whether the table has keys, without which its files' metadata and pages may not be readable.
pub(super) fn is_encrypted(options: &TableParquetOptions) -> bool {
    options.crypto.file_decryption.is_some() || options.crypto.factory_id.is_some()
}

pub(super) async fn check(
    state: &dyn Session,
    store: &Arc<dyn ObjectStore>,
    object: &ObjectMeta,
    options: &TableParquetOptions,
) -> Result<()> {
    let cache = state.runtime_env().cache_manager.get_file_metadata_cache();
    if is_encrypted(options) || cache.get(&object.location).is_some_and(|cached| cached.is_valid_for(object)) {
        return Ok(());
    }
    let mut window = Window::new(store, object, 0);
    let prefetched = options.global.metadata_size_hint.unwrap_or(0) as u64;
    window.read(object.size.saturating_sub(prefetched)..object.size).await?;
    let tail = FooterTail::try_from(&window.read_from_end(FOOTER_SIZE, 0).await?[..])?;
    if tail.is_encrypted_footer() {
        return Ok(());
    }
    let (bytes, mut most_children) = (window.read_from_end(tail.metadata_length(), FOOTER_SIZE).await?, 0);
    thrift::walk(&bytes, &mut |path, value| {
        if path == CHILDREN {
            most_children = most_children.max(value.unsigned_abs());
        }
    })?;
    if most_children > bytes.len() as u64 {
        return Err(damaged(format!("its schema claims {most_children} columns")));
    }
    let footer = ParquetMetaDataReader::decode_metadata(&bytes)?;
    check_rows(&footer)?;
    let footer = CachedParquetMetaData::new(Arc::new(with_page_index(footer, &mut window).await?));
    cache.put(&object.location, CachedFileMetadataEntry::new(object.clone(), Arc::new(footer)));
    Ok(())
}

/// `count(*)` is answered from the row groups' counts, so the file's count must agree with them, or else their columns'.
fn check_rows(footer: &ParquetMetaData) -> Result<()> {
    let (groups, stated) = (footer.row_groups(), footer.file_metadata().num_rows());
    let total =
        groups.iter().try_fold(0_i64, |total, group| total.checked_add_unsigned(group.num_rows().try_into().ok()?));
    let columns_agree = |group: &RowGroupMetaData| {
        group.columns().iter().all(|chunk| match chunk.column_descr().max_rep_level() {
            0 => chunk.num_values() == group.num_rows(),
            _ => chunk.num_values() >= group.num_rows(),
        })
    };
    // No batch is longer than the file's count, so with 0 nothing would be read.
    match total {
        Some(total) if total == stated || (stated > 0 && total > 0 && groups.iter().all(columns_agree)) => Ok(()),
        _ => Err(damaged("its counts of rows disagree")),
    }
}

async fn with_page_index(footer: ParquetMetaData, window: &mut Window) -> Result<ParquetMetaData> {
    let of_chunk = |chunk: &ColumnChunkMetaData| {
        [
            chunk.column_index_offset().zip(chunk.column_index_length()),
            chunk.offset_index_offset().zip(chunk.offset_index_length()),
        ]
    };
    let chunks = footer.row_groups().iter().flat_map(RowGroupMetaData::columns);
    let indexes =
        Vec::from_iter(chunks.flat_map(of_chunk).flatten().map(|(start, length)| stated_range(start, length.into())));
    indexes.iter().try_for_each(|index| check_range(index, window.size()))?;
    let Some(all) = indexes.iter().cloned().reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)) else {
        return Ok(footer);
    };
    let bytes = window.read(all.clone()).await?;
    for index in indexes.into_iter().filter(|index| !index.is_empty()) {
        thrift::walk(&window.read(index).await?, &mut |_, _| {})?;
    }
    let mut decoder = ParquetMetaDataPushDecoder::try_new_with_metadata(window.size(), footer)?
        .with_page_index_policy(PageIndexPolicy::Optional);
    decoder.push_range(all, bytes)?;
    match decoder.try_decode()? {
        DecodeResult::Data(footer) => Ok(footer),
        _ => Err(damaged("its page index is incomplete")),
    }
}
