//! Runs [`SliceInternal`].

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::Result;

use super::batch::{Tables, assemble, by_position, column};
use super::query::slice_query::SliceQuery;
use super::run::Run;
use super::stage::Stage;
use super::unary::Base;
use crate::logical::{Details, Operation, SliceInternal};
use crate::types::{Attribute, Feature, fields_of};

#[derive(Clone, Debug)]
pub(crate) struct SliceInternalExec {
    pub base: Base,
    pub node: SliceInternal,
    queries: Arc<[(Feature, SliceQuery)]>,
}

impl SliceInternalExec {
    pub fn new(base: Base, node: SliceInternal, session: &dyn Session) -> Result<Self> {
        let queries =
            node.queries.iter().map(|(feature, query)| Ok((feature.clone(), SliceQuery::new(query, session)?)));
        Ok(Self { queries: queries.collect::<Result<_>>()?, base, node })
    }
}

impl Stage for SliceInternalExec {
    fn node_details(&self) -> Details {
        [vec![("kind", self.node.name().into())], self.node.details()].concat()
    }

    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let slices = assemble(&run.schema, batch.num_rows(), |field| {
            let Some((feature, query)) = self.queries.iter().find(|(feature, _)| feature.name == *field.name()) else {
                return column(&batch, field.name()).cloned();
            };
            let Tables { offsets, rows } = query.run(
                batch.num_rows(),
                &|table| Tables::of_slices(&batch, table),
                &run.context,
                &run.cancellation,
            )?;
            let rows = by_position(&rows, &Arc::new(Schema::new(fields_of(&feature.columns))))?;
            Tables { offsets, rows }.sorted_by(feature.dimensions().map(Attribute::name))?.into_column()
        })?;
        Ok(vec![slices])
    }

    fn queries(&self) -> Vec<&SliceQuery> {
        self.queries.iter().map(|(_, query)| query).collect()
    }
}
