//! `datafusion_mra._native`: the private module under the Python package, whose types are in `_native.pyi`.
//!
//! A `Session` holds an engine, and runs each query on a thread of its own (`waiting`), while the caller waits without the GIL.
//! Frames and results cross as Arrow (`frames`), all at once or a batch at a time (`lazy`, `stream`),
//! and a Python function is one more slice `transformation`.
//!
//! A frame is converted a column at a time, and dictionaries get 32-bit keys for the engine. NumPy's memory is copied
//! by `register`, and in a single call only where the result shares it.

mod errors;
mod forks;
mod frames;
mod lazy;
mod pages;
mod query;
mod refused;
mod session;
mod shutdown;
mod stream;
mod transformation;
mod waiting;

use std::ffi::OsString;

use arrow_pyarrow::PyArrowType;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::FormatOptions;
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use errors::failure;
use mra_report::Report;
use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the shell, and returns its exit status.
#[pyfunction]
fn shell(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    look_for_drivers(py);
    py.detach(|| mra_cli::run(arguments))
}

/// Lets `read_database` find the drivers that pip has installed.
fn look_for_drivers(py: Python<'_>) {
    let folders = py.import("sys").and_then(|sys| sys.getattr("path")?.try_iter());
    mra_engine::look_for_drivers_in(folders.into_iter().flatten().flat_map(|folder| folder?.extract()).collect());
}

/// A query, with stars for the passwords in its URIs.
#[pyfunction]
fn without_passwords(sql: &str) -> String {
    mra_engine::without_passwords(sql, sql)
}

/// The rows as the shell prints them.
#[pyfunction]
fn text(rows: PyArrowType<RecordBatch>) -> PyResult<String> {
    let options = FormatOptions::new().with_null("NULL").with_display_error(true);
    Ok(pretty_format_batches_with_options(&[rows.0], &options).map_err(failure)?.to_string())
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("MOST_DRAWN", Report::MAX_ROWS)?;
    errors::add_to(module)?;
    module.add_function(wrap_pyfunction!(shutdown::wait_for_threads, module)?)?;
    module.add_function(wrap_pyfunction!(shutdown::forget_threads, module)?)?;
    module.add_function(wrap_pyfunction!(forks::before_fork, module)?)?;
    module.add_function(wrap_pyfunction!(forks::after_fork, module)?)?;
    module.add_function(wrap_pyfunction!(forks::never_drop, module)?)?;
    module.add_class::<session::Session>()?;
    module.add_class::<stream::Stream>()?;
    module.add_function(wrap_pyfunction!(without_passwords, module)?)?;
    module.add_function(wrap_pyfunction!(shell, module)?)?;
    module.add_function(wrap_pyfunction!(pages::report, module)?)?;
    module.add_function(wrap_pyfunction!(pages::cell, module)?)?;
    module.add_function(wrap_pyfunction!(pages::summary, module)?)?;
    module.add_function(wrap_pyfunction!(text, module)?)
}
