//! The interface for writing a slice transformation. The built-in ones use nothing else.
//!
//! A [`SliceTransformation`] declares its [`Parameter`]s. The planner resolves the query's
//! [`Arguments`] against the input, works out which feature table holds them, and calls
//! [`bind`](SliceTransformation::bind). The [`SliceKernel`] that comes back says what it will
//! make, and then gets many slices at a time as a [`FeatureBatch`] of Arrow columns.
//!
//! [`SeriesArguments`] lays slices out on a calendar, [`Formula`] differentiates a metric, and [`Moments`] has its spread.

mod arguments;
mod batch;
mod bound;
mod formula;
mod interval;
mod moments;
mod parameter;
mod query;
mod registry;
mod time;

use std::fmt::Debug;
use std::sync::Arc;

pub(crate) use arguments::Argument;
pub use arguments::{Arguments, Input};
pub use batch::FeatureBatch;
pub(crate) use bound::{BoundKind, Prepared, TotalKind};
pub use bound::{OutputBound, Total};
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
pub use formula::Formula;
pub use interval::Interval;
pub use moments::Moments;
pub use parameter::{Parameter, ParameterKind};
pub use query::FeatureQuery;
pub(crate) use query::PreparedQuery;
pub(crate) use registry::Registry;
pub use time::{Points, Series, SeriesArguments, SeriesBatch, SeriesCalendar};
pub(crate) use time::{TableSteps, dates_of};

use crate::cancel::Cancellation;
use crate::error::Within;

/// A function from a slice's feature table to a new one, called by name in `slice_transformations`.
pub trait SliceTransformation: Debug + Send + Sync {
    /// Its name in SQL, in lower case.
    fn name(&self) -> &str;

    /// Its parameters, in the order that positional arguments take. The planner adds `feature` and `prefix`.
    fn parameters(&self) -> Vec<Parameter>;

    /// Checks the arguments of one call.
    ///
    /// This runs several times for a query, so it should be cheap. The last run sees the values of
    /// placeholders, and must declare the same output as the first.
    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>>;

    /// What it does, in Markdown, for [`transformation_pages`](crate::transformation_pages).
    fn documentation(&self) -> &str {
        ""
    }

    /// Whether it must run on a cluster's coordinator, since no worker can have it.
    fn is_local(&self) -> bool {
        false
    }
}

/// A transformation, bound to its arguments.
pub trait SliceKernel: Debug + Send + Sync {
    /// The columns of the feature table that it makes.
    fn output(&self) -> Vec<OutputColumn>;

    /// Makes a table for each slice. It is called from many threads, off the async runtime.
    ///
    /// What cannot be computed for one slice should be NULL, since an error fails the whole query.
    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch>;

    /// How many rows each slice gets. A filter on a table of one row can become a predicate.
    fn rows(&self) -> Rows {
        Rows::Any
    }

    /// Whether [`KernelArgs::population`] is wanted.
    fn needs_population(&self) -> bool {
        false
    }

    /// How far the output column at this position can go in a region's subregions. A predicate on
    /// a column that has a bound prunes the search. It is not asked while the rows are [`Rows::Any`].
    fn bound(&self, _column: usize) -> Option<OutputBound> {
        None
    }

    /// Whether a slice costs about as little as a predicate does. Cheap kernels run first, so that
    /// predicates on their output can spare the others.
    fn is_cheap(&self) -> bool {
        false
    }

    /// Whether the new table is named after its columns, and not after the transformation.
    fn is_named_by_columns(&self) -> bool {
        false
    }
}

/// How many rows a kernel makes for each slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rows {
    /// Any number.
    Any,
    /// Exactly one.
    One,
    /// One for each row that it reads.
    AsInput,
}

/// What [`SliceKernel::evaluate`] works on.
#[derive(Debug)]
pub struct KernelArgs {
    pub(crate) slices: FeatureBatch,
    /// A row for each slice, with the columns of its region that a query reads.
    pub(crate) regions: datafusion::arrow::array::RecordBatch,
    pub(crate) population: Option<FeatureBatch>,
    pub(crate) all_times: Option<ArrayRef>,
    pub(crate) context: Arc<TaskContext>,
    pub(crate) cancellation: Cancellation,
}

impl KernelArgs {
    /// The slices. Their rows are in the order of their dimensions.
    pub fn slices(&self) -> &FeatureBatch {
        &self.slices
    }

    /// The same table of the empty region, as a batch of one slice.
    pub fn population(&self) -> Result<&FeatureBatch> {
        self.population
            .as_ref()
            .ok_or_else(|| exec_datafusion_err!("the population was read, but needs_population is false"))
    }

    /// Every value that the [`Time`](ParameterKind::Time) argument has in any slice of the input, in no order.
    pub fn all_times(&self) -> Result<&ArrayRef> {
        self.all_times.as_ref().ok_or_else(|| exec_datafusion_err!("all times were read, but no parameter is a Time"))
    }

    /// Fails once nobody waits for the result. A slow kernel should ask between slices.
    pub fn check_cancelled(&self) -> Result<()> {
        self.cancellation.check()
    }

    /// Fails if a result of this many rows would be too large to hold.
    pub fn check_size(&self, rows: usize) -> Result<()> {
        const MAX_ROWS: usize = 1 << 26;
        const ROW_BYTES: usize = 160;
        if rows > MAX_ROWS {
            return Err(exec_datafusion_err!(
                "one batch of slices would get over {MAX_ROWS} rows; lower datafusion.execution.batch_size"
            ));
        }
        // One ordinary batch is in flight, as in any operator. The room that is set aside to make it may be all that there is.
        if rows * ROW_BYTES <= mra_cube::BATCH_BYTES {
            return Ok(());
        }
        let fits =
            MemoryConsumer::new("SliceTransformExec").register(self.context.memory_pool()).try_grow(rows * ROW_BYTES);
        fits.within("the result for one batch of slices does not fit; lower datafusion.execution.batch_size, or raise datafusion.runtime.memory_limit")
    }

    /// Tells the user something of the result, if the session has [a listener](crate::on_notice). A worker's has none.
    pub fn notify(&self, notice: &str) {
        crate::config::Notices::send(self.context.session_config(), notice);
    }

    /// The query's settings and memory pool.
    pub fn context(&self) -> &Arc<TaskContext> {
        &self.context
    }
}

/// A column that a kernel makes. It is always nullable.
#[derive(Clone, Debug, PartialEq)]
pub struct OutputColumn {
    pub(crate) field: Field,
    pub(crate) source: Option<Input>,
    pub(crate) is_added: bool,
}

impl OutputColumn {
    /// A new column. The call's `prefix` goes before its name.
    pub fn added(name: impl Into<String>, data_type: DataType) -> Self {
        Self { field: Field::new(name, data_type, true), source: None, is_added: true }
    }

    /// An input's own values, under its own name.
    pub fn kept(input: &Input) -> Self {
        Self { field: input.field().clone(), source: Some(input.clone()), is_added: false }
    }

    /// An input's own values, as a new column.
    pub fn copied(input: &Input, name: impl Into<String>) -> Self {
        Self { field: input.field().clone().with_name(name), source: Some(input.clone()), is_added: true }
    }
}
