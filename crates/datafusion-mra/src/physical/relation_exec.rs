//! Runs [`Relation`].

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::batch::{assemble, column};
use super::labels::with_schema;
use super::run::Run;
use super::stage::Stage;
use super::unary::Base;
use crate::logical::{Details, Operation, Relation};

#[derive(Clone, Debug)]
pub(crate) struct RelationExec {
    pub base: Base,
    pub node: Relation,
}

impl Stage for RelationExec {
    fn node_details(&self) -> Details {
        self.node.details()
    }

    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let rows = with_schema(&batch, &self.node.relations, |schema| schema == self.node.schema)?;
        let source = |name: &String| {
            self.node.columns.iter().find(|column| column.to == *name).map_or(name, |column| &column.from).clone()
        };
        Ok(vec![assemble(&run.schema, rows.num_rows(), |field| column(&rows, &source(field.name())).cloned())?])
    }
}
