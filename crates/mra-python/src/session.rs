//! The shell's session, for Python.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_pyarrow::{PyArrowType, Table};
use datafusion::arrow::array::{ArrayData, RecordBatch, make_array};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::ffi_stream::ArrowArrayStreamReader;
use datafusion::common::{DataFusionError, Result, ScalarValue, TableReference, plan_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use futures::TryStreamExt;
use mra_cli::{Progress, Typed};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::transformation::PythonTransformation;
use crate::waiting::wait;
use crate::{failure, frames};

type Rows = (Vec<RecordBatch>, SchemaRef);

#[pyclass(frozen, module = "datafusion_mra._native")]
pub struct Session {
    inner: mra_cli::Session,
    notices: Arc<Mutex<Vec<String>>>,
}

#[pymethods]
impl Session {
    #[new]
    fn new(py: Python<'_>, memory_limit: Option<String>, workers: Vec<String>) -> PyResult<Self> {
        let start = async move || {
            let session = mra_cli::Session::new(memory_limit.as_deref()).await?;
            mra_cli::connect(&session.context, &workers).await.map(|()| session)
        };
        let inner = wait(py, start, || Ok(()))?.map_err(|error| failure(error.message()))?;
        let notices = Arc::<Mutex<Vec<String>>>::default();
        let kept = Arc::clone(&notices);
        inner.files.on_notice(move |notice| kept.lock().push(notice.into()));
        Ok(Self { inner, notices })
    }

    /// Makes one table of a stream, under each of `names`.
    fn register(
        &self,
        py: Python<'_>,
        names: Vec<String>,
        stream: PyArrowType<ArrowArrayStreamReader>,
    ) -> PyResult<()> {
        let table = Arc::new(frames::collect(py, stream.0, self.inner.context.copied_config().target_partitions())?);
        for name in names {
            self.deregister(py, &name)?;
            self.inner.context.register_table(TableReference::bare(name), Arc::clone(&table) as _).map_err(failure)?;
        }
        Ok(())
    }

    /// A frame's memory may be freed on another thread, which then needs the GIL.
    fn deregister(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        py.detach(|| self.inner.context.deregister_table(TableReference::bare(name)).map(drop)).map_err(failure)
    }

    fn has_table(&self, name: &str) -> bool {
        self.inner.context.table_exist(TableReference::bare(name)).unwrap_or(false)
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
        datafusion_mra::register_transformation(&self.inner.context, Arc::new(transformation));
    }

    fn take_notices(&self) -> Vec<String> {
        std::mem::take(&mut self.notices.lock())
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
        let query = Query { session: self.inner.clone(), params, running: Arc::default() };
        let running = Arc::clone(&query.running);
        let tick = || {
            let searched = running.lock().as_ref().and_then(Progress::of);
            progress.call1((searched.map(|searched| searched.to_string()),)).map(drop)
        };
        let outcome = wait(py, async move || query.all(&sql).await, tick).inspect_err(|_| self.inner.files.cancel());
        py.detach(|| drop(running));
        let (batches, schema) = outcome?.map_err(|stop| match stop {
            Stop::Raised(error) => error.clone_ref(py),
            Stop::Failed(message) => failure(message),
        })?;
        Table::try_new(batches, schema).map(PyArrowType).map_err(failure)
    }
}

enum Stop {
    /// By the user's own function.
    Raised(Arc<PyErr>),
    Failed(String),
}

struct Query {
    session: mra_cli::Session,
    params: HashMap<String, ScalarValue>,
    /// The plan of the statement that is running.
    running: Arc<Mutex<Option<Arc<dyn ExecutionPlan>>>>,
}

impl Query {
    async fn all(self, sql: &str) -> std::result::Result<Rows, Stop> {
        let stop = |error: DataFusionError, text: &str, line: usize| {
            let mut causes =
                std::iter::successors(Some(&error as &(dyn std::error::Error + 'static)), |error| error.source());
            match causes.find_map(|cause| cause.downcast_ref::<Arc<PyErr>>()) {
                Some(raised) => Stop::Raised(Arc::clone(raised)),
                None => Stop::Failed(self.session.message(error, text, line)),
            }
        };
        let options = self.session.context.copied_config().options().sql_parser.clone();
        let mut rows = Err(Stop::Failed("there is no statement to run".into()));
        for typed in mra_cli::split(sql, &options).map_err(|error| stop(error, sql, 1))? {
            rows = Ok(self.one(&typed).await.map_err(|error| stop(error, typed.text, typed.line))?);
        }
        rows
    }

    async fn one(&self, Typed { text, statement, .. }: &Typed<'_>) -> Result<Rows> {
        let context = &self.session.context;
        mra_cli::check_depth(statement)?;
        if mra_cli::needs_a_store(statement) {
            let instrumented_registry = Arc::new(InstrumentedObjectStoreRegistry::new());
            let silent = PrintOptions {
                format: PrintFormat::Table,
                quiet: true,
                maxrows: MaxRows::Limited(0),
                color: false,
                instrumented_registry,
            };
            datafusion_cli::exec::exec_from_commands(context, vec![text.to_string()], &silent).await?;
            return Ok((Vec::new(), Arc::new(Schema::empty())));
        }
        let mut plan = self.session.plan(text).await?;
        if !self.params.is_empty() {
            plan = plan.replace_params_with_values(&self.params.clone().into())?;
        }
        let plan = mra_files::Files::execute(context, plan).await?.create_physical_plan().await?;
        if plan.boundedness().is_unbounded() {
            return plan_err!("this query would never end; add a LIMIT");
        }
        *self.running.lock() = Some(Arc::clone(&plan));
        let (task, schema, mut batches) = (context.task_ctx(), plan.schema(), Vec::new());
        let reservation = MemoryConsumer::new("the query's result").register(task.memory_pool());
        let mut stream = execute_stream(plan, task)?;
        while let Some(batch) = stream.try_next().await? {
            reservation
                .try_grow(batch.columns().iter().map(|column| datafusion_mra::cluster::array_bytes(column)).sum())?;
            // A batch may differ from its plan in metadata, which PyArrow does not allow.
            batches.push(frames::under(&schema, &batch)?);
        }
        Ok((batches, schema))
    }
}
