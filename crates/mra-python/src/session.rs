//! An engine, for Python.

use std::sync::Arc;

use arrow_pyarrow::{PyArrowType, Table};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::ffi_stream::ArrowArrayStreamReader;
use datafusion::common::{Result, TableReference, config_datafusion_err, plan_err};
use datafusion::datasource::TableProvider;
use datafusion::prelude::SessionConfig;
use mra_engine::{Collected, Engine, Limits, Rows, Typed};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::errors::failure;
use crate::frames;
use crate::lazy::LazyTable;
use crate::query::{Given, Query};
use crate::stream::Stream;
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
    engine.connect(&workers).await.map(|_| engine)
}

impl Session {
    fn add(&self, py: Python<'_>, names: Vec<String>, table: &Arc<dyn TableProvider>) -> PyResult<()> {
        for name in names {
            self.deregister(py, &name)?;
            self.engine.context().register_table(TableReference::bare(name), Arc::clone(table)).map_err(failure)?;
        }
        Ok(())
    }
}

#[pymethods]
impl Session {
    #[new]
    fn new(py: Python<'_>, memory_limit: Option<String>, workers: Vec<String>) -> PyResult<Self> {
        crate::look_for_drivers(py);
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
        self.add(py, names, &table)
    }

    /// The same for a table that each query reads by calling `scan`.
    fn register_lazy(
        &self,
        py: Python<'_>,
        names: Vec<String>,
        schema: PyArrowType<Schema>,
        scan: Py<PyAny>,
    ) -> PyResult<()> {
        let schema = Arc::new(Schema::new(schema.0.fields));
        frames::distinct(&schema).map_err(|error| failure(error.message()))?;
        self.add(py, names, &(Arc::new(LazyTable { schema, scan: Arc::new(scan) }) as _))
    }

    fn open_store(&self, url: &str, options: Vec<(String, String)>) -> PyResult<()> {
        self.engine.open_store(url, options).map_err(|error| failure(error.message()))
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

    /// Runs the statements, and returns the last one's rows and its plan.
    fn run(
        &self,
        py: Python<'_>,
        sql: String,
        params: Given,
        progress: &Bound<'_, PyAny>,
    ) -> PyResult<(PyArrowType<Table>, String)> {
        let query = Query::new(&self.engine, sql, params)?;
        let running = Arc::clone(&query.running);
        let tick = || {
            let searched = running.lock().as_ref().and_then(Rows::progress);
            progress.call1((searched.map(|searched| searched.to_string()),)).map(drop)
        };
        let work = async move || {
            let collect = async |last: &Typed<'_>| {
                let rows = query.start(last).await?;
                let plan = rows.explain();
                Ok((rows.collect(usize::MAX).await?, plan))
            };
            query.run(collect).await
        };
        let outcome = wait(py, work, tick).inspect_err(|_| self.engine.files().cancel());
        py.detach(|| drop(running));
        let (Collected { schema, batches, .. }, plan) = outcome?.map_err(|stop| stop.into_exception(py))?;
        // A batch may differ from its plan in metadata, which PyArrow does not allow.
        let batches =
            batches.iter().map(|batch| frames::under(&schema, batch)).collect::<Result<_, _>>().map_err(failure)?;
        Ok((Table::try_new(batches, schema).map(PyArrowType).map_err(failure)?, plan))
    }

    /// Starts the statements.
    fn stream(&self, py: Python<'_>, sql: String, params: Given) -> PyResult<Stream> {
        Stream::start(py, &self.engine, Query::new(&self.engine, sql, params)?)
    }

    /// Runs the statements but the last, and returns that one's plan.
    fn explain(&self, py: Python<'_>, sql: String, params: Given) -> PyResult<String> {
        let query = Query::new(&self.engine, sql, params)?;
        let work = async move || {
            let plan = async |last: &Typed<'_>| match last.is_query() {
                true => Ok(query.start(last).await?.explain()),
                false => plan_err!("only a query has a plan to show"),
            };
            query.run(plan).await
        };
        let outcome = wait(py, work, || Ok(())).inspect_err(|_| self.engine.files().cancel());
        outcome?.map_err(|stop| stop.into_exception(py))
    }
}
