//! Runs [`Relation`].

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::batch::{assemble, column};
use super::labels::with_schema;
use super::plan::Run;
use super::stage::Stage;
use crate::logical::Relation;

impl Stage for Relation {
    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let rows = with_schema(&batch, &self.relations, |schema| schema == self.schema)?;
        let source = |name: &String| {
            self.columns.iter().find(|column| column.to == *name).map_or(name, |column| &column.from).clone()
        };
        Ok(vec![assemble(&run.schema, rows.num_rows(), |field| column(&rows, &source(field.name())).cloned())?])
    }
}
