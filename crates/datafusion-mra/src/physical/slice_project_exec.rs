//! Runs [`SliceProject`].

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use datafusion::common::Result;
use itertools::Itertools;

use super::batch::{Tables, assemble, column, table_schema};
use super::labels::{row_schemas, with_schema};
use super::run::Run;
use super::stage::Stage;
use super::unary::Base;
use crate::logical::{Details, Operation, SliceProject};
use crate::types::{REGION, SCHEMA};

#[derive(Clone, Debug)]
pub(crate) struct SliceProjectExec {
    pub base: Base,
    pub node: SliceProject,
}

impl Stage for SliceProjectExec {
    fn node_details(&self) -> Details {
        self.node.details()
    }

    fn apply(&self, mut batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        if self.node.regions != self.node.input_regions {
            let kept = self.node.kept()?;
            batch = with_schema(&batch, &self.node.input_regions, |schema| kept.contains(schema))?;
        }
        let schemas = || {
            row_schemas(&batch, &self.node.input_regions).map(|schemas| {
                schemas.renumbered(|old| self.node.sources.iter().position(|&source| source == old), &[])
            })
        };
        let source = |name: &str| column(&batch, self.node.source_of(name)).cloned();
        let names = &self.node.regions.attributes;
        let projected = assemble(&run.schema, batch.num_rows(), |field| match field.name().as_str() {
            SCHEMA if self.node.relabels() => Ok(schemas()?.schema_labels(names)?),
            REGION if self.node.relabels() => Ok(schemas()?
                .region_labels(names, &names.iter().map(|name| source(name)).try_collect::<_, Vec<_>, _>()?)?),
            name if self.node.columns.iter().any(|(feature, _)| feature == name) => {
                let Tables { offsets, rows } = Tables::of(&source(name)?)?;
                let renamed = |field: &Field| column(&rows, self.node.column_source(name, field.name())).cloned();
                Tables { offsets, rows: assemble(&table_schema(&run.schema, name)?, rows.num_rows(), renamed)? }
                    .into_column()
            }
            name => source(name),
        })?;
        Ok(vec![projected])
    }
}
