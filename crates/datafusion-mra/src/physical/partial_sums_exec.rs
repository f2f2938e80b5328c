//! Runs [`PartialSums`].

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use mra_cube::Spec;

use super::batch::{batch_of, project};
use super::change::{reader, spec_of};
use super::dictionary_scan::with_shared_dictionaries;
use super::load::loaded::{Loaded, WhenFull, rows_of};
use super::run::{BatchSender, Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Change, PartialSums};

#[derive(Clone, Debug)]
pub(crate) struct PartialSumsExec {
    pub base: Base,
    pub node: PartialSums,
}

impl UnaryExec for PartialSumsExec {
    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let (change, spec) = (self.node.change.clone(), spec_of(&self.node.change, &run)?);
        Ok(run.spawn(|run, sender| async move {
            let run = with_shared_dictionaries(&Vec::from_iter(change.coded()), &self.base, &run).await;
            let loaded = Loaded::new(spec.clone(), run.budget(run.input.output_partitioning().partition_count()), &run);
            let input = rows_of(run.partition, &run, reader(change.clone()))?;
            let (mut loaded, sums) = loaded.load(input, SendSums { change, spec, sender }, &run).await?;
            run.off_runtime(move |run| {
                loaded.merge();
                sums.send(&mut loaded, run)
            })
            .await
        }))
    }
}

struct SendSums {
    change: Change,
    spec: Spec,
    sender: BatchSender,
}

impl WhenFull for SendSums {
    /// Rows are numbered in 32 bits.
    fn most_rows(&self) -> usize {
        1 << 31
    }

    fn make_room(&mut self, loaded: &mut Loaded, run: &Run) -> Result<bool> {
        if loaded.shrinks() && loaded.loader.rows() < self.most_rows() / 2 {
            return Ok(true);
        }
        self.send(loaded, run).map(|()| true)
    }
}

impl SendSums {
    fn send(&self, loaded: &mut Loaded, run: &Run) -> Result<()> {
        let names = self.change.sums();
        for columns in loaded.take().0.into_partials()? {
            let columns = columns?;
            let sums = names.iter().enumerate().map(|(input, name)| {
                let words = columns[self.spec.partial_sum(input)].as_primitive::<UInt64Type>().values();
                (name.as_str(), Arc::new(Float64Array::new(words.inner().clone().into(), None)) as _)
            });
            let all = self.change.coded().zip(columns.iter().cloned()).chain(sums).collect();
            self.sender.blocking_send(project(&batch_of(columns[0].len(), all)?, &run.schema)?, run)?;
        }
        Ok(())
    }
}
