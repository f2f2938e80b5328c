//! Delta and Iceberg tables for [DataFusion](datafusion), read by its own Parquet scan.
//!
//! ```
//! let context = datafusion::prelude::SessionContext::new();
//! mra_lakes::install(&mra_files::Files::install(&context));
//! ```
//!
//! # The way of a query
//!
//! 1. `delta` or `iceberg` reads the table's log with the format's own crate, and gives a `version`: its `columns` and live files.
//! 2. A `table` passes it the `conditions` that can rule files out.
//! 3. Each file's footer shows its `layout`: what it calls the columns, and which it lacks.
//! 4. The `scan` reads the files of one layout together, and leaves out the deleted rows.

// What the formats share has parts that only one of them uses.
#![cfg_attr(not(all(feature = "delta", feature = "iceberg")), allow(dead_code, unused))]

mod columns;
mod conditions;
#[cfg(feature = "delta")]
mod delta;
#[cfg(feature = "iceberg")]
mod iceberg;
mod layout;
mod scan;
mod table;
mod version;

use std::sync::Arc;

use mra_files::Files;

/// Makes the path or URL of a table name its current version, and adds `read_delta` and `read_iceberg`.
pub fn install(files: &Files) {
    #[cfg(feature = "delta")]
    files.add_reader(Arc::new(delta::ReadDelta));
    #[cfg(feature = "iceberg")]
    files.add_reader(Arc::new(iceberg::ReadIceberg));
}
