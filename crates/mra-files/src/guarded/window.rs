//! Reads the parts of a file that the file itself points to.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

use super::errors::damaged;

/// The most bytes that one byte of each format can decompress to.
pub(super) mod most_ratio {
    /// Three bytes copy 64.
    pub const SNAPPY: u64 = 22;
    /// Each byte of a match's length adds 255.
    pub const LZ4: u64 = 255;
    /// Two bits copy 258 bytes.
    pub const DEFLATE: u64 = 1032;
    /// Four bytes fill a block of 128 KB.
    pub const ZSTD: u64 = 32_768;
}

/// Fails unless `range` is inside a file of this `size`. A local store allocates for a range before it looks.
pub(super) fn check_range(range: &Range<u64>, size: u64) -> Result<()> {
    match range.start <= range.end && range.end <= size {
        true => Ok(()),
        false => Err(damaged(format!("it points to bytes {} to {}, and has {size}", range.start, range.end))),
    }
}

/// The `length` bytes from `start`, as a file states both. A negative number makes a range that is in no file.
pub(super) fn stated_range(start: i64, length: i64) -> Range<u64> {
    start.cast_unsigned()..start.cast_unsigned().saturating_add(length.cast_unsigned())
}

/// A file, with the bytes that were last fetched of it.
pub(super) struct Window {
    store: Arc<dyn ObjectStore>,
    object: ObjectMeta,
    start: u64,
    bytes: Bytes,
    /// The least that is fetched at a time, short of the file's end.
    pub least_fetch: u64,
}

impl Window {
    pub fn new(store: &Arc<dyn ObjectStore>, object: &ObjectMeta, least_fetch: u64) -> Self {
        Self { store: Arc::clone(store), object: object.clone(), start: 0, bytes: Bytes::new(), least_fetch }
    }

    pub fn size(&self) -> u64 {
        self.object.size
    }

    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        check_range(&range, self.size())?;
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        if range.start < self.start || range.end > self.start + self.bytes.len() as u64 {
            let end = range.end.max(range.start + self.least_fetch).min(self.size());
            (self.start, self.bytes) =
                (range.start, self.store.get_range(&self.object.location, range.start..end).await?);
            check_range(&range, self.start + self.bytes.len() as u64)?;
        }
        Ok(self.bytes.slice((range.start - self.start) as usize..(range.end - self.start) as usize))
    }

    /// The `length` bytes that come before the file's last `skipped`.
    pub async fn read_from_end(&mut self, length: usize, skipped: usize) -> Result<Bytes> {
        match self.size().checked_sub(length as u64 + skipped as u64) {
            Some(start) => self.read(start..start + length as u64).await,
            None => Err(damaged(format!("it has {} bytes, which is too few for its footer", self.size()))),
        }
    }
}
