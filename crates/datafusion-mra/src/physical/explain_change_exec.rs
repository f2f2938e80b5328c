//! Runs [`ExplainChange`].

use std::sync::Arc;

use datafusion::arrow::array::{Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::quote_identifier;
use datafusion::sql::sqlparser::keywords::ALL_KEYWORDS;
use itertools::Itertools;
use mra_explain::{Column, Explained, Ranges};
use mra_stats::mix_rate::Figures;

use super::batch::assemble;
use super::change::explained;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::logical::{Details, ExplainChange, Operation};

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
        explained("explain_change", self.node.change.clone(), run, move |change, run| {
            let columns = self.node.columns.iter().enumerate().map(|(position, name)| self.column(position, name));
            Ok(batch(&change.segments(&columns.collect_vec(), self.node.max_segments)?, &run.schema))
        })
    }
}

impl ExplainChangeExec {
    fn column(&self, position: usize, name: &str) -> Column {
        let is_keyword = ALL_KEYWORDS.binary_search(&name.to_uppercase().as_str()).is_ok();
        let labels = self.node.change.coded().position(|coded| coded == ExplainChange::labels(position));
        Column {
            name: name.into(),
            sql: if is_keyword { format!("\"{name}\"") } else { quote_identifier(name).into() },
            ranges: labels.map_or(Ranges::Learned, Ranges::Labelled),
        }
    }
}

fn batch(rows: &[Explained], schema: &SchemaRef) -> Result<RecordBatch> {
    assemble(schema, rows.len(), |field| {
        Ok(match field.name().as_str() {
            ExplainChange::RANK => Arc::new(Int64Array::from_iter_values(0..rows.len() as i64)),
            ExplainChange::SEGMENT => Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.segment))),
            ExplainChange::CONDITION => Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.condition))),
            name => {
                let column = Figures::COLUMNS.iter().position(|known| *known == name);
                Arc::new(Float64Array::from_iter(
                    rows.iter().map(|row| Some(row.figures.columns()[column?]).filter(|figure| figure.is_finite())),
                ))
            }
        })
    })
}
