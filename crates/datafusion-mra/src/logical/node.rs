//! What all the operators share as DataFusion extension nodes.

use std::cmp::Ordering;

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::metadata::ScalarAndMetadata;

use datafusion::common::{DFSchema, DFSchemaRef, Result, internal_err};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use itertools::Itertools;

use super::Operator;
use crate::error::Within;
use crate::expr::{Placeholders, check_still_whole, parameter_name};
use crate::storage::stamp;
use crate::types::{SCHEMA, Value, origin};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Node {
    pub operator: Operator,
    pub input: Arc<LogicalPlan>,
    /// The type of the result. `None` for a plain table, and once the optimizer has narrowed the node.
    pub value: Option<Arc<Value>>,
    pub schema: DFSchemaRef,
    /// A filter on the output that names no column, such as `random() < 0.5`. DataFusion pushes
    /// those below any extension node, where they would filter the rows being aggregated.
    pub guard: Option<Expr>,
}

impl Node {
    /// A node that gives a plain table.
    pub fn table(operator: impl Into<Operator>, input: LogicalPlan, schema: Schema) -> Result<Self> {
        let schema = Arc::new(DFSchema::try_from(schema)?);
        Ok(Self { operator: operator.into(), input: Arc::new(input), value: None, schema, guard: None })
    }

    /// A node that gives a space or slices.
    pub fn value(operator: impl Into<Operator>, input: LogicalPlan, value: Value) -> Result<Self> {
        if let Value::Slices(slices) = &value {
            slices.check()?;
        }
        let node = Self::table(operator, input, stamp::schema_of(&value)?)?;
        Ok(Self { value: Some(Arc::new(value)), ..node })
    }

    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
            _ => None,
        }
    }

    /// A node with this one's result, from another operator and input.
    pub fn with(&self, operator: impl Into<Operator>, input: impl Into<Arc<LogicalPlan>>) -> Self {
        let Self { value, schema, guard, .. } = self;
        Self {
            operator: operator.into(),
            input: input.into(),
            value: value.clone(),
            schema: Arc::clone(schema),
            guard: guard.clone(),
        }
    }

    pub fn with_input(&self, input: impl Into<Arc<LogicalPlan>>) -> Self {
        self.with(self.operator.clone(), input)
    }

    pub fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }

    /// The placeholders in the operator's private expressions.
    fn placeholders(&self) -> Vec<Expr> {
        let mut parameters = Placeholders::default();
        // Looking fails only where binding does, and that reports it.
        let _ = self.operator.clone().operation_mut().bind(&mut parameters);
        parameters.found.into_iter().unique().collect()
    }
}

impl PartialOrd for Node {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

impl UserDefinedLogicalNodeCore for Node {
    fn name(&self) -> &str {
        self.operator.operation().name()
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    /// The operator's own, its placeholders, then the guard.
    fn expressions(&self) -> Vec<Expr> {
        let visible =
            self.operator.clone().operation_mut().expressions().into_iter().map(|expr| expr.clone()).collect_vec();
        visible.into_iter().chain(self.placeholders()).chain(self.guard.clone()).collect()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let guard = self.guard.iter().map(|guard| ("guard", guard.to_string()));
        let details = self.operator.operation().details().into_iter().chain(guard);
        let details = details.map(|(name, value)| format!("{name}={value}")).join(", ");
        write!(f, "{}{}{details}", self.name(), if details.is_empty() { "" } else { ": " })
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Ok([input]) = <[_; 1]>::try_from(inputs) else { return internal_err!("{} has one input", self.name()) };
        let mut exprs = exprs.into_iter().map(Expr::unalias);
        let mut node = self.with_input(input);
        for (old, new) in node.operator.operation_mut().expressions().into_iter().zip(exprs.by_ref()) {
            check_still_whole(old, &new, node.input.schema())?;
            *old = new;
        }
        let mut parameters = Placeholders::default();
        for (placeholder, new) in self.placeholders().into_iter().zip(exprs.by_ref()) {
            if let (Expr::Placeholder(placeholder), Expr::Literal(value, metadata)) = (placeholder, new) {
                parameters.values.insert(parameter_name(&placeholder.id), ScalarAndMetadata::new(value, metadata));
            }
        }
        if !parameters.values.is_empty() {
            node.operator.operation_mut().bind(&mut parameters)?;
        }
        node.guard = exprs.next();
        if let LogicalPlan::Filter(pushed) = Arc::clone(&node.input).as_ref()
            && pushed.predicate.column_refs().is_empty()
            && pushed.input == self.input
        {
            node.guard = conjunction(node.guard.into_iter().chain([pushed.predicate.clone()]));
            node.input = Arc::clone(&pushed.input);
        }
        Ok(node)
    }

    fn necessary_children_exprs(&self, _output_columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        let needs = self.operator.operation().reads(self.schema.as_arrow());
        Some(vec![self.input.schema().fields().iter().positions(|field| needs.has(field.name())).collect()])
    }
}

/// The value that `plan` gives, or `None` for a plain table. The plan's structure decides, and a
/// stamp counts only on a stored table, because metadata also leaks through joins and aggregates.
pub(crate) fn recognise(plan: &LogicalPlan) -> Result<Option<Value>> {
    match origin(plan).plan {
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
            stamp::read(scan.projected_schema.fields()).within(&format!("'{}'", scan.table_name))
        }
        LogicalPlan::Union(union) if union.schema.fields().first().is_some_and(|first| first.name() == SCHEMA) => {
            stacked_cells(union.inputs.iter().map(AsRef::as_ref))
        }
        other => Ok(Node::of(other).and_then(|node| node.value.as_deref().cloned())),
    }
}

/// The cells that a `UNION ALL` of these `branches` gives. `None` if no branch is cells.
pub(crate) fn stacked_cells<'a>(branches: impl Iterator<Item = &'a LogicalPlan>) -> Result<Option<Value>> {
    let (mut all, mut has_others) = (Vec::new(), false);
    for branch in branches {
        match recognise(branch) {
            Ok(Some(Value::Cells(cells))) => all.push(cells),
            Err(error) => return Err(error),
            _ => has_others = true,
        }
    }
    match all.iter().find_map(|cells| all[0].difference(cells)) {
        Some(difference) => Err(stamp::unstackable(&difference)),
        None if has_others && !all.is_empty() => Err(stamp::unstackable(
            "one of the tables is not cells, which stay so only through SELECT *, WHERE and UNION ALL",
        )),
        None => Ok(all.into_iter().next().map(Value::Cells)),
    }
}
