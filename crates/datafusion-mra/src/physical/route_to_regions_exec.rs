//! The first half of `represent`: each row of a space goes to every block that reads it.
//!
//! Where the types allow, a region's rows are first brought together in *runs*, whose columns are lists. The sort that
//! follows then has one row for each run.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, ListArray, RecordBatch, UInt32Array, new_null_array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{concat, take, take_record_batch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::physical_plan::{ExecutionPlan, SendableRecordBatchStream};
use futures::stream::Fuse;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::{Family, RowSchemas, Runs, plain_type, region_keys};

use super::batch::{assemble, batch_of, column};
use super::labels::row_schemas;
use super::run::{Batches, Run, blocking};
use super::size::{batch_bytes, cut, halved};
use super::unary::{Base, UnaryExec};
use crate::logical::{Block, Represent};
use crate::types::SCHEMA;

/// Bytes that are equal exactly when two regions are.
pub(super) const REGION_KEY: &str = "__region";
/// The position of the block that a row is for.
pub(super) const BLOCK: &str = "__block";

/// The length of a routed row's run, if there are runs.
pub(super) const ROWS: &str = "__rows";

/// The most rows that are brought together at a time, and in one run.
const BUFFERED_ROWS: usize = 1 << 22;
const LONGEST_RUN: usize = 256;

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
        Ok(Self { base: Base::new(space, Arc::new(Schema::new(fields)), session), node, slices, columns, has_runs })
    }

    /// The region schemas for which `block` is read from the relation with these dimensions.
    fn regions_of(&self, relation: &[usize], block: &Block) -> Result<Vec<Vec<usize>>, ArrowError> {
        let (represent, of_block) = (&self.node, self.node.dimensions_of(block));
        let dimensions = represent.sources.iter().map(|source| represent.dimension(source)).collect_vec();
        let rest = relation.iter().filter(|dimension| !of_block.contains(dimension));
        let attributes: Option<Vec<usize>> =
            rest.map(|&dimension| dimensions.iter().position(|&known| known == Some(dimension))).collect();
        let Some(attributes) = attributes.filter(|_| of_block.iter().all(|dimension| relation.contains(dimension)))
        else {
            return Ok(Vec::new());
        };
        let values = Family::subsets(&dimensions.iter().positions(Option::is_none).collect_vec());
        Ok(Family::single(&attributes).product(&values)?.intersection(&represent.regions.family)?.schemas().collect())
    }

    fn route(&self, batch: &RecordBatch, relations: &RowSchemas, position: usize, run: &Run) -> Result<RecordBatch> {
        let Represent { regions, sources, blocks, .. } = &self.node;
        let (rows, schemas) = relations.expand(&|relation| self.regions_of(relation, &blocks[position]))?;
        let rows = take_record_batch(batch, &rows)?;
        let attributes: Vec<ArrayRef> = sources
            .iter()
            .enumerate()
            .map(|(attribute, source)| Result::<_>::Ok(schemas.masked(attribute, column(&rows, source)?)?))
            .try_collect()?;
        let labels = schemas.schema_labels(&regions.attributes)?;
        let mut leading = [
            region_keys(&labels, &attributes)?,
            Arc::new(UInt32Array::from_value(position as u32, rows.num_rows())),
            labels,
        ]
        .into_iter()
        .chain(rows.column_by_name(ROWS).filter(|_| self.has_runs).cloned())
        .chain(attributes);
        assemble(&run.schema, rows.num_rows(), |field| {
            match (leading.next(), self.columns.iter().find(|(name, ..)| name == field.name())) {
                (Some(values), _) => Ok(values),
                (None, Some((_, block, source))) if *block == position => column(&rows, source).cloned(),
                _ => Ok(new_null_array(field.data_type(), rows.num_rows())),
            }
        })
    }
}

