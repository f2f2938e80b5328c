//! A damaged file is read, or refused by its name.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use datafusion::arrow::ipc::{CompressionType, root_as_footer};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::metadata::{ColumnChunkMetaDataBuilder, ParquetMetaDataWriter};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::file::statistics::Statistics;
use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::{context, run};

const ROWS: &str =
    "SELECT nullif('shop ' || (value % 4), 'shop 3') AS k, value % 2 AS j, value * 7 % 11 AS v, [value, 1] AS list,
    arrow_cast('x' || (value % 2), 'Dictionary(Int32, Utf8)') AS coded FROM range(40)";
const OF_ROWS: &str = "SELECT count(v), max(k) FROM {}; SELECT * FROM {} WHERE v > 3; SELECT * FROM crawl({}, [[k]])";
const OF_SPACE: &str = "SELECT * FROM flatten(represent({}, [[k]], [[v]]))";

fn parquet(batch: &RecordBatch, compression: Compression) -> Vec<u8> {
    let properties = WriterProperties::builder().set_compression(compression).set_max_row_group_row_count(Some(20));
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn arrow(batch: &RecordBatch, compression: Option<CompressionType>) -> Vec<u8> {
    let options = IpcWriteOptions::default().try_with_compression(compression).unwrap();
    let mut writer = FileWriter::try_new_with_options(Vec::new(), &batch.schema(), options).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn arrow_stream(batch: &RecordBatch) -> Vec<u8> {
    let mut writer = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

async fn batch(context: &SessionContext, sql: &str) -> RecordBatch {
    let batches = context.sql(sql).await.unwrap().collect().await.unwrap();
    datafusion::arrow::compute::concat_batches(&batches[0].schema(), &batches).unwrap()
}

async fn query(context: &SessionContext, path: &Path, bytes: &[u8], sql: &str) -> Result<String, String> {
    std::fs::write(path, bytes).unwrap();
    run(context, &sql.replace("{}", &format!("'{}'", path.display()))).await
}

fn mutate(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    let at = rng.random_range(0..bytes.len() - 4);
    match rng.random_range(0..8) {
        0 => bytes.truncate(at + 1),
        1 | 2 => bytes[at] ^= 1 << rng.random_range(0..8),
        3 | 4 => bytes[at..at + 4].copy_from_slice(&i32::MAX.to_le_bytes()),
        _ => rng.fill(&mut bytes[at..at + 4]),
    }
}

#[tokio::test]
async fn no_mutation_gives_a_panic_or_an_error_without_the_files_name() {
    let (folder, context) = (tempfile::tempdir().unwrap(), context());
    // So that a crawl takes even these files' dictionaries.
    run(&context, "SET mra.threshold_divisor = 1000000").await.unwrap();
    let rows = batch(&context, ROWS).await;
    let space =
        batch(&context, &format!("SELECT * FROM create_relation_space(({ROWS}), cube(k, j), {{v: sum(v)}})")).await;
    let files = [
        ("parquet", parquet(&rows, Compression::UNCOMPRESSED), OF_ROWS),
        ("parquet", parquet(&rows, Compression::SNAPPY), OF_ROWS),
        ("parquet", parquet(&space, Compression::ZSTD(Default::default())), OF_SPACE),
        ("arrow", arrow(&rows, None), OF_ROWS),
        ("arrow", arrow(&rows, Some(CompressionType::LZ4_FRAME)), OF_ROWS),
        ("arrow", arrow_stream(&rows), OF_ROWS),
        ("arrow", arrow(&space, None), OF_SPACE),
    ];
    let (mut refused, mut faults) = (0, Vec::new());
    for (kind, (ending, whole, sql)) in files.iter().enumerate() {
        query(&context, &folder.path().join(format!("whole{kind}.{ending}")), whole, sql).await.unwrap();
        for seed in 0..40 {
            let (name, mut bytes) = (format!("{kind}-{seed}.{ending}"), whole.clone());
            mutate(&mut bytes, &mut StdRng::seed_from_u64(seed));
            let Err(error) = query(&context, &folder.path().join(&name), &bytes, sql).await else { continue };
            refused += 1;
            // Damage can also leave a valid file with other names or values, which the query or the stamp then does not fit.
            let is_valid =
                run(&context, &format!("SELECT * FROM '{}'", folder.path().join(&name).display())).await.is_ok();
            let is_blamed = ["panic", "internal error"].iter().any(|sign| error.to_lowercase().contains(sign));
            if is_blamed || !(error.contains(&name) || is_valid) {
                faults.push(format!("{name}: {error}"));
            }
        }
    }
    assert!(faults.is_empty() && refused > 100, "{refused} refused\n{}", faults.join("\n"));
}

fn numbers(values: Vec<Option<i64>>) -> RecordBatch {
    RecordBatch::try_from_iter([("v", Arc::new(Int64Array::from(values)) as _)]).unwrap()
}

/// A file of one column chunk, whose bytes and metadata `edit` changes.
fn edited_parquet(
    batch: &RecordBatch,
    edit: impl FnOnce(&mut Vec<u8>, ColumnChunkMetaDataBuilder) -> ColumnChunkMetaDataBuilder,
) -> Vec<u8> {
    let properties = (WriterProperties::builder().set_compression(Compression::SNAPPY))
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_created_by("another writer".into());
    let mut bytes = Vec::new();
    let mut writer = ArrowWriter::try_new(&mut bytes, batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    let mut footer = writer.close().unwrap().into_builder().set_column_index(None).set_offset_index(None);
    let mut groups = footer.take_row_groups();
    let chunk = &mut groups[0].columns_mut()[0];
    *chunk = edit(&mut bytes, chunk.clone().into_builder()).build().unwrap();
    // The last footer of a file is the one that counts.
    ParquetMetaDataWriter::new(&mut bytes, &footer.set_row_groups(groups).build()).finish().unwrap();
    bytes
}

#[tokio::test]
async fn a_huge_size_is_refused_before_it_is_allocated() {
    let (folder, context, rows) = (tempfile::tempdir().unwrap(), context(), numbers(vec![Some(1), Some(2)]));
    // In the first page's header, a field of one byte becomes 2^30, and the column grows to match.
    let huge_field = |at: usize| {
        edited_parquet(&rows, |bytes, chunk| {
            bytes.splice(at..=at, [0x80, 0x80, 0x80, 0x80, 0x08]);
            let chunk = chunk.build().unwrap();
            let (size, start) = (chunk.compressed_size() + 4, chunk.data_page_offset() + 4);
            chunk.into_builder().set_total_compressed_size(size).set_data_page_offset(start)
        })
    };
    let whole = arrow(&numbers(vec![Some(1); 1000]), Some(CompressionType::LZ4_FRAME));
    let with_huge = |old: i64| {
        let (mut bytes, at) = (whole.clone(), whole.windows(8).rposition(|word| word == old.to_le_bytes()).unwrap());
        bytes[at..at + 8].copy_from_slice(&(1_i64 << 40).to_le_bytes());
        bytes
    };
    let (rest, tail) = whole.split_last_chunk::<10>().unwrap();
    let footer = &rest[rest.len() - i32::from_le_bytes(*tail.first_chunk().unwrap()) as usize..];
    let body = root_as_footer(footer).unwrap().recordBatches().unwrap().get(0).bodyLength();
    for (name, bytes, reason) in [
        (
            "chunk.parquet",
            edited_parquet(&rows, |_, chunk| chunk.set_total_compressed_size(1 << 40)),
            "points to bytes",
        ),
        ("page.parquet", huge_field(7), "impossible size"),
        ("dictionary.parquet", huge_field(12), "impossible size"),
        ("body.arrow", with_huge(body), "points to bytes"),
        ("buffer.arrow", with_huge(8000), "impossible size"),
        ("footer.arrow", [rest, &i32::MAX.to_le_bytes(), b"ARROW1"].concat(), "too few for its footer"),
    ] {
        let error = query(&context, &folder.path().join(name), &bytes, "SELECT sum(v) FROM {}").await.unwrap_err();
        assert!(error.contains(name) && error.contains(reason), "{name}: {error}");
    }
}

#[tokio::test]
async fn a_row_group_with_no_count_of_nulls_is_searched_for_them() {
    let (folder, uncounted) = (tempfile::tempdir().unwrap(), Statistics::int64(Some(1), Some(2), None, None, false));
    let bytes = edited_parquet(&numbers(vec![Some(1), None, Some(2)]), |_, chunk| chunk.set_statistics(uncounted));
    let sql = "SELECT count(*) FROM {} WHERE v IS NULL";
    assert_eq!(query(&context(), &folder.path().join("a.parquet"), &bytes, sql).await.unwrap(), "1");
}

#[tokio::test]
async fn a_querys_own_error_is_not_blamed_on_its_file() {
    let (folder, bytes) =
        (tempfile::tempdir().unwrap(), parquet(&numbers(vec![Some(0), Some(1)]), Compression::SNAPPY));
    let error = query(&context(), &folder.path().join("a.parquet"), &bytes, "SELECT 1 / v FROM {}").await.unwrap_err();
    assert!(error.contains("Divide by zero") && !error.contains("cannot read"), "{error}");
}

#[tokio::test]
async fn a_guarded_scan_still_hands_a_crawl_its_dictionaries() {
    let (folder, context) = (tempfile::tempdir().unwrap(), context());
    let bytes = parquet(&batch(&context, ROWS).await, Compression::SNAPPY);
    let sql = "SET mra.threshold_divisor = 1000000; EXPLAIN ANALYZE SELECT * FROM crawl({}, [[k]])";
    let plan = query(&context, &folder.path().join("a.parquet"), &bytes, sql).await.unwrap();
    assert!(plan.contains("dictionary_columns=1"), "{plan}");
}
