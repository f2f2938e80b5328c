//! One call of a transformation, ready to run its kernel.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, exec_err, plan_err};
use itertools::Itertools;

use super::batch::{Tables, batch_of, conform, project};
use super::compile::{Compiled, Compiler, constant};
use super::query::slice_query::SliceQuery;
use super::run::Run;
use crate::error::{Within, without_panic};
use crate::logical::{Times, TransformCall};
use crate::transformations::{FeatureBatch, KernelArgs, SliceKernel};
use crate::types::names;

/// A call, with its constants known.
#[derive(Debug)]
pub(crate) struct BoundCall {
    pub call: TransformCall,
    pub kernel: Box<dyn SliceKernel>,
    inputs: Vec<Compiled>,
    pub queries: Vec<Arc<SliceQuery>>,
    /// The table of all times, and the time as an expression over it.
    times: Option<(String, Compiled)>,
}

impl BoundCall {
    pub fn new(call: &TransformCall, session: &dyn Session) -> Result<Self> {
        let name = call.transformation.name();
        let mut arguments = call.arguments.evaluated(|expr| constant(session, expr)).within(name)?;
        let mut queries = Vec::new();
        for query in arguments.queries() {
            queries.push(Arc::new(SliceQuery::new(&query.plan, session).within(name)?));
            query.prepared = queries.last().cloned().map(|prepared| prepared as _);
        }
        let kernel = without_panic(|| call.transformation.bind(&arguments)).within(name)?;
        let planned = call.output.columns.iter().map(|column| column.data_type());
        if !kernel.output().iter().map(|column| column.field.data_type()).eq(planned)
            || kernel.needs_population() != call.needs_population
        {
            return plan_err!("{name}: its output changed when the placeholders got their values; use literals");
        }
        let compiler = Compiler::new(session, &call.table)?;
        let inputs = call.inputs.iter().map(|input| compiler.compile(input)).try_collect()?;
        let times = |(times, input): (Times, usize)| {
            let columns: Vec<usize> = times.columns.iter().map(|name| call.table.index_of(name)).try_collect()?;
            Ok::<_, DataFusionError>((
                times.name,
                Compiler::new(session, &call.table.project(&columns)?)?.compile(&call.inputs[input])?,
            ))
        };
        Ok(Self {
            call: call.clone(),
            kernel,
            inputs,
            queries,
            times: call.times().zip(call.time).map(times).transpose()?,
        })
    }

    /// What the kernel sees of these tables.
    pub fn inputs(&self, tables: Tables) -> Result<FeatureBatch> {
        let rows = project(&tables.rows, &self.call.table)?;
        let mut columns: Vec<ArrayRef> = self.inputs.iter().map(|input| input.evaluate(&rows)).try_collect()?;
        for input in self.call.arguments.all_inputs() {
            columns[input.position] = conform(Arc::clone(&columns[input.position]), input.field().data_type())?;
        }
        FeatureBatch::try_new(tables.offsets, columns)
    }

    pub fn apply(&self, batch: &RecordBatch, run: &Run) -> Result<ArrayRef> {
        let TransformCall { feature, needs_population, output, .. } = &self.call;
        let population = needs_population.then(|| self.inputs(Tables::of_population(batch, feature)?)).transpose()?;
        let all_times = self
            .times
            .as_ref()
            .map(|(name, time)| time.evaluate(&Tables::of_population(batch, name)?.rows))
            .transpose()?;
        let args = KernelArgs {
            all_times,
            regions: batch.clone(),
            cancellation: run.cancellation.clone(),
            slices: self.inputs(Tables::named(batch, feature)?)?,
            population,
            context: Arc::clone(&run.context),
        };
        let evaluate = || without_panic(|| run.cancellation.interrupting(|| self.kernel.evaluate(&args))?);
        // One that cannot leave its process, as Python's cannot, may wait for a lock or for another query of the session.
        let made = if self.call.transformation.is_local() { run.lending(evaluate) } else { evaluate() }?;
        let (declared, found) = (
            output.columns.iter().map(|column| column.data_type()),
            made.columns().iter().map(|column| column.data_type()),
        );
        if !declared.clone().eq(found.clone()) {
            return exec_err!("it declared the columns [{}] and made [{}]", declared.format(", "), found.format(", "));
        }
        if made.len() != batch.num_rows() {
            return exec_err!("it made {} tables for {} slices", made.len(), batch.num_rows());
        }
        let rows = batch_of(
            made.offsets()[made.len()] as usize,
            names(&output.columns).zip(made.columns().iter().cloned()).collect(),
        )?;
        Tables { offsets: made.offsets().clone(), rows }
            .sorted_by(output.dimensions().map(|column| column.name()))?
            .into_column()
    }
}
