//! Runs [`Population`] over slices that do not come straight from a crawl.

use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, RecordBatch};
use datafusion::arrow::compute::kernels::cmp::eq;
use datafusion::arrow::compute::{filter_record_batch, not};
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::common::{Result, exec_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_expr::Distribution;
use futures::{StreamExt, TryStreamExt, stream};

use super::batch::{assemble, column, population_for};
use super::plan::{Algorithm, Batches, Run};
use crate::logical::Population;
use crate::value::{DEGREE, population_column};

impl Algorithm for Population {
    fn distribution(&self) -> Distribution {
        Distribution::SinglePartition
    }

    /// Holds batches back only until the empty region has come by.
    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let mut input = run.input_stream()?;
        let start = async move {
            let reservation = MemoryConsumer::new("PopulationExec").register(run.context.memory_pool());
            let mut held = Vec::new();
            let population = loop {
                let Some(batch) = input.try_next().await? else {
                    return match held.iter().all(|batch: &RecordBatch| batch.num_rows() == 0) {
                        true => Ok(stream::empty().boxed()),
                        false => exec_err!(
                            "a transformation needs the population, and the [] region has been filtered out; keep it with OR _degree = 0"
                        ),
                    };
                };
                let population = filter_record_batch(&batch, &is_empty_region(&batch)?)?;
                reservation.try_grow(get_record_batch_memory_size(&batch))?;
                held.push(batch);
                if population.num_rows() > 0 {
                    break population.slice(0, 1);
                }
            };
            let attach = move |batch: Result<RecordBatch>| {
                let _held = &reservation;
                self.attach(batch?, &population, &run)
            };
            Ok(stream::iter(held).map(Ok).chain(input).map(attach).boxed())
        };
        Ok(stream::once(start).try_flatten().boxed())
    }
}

fn is_empty_region(batch: &RecordBatch) -> Result<datafusion::arrow::array::BooleanArray> {
    Ok(eq(column(batch, DEGREE)?, &Int64Array::new_scalar(0))?)
}

impl Population {
    fn attach(&self, mut batch: RecordBatch, population: &RecordBatch, run: &Run) -> Result<RecordBatch> {
        if !self.keeps_empty_region {
            batch = filter_record_batch(&batch, &not(&is_empty_region(&batch)?)?)?;
        }
        assemble(&run.schema, batch.num_rows(), |field| {
            match self.features.iter().find(|feature| population_column(feature) == *field.name()) {
                Some(feature) => population_for(column(population, feature)?, batch.num_rows()),
                None => column(&batch, field.name()).cloned(),
            }
        })
    }
}
