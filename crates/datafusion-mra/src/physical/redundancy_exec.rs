//! Runs [`Redundancy`].

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::common::cast::as_int64_array;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_expr::Distribution;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::{RegionSet, RowSchemas};

use super::batch::{Tables, column, project};
use super::labels::row_schemas;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::error::Within;
use crate::logical::{Details, Operation, Redundancy};

#[derive(Clone, Debug)]
pub(crate) struct RedundancyExec {
    pub base: Base,
    pub node: Redundancy,
}

impl UnaryExec for RedundancyExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn input_distribution(&self) -> Distribution {
        Distribution::SinglePartition
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let (mut input, from) = (run.input_stream()?, run.input.schema());
        let types: Vec<_> = self
            .node
            .regions
            .names()
            .map(|name| from.field_with_name(name).map(|field| field.data_type().clone()))
            .try_collect()?;
        let start = async move {
            let reservation = MemoryConsumer::new("RedundancyExec").register(run.context.memory_pool());
            let (mut buffer, mut regions, mut rows) = (run.buffer(1), RegionSet::new(&types), Vec::new());
            while let Some(batch) = input.try_next().await? {
                let RowSchemas { distinct, ids } = row_schemas(&batch, &self.node.regions)?;
                let values: Vec<ArrayRef> =
                    self.node.regions.names().map(|name| column(&batch, name).cloned()).try_collect()?;
                regions.extend(&values, &distinct, ids.values())?;
                if let Some((feature, name)) = &self.node.row_count {
                    rows.extend(as_int64_array(column(&Tables::named(&batch, feature)?.rows, name)?)?.values());
                }
                buffer.push(project(&batch, &run.schema)?)?;
                let grow = || reservation.try_resize(regions.memory_size() + size_of_val(&rows[..]));
                grow().or_else(|_| buffer.spill().and_then(|()| grow())).within(TOO_MANY)?;
            }
            let choose = move |_: &Run| {
                Ok(if self.node.row_count.is_some() { regions.most_specific(&rows) } else { regions.most_general() })
            };
            let (kept, mut next) = (run.off_runtime(choose).await?, 0);
            let filter = move |batch: Result<RecordBatch>| {
                let batch = batch?;
                next += batch.num_rows();
                Ok(filter_record_batch(&batch, &kept.slice(next - batch.num_rows(), batch.num_rows()))?)
            };
            Ok::<_, DataFusionError>(buffer.finish()?.read().map(filter))
        };
        Ok(stream::once(start).try_flatten().boxed())
    }
}

const TOO_MANY: &str = "redundancy: the regions that pass do not fit in the memory pool; tighten the predicates, or raise datafusion.runtime.memory_limit";
