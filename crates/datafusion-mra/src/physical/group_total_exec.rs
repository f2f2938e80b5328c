//! Runs [`GroupTotal`]. The rows wait in a buffer while a hash table adds them up. If the table does not fit, they are split
//! among files by their keys, and each file is taken by itself.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{Field, Schema, UInt32Type};
use datafusion::common::cast::as_float64_array;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::physical_expr::Distribution;
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use mra_cube::units::{add_to_totals, with_groups};
use mra_cube::{canonical, decoded, plain_type};

use super::batch::{assemble, numbered};
use super::hash_split::HashSplit;
use super::run::{BatchSender, Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, GroupTotal, Operation};
use crate::memory::read_all;

#[derive(Clone, Debug)]
pub(crate) struct GroupTotalExec {
    pub base: Base,
    pub node: GroupTotal,
}

impl UnaryExec for GroupTotalExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn input_distribution(&self) -> Distribution {
        let keys = self.node.keys.iter().map(|name| col(name, &self.base.input.schema())).try_collect();
        keys.map_or(Distribution::SinglePartition, Distribution::KeyPartitioned)
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        Ok(run.spawn(|run, sender| async move {
            // DataFusion has partitioned the rows with the seed 0.
            let mut waiting = vec![(run.input_stream()?.boxed(), 1)];
            while let Some((input, seed)) = waiting.pop() {
                let Some(mut input) = self.send_if_fits(input, &run, &sender).await? else { continue };
                let (mut split, keys) = (HashSplit::new(seed, &run), self.keys()?);
                while let Some(batch) = input.try_next().await? {
                    run.timed(|| split.write(&batch, &keys))?;
                }
                waiting.extend(split.finish()?.into_iter().map(|(file, _)| (read_all(vec![file]), seed + 1)));
            }
            Ok(())
        }))
    }
}

impl GroupTotalExec {
    /// Their positions in the input.
    fn keys(&self) -> Result<Vec<usize>> {
        Ok(self.node.keys.iter().map(|name| self.base.input.schema().index_of(name)).try_collect()?)
    }

    /// Sends the rows of `input` with their totals, or gives them all back if those do not fit.
    async fn send_if_fits(&self, mut input: Batches, run: &Run, sender: &BatchSender) -> Result<Option<Batches>> {
        let (schema, keys) = (run.input.schema(), self.keys()?);
        let field = |&key: &usize| Field::new("key", plain_type(schema.field(key).data_type()).clone(), true);
        let mut table =
            new_group_values(Arc::new(Schema::new(keys.iter().map(field).collect_vec())), &GroupOrdering::None)?;
        // What reads the rows needs memory at the same time.
        let sharers = 2 * run.input.output_partitioning().partition_count();
        let (mut buffer, budget, weight) =
            (run.buffer(2 * sharers), run.budget(sharers), schema.index_of(&self.node.weight)?);
        let (mut totals, mut groups) = (Vec::new(), Vec::new());
        while let Some(batch) = input.try_next().await? {
            let timer = run.baseline.elapsed_compute().timer();
            let columns: Vec<ArrayRef> =
                keys.iter().map(|&key| decoded(batch.column(key)).map(|plain| canonical(&plain))).try_collect()?;
            table.intern(&columns, &mut groups)?;
            totals.resize(table.len(), 0.0);
            let rows = with_groups(&Vec::from_iter(0..groups.len() as u32), &groups);
            add_to_totals(&mut totals, as_float64_array(batch.column(weight))?.values(), &rows);
            let groups = Arc::new(UInt32Array::from_iter_values(rows.into_iter().map(|(_, group)| group)));
            buffer.push(numbered(batch.columns().iter().cloned().chain([groups as ArrayRef]))?)?;
            timer.done();
            let is_small = table.len() <= 2 * run.context.session_config().batch_size();
            if (!budget.grants(table.size() + 8 * totals.capacity()) && !is_small) || table.len() >= i32::MAX as usize {
                let width = schema.fields().len();
                let all = buffer.finish()?.read().chain(input);
                return Ok(Some(all.map(move |batch| numbered(batch?.columns()[..width].iter().cloned())).boxed()));
            }
        }
        drop(table);
        let (totals, mut rows) = (Float64Array::from(totals), buffer.finish()?.read());
        while let Some(batch) = rows.try_next().await? {
            sender.send(run.timed(|| self.with_totals(&batch, &totals, run))?).await?;
        }
        Ok(None)
    }

    /// `batch` has the input's columns, and then each row's group.
    fn with_totals(&self, batch: &RecordBatch, totals: &Float64Array, run: &Run) -> Result<RecordBatch> {
        let schema = run.input.schema();
        // The two sides of a join can have columns of one name.
        let mut unused = schema.fields().iter().zip(batch.columns()).collect_vec();
        assemble(&run.schema, batch.num_rows(), |field| {
            if *field.name() == self.node.total {
                return Ok(take(totals, batch.column(schema.fields().len()).as_primitive::<UInt32Type>(), None)?);
            }
            let position = unused.iter().position(|(own, _)| own.name() == field.name());
            let position = position.ok_or_else(|| exec_datafusion_err!("the input has no column {}", field.name()))?;
            Ok(Arc::clone(unused.remove(position).1))
        })
    }
}
