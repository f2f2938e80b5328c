//! The first half of `represent`: each row of a space goes to every block that reads it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array, new_null_array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use itertools::Itertools;
use mra_cube::{Family, RowSchemas, region_keys};

use super::batch::{assemble, column};
use super::labels::row_schemas;
use super::run::Run;
use super::stage::Stage;
use super::unary::Base;
use crate::logical::{Block, Details, Represent};
use crate::types::SCHEMA;

/// Bytes that are equal exactly when two regions are.
pub(super) const REGION_KEY: &str = "__region";
/// The position of the block that a row is for.
pub(super) const BLOCK: &str = "__block";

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
        let keys = [(REGION_KEY, DataType::Binary), (BLOCK, DataType::UInt32), (SCHEMA, DataType::Utf8)];
        let fields = (keys.into_iter().map(|(name, data_type)| Ok(Field::new(name, data_type, false))))
            .chain(
                represent
                    .regions
                    .names()
                    .zip(&represent.sources)
                    .map(|(name, source)| routed(routed_name(None, name), source)),
            )
            .chain(columns.iter().map(|(name, _, source)| routed(name.clone(), source)))
            .collect::<Result<Vec<_>>>()?;
        Ok(Self { base: Base::new(space, Arc::new(Schema::new(fields)), session), node, slices, columns })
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

impl Stage for RouteToRegionsExec {
    fn node_details(&self) -> Details {
        Vec::new()
    }

    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let relations = row_schemas(&batch, &self.node.relations)?;
        (0..self.node.blocks.len()).map(|position| self.route(&batch, &relations, position, run)).collect()
    }
}
