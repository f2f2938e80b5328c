//! The statements of one call from Python.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_pyarrow::PyArrowType;
use datafusion::arrow::array::{ArrayData, make_array};
use datafusion::common::{DataFusionError, Result, ScalarValue};
use mra_engine::{Engine, Failure, Fault, Params, Rows, Typed};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::errors::{failure, raised};

/// Each value is an array of one.
pub type Given = HashMap<String, PyArrowType<ArrayData>>;

/// Why a query has ended.
pub enum Stop {
    /// By the user's own function.
    Raised(Arc<PyErr>),
    Failed(Failure),
}

impl Stop {
    pub fn into_exception(self, py: Python<'_>) -> PyErr {
        match self {
            Self::Raised(error) => error.clone_ref(py),
            Self::Failed(failure) => raised(failure),
        }
    }
}

pub struct Query {
    engine: Engine,
    sql: String,
    params: Params,
    /// The statement that is running.
    pub running: Arc<Mutex<Option<Rows>>>,
}

impl Query {
    pub fn new(engine: &Engine, sql: String, params: Given) -> PyResult<Self> {
        let value = |(name, array): (String, PyArrowType<ArrayData>)| {
            Ok((name, ScalarValue::try_from_array(&make_array(array.0), 0)?))
        };
        let params = params.into_iter().map(value).collect::<Result<_>>().map_err(|error| failure(error.message()))?;
        Ok(Self { engine: engine.clone(), sql, params, running: Arc::default() })
    }

    /// Runs all the statements but the last, and gives what `finish` makes of that.
    pub async fn run<T>(&self, finish: impl AsyncFnOnce(&Typed<'_>) -> Result<T>) -> std::result::Result<T, Stop> {
        let stop = |error: DataFusionError, text: &str, line: usize| {
            let mut causes =
                std::iter::successors(Some(&error as &(dyn std::error::Error + 'static)), |error| error.source());
            match causes.find_map(|cause| cause.downcast_ref::<Arc<PyErr>>()) {
                Some(raised) => Stop::Raised(Arc::clone(raised)),
                None => Stop::Failed(self.engine.failure(error, text, line)),
            }
        };
        let statements = self.engine.split(&self.sql).map_err(|error| stop(error, &self.sql, 1))?;
        let Some((last, earlier)) = statements.split_last() else {
            return Err(Stop::Failed(Failure { fault: Fault::Query, message: "there is no statement to run".into() }));
        };
        for typed in earlier {
            let outcome = async { self.start(typed).await?.collect(0).await };
            outcome.await.map_err(|error| stop(error, typed.text, typed.line))?;
        }
        finish(last).await.map_err(|error| stop(error, last.text, last.line))
    }

    pub async fn start(&self, statement: &Typed<'_>) -> Result<Rows> {
        let rows = self.engine.run(statement, &self.params).await?;
        *self.running.lock() = Some(rows.clone());
        Ok(rows)
    }
}
