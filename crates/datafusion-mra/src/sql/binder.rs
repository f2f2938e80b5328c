//! Resolves terms into expressions and input plans.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, DFSchemaRef, DataFusionError, Result, ScalarValue, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{
    self, Ident, ObjectName, Query, TableFactor, TableFunctionArgs, VisitMut, VisitorMut,
};

use super::term::{plain_call, word};
use super::{Term, catalog};
use crate::expressions::{contains, folded, is_constant, with_true_division};
use crate::transformations::Registry;
use crate::value::{Attribute, Slices, Space, Value, fields_of, recognise};

/// The names that an expression can use.
#[derive(Clone)]
pub(crate) struct Scope {
    /// What errors call them: "column", "measure" and so on.
    pub kind: &'static str,
    pub schema: DFSchemaRef,
}

impl Scope {
    pub fn of(kind: &'static str, attributes: &[Attribute]) -> Result<Self> {
        Ok(Self {
            kind,
            schema: Arc::new(DFSchema::from_unqualified_fields(fields_of(attributes), Default::default())?),
        })
    }

    pub fn columns_of(table: &LogicalPlan) -> Self {
        Self { kind: "column", schema: Arc::clone(table.schema()) }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.schema.fields().iter().map(|field| field.name().as_str())
    }
}

pub(crate) struct Binder<'a> {
    pub context: &'a mut dyn RelationPlannerContext,
    pub registry: &'a Registry,
    pub options: Arc<ConfigOptions>,
}

impl Binder<'_> {
    /// An expression over `scope`, in which names match in any letter case and `/` is true division.
    pub fn expr(&mut self, term: &Term, scope: &Scope) -> Result<Expr> {
        let Term::Sql { expr, folds_case } = term else { return plan_err!("expected an expression, not {term}") };
        let mut expr = expr.as_ref().clone();
        if let ControlFlow::Break(error) = expr.visit(&mut Respell { scope, folds_case: *folds_case, depth: 0 }) {
            return Err(*error);
        }
        let expr = self.context.sql_to_expr(expr, &scope.schema)?.unalias_nested().data;
        if contains(&expr, |part| {
            matches!(
                part,
                Expr::WindowFunction(_) | Expr::Unnest(_) | Expr::GroupingSet(_) | Expr::OuterReferenceColumn(..)
            )
        }) {
            return plan_err!("{term} has a window, an unnest or a column of an outer query; compute it in a subquery");
        }
        with_true_division(expr, &scope.schema)
    }

    /// A literal, or an expression that becomes one before the query runs.
    pub fn constant(&mut self, term: &Term) -> Result<Expr> {
        let is_name = matches!(term.form()?, super::Form::Name(_));
        match if is_name { None } else { Some(self.expr(term, &Scope::of("column", &[])?)?) } {
            Some(expr) if is_constant(&expr) => folded(expr, &self.options),
            _ if is_name => plan_err!("expected a constant, not the name {term}; text goes in single quotes"),
            _ => plan_err!("expected a constant, not {term}"),
        }
    }

    /// A constant that is needed now, since it shapes the result.
    pub fn literal(&mut self, term: &Term) -> Result<ScalarValue> {
        match self.constant(term)? {
            Expr::Literal(value, _) => Ok(value),
            _ => plan_err!("this shapes the result's columns, so it must be a literal, not {term}"),
        }
    }

    /// A table, view or CTE name, a subquery, a nested call or a file path.
    pub fn input(&mut self, term: &Term) -> Result<(LogicalPlan, Option<Value>)> {
        let refuse = || plan_err!("expected a table name, a (SELECT …) or a call, not {term}");
        let Term::Sql { expr, .. } = term else { return refuse() };
        let mut expr = expr.as_ref();
        while let ast::Expr::Nested(inner) = expr {
            expr = inner;
        }
        let plan = match (expr, plain_call(expr)) {
            (_, Some((name, args))) => self
                .context
                .plan(table_factor(name.clone(), Some(TableFunctionArgs { args: args.to_vec(), settings: None })))?,
            (ast::Expr::Subquery(query), _) => self.context.plan(derived(query.clone()))?,
            (ast::Expr::Identifier(name), _) => catalog::table(self.context, vec![name.clone()].into())?,
            (ast::Expr::CompoundIdentifier(parts), _) => catalog::table(self.context, parts.clone().into())?,
            (ast::Expr::Value(value), _) => match value.value.clone().into_string() {
                Some(path) => {
                    catalog::table(self.context, vec![Ident::with_quote_and_span('\'', value.span, path)].into())?
                }
                None => return refuse(),
            },
            _ => return refuse(),
        };
        let value = recognise(&plan)?;
        Ok((plan, value))
    }

    pub fn space(&mut self, term: &Term) -> Result<(LogicalPlan, Space)> {
        match self.input(term)? {
            (plan, Some(Value::Space(space))) => Ok((plan, space)),
            (_, Some(Value::Slices(_))) => plan_err!("expected a space, not slices; flatten them first"),
            (_, None) => {
                plan_err!("expected a space, not a plain table; make one with create_relation_space. {KEPT_WHOLE}")
            }
        }
    }

    pub fn slices(&mut self, term: &Term) -> Result<(LogicalPlan, Slices)> {
        match self.input(term)? {
            (plan, Some(Value::Slices(slices))) => Ok((plan, slices)),
            (_, Some(Value::Space(_))) => plan_err!("expected slices, not a space; make them with represent"),
            (_, None) => plan_err!("expected slices, not a plain table; make them with represent. {KEPT_WHOLE}"),
        }
    }

    /// A plain table, whose rows are about to be aggregated.
    pub fn table(&mut self, term: &Term) -> Result<LogicalPlan> {
        match self.input(term)? {
            (plan, None) => Ok(plan),
            (_, Some(value)) => Err(not_a_table(&value)),
        }
    }
}

