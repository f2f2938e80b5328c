//! The first half of `represent`: each row of a space goes to every block that reads it.
//!
//! Where the types allow, a region's rows are first brought together in *runs*, whose columns are lists. The sort that
//! follows then has one row for each run.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array, new_null_array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, SendableRecordBatchStream};
use futures::future::OptionFuture;
use futures::stream::Fuse;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::{RowSchemas, plain_type, region_keys};

use super::batch::{assemble, column};
use super::dictionary_scan::with_dictionaries;
use super::labels::row_schemas;
use super::run::{Batches, Run, joined};
use super::size::{batch_bytes, cut, halved};
use super::space_pruning::{SpacePruning, Surveyed};
use super::space_rows::{CodedRows, Destinations, ROWS};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, Predicate, Represent, Times};
use crate::memory::MemoryBudget;
use crate::types::SCHEMA;

/// Bytes that are equal exactly when two regions are.
pub(super) const REGION_KEY: &str = "__region";
/// The position of the block that a row is for.
pub(super) const BLOCK: &str = "__block";

/// The most rows that are brought together at a time, and in one run.
const BUFFERED_ROWS: usize = 1 << 22;
const LONGEST_RUN: usize = 256;
/// How many batches of runs a partition's memory must have room for.
const SORTED_BATCHES: usize = 128;

type Input = Fuse<SendableRecordBatchStream>;

/// One partition of the input, surveyed for as long as it fits.
struct Partition {
    parts: Vec<Surveyed>,
    budget: MemoryBudget,
    rest: Option<Input>,
}

/// The routed column for an attribute of a region or, given its position, of a block.
pub(super) fn routed_name(block: Option<usize>, attribute: &str) -> String {
    block.map_or_else(|| format!("region.{attribute}"), |block| format!("{block}.{attribute}"))
}

#[derive(Clone, Debug)]
pub(crate) struct RouteToRegionsExec {
    pub base: Base,
    pub node: Represent,
    /// The schema of the slices that `represent` gives in the end.
    pub slices: SchemaRef,
    /// For each routed column of a block: its name, its block and the space's column.
    columns: Vec<(String, usize, String)>,
    /// Whether those columns are lists.
    has_runs: bool,
    pruning: Option<Arc<SpacePruning>>,
}

impl RouteToRegionsExec {
    /// Routes only the columns that `slices` needs.
    pub fn new(
        node: Represent,
        space: Arc<dyn ExecutionPlan>,
        slices: SchemaRef,
        session: &dyn Session,
    ) -> Result<Self> {
        let (represent, input, output) = (&node, space.schema(), &slices);
        let routed =
            |name: String, source: &str| Ok(Field::new(name, input.field_with_name(source)?.data_type().clone(), true));
        let mut columns = Vec::new();
        for (position, block) in represent.blocks.iter().enumerate() {
            columns.extend(
                represent
                    .columns_read(block, output)
                    .map(|column| (routed_name(Some(position), &column.to), position, column.from.clone())),
            );
        }
        let type_is = |name: &String, test: fn(&DataType) -> bool| {
            input.field_with_name(name).is_ok_and(|field| test(field.data_type()))
        };
        let has_runs =
            columns.iter().all(|(.., source)| {
                type_is(source, |data_type| data_type.is_primitive() || data_type == &DataType::Boolean)
            }) && node.sources.iter().all(|source| type_is(source, |data_type| plain_type(data_type) == data_type));
        let listed = |field: Field| {
            if has_runs {
                Field::new_list(field.name(), Field::new_list_field(field.data_type().clone(), true), true)
            } else {
                field
            }
        };
        let keys = [(REGION_KEY, DataType::Binary), (BLOCK, DataType::UInt32), (SCHEMA, DataType::Utf8)]
            .into_iter()
            .chain(has_runs.then_some((ROWS, DataType::UInt32)));
        let fields = (keys.map(|(name, data_type)| Ok(Field::new(name, data_type, false))))
            .chain(
                represent
                    .regions
                    .names()
                    .zip(&represent.sources)
                    .map(|(name, source)| routed(routed_name(None, name), source)),
            )
            .chain(columns.iter().map(|(name, _, source)| routed(name.clone(), source).map(listed)))
            .collect::<Result<Vec<_>>>()?;
        Ok(Self {
            base: Base::new(space, Arc::new(Schema::new(fields)), session),
            node,
            slices,
            columns,
            has_runs,
            pruning: None,
        })
    }

