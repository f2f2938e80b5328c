//! Slice transformations: the interface for writing one, and the built-in ones, which use it too.
//!
//! A [`SliceTransformation`] declares its [`Parameter`]s. The planner resolves the query's
//! [`Arguments`] against the input, works out which feature table holds them, and calls
//! [`bind`](SliceTransformation::bind). The [`SliceKernel`] that comes back says what it will
//! make, and then gets many slices at a time as a [`FeatureBatch`] of Arrow columns.

mod arguments;
mod batch;
mod bound;
mod builtin;
mod parameter;
mod query;
mod registry;

use std::fmt::Debug;
use std::sync::Arc;

pub(crate) use arguments::Argument;
pub use arguments::{Arguments, Input};
pub use batch::FeatureBatch;
pub(crate) use bound::BoundKind;
pub use bound::{Interval, OutputBound, Total};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
pub use parameter::{Parameter, ParameterKind};
pub use query::FeatureQuery;
pub(crate) use registry::Registry;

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
}

/// A transformation, bound to its arguments.
pub trait SliceKernel: Debug + Send + Sync {
    /// The columns of the feature table that it makes.
    fn output(&self) -> Vec<OutputColumn>;

    /// Makes a table for each slice. It is called from many threads, off the async runtime.
    ///
    /// What cannot be computed for one slice should be NULL, since an error fails the whole query.
    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch>;

    /// Whether [`KernelArgs::population`] is wanted.
    fn needs_population(&self) -> bool {
        false
    }

    /// How far the output column at this position can go in a region's subregions. A predicate on
    /// a column that has a bound prunes the search. Only kernels that make one row a slice are asked.
    fn bound(&self, _column: usize) -> Option<OutputBound> {
        None
    }

    /// Whether the new table is named after its columns, and not after the transformation.
    fn is_named_by_columns(&self) -> bool {
        false
    }
}

/// What [`SliceKernel::evaluate`] works on.
#[derive(Debug)]
pub struct KernelArgs {
    pub(crate) slices: FeatureBatch,
    pub(crate) population: Option<FeatureBatch>,
    pub(crate) context: Arc<TaskContext>,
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