const KEPT_WHOLE: &str = "A query keeps a space or slices only if it is SELECT *, with or without WHERE";

pub(super) fn not_a_table(value: &Value) -> DataFusionError {
    DataFusionError::Plan(
        match value {
            Value::Space(_) => {
                "expected a plain table, not a space, which holds each row once for every granularity; \
             pick one with relation, or wrap it in union_all to aggregate them all"
            }
            Value::Slices(_) => "expected a plain table, not slices; make one with slice_rows",
        }
        .into(),
    )
}

pub(super) fn table_factor(name: ObjectName, args: Option<TableFunctionArgs>) -> TableFactor {
    TableFactor::Table {
        name,
        args,
        alias: None,
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    }
}

fn derived(subquery: Box<Query>) -> TableFactor {
    TableFactor::Derived { lateral: false, subquery, alias: None, sample: None }
}

/// Spells each name outside subqueries and lambdas exactly as the scope has it.
struct Respell<'a> {
    scope: &'a Scope,
    folds_case: bool,
    depth: usize,
}

impl Respell<'_> {
    fn respell(&self, expr: &mut ast::Expr) -> Result<()> {
        let (names, word) = (|| self.scope.names(), |ident: &Ident| word(ident, self.folds_case));
        let exact = |name: &str, like: &Ident| Ident::with_quote_and_span('"', like.span, name);
        match expr {
            ast::Expr::Identifier(ident) if !ident.value.starts_with('@') => {
                *ident = exact(word(ident).resolve(self.scope.kind, names())?, ident);
            }
            ast::Expr::CompoundIdentifier(parts) if parts.len() >= 2 => {
                let (first, second) = (word(&parts[0]), word(&parts[1]));
                // A column of a named feature table is in scope as `table.column`.
                let dotted = crate::names::Word {
                    text: format!("{first}.{second}"),
                    is_exact: first.is_exact && second.is_exact,
                };
                let is_table =
                    self.scope.schema.iter().any(|(table, _)| table.is_some_and(|table| table.table() == first.text));
                if let Some(name) = dotted.find(names()) {
                    *expr = ast::Expr::Identifier(exact(name, &parts[1]));
                } else if let Some(name) = second.find(names()).filter(|_| is_table) {
                    parts[1] = exact(name, &parts[1]);
                } else if let Some(name) = first.find(names()).filter(|_| !is_table) {
                    parts[0] = exact(name, &parts[0]);
                } else if parts.len() == 2 {
                    return Err(dotted.unknown(self.scope.kind, names()));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

impl VisitorMut for Respell<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, _query: &mut Query) -> ControlFlow<Self::Break> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _query: &mut Query) -> ControlFlow<Self::Break> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Self::Break> {
        self.depth += usize::from(matches!(expr, ast::Expr::Lambda(_)));
        match if self.depth == 0 { self.respell(expr) } else { Ok(()) } {
            Ok(()) => ControlFlow::Continue(()),
            Err(error) => ControlFlow::Break(Box::new(error)),
        }
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<Self::Break> {
        self.depth -= usize::from(matches!(expr, ast::Expr::Lambda(_)));
        ControlFlow::Continue(())
    }
}
