//! The package's exceptions.

use std::sync::Arc;

use datafusion::common::DataFusionError;
use mra_engine::{Failure, Fault};
use pyo3::create_exception;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

create_exception!(datafusion_mra, Error, PyException, "A query, a table or a setting could not be used.");
create_exception!(datafusion_mra, QueryError, Error, "A mistake in the query, or a value that it cannot work on.");
create_exception!(datafusion_mra, FileError, Error, "A file could not be found, read or written.");
create_exception!(datafusion_mra, LimitError, Error, "The query needs more memory, disk or regions than it may use.");

pub fn add_to(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let py = module.py();
    let classes =
        [py.get_type::<Error>(), py.get_type::<QueryError>(), py.get_type::<FileError>(), py.get_type::<LimitError>()];
    classes.into_iter().try_for_each(|class| module.add(class.name()?, class))
}

pub fn failure(message: impl std::fmt::Display) -> PyErr {
    Error::new_err(message.to_string())
}

pub fn raised(Failure { fault, message }: Failure) -> PyErr {
    match fault {
        Fault::Query => QueryError::new_err(message),
        Fault::File => FileError::new_err(message),
        Fault::Limit => LimitError::new_err(message),
        Fault::Other => Error::new_err(message),
    }
}

/// An exception of Python code inside a query, which reaches the caller as itself.
pub fn passed_on(error: PyErr) -> DataFusionError {
    DataFusionError::External(Box::new(Arc::new(error)))
}
