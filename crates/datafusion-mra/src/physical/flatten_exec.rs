//! Runs [`Flatten`].

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::compute::is_not_null;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::datatypes::Field;
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::nested::{JoinSide, Joined, outer_join};
use mra_cube::take_or_null;

use super::batch::{Tables, assemble, column, conform};
use super::labels::row_schemas;
use super::run::Run;
use super::stage::Stage;
use super::unary::Base;
use crate::logical::{Details, Flatten, JoinedFeatures, Operation};
use crate::types::SCHEMA;

#[derive(Clone, Debug)]
pub(crate) struct FlattenExec {
    pub base: Base,
    pub node: Flatten,
}

impl Stage for FlattenExec {
    fn node_details(&self) -> Details {
        let kind = self.node.dimensions.is_none().then(|| ("kind", self.node.name().into()));
        kind.into_iter().chain(self.node.details()).collect()
    }

    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let flatten = |join: &JoinedFeatures| {
            let rows = JoinedRows::new(join, &batch)?;
            let per_slice = |values: &ArrayRef| pick(values, &rows.joined.slices);
            assemble(&run.schema, rows.joined.slices.len(), |field| {
                match (field.name().as_str(), &self.node.dimensions) {
                    (SCHEMA, Some(dimensions)) if !self.node.keeps_labels(join) => {
                        per_slice(&self.schema_labels(&batch, join, dimensions)?)
                    }
                    (name, _) if self.node.is_of_region(name) => per_slice(column(&batch, name)?),
                    _ => rows.column(field),
                }
            })
        };
        self.node.joins.iter().map(flatten).collect()
    }

    fn repeats_regions(&self) -> bool {
        true
    }
}

impl FlattenExec {
    /// For each slice, the dimensions of the relation that `join` adds to.
    fn schema_labels(&self, batch: &RecordBatch, join: &JoinedFeatures, dimensions: &[String]) -> Result<ArrayRef> {
        let position = |name: &str| dimensions.iter().position(|dimension| dimension == name);
        let added = join.outputs(true).filter_map(position).collect_vec();
        Ok(row_schemas(batch, &self.node.regions)?
            .renumbered(|attribute| position(&self.node.regions.attributes[attribute]), &added)
            .schema_labels(dimensions)?)
    }
}

/// `take`, for free where every row is picked once and in order.
fn pick(values: &ArrayRef, rows: &datafusion::arrow::array::UInt32Array) -> Result<ArrayRef> {
    let is_all = rows.len() == values.len() && rows.null_count() == 0 && mra_cube::nested::is_identity(rows.values());
    Ok(if is_all { values.clone() } else { take_or_null(values, rows)? })
}

struct JoinedRows<'a> {
    join: &'a JoinedFeatures,
    tables: Vec<Tables>,
    joined: Joined,
}

impl<'a> JoinedRows<'a> {
    fn new(join: &'a JoinedFeatures, batch: &RecordBatch) -> Result<Self> {
        let tables: Vec<Tables> =
            join.tables.iter().map(|(feature, _)| Tables::named(batch, &feature.name)).try_collect()?;
        let mut sides = Vec::new();
        for ((feature, _), table) in join.tables.iter().zip(&tables) {
            let mut keys = Vec::new();
            // A table by itself is not joined, and may have lost its dimensions to column pruning.
            for dimension in feature.dimensions().filter(|_| tables.len() > 1).unique_by(|column| &column.dimension) {
                if let Some((number, (_, data_type))) =
                    join.keys.iter().find_position(|(name, _)| dimension.dimension.as_ref() == Some(name))
                {
                    keys.push((number, conform(column(&table.rows, dimension.name())?.clone(), data_type)?));
                }
            }
            sides.push(JoinSide { offsets: &table.offsets, keys });
        }
        let joined = outer_join(batch.num_rows(), &sides)?;
        Ok(Self { join, tables, joined })
    }

    /// The values of the first table that has both the column and a part in the row.
    fn column(&self, field: &Field) -> Result<ArrayRef> {
        let mut merged: Option<ArrayRef> = None;
        for (((_, renames), table), rows) in self.join.tables.iter().zip(&self.tables).zip(&self.joined.rows).rev() {
            if let Some(rename) = renames.iter().find(|rename| rename.to == *field.name()) {
                let values = conform(pick(column(&table.rows, &rename.from)?, rows)?, field.data_type())?;
                merged = Some(match merged {
                    Some(later) if rows.null_count() > 0 => zip(&is_not_null(rows)?, &values, &later)?,
                    _ => values,
                });
            }
        }
        Ok(merged.unwrap_or_else(|| new_null_array(field.data_type(), self.joined.slices.len())))
    }
}
