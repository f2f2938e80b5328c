//! Resolves terms into expressions and input plans.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, DFSchemaRef, DataFusionError, Result, ScalarValue, plan_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, Ident, Query, TableFunctionArgs, VisitMut};

use super::enclosing::{self, Frame, NamedPlans};
use super::scope::{Scope, respell};
use super::syntax::{derived, table_factor, unnested};
use super::term::plain_call;
use super::{Resolver, Term, catalog};
use crate::config::MraOptions;
use crate::expr::{PARSE_DATE, as_flag, contains, folded, is_constant, only_schemas, with_true_division};
use crate::logical::{recognise, stacked_cells};
use crate::names::Word;
use crate::storage::footer;
use crate::transformations::Registry;
use crate::types::{Slices, Space, Value, origin};

/// Where terms come from.
pub(crate) enum Frontend<'a> {
    Sql(&'a mut dyn RelationPlannerContext),
    Rust(&'a SessionState),
}

pub(crate) struct Binder<'a> {
    pub frontend: Frontend<'a>,
    pub registry: &'a Registry,
    pub options: Arc<ConfigOptions>,
}

impl Binder<'_> {
    /// An expression over `scope`, in which names match in any letter case and `/` is true division.
    pub fn expr(&mut self, term: &Term, scope: &Scope) -> Result<Expr> {
        self.expr_with_tables(term, scope, Vec::new())
    }

    /// Like [`expr`](Self::expr), and its subqueries can name `tables`.
    pub fn expr_with_tables(&mut self, term: &Term, scope: &Scope, tables: NamedPlans) -> Result<Expr> {
        let expr = match (term, &mut self.frontend) {
            (Term::Sql { expr, folds_case }, Frontend::Sql(context)) => {
                let mut expr = expr.as_ref().clone();
                let ctes = respell(&mut expr, scope, *folds_case)?;
                with_tables(tables, &ctes, || {
                    resolve(*context, &mut expr, &scope.schema)?;
                    context.sql_to_expr(expr, &scope.schema)
                })?
            }
            (Term::Expr(expr), _) => scope.resolve(expr.as_ref().clone())?,
            (Term::Deferred(build), Frontend::Rust(state)) => scope.resolve(build.0(state, &tables)?)?,
            _ => return plan_err!("expected an expression, not {term}"),
        };
        let expr = expr.unalias_nested().data;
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

    /// `expr` as a Boolean, if it is a number and the session takes 0 and 1 for false and true.
    pub fn flag(&self, expr: &Expr, scope: &Scope) -> Option<Expr> {
        let is_number =
            expr.get_type(&scope.schema).is_ok_and(|data_type| mra_cube::plain_type(&data_type).is_numeric());
        (is_number && MraOptions::of(&self.options).takes_flags).then(|| as_flag(expr.clone()))
    }

    /// An expression for a time. In the SQL that analysts type, text is read as dates, months or quarters.
    pub fn time(&mut self, term: &Term, scope: &Scope) -> Result<Expr> {
        let time = self.expr(term, scope)?;
        let is_text = mra_cube::plain_type(&time.get_type(&scope.schema)?).is_string();
        Ok(if is_text && enclosing::is_for_analyst() { PARSE_DATE.call(vec![time]) } else { time })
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

    /// A literal `true` or `false`.
    pub fn boolean(&mut self, term: &Term) -> Result<bool> {
        match self.literal(term)? {
            ScalarValue::Boolean(Some(flag)) => Ok(flag),
            _ => plan_err!("expected true or false, not {term}"),
        }
    }

    /// A `(SELECT …)` that can name `tables`.
    pub fn query(&mut self, term: &Term, tables: NamedPlans) -> Result<LogicalPlan> {
        match (term, &mut self.frontend) {
            (Term::Sql { expr, folds_case }, Frontend::Sql(context)) => {
                let ctes = respell(&mut expr.clone(), &Scope::of("column", &[])?, *folds_case);
                if let ast::Expr::Subquery(query) = unnested(expr) {
                    return with_tables(tables, &ctes?, || subquery(*context, query));
                }
            }
            (Term::Deferred(build), Frontend::Rust(state)) => {
                if let Expr::ScalarSubquery(query) = build.0(state, &tables)? {
                    return Ok(Arc::unwrap_or_clone(query.subquery));
                }
            }
            _ => {}
        }
        plan_err!("expected a (SELECT …) in parentheses, not {term}")
    }

    /// A table, view or CTE name, a subquery, a nested call or a file path.
    pub fn input(&mut self, term: &Term) -> Result<(LogicalPlan, Option<Value>)> {
        let plan = match (term, &mut self.frontend) {
            (Term::Sql { expr, .. }, Frontend::Sql(context)) => sql_input(*context, unnested(expr))?,
            (Term::Plan(plan), Frontend::Rust(state)) => {
                Some(footer::restore(plan.as_ref().clone(), &|| Ok((*state).clone()))?)
            }
            _ => None,
        };
        let Some(plan) = plan else { return plan_err!("expected a table name, a (SELECT …) or a call, not {term}") };
        let value = recognise(&plan)?;
        match (&value, origin(&plan).plan) {
            // Most operators on slices never look at `_schema`, and would show a stray row under the wrong names.
            (Some(Value::Slices(slices)), LogicalPlan::TableScan(_)) => {
                Ok((LogicalPlanBuilder::from(plan).filter(only_schemas(&slices.regions())?)?.build()?, value))
            }
            _ => Ok((plan, value)),
        }
    }

    pub fn space(&mut self, term: &Term) -> Result<(LogicalPlan, Space)> {
        match self.input(term)? {
            (plan, Some(Value::Space(space))) => Ok((plan, space)),
            (_, Some(Value::Slices(_))) => plan_err!("expected a space, not slices; flatten them first"),
            (_, Some(Value::Cells(_))) => plan_err!("expected a space, not cells; make one with create_relation_space"),
            (_, None) => {
                plan_err!("expected a space, not a plain table; make one with create_relation_space. {KEPT_WHOLE}")
            }
        }
    }

    pub fn slices(&mut self, term: &Term) -> Result<(LogicalPlan, Slices)> {
        match self.input(term)? {
            (plan, Some(Value::Slices(slices))) => Ok((plan, slices)),
            (_, Some(Value::Space(_))) => plan_err!("expected slices, not a space; make them with represent"),
            (_, Some(Value::Cells(_))) => plan_err!("expected slices, not cells; make them with crawl"),
            (_, None) => plan_err!("expected slices, not a plain table; make them with represent. {KEPT_WHOLE}"),
        }
    }

    /// The session that it plans for.
    pub fn session(&self) -> Result<SessionState> {
        match &self.frontend {
            Frontend::Sql(context) => catalog::session(&**context),
            Frontend::Rust(state) => Ok((*state).clone()),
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

const KEPT_WHOLE: &str = "A space or slices stays one only through SELECT * and WHERE, and in Parquet or Arrow files that have all its columns";

pub(super) fn not_a_table(value: &Value) -> DataFusionError {
    DataFusionError::Plan(
        match value {
            Value::Space(_) => {
                "expected a plain table, not a space, which holds each row once for every granularity; \
             pick one with relation, or wrap it in union_all to aggregate them all"
            }
            Value::Slices(_) => "expected a plain table, not slices; make one with slice_rows",
            Value::Cells(_) => "expected a plain table, not cells; make one with crawl",
        }
        .into(),
    )
}

/// In the SQL that analysts type, resolves the names in an argument's subqueries, and the Booleans that it adds up.
fn resolve(
    mut context: &mut dyn RelationPlannerContext,
    syntax: &mut impl VisitMut,
    schema: &DFSchemaRef,
) -> Result<()> {
    if enclosing::is_for_analyst() { Resolver::new(&mut context).argument(syntax, schema) } else { Ok(()) }
}

fn subquery(context: &mut dyn RelationPlannerContext, query: &Query) -> Result<LogicalPlan> {
    let mut query = Box::new(query.clone());
    resolve(context, &mut query, &DFSchema::empty().into())?;
    context.plan(derived(query))
}

/// Fails if `query` stacks cells of other measures. DataFusion refuses those first, by their numbers of columns alone.
fn why_unstackable(context: &mut dyn RelationPlannerContext, query: &Query) -> Result<()> {
    let (mut left, mut branches) = (vec![query.body.as_ref()], Vec::new());
    while let Some(body) = left.pop() {
        match body {
            ast::SetExpr::SetOperation { left: first, right: second, .. } => left.extend([second.as_ref(), first]),
            _ if std::ptr::eq(body, query.body.as_ref()) => {}
            _ => branches.push(Query { body: Box::new(body.clone()), ..query.clone() }),
        }
    }
    let plans: Result<Vec<_>> = branches.iter().map(|branch| subquery(context, branch)).collect();
    plans.map_or(Ok(()), |plans| stacked_cells(plans.iter()).map(drop))
}

fn sql_input(context: &mut dyn RelationPlannerContext, expr: &ast::Expr) -> Result<Option<LogicalPlan>> {
    let name = match (expr, plain_call(expr)) {
        (_, Some((name, args))) => {
            return context
                .plan(table_factor(name.clone(), Some(TableFunctionArgs { args: args.to_vec(), settings: None })))
                .map(Some);
        }
        (ast::Expr::Subquery(query), _) => {
            return subquery(context, query).map(Some).or_else(|error| why_unstackable(context, query).and(Err(error)));
        }
        (ast::Expr::Identifier(name), _) => Some(vec![name.clone()]),
        (ast::Expr::CompoundIdentifier(parts), _) => Some(parts.clone()),
        (ast::Expr::Value(value), _) => {
            value.value.clone().into_string().map(|path| vec![Ident::with_quote_and_span('\'', value.span, path)])
        }
        _ => None,
    };
    name.map(|name| catalog::table(context, name.into())).transpose()
}

/// Runs `plan` with `tables` in scope, but for those that the argument's own `ctes` hide.
fn with_tables<T>(mut tables: NamedPlans, ctes: &[Word], plan: impl FnOnce() -> Result<T>) -> Result<T> {
    tables.retain(|(name, _)| ctes.iter().all(|cte| cte.text != *name));
    if tables.is_empty() { plan() } else { enclosing::inside(Frame::NamedPlans(tables), plan) }
}
