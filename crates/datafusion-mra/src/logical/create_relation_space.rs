//! `create_relation_space`: a table, aggregated by each of a family of grouping sets.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;

use super::{Cache, Details, Needs, Node, Operation};
use crate::expr::{OpenCells, field_of, is_additive, spelling};
use crate::types::{Attribute, Relations, Schemas, Space, Value};

/// A lazy space, which never runs as it is. The rules fuse it with what reads it, or else lower it to a crawl.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct CreateRelationSpace {
    pub grouping_sets: Schemas,
    /// An expression of a row for each attribute of `grouping_sets`.
    pub dimensions: Vec<Expr>,
    /// Names, and expressions of aggregates.
    pub measures: Vec<(String, Expr)>,
    pub cache: Option<Cache>,
    /// If the table is cells: those, and the measures as they were before they were made to merge states.
    pub cells: Option<(OpenCells, Vec<(String, Expr)>)>,
}

impl CreateRelationSpace {
    pub fn over(self, table: LogicalPlan) -> Result<LogicalPlan> {
        Schemas::check_names(&self.grouping_sets.names().collect_vec())?;
        let field = |name: &str, expr: &Expr| -> Result<Field> {
            Ok(Arc::unwrap_or_clone(field_of(expr, table.schema())?).with_name(name))
        };
        let dimensions = self.grouping_sets.names().zip(&self.dimensions);
        let space = Space {
            dimensions: dimensions
                .map(|(name, expr)| Ok(Attribute::dimension(&field(name, expr)?)))
                .collect::<Result<_>>()?,
            values: (self.measures.iter())
                .map(|(name, expr)| {
                    Ok(Attribute { is_additive: is_additive(expr), ..Attribute::value(&field(name, expr)?) })
                })
                .collect::<Result<_>>()?,
            relations: vec![Relations {
                family: self.grouping_sets.family.clone(),
                values: self.measures.iter().map(|(name, _)| name.clone()).collect(),
                name: None,
            }],
            has_regions: false,
        };
        Ok(Node::value(self, table, Value::Space(space))?.into_plan())
    }

    pub fn dimension(&self, name: &str) -> Option<&Expr> {
        self.grouping_sets.names().position(|known| known == name).map(|position| &self.dimensions[position])
    }

    pub fn measure(&self, name: &str) -> Option<&Expr> {
        self.measures.iter().find(|(known, _)| known == name).map(|(_, expr)| expr)
    }
}

impl Operation for CreateRelationSpace {
    fn name(&self) -> &'static str {
        "CreateRelationSpace"
    }

    fn details(&self) -> Details {
        let measures = self.measures.iter().map(|(name, expr)| format!("{name}: {}", spelling(expr))).join(", ");
        vec![("grouping_sets", self.grouping_sets.to_string()), ("aggregations", format!("{{{measures}}}"))]
    }

    fn reads(&self, _output: &Schema) -> Needs {
        // DataFusion adds the columns of `expressions`.
        Needs::default()
    }

    fn expressions(&mut self) -> Vec<&mut Expr> {
        self.dimensions.iter_mut().chain(self.measures.iter_mut().map(|(_, expr)| expr)).collect()
    }
}