impl RouteToRegionsExec {
    /// The space's columns that tell regions apart, and those that the blocks read.
    fn columns_read(&self) -> [Vec<&str>; 2] {
        let regions = self.node.sources.iter().map(String::as_str).chain([SCHEMA]).unique().collect();
        [regions, self.columns.iter().map(|(.., source)| source.as_str()).unique().collect()]
    }

    /// Reads some more rows, and makes one batch of their runs. `None` at the end of the input.
    async fn next_runs(
        self: Arc<Self>,
        input: &mut Fuse<SendableRecordBatchStream>,
        run: &Arc<Run>,
    ) -> Result<Option<RecordBatch>> {
        if !self.has_runs {
            return input.try_next().await;
        }
        // Under a memory limit, the sort must be able to spill batches of the usual size.
        let (most, longest) = if self.base.has_memory_limit { (1, 1) } else { (BUFFERED_ROWS, LONGEST_RUN) };
        let ([keys, values], schema) = (self.columns_read(), self.base.input.schema());
        let types: Vec<_> = keys.iter().map(|name| schema.field_with_name(name).map(Field::data_type)).try_collect()?;
        let (mut runs, mut parts) = (Runs::new(types.into_iter()), vec![Vec::new(); values.len()]);
        while runs.rows() < most
            && let Some(batch) = input.try_next().await?
        {
            let _timer = run.baseline.elapsed_compute().timer();
            let read =
                |names: &[&str]| names.iter().map(|name| column(&batch, name).cloned()).collect::<Result<Vec<_>>>();
            runs.push(&read(&keys)?)?;
            parts.iter_mut().zip(read(&values)?).for_each(|(parts, part)| parts.push(part));
        }
        if runs.rows() == 0 {
            return Ok(None);
        }
        let run = Arc::clone(run);
        let finish = move || {
            let _timer = run.baseline.elapsed_compute().timer();
            let (order, lengths, mut columns) = runs.finish(longest)?;
            let offsets = OffsetBuffer::from_lengths(lengths.iter().copied());
            for parts in parts {
                let all = concat(&parts.iter().map(AsRef::as_ref).collect_vec())?;
                drop(parts);
                let item = Arc::new(Field::new_list_field(all.data_type().clone(), true));
                columns.push(Arc::new(ListArray::try_new(item, offsets.clone(), take(&all, &order, None)?, None)?));
            }
            columns.push(Arc::new(UInt32Array::from_iter_values(lengths.iter().map(|&length| length as u32))));
            batch_of(lengths.len(), self.columns_read().concat().into_iter().chain([ROWS]).zip(columns).collect())
                .map(Some)
        };
        blocking(finish).await
    }

    fn route_to_all(&self, batch: &RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let _timer = run.baseline.elapsed_compute().timer();
        let relations = row_schemas(batch, &self.node.relations)?;
        (0..self.node.blocks.len()).map(|position| self.route(batch, &relations, position, run)).collect()
    }
}

impl UnaryExec for RouteToRegionsExec {
    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let (input, size, run) = (run.input_stream()?.fuse(), run.context.session_config().batch_size(), Arc::new(run));
        let shared = (Arc::clone(&self), Arc::clone(&run));
        let runs = stream::try_unfold(input, move |mut input| {
            let (exec, run) = shared.clone();
            async move {
                let batch = exec.next_runs(&mut input, &run).await?;
                Result::<_>::Ok(batch.map(|batch| (batch, input)))
            }
        });
        let pieces = move |batch: RecordBatch| {
            stream::iter(cut(&batch, size).flat_map(|piece| halved(piece, &batch_bytes)).map(Result::<_>::Ok))
        };
        let route = move |piece: RecordBatch| {
            let routed = self
                .route_to_all(&piece, &run)
                .map(|batches| stream::iter(batches.into_iter().flat_map(move |batch| cut(&batch, size)).map(Ok)));
            std::future::ready(routed)
        };
        Ok(runs.map_ok(pieces).try_flatten().and_then(route).try_flatten().boxed())
    }
}
