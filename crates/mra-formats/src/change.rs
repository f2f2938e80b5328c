//! Finds out that a file has changed.
//!
//! A worker may read a copy, whose times differ from the coordinator's. So a scan compares the bytes themselves with
//! those that were checked, by a checksum of each chunk, before it uses them.

use std::path::Path;
use std::time::{Duration, SystemTime};

use crate::error::{Result, fail};

/// A file that is smaller and newer than this could change again within one tick of the file system's clock.
const SMALL_BYTES: u64 = 1 << 20;
const NEW: Duration = Duration::from_secs(2);

/// What this machine's file system says of a file, which differs once it is written to or replaced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Version {
    pub(crate) length: u64,
    modified: Option<SystemTime>,
    /// The inode and its time of change, which show a copy that kept the old file's size and time.
    inode: (u64, i64, i64),
}

impl Version {
    /// The file's version now.
    pub fn of(path: &Path) -> Result<Self> {
        let metadata = path.metadata()?;
        #[cfg(unix)]
        let inode = {
            use std::os::unix::fs::MetadataExt;
            (metadata.ino(), metadata.ctime(), metadata.ctime_nsec())
        };
        #[cfg(not(unix))]
        let inode = (0, 0, 0);
        Ok(Self { length: metadata.len(), modified: metadata.modified().ok(), inode })
    }

    /// Whether a change from now on is sure to give another version.
    pub fn is_settled(&self) -> bool {
        self.modified.is_some_and(|time| self.length >= SMALL_BYTES || time.elapsed().is_ok_and(|age| age > NEW))
    }
}

pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    let mut sum = flate2::Crc::new();
    sum.update(bytes);
    sum.sum()
}

pub(crate) fn changed<T>() -> Result<T> {
    fail!("the file has changed since the query was planned; run the query again")
}
