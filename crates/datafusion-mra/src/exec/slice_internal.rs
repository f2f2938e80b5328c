//! Runs [`SliceInternal`].

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::Result;

use super::batch::{Tables, assemble, by_position, column};
use super::plan::Run;
use super::query::SliceQuery;
use super::stage::Stage;
use crate::logical::SliceInternal;
use crate::value::{Attribute, Feature, fields_of};

#[derive(Debug)]
pub(super) struct Internal(Vec<(Feature, SliceQuery)>);

impl Internal {
    pub fn new(internal: &SliceInternal, session: &dyn Session) -> Result<Self> {
        Ok(Self(
            internal
                .queries
                .iter()
                .map(|(feature, query)| Ok((feature.clone(), SliceQuery::new(query, session)?)))
                .collect::<Result<_>>()?,
        ))
    }
}

impl Stage for Internal {
    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let slices = assemble(&run.schema, batch.num_rows(), |field| {
            let Some((feature, query)) = self.0.iter().find(|(feature, _)| feature.name == *field.name()) else {
                return column(&batch, field.name()).cloned();
            };
            let Tables { offsets, rows } =
                query.run(batch.num_rows(), &|table| Tables::of_slices(&batch, table), &run.context, &run.dropped)?;
            let rows = by_position(&rows, &Arc::new(Schema::new(fields_of(&feature.columns))))?;
            Tables { offsets, rows }.sorted_by(feature.dimensions().map(Attribute::name))?.into_column()
        })?;
        Ok(vec![slices])
    }

    fn queries(&self) -> Vec<&SliceQuery> {
        self.0.iter().map(|(_, query)| query).collect()
    }
}