    /// The same, but that it drops regions that fail `predicates`, and leaves the `times` as they are. `None` if it cannot.
    pub fn pruned(&self, predicates: &[Predicate], times: &[Times], session: &dyn Session) -> Result<Option<Self>> {
        if !self.has_runs {
            return Ok(None);
        }
        let pruning = SpacePruning::new(&self.node, &self.slices, predicates, times, session)?;
        let base = self.base.with_input(Arc::clone(&self.base.input));
        Ok(pruning.map(|pruning| Self { base, pruning: Some(Arc::new(pruning)), ..self.clone() }))
    }

    fn route(&self, batch: &RecordBatch, relations: &RowSchemas, position: usize, run: &Run) -> Result<RecordBatch> {
        let Destinations { rows, schemas, attributes } =
            Destinations::new(&self.node, &self.node.blocks[position], batch, relations)?;
        let labels = schemas.schema_labels(&self.node.regions.attributes)?;
        let taken = |name: &str| Result::<_>::Ok(take(column(batch, name)?, &rows, None)?);
        let mut leading = [
            region_keys(&labels, &attributes)?,
            Arc::new(UInt32Array::from_value(position as u32, rows.len())),
            labels,
        ]
        .into_iter()
        .chain(self.has_runs.then(|| taken(ROWS)).transpose()?)
        .chain(attributes);
        assemble(&run.schema, rows.len(), |field| {
            match (leading.next(), self.columns.iter().find(|(name, ..)| name == field.name())) {
                (Some(values), _) => Ok(values),
                (None, Some((_, block, source))) if *block == position => taken(source),
                _ => Ok(new_null_array(field.data_type(), rows.len())),
            }
        })
    }

    /// The space's columns that tell regions apart, and those that the blocks read.
    fn columns_read(&self) -> [Vec<&str>; 2] {
        // The label mostly repeats which attributes are NULL. Last, it would multiply the possible groups until they had to be hashed.
        let regions = [SCHEMA].into_iter().chain(self.node.sources.iter().map(String::as_str)).unique().collect();
        [regions, self.columns.iter().map(|(.., source)| source.as_str()).unique().collect()]
    }

    /// The runs of some of the rows, which are brought together as many at a time as fit.
    fn runs(self: Arc<Self>, input: Input, run: Arc<Run>) -> Batches {
        // The sort needs memory at the same time.
        let budget = Arc::new(run.budget(4 * run.input.output_partitioning().partition_count()));
        let next = move |mut input: Input| {
            let (exec, run, budget) = (Arc::clone(&self), Arc::clone(&run), Arc::clone(&budget));
            async move {
                let enough = (run.options().lowered(BUFFERED_ROWS), |bytes| budget.grants(bytes));
                let Some(rows) = CodedRows::read(&mut input, exec.columns_read(), enough, &run).await? else {
                    return Ok(None);
                };
                Ok(Some((run.off_runtime(move |run| rows.grouped()?.into_runs(exec.longest_run(run))).await?, input)))
            }
        };
        stream::try_unfold(input, next).boxed()
    }

    /// The sort joins runs into full batches, and must have room for many of those in order to spill them.
    fn longest_run(&self, run: &Run) -> usize {
        let batch_bytes = 8 * self.columns.len().max(1) * run.context.session_config().batch_size();
        (self.base.memory_per_partition / SORTED_BATCHES / batch_bytes).clamp(1, LONGEST_RUN)
    }

    async fn surveyed(
        self: Arc<Self>,
        pruning: Arc<SpacePruning>,
        run: Arc<Run>,
        partition: usize,
    ) -> Result<Partition> {
        let budget = run.budget(run.input.output_partitioning().partition_count());
        let (mut input, mut held) = (run.input.execute(partition, Arc::clone(&run.context))?.fuse(), 0);
        let (mut parts, mut last) = (Vec::new(), None);
        while budget.grants(held) {
            let enough = (run.options().lowered(BUFFERED_ROWS), |bytes| budget.grants(held + bytes));
            let Some(rows) = CodedRows::read(&mut input, self.columns_read(), enough, &run).await? else { break };
            held += rows.bytes;
            // One part is grouped while the next is read, so a partition that ends late still uses two cores.
            let pruning = Arc::clone(&pruning);
            let survey = SpawnedTask::spawn(run.off_runtime(move |_| pruning.survey(rows.grouped()?)));
            parts.extend(OptionFuture::from(last.replace(survey).map(joined)).await.transpose()?.transpose()?);
        }
        parts.extend(OptionFuture::from(last.map(joined)).await.transpose()?.transpose()?);
        Ok(Partition { parts, budget, rest: Some(input).filter(|input| !input.is_done()) })
    }

