//! `slice_select`: the slices that pass some predicates.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;

use super::{Details, Needs, Node, Operation};
use crate::expr::Placeholders;
use crate::expr::spelling;
use crate::types::SliceTable;

/// One number for each slice, taken from a feature table.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Reading {
    /// What the predicate calls it.
    pub name: String,
    pub feature: String,
    /// A column of the table's only row, or an aggregate over its rows.
    pub expr: Expr,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Predicate {
    /// Over region attributes, bookkeeping and `readings`.
    pub expr: Expr,
    pub readings: Vec<Reading>,
    /// The region attributes and bookkeeping that it reads.
    pub attributes: Vec<String>,
    /// If it has subqueries: a [slice query](SliceTable) that gives a row where it holds.
    pub query: Option<LogicalPlan>,
}

impl Predicate {
    pub fn reading(&self, name: &str) -> Option<&Reading> {
        self.readings.iter().find(|reading| reading.name == name)
    }

    /// The columns of the slices that its subqueries read.
    fn tables(&self) -> impl Iterator<Item = String> {
        self.query.iter().flat_map(SliceTable::all_in).flat_map(|table| table.sources())
    }

    /// The feature tables that it reads.
    pub fn features(&self) -> impl Iterator<Item = String> {
        self.readings.iter().map(|reading| reading.feature.clone()).chain(self.tables())
    }

    /// The feature tables that it reads, each with a column, or with `None` for all of them.
    pub fn columns_read(&self) -> Vec<(&str, Option<&str>)> {
        let mut read = Vec::new();
        for Reading { feature, expr, .. } in &self.readings {
            let columns = expr.column_refs();
            read.extend(columns.is_empty().then_some((feature.as_str(), None)));
            read.extend(columns.into_iter().map(|column| (feature.as_str(), Some(column.name.as_str()))));
        }
        read
    }

    pub fn add_needs(&self, needs: &mut Needs) {
        self.attributes.iter().cloned().chain(self.tables()).for_each(|name| needs.add(&name));
        for Reading { feature, expr, .. } in &self.readings {
            needs.add_table(feature, expr.column_refs().into_iter().map(|column| column.name.as_str()));
        }
    }
}

impl fmt::Display for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&spelling(&self.expr))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SliceSelect {
    pub predicates: Vec<Predicate>,
}

impl SliceSelect {
    /// A node with all the columns of `input`, for a rule to put in.
    pub fn over(self, input: Arc<LogicalPlan>) -> Result<LogicalPlan> {
        let schema = input.schema().as_arrow().clone();
        Ok(Node::table(self, Arc::unwrap_or_clone(input), schema)?.into_plan())
    }
}

impl Operation for SliceSelect {
    fn name(&self) -> &'static str {
        "SliceSelect"
    }

    fn details(&self) -> Details {
        vec![("predicates", format!("[{}]", self.predicates.iter().join(", ")))]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::passing(output);
        self.predicates.iter().for_each(|predicate| predicate.add_needs(&mut needs));
        needs
    }

    fn bind(&mut self, parameters: &mut Placeholders) -> Result<()> {
        for Predicate { expr, readings, query, .. } in &mut self.predicates {
            query.iter_mut().try_for_each(|query| parameters.plan(query))?;
            parameters.expr(expr)?;
            readings.iter_mut().try_for_each(|reading| parameters.expr(&mut reading.expr))?;
        }
        Ok(())
    }
}
