//! Parquet files in which some row group has no range give what their rows give.

use std::path::Path;

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::metadata::{ParquetMetaDataWriter, RowGroupMetaData};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::file::statistics::Statistics;
use datafusion::prelude::*;

use crate::support::*;

fn column(values: &[Option<i64>], data_type: &DataType) -> RecordBatch {
    let column = cast(&Int64Array::from(values.to_vec()), data_type).unwrap();
    RecordBatch::try_from_iter_with_nullable([("v", column, true)]).unwrap()
}

/// Writes row groups of two rows, and lets `edit` change the statistics of the first.
fn write(path: &Path, batch: &RecordBatch, edit: impl Fn(&Statistics) -> Option<Statistics>) {
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(2));
    let (mut bytes, properties) = (Vec::new(), properties.set_statistics_enabled(EnabledStatistics::Chunk).build());
    let mut writer = ArrowWriter::try_new(&mut bytes, batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    let mut footer = writer.close().unwrap().into_builder().set_column_index(None).set_offset_index(None);
    let mut groups: Vec<RowGroupMetaData> = footer.take_row_groups();
    let chunk = &mut groups[0].columns_mut()[0];
    let bare = chunk.clone().into_builder().clear_statistics();
    *chunk =
        edit(chunk.statistics().unwrap()).into_iter().fold(bare, |bare, new| bare.set_statistics(new)).build().unwrap();
    // The last footer of a file is the one that counts.
    ParquetMetaDataWriter::new(&mut bytes, &footer.set_row_groups(groups).build()).finish().unwrap();
    std::fs::write(path, bytes).unwrap();
}

/// Keeps just the count of NULLs. Without values, the type is not written.
fn without_range(statistics: &Statistics) -> Option<Statistics> {
    Some(Statistics::int32(None, None, None, statistics.null_count_opt(), false))
}

async fn assert_reads_as(context: &SessionContext, table: &str, batches: Vec<RecordBatch>) {
    context.deregister_table("rows").unwrap();
    context.register_table("rows", context.read_batches(batches).unwrap().into_view()).unwrap();
    for query in [
        "SELECT v FROM {}",
        "SELECT min(v), max(v), count(v) FROM {}",
        "SELECT v, count(*) FROM {} GROUP BY v",
        "SELECT v FROM {} WHERE v = (SELECT max(v) FROM rows)",
        "SELECT v FROM {} ORDER BY v DESC NULLS LAST LIMIT 1",
        "SELECT _region, n FROM crawl({}, [[v]], aggregations => {n: count(*)})",
    ] {
        assert_same(context, &query.replacen("{}", table, 1), &query.replacen("{}", "rows", 1)).await;
    }
}

#[tokio::test]
async fn a_row_group_without_a_range_counts_in_any_type_and_any_table() {
    let time = DataType::Timestamp(TimeUnit::Microsecond, None);
    for data_type in [DataType::Utf8, DataType::Int16, DataType::UInt64, DataType::Decimal128(20, 2), time] {
        for edit in [without_range, |_: &Statistics| None] {
            let (folder, context) = (tempfile::tempdir().unwrap(), context(2));
            let batches = [&[1, 9, 5, 5][..], &[5, 6]]
                .map(|values| column(&Vec::from_iter(values.iter().copied().map(Some)), &data_type));
            let [partial, whole] = ["a.parquet", "b.parquet"].map(|name| folder.path().join(name));
            write(&partial, &batches[0], edit);
            write(&whole, &batches[1], |statistics| Some(statistics.clone()));
            context.register_parquet("file", partial.to_str().unwrap(), ParquetReadOptions::default()).await.unwrap();
            assert_reads_as(&context, "file", batches[..1].into()).await;
            let location = folder.path().display();
            rows(&context, &format!("CREATE EXTERNAL TABLE folder STORED AS PARQUET LOCATION '{location}/'")).await;
            assert_reads_as(&context, "folder", batches.into()).await;
        }
    }
}

#[tokio::test]
async fn a_missing_count_of_nulls_is_not_zero() {
    let (folder, context) = (tempfile::tempdir().unwrap(), context(2));
    let (path, batch) = (folder.path().join("a.parquet"), column(&[Some(5), None, Some(5)], &DataType::Int64));
    write(&path, &batch, |_| Some(Statistics::int64(Some(5), Some(5), None, None, false)));
    context.register_parquet("file", path.to_str().unwrap(), ParquetReadOptions::default()).await.unwrap();
    assert_reads_as(&context, "file", vec![batch]).await;
}

#[tokio::test]
async fn a_file_of_a_narrower_type_counts_in_its_tables_range() {
    let (folder, context) = (tempfile::tempdir().unwrap(), context(2));
    for (name, value, data_type) in [("a.parquet", 9, DataType::Int32), ("b.parquet", 5, DataType::Int64)] {
        write(&folder.path().join(name), &column(&[Some(value)], &data_type), |statistics| Some(statistics.clone()));
    }
    let location = folder.path().display();
    rows(&context, &format!("CREATE EXTERNAL TABLE folder (v BIGINT) STORED AS PARQUET LOCATION '{location}/'")).await;
    assert_eq!(rows(&context, "SELECT max(v) FROM folder").await, ["9"]);
}

#[tokio::test]
async fn a_whole_range_still_answers_without_a_scan() {
    let (folder, context) = (tempfile::tempdir().unwrap(), context(2));
    // A row group of only NULLs has no range, and needs none.
    let (path, batch) = (folder.path().join("a.parquet"), column(&[None, None, Some(3), Some(8)], &DataType::Utf8));
    write(&path, &batch, |statistics| Some(statistics.clone()));
    context.register_parquet("file", path.to_str().unwrap(), ParquetReadOptions::default()).await.unwrap();
    let sql = "SELECT min(v), max(v), count(v) FROM file";
    assert_eq!(rows(&context, sql).await, ["3|8|2"]);
    assert!(!rows(&context, &format!("EXPLAIN {sql}")).await.concat().contains("DataSourceExec"));
}

#[tokio::test]
async fn a_host_can_trust_them_as_datafusion_does() {
    let (folder, batch) = (tempfile::tempdir().unwrap(), column(&[1, 9, 5, 5].map(Some), &DataType::Int32));
    let (path, ours, stock) = (folder.path().join("t.parquet"), context(1), SessionContext::new());
    write(&path, &batch, without_range);
    for context in [&ours, &stock] {
        context.register_parquet("t", path.to_str().unwrap(), ParquetReadOptions::default()).await.unwrap();
    }
    assert_eq!(rows(&ours, "SELECT max(v) FROM t").await, ["9"]);
    rows(&ours, "SET mra.trust_partial_statistics = true").await;
    assert_eq!(rows(&ours, "SELECT max(v) FROM t").await, rows(&stock, "SELECT max(v) FROM t").await);
}
