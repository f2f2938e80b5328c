//! Keeps batches small, in rows and in bytes.

use datafusion::arrow::array::RecordBatch;
use mra_cube::{BATCH_BYTES, array_bytes};

/// The bytes that a copy of `batch` would take.
pub(super) fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| array_bytes(column)).sum()
}

/// `batch` in parts of at most `rows` rows.
pub(super) fn cut(batch: &RecordBatch, rows: usize) -> impl Iterator<Item = RecordBatch> + use<> {
    let batch = batch.clone();
    (0..batch.num_rows()).step_by(rows).map(move |start| batch.slice(start, rows.min(batch.num_rows() - start)))
}

/// `batch`, halved until each part is one row or has no more `bytes` than a batch should.
pub(super) fn halved(batch: RecordBatch, bytes: &dyn Fn(&RecordBatch) -> usize) -> Vec<RecordBatch> {
    match batch.num_rows() > 1 && bytes(&batch) > BATCH_BYTES {
        true => cut(&batch, batch.num_rows().div_ceil(2)).flat_map(|half| halved(half, bytes)).collect(),
        false => vec![batch],
    }
}
