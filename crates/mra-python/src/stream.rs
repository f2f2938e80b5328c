//! The rows of a query, which are computed as Python reads them.

use arrow_pyarrow::PyArrowType;
use datafusion::arrow::array::RecordBatch;
use futures::TryStreamExt;
use mra_engine::{Engine, Typed};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::errors::failure;
use crate::frames;
use crate::query::{Query, Stop};
use crate::waiting::Work;

type NextBatch = Result<Option<RecordBatch>, Stop>;

/// Dropping it cancels the query.
#[pyclass(frozen, module = "datafusion_mra._native")]
pub struct Stream {
    engine: Engine,
    /// It is away while a batch is waited for, and gone after an error.
    work: Mutex<Option<Work<NextBatch>>>,
}

impl Stream {
    /// Its first batch has no rows, and comes once the query is planned.
    pub fn start(py: Python<'_>, engine: &Engine, query: Query) -> PyResult<Self> {
        let work = Work::start(py, async move |sender| {
            let send_all = async |last: &Typed<'_>| {
                let rows = query.start(last).await?;
                let (schema, mut batches) = (rows.schema(), rows.stream()?);
                let mut next = Some(RecordBatch::new_empty(rows.schema()));
                while let Some(batch) = next
                    && sender.send(Ok(Some(frames::under(&schema, &batch)?))).is_ok()
                {
                    next = batches.try_next().await?;
                }
                Ok(None)
            };
            let end = query.run(send_all).await;
            let _ = sender.send(end);
        })?;
        Ok(Self { engine: engine.clone(), work: Mutex::new(Some(work)) })
    }
}

#[pymethods]
impl Stream {
    fn next(&self, py: Python<'_>) -> PyResult<Option<PyArrowType<RecordBatch>>> {
        let Some(mut work) = self.work.lock().take() else { return Err(failure("the query has ended")) };
        let next = work.next(py, || Ok(())).inspect_err(|_| self.engine.files().cancel())?;
        let batch = next.map_err(|stop| stop.into_exception(py))?;
        *self.work.lock() = Some(work);
        Ok(batch.map(PyArrowType))
    }
}
