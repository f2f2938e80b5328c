//! Runs [`Population`] over slices that do not come straight from a crawl.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::{concat_batches, filter_record_batch, not, take_record_batch};
use datafusion::common::{Result, exec_err};
use datafusion::physical_expr::Distribution;
use futures::{StreamExt, TryStreamExt, stream};
use mra_cube::nested::distinct_rows;

use super::batch::{Tables, assemble, column, population_for, project, table_schema};
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, Operation, Population};
use crate::types::{DEGREE, population_column};

#[derive(Clone, Debug)]
pub(crate) struct PopulationExec {
    pub base: Base,
    pub node: Population,
}

impl UnaryExec for PopulationExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn input_distribution(&self) -> Distribution {
        Distribution::SinglePartition
    }

    /// Holds batches back until the empty region has come by, or to the end if all the times are needed.
    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let mut input = run.input_stream()?.fuse();
        let start = async move {
            let (mut buffer, mut population) = (run.buffer(1), None);
            let schemas =
                self.node.times.iter().map(|times| table_schema(&run.schema, &population_column(&times.name)));
            let mut times: Vec<RecordBatch> =
                schemas.map(|schema| schema.map(RecordBatch::new_empty)).collect::<Result<_>>()?;
            while !self.node.times.is_empty() || (population.is_none() && !self.node.features.is_empty()) {
                let Some(batch) = input.try_next().await? else { break };
                let found = filter_record_batch(&batch, &is_empty_region(&batch)?)?;
                population = population.or((found.num_rows() > 0).then(|| found.slice(0, 1)));
                for (known, wanted) in times.iter_mut().zip(&self.node.times) {
                    let more = project(&Tables::named(&batch, &wanted.feature)?.rows, &known.schema())?;
                    let all = concat_batches(&known.schema(), [&*known, &more])?;
                    *known = take_record_batch(&all, &distinct_rows(all.columns())?)?;
                }
                buffer.push(batch)?;
            }
            let mut tables = Vec::new();
            for feature in &self.node.features {
                match &population {
                    Some(population) => tables.push((population_column(feature), column(population, feature)?.clone())),
                    None if buffer.rows() == 0 => return Ok(stream::empty().boxed()),
                    None => {
                        return exec_err!(
                            "a transformation needs the population, and the [] region has been filtered out; keep it with OR _degree = 0"
                        );
                    }
                }
            }
            for (rows, wanted) in times.into_iter().zip(&self.node.times) {
                tables
                    .push((population_column(&wanted.name), Tables::new(&[0, rows.num_rows()], rows)?.into_column()?));
            }
            Ok(buffer.finish()?.read().chain(input).map(move |batch| self.attach(batch?, &tables, &run)).boxed())
        };
        Ok(stream::once(start).try_flatten().boxed())
    }
}

fn is_empty_region(batch: &RecordBatch) -> Result<BooleanArray> {
    Ok(eq(column(batch, DEGREE)?, &Int64Array::new_scalar(0))?)
}

impl PopulationExec {
    fn attach(&self, mut batch: RecordBatch, tables: &[(String, ArrayRef)], run: &Run) -> Result<RecordBatch> {
        if !self.node.keeps_empty_region {
            batch = filter_record_batch(&batch, &not(&is_empty_region(&batch)?)?)?;
        }
        assemble(&run.schema, batch.num_rows(), |field| match tables.iter().find(|(name, _)| name == field.name()) {
            Some((_, table)) => population_for(table, batch.num_rows()),
            None => column(&batch, field.name()).cloned(),
        })
    }
}
