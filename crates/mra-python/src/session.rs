//! An engine, for Python.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_pyarrow::{PyArrowType, Table};
use datafusion::arrow::array::{ArrayData, make_array};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::ffi_stream::ArrowArrayStreamReader;
use datafusion::common::{DataFusionError, Result, ScalarValue, TableReference, config_datafusion_err};
use datafusion::prelude::SessionConfig;
use mra_engine::{Collected, Engine, Failure, Fault, Limits, Params, Rows, Typed};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::errors::{failure, raised};
use crate::frames;
use crate::transformation::PythonTransformation;
use crate::waiting::wait;

#[pyclass(frozen, module = "datafusion_mra._native")]
pub struct Session {
    engine: Engine,
    notices: Arc<Mutex<Vec<String>>>,
}

async fn engine(memory_limit: Option<String>, workers: Vec<String>) -> Result<Engine> {
    let memory = memory_limit.as_deref().map(mra_engine::bytes).transpose();
    let memory = memory.map_err(|problem| config_datafusion_err!("memory_limit: {problem}"))?;
    let mut config = SessionConfig::from_env()?;
    // In Python, `now()` and `to_timestamp` give timestamps that have a zone.
    config.options_mut().execution.time_zone.get_or_insert_with(|| "+00:00".into());
    let engine = Engine::new(config, Limits { memory, ..Limits::default() }.runtime().build_arc()?).await?;
    engine.connect(&workers).await.map(|()| engine)
}

#[pymethods]
impl Session {
    #[new]
    fn new(py: Python<'_>, memory_limit: Option<String>, workers: Vec<String>) -> PyResult<Self> {
        let start = async move || engine(memory_limit, workers).await;
        let engine = wait(py, start, || Ok(()))?.map_err(|error| failure(error.message()))?;
        let notices = Arc::<Mutex<Vec<String>>>::default();
        let kept = Arc::clone(&notices);
        engine.files().on_notice(move |notice| kept.lock().push(notice.into()));
        Ok(Self { engine, notices })
    }

    /// Makes one table of a stream, under each of `names`.
    fn register(
        &self,
        py: Python<'_>,
        names: Vec<String>,
        stream: PyArrowType<ArrowArrayStreamReader>,
    ) -> PyResult<()> {
        let table = frames::collect(py, stream.0, self.engine.context().copied_config().target_partitions())?;
        for name in names {
            self.deregister(py, &name)?;
            self.engine.context().register_table(TableReference::bare(name), Arc::clone(&table)).map_err(failure)?;
        }
        Ok(())
    }

    /// A frame's memory may be freed on another thread, which then needs the GIL.
    fn deregister(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        let _busy = crate::forks::Busy::begin(py)?;
        py.detach(|| self.engine.context().deregister_table(TableReference::bare(name)).map(drop)).map_err(failure)
    }

    fn has_table(&self, name: &str) -> bool {
        self.engine.context().table_exist(TableReference::bare(name)).unwrap_or(false)
    }

    fn add_transformation(
        &self,
        name: String,
        documentation: String,
        constants: Vec<String>,
        output: PyArrowType<Schema>,
        steps: Py<PyAny>,
    ) {
        let transformation =
            PythonTransformation { name, documentation, constants, output: output.0.fields, steps: Arc::new(steps) };
        datafusion_mra::register_transformation(self.engine.context(), Arc::new(transformation));
    }

    fn take_notices(&self) -> Vec<String> {
        std::mem::take(&mut self.notices.lock())
    }

    fn remove_spill_files(&self) {
        mra_engine::remove_spill_files(&self.engine.context().runtime_env());
    }

    /// Runs the statements, and returns the last one's rows. Each of `params` is an array of one value.
    fn run(
        &self,
        py: Python<'_>,
        sql: String,
        params: HashMap<String, PyArrowType<ArrayData>>,
        progress: &Bound<'_, PyAny>,
    ) -> PyResult<PyArrowType<Table>> {
        let value = |(name, array): (String, PyArrowType<ArrayData>)| {
            Ok((name, ScalarValue::try_from_array(&make_array(array.0), 0)?))
        };
        let params = params.into_iter().map(value).collect::<Result<_>>().map_err(|error| failure(error.message()))?;
        let query = Query { engine: self.engine.clone(), params, running: Arc::default() };
        let running = Arc::clone(&query.running);
        let tick = || {
            let searched = running.lock().as_ref().and_then(Rows::progress);
            progress.call1((searched.map(|searched| searched.to_string()),)).map(drop)
        };
        let outcome = wait(py, async move || query.all(&sql).await, tick).inspect_err(|_| self.engine.files().cancel());
        py.detach(|| drop(running));
        let Collected { schema, batches, .. } = outcome?.map_err(|stop| match stop {
            Stop::Raised(error) => error.clone_ref(py),
            Stop::Failed(failure) => raised(failure),
        })?;
        // A batch may differ from its plan in metadata, which PyArrow does not allow.
        let batches =
            batches.iter().map(|batch| frames::under(&schema, batch)).collect::<Result<_, _>>().map_err(failure)?;
        Table::try_new(batches, schema).map(PyArrowType).map_err(failure)
    }
}

enum Stop {
    /// By the user's own function.
    Raised(Arc<PyErr>),
    Failed(Failure),
}

struct Query {
    engine: Engine,
    params: Params,
    /// The statement that is running.
    running: Arc<Mutex<Option<Rows>>>,
}

impl Query {
    async fn all(self, sql: &str) -> std::result::Result<Collected, Stop> {
        let stop = |error: DataFusionError, text: &str, line: usize| {
            let mut causes =
                std::iter::successors(Some(&error as &(dyn std::error::Error + 'static)), |error| error.source());
            match causes.find_map(|cause| cause.downcast_ref::<Arc<PyErr>>()) {
                Some(raised) => Stop::Raised(Arc::clone(raised)),
                None => Stop::Failed(self.engine.failure(error, text, line)),
            }
        };
        let statements = self.engine.split(sql).map_err(|error| stop(error, sql, 1))?;
        let Some((last, earlier)) = statements.split_last() else {
            return Err(Stop::Failed(Failure { fault: Fault::Query, message: "there is no statement to run".into() }));
        };
        for typed in earlier {
            self.one(typed, 0).await.map_err(|error| stop(error, typed.text, typed.line))?;
        }
        self.one(last, usize::MAX).await.map_err(|error| stop(error, last.text, last.line))
    }

    async fn one(&self, statement: &Typed<'_>, wanted: usize) -> Result<Collected> {
        let rows = self.engine.run(statement, &self.params).await?;
        *self.running.lock() = Some(rows.clone());
        rows.collect(wanted).await
    }
}
