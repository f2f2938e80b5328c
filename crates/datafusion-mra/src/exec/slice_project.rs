//! Runs [`SliceProject`].

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use datafusion::common::Result;
use itertools::Itertools;

use super::batch::{Tables, assemble, column, table_schema};
use super::labels::{RowSchemas, with_schema};
use super::plan::Run;
use super::stage::Stage;
use crate::logical::SliceProject;
use crate::value::{REGION, SCHEMA};

impl Stage for SliceProject {
    fn apply(&self, mut batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        if self.regions != self.input_regions {
            let kept = self.kept()?;
            batch = with_schema(&batch, &self.input_regions, |schema| kept.contains(schema))?;
        }
        let schemas = || {
            RowSchemas::of(&batch, &self.input_regions)
                .map(|schemas| schemas.renumbered(|old| self.sources.iter().position(|&own| own == old), &[]))
        };
        let source = |name: &str| column(&batch, self.source_of(name)).cloned();
        let names = &self.regions.attributes;
        let projected = assemble(&run.schema, batch.num_rows(), |field| match field.name().as_str() {
            SCHEMA if self.relabels() => schemas()?.schema_labels(names),
            REGION if self.relabels() => {
                schemas()?.region_labels(names, &names.iter().map(|name| source(name)).try_collect::<_, Vec<_>, _>()?)
            }
            name if self.columns.iter().any(|(feature, _)| feature == name) => {
                let Tables { offsets, rows } = Tables::of(&source(name)?)?;
                let renamed = |field: &Field| column(&rows, self.column_source(name, field.name())).cloned();
                Tables { offsets, rows: assemble(&table_schema(&run.schema, name)?, rows.num_rows(), renamed)? }
                    .into_column()
            }
            name => source(name),
        })?;
        Ok(vec![projected])
    }
}
