//! The second half of `represent`: routed rows, sorted by region, become slices as they stream by.
//!
//! DataFusion hashes and sorts the rows, so this step uses every core and spills as a sort does.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, filter_record_batch, partition, take, take_record_batch};
use datafusion::arrow::datatypes::{SchemaRef, UInt32Type};
use datafusion::common::Result;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{Distribution, LexOrdering, OrderingRequirements, PhysicalExpr, PhysicalSortExpr};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::batch::{Tables, assemble, batch_of, column};
use super::labels::row_schemas;
use super::route_to_regions_exec::{BLOCK, REGION_KEY, routed_name};
use super::run::{Batches, Run};
use super::space_rows::ROWS;
use super::unary::{Base, UnaryExec};
use crate::error::Within;
use crate::logical::{Details, Operation, Represent};
use crate::memory::ONE_SLICE;
use crate::types::{DEGREE, REGION, SCHEMA};

#[derive(Clone, Debug)]
pub(crate) struct PartitionByRegionExec {
    pub base: Base,
    pub node: Represent,
}

fn region_key() -> Arc<dyn PhysicalExpr> {
    Arc::new(Column::new(REGION_KEY, 0))
}

impl UnaryExec for PartitionByRegionExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn input_distribution(&self) -> Distribution {
        Distribution::KeyPartitioned(vec![region_key()])
    }

    fn input_ordering(&self) -> Option<OrderingRequirements> {
        LexOrdering::new([PhysicalSortExpr::new_default(region_key())]).map(Into::into)
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let reservation = MemoryConsumer::new(format!("PartitionByRegionExec[{}]", run.partition))
            .register(run.context.memory_pool());
        let input = run.input_stream()?.try_filter(|batch| std::future::ready(batch.num_rows() > 0));
        // The rows of the last region seen, which the next batch may go on with.
        let mut open: Vec<RecordBatch> = Vec::new();
        let mut step = move |next: Option<RecordBatch>| {
            let _timer = run.baseline.elapsed_compute().timer();
            let key = |batch: &RecordBatch, row: usize| batch.column(0).as_binary::<i32>().value(row).to_vec();
            let mut complete = Vec::new();
            match next {
                None => complete = std::mem::take(&mut open),
                Some(batch) => {
                    let last = key(&batch, batch.num_rows() - 1);
                    if open.first().is_none_or(|first| key(first, 0) != last) {
                        let tail = batch
                            .column(0)
                            .as_binary::<i32>()
                            .iter()
                            .rev()
                            .take_while(|key| *key == Some(&last[..]))
                            .count();
                        complete = std::mem::replace(&mut open, vec![batch.slice(batch.num_rows() - tail, tail)]);
                        complete.push(batch.slice(0, batch.num_rows() - tail));
                        reservation.free();
                    } else {
                        reservation.try_grow(get_record_batch_memory_size(&batch)).within(ONE_SLICE)?;
                        open.push(batch);
                    }
                }
            }
            self.slices(&concat_batches(&run.input.schema(), &complete)?, &run.schema)
        };

        let batches = input.map_ok(Some).chain(stream::iter([Ok(None)])).map(move |next| step(next?));
        Ok(batches.try_filter(|batch| std::future::ready(batch.num_rows() > 0)).boxed())
    }
}

impl PartitionByRegionExec {
    /// The slices of rows that hold whole regions.
    fn slices(&self, rows: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
        let Represent { regions, blocks, .. } = &self.node;
        let ranges = partition(&[Arc::clone(column(rows, REGION_KEY)?)])?.ranges();
        let lengths = rows.column_by_name(ROWS).map(|lengths| lengths.as_primitive::<UInt32Type>().values());
        let block_of = column(rows, BLOCK)?.as_primitive::<UInt32Type>().values();

        // For each block: its routed rows, and where each region's table ends.
        let mut members = vec![(Vec::new(), vec![0]); blocks.len()];
        for range in &ranges {
            members.iter_mut().for_each(|(_, ends)| ends.push(ends[ends.len() - 1]));
            for row in range.clone() {
                let (rows, ends) = &mut members[block_of[row] as usize];
                rows.push(row as u32);
                ends.last_mut().into_iter().for_each(|end| *end += lengths.map_or(1, |lengths| lengths[row] as usize));
            }
        }
        let firsts =
            take_record_batch(rows, &UInt32Array::from_iter_values(ranges.iter().map(|range| range.start as u32)))?;
        let attribute = |name: &str| column(&firsts, &routed_name(None, name)).cloned();
        let table = |position: usize| -> Result<ArrayRef> {
            let ((block_rows, ends), block) = (&members[position], &blocks[position]);
            let block_rows = UInt32Array::from(block_rows.clone());
            let values = |name: &str| {
                let taken = take(column(rows, &routed_name(Some(position), name))?, &block_rows, None)?;
                Result::<_>::Ok(if lengths.is_some() { Arc::clone(taken.as_list::<i32>().values()) } else { taken })
            };
            let columns = self
                .node
                .columns_read(block, schema)
                .map(|column| Ok((column.to.as_str(), values(&column.to)?)))
                .collect::<Result<_>>()?;
            let dimensions = block.columns.iter().filter(|column| self.node.dimension(&column.from).is_some());
            Tables::new(ends, batch_of(ends[ranges.len()], columns)?)?
                .sorted_by(dimensions.map(|column| column.to.as_str()))?
                .into_column()
        };
        let slices = assemble(schema, ranges.len(), |field| match field.name().as_str() {
            SCHEMA => column(&firsts, SCHEMA).cloned(),
            DEGREE => Ok(row_schemas(&firsts, regions)?.degrees()?),
            REGION => Ok(row_schemas(&firsts, regions)?
                .region_labels(&regions.attributes, &regions.names().map(attribute).try_collect::<_, Vec<_>, _>()?)?),
            name => blocks.iter().position(|block| block.name == name).map_or_else(|| attribute(name), table),
        })?;
        let is_aligned = |region: usize| {
            blocks.iter().zip(&members).all(|(block, (_, ends))| !block.is_required || ends[region] < ends[region + 1])
        };
        Ok(filter_record_batch(
            &slices,
            &(0..ranges.len()).map(|region| Some(is_aligned(region))).collect::<BooleanArray>(),
        )?)
    }
}
