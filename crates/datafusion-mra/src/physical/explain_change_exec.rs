//! Runs [`ExplainChange`].

use std::sync::Arc;

use datafusion::arrow::array::{Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::quote_identifier;
use datafusion::sql::sqlparser::keywords::ALL_KEYWORDS;
use itertools::Itertools;
use mra_explain::{Column, Explained, Ranges};

use super::batch::assemble;
use super::change::explained;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, ExplainChange, Operation};

const NO_SEGMENT: &str = "explain_change: no segment changed unlike the rest by more than chance; \
                          min_segments => 5 lists the largest movers all the same";

#[derive(Clone, Debug)]
pub(crate) struct ExplainChangeExec {
    pub base: Base,
    pub node: ExplainChange,
}

impl UnaryExec for ExplainChangeExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let function = if self.node.direction.is_some() { "explain_metric" } else { "explain_change" };
        explained(function, self.node.change.clone(), self.node.columns.clone(), run, move |change, run| {
            let ExplainChange { columns, min_segments, max_segments, direction, .. } = &self.node;
            let columns = columns.iter().enumerate().map(|(position, name)| self.column(position, name)).collect_vec();
            let rows = match direction {
                Some(direction) => change.levels(&columns, *max_segments, *direction)?,
                None => change.segments(&columns, *min_segments..=*max_segments)?,
            };
            if (direction, min_segments, rows.len()) == (&None, &0, 2) {
                run.notify(NO_SEGMENT);
            }
            Ok(batch(&rows, &self.node.figures, &run.schema))
        })
    }
}

impl ExplainChangeExec {
    fn column(&self, position: usize, name: &str) -> Column {
        let is_keyword = ALL_KEYWORDS.binary_search(&name.to_uppercase().as_str()).is_ok();
        let labels = self.node.change.position(&ExplainChange::labels(position));
        Column {
            name: name.into(),
            sql: if is_keyword { format!("\"{name}\"") } else { quote_identifier(name).into() },
            ranges: labels.map_or(Ranges::Learned, Ranges::Labelled),
        }
    }
}

fn batch(rows: &[Explained], figures: &[String], schema: &SchemaRef) -> Result<RecordBatch> {
    assemble(schema, rows.len(), |field| {
        Ok(match field.name().as_str() {
            ExplainChange::RANK => Arc::new(Int64Array::from_iter_values(0..rows.len() as i64)),
            ExplainChange::SEGMENT => Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.segment))),
            ExplainChange::CONDITION => Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.condition))),
            name => {
                let column = figures.iter().position(|known| known == name);
                let each = rows.iter().map(|row| Some(row.figures[column?]).filter(|figure| figure.is_finite()));
                cast(&Float64Array::from_iter(each), field.data_type())?
            }
        })
    })
}