    /// The routed runs of the regions that `pruning` keeps, from all the partitions. If they do not all fit, it keeps every region.
    async fn pruned_and_routed(self: Arc<Self>, pruning: Arc<SpacePruning>, run: Arc<Run>) -> Result<Batches> {
        let [mut only_coded, values] = self.columns_read();
        only_coded.retain(|name| !values.contains(name));
        let run = with_dictionaries(&only_coded, &run).await;
        let survey = |partition| {
            let task = Arc::clone(&self).surveyed(Arc::clone(&pruning), Arc::clone(&run), partition);
            joined(SpawnedTask::spawn(task)).map(Result::flatten)
        };
        let all =
            futures::future::try_join_all((0..run.input.output_partitioning().partition_count()).map(survey)).await?;
        let (parts, budgets, rests): (Vec<_>, Vec<_>, Vec<_>) =
            all.into_iter().map(|each| (each.parts, each.budget, each.rest)).multiunzip();
        let (parts, rests) = (parts.into_iter().flatten().collect_vec(), rests.into_iter().flatten().collect_vec());
        let kept = match rests.is_empty() {
            true => {
                run.on_threads(move |run, threads| {
                    Ok(pruning.kept(&parts, run, threads)?.into_iter().zip(parts).collect())
                })
                .await?
            }
            false => parts.into_iter().map(|part| (vec![true; part.rows.grouped.groups], part)).collect_vec(),
        };
        let (exec, shared, threads) =
            (Arc::clone(&self), Arc::clone(&run), run.context.session_config().target_partitions());
        let routed = move |(kept, part): (Vec<bool>, Surveyed)| {
            let (exec, run, _held) = (Arc::clone(&exec), Arc::clone(&shared), &budgets);
            shared.off_runtime(move |_| {
                let runs = part.rows.filter(&kept)?.into_runs(exec.longest_run(&run))?;
                Ok(exec.routed(runs, run).collect_vec())
            })
        };
        let held = stream::iter(kept).map(routed).buffered(threads).map_ok(stream::iter).try_flatten().boxed();
        let rests = rests
            .into_iter()
            .map(|rest| Arc::clone(&self).all_routed(Arc::clone(&self).runs(rest, Arc::clone(&run)), Arc::clone(&run)));
        Ok(held.chain(stream::select_all(rests)).boxed())
    }

    fn all_routed(self: Arc<Self>, rows: Batches, run: Arc<Run>) -> Batches {
        let route = move |batch: RecordBatch| {
            let (mut routed, run) = (Arc::clone(&self).routed(batch, Arc::clone(&run)), Arc::clone(&run));
            stream::iter(std::iter::from_fn(move || run.timed(|| routed.next())))
        };
        rows.map_ok(route).try_flatten().boxed()
    }

    /// Routes `batch` to every block, a piece at a time.
    fn routed(self: Arc<Self>, batch: RecordBatch, run: Arc<Run>) -> impl Iterator<Item = Result<RecordBatch>> {
        let size = run.context.session_config().batch_size();
        let route = move |piece: RecordBatch| {
            let relations = row_schemas(&piece, &self.node.relations)?;
            (0..self.node.blocks.len())
                .map(|position| self.route(&piece, &relations, position, &run))
                .collect::<Result<Vec<_>>>()
        };
        let pieces = cut(&batch, size).flat_map(|piece| halved(piece, &batch_bytes));
        pieces.map(route).flatten_ok().map_ok(move |batch| cut(&batch, size)).flatten_ok()
    }
}

impl UnaryExec for RouteToRegionsExec {
    fn details(&self) -> Details {
        self.pruning.iter().map(|pruning| ("prunes", format!("[{}]", pruning.predicates.iter().join(", ")))).collect()
    }

    fn gathers(&self) -> bool {
        self.pruning.is_some()
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let run = Arc::new(run);
        let rows = match self.pruning.clone() {
            Some(pruning) => return Ok(stream::once(self.pruned_and_routed(pruning, run)).try_flatten().boxed()),
            None if self.has_runs => Arc::clone(&self).runs(run.input_stream()?.fuse(), Arc::clone(&run)),
            None => run.input_stream()?.boxed(),
        };
        Ok(self.all_routed(rows, run))
    }
}
