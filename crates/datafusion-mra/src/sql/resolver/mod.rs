//! Makes the SQL that analysts type into SQL that DataFusion takes, by rewriting its syntax.
//!
//! DataFusion puts a name in lower case and then wants an exact match, in this query or else in one around it. The
//! [`Resolver`] goes through a query in the same order as DataFusion's planner, has that planner work out the
//! columns of each table in `FROM`, and spells each name as the nearest scope has it. It also casts the Boolean
//! argument of a `sum` or an `avg`, and the `instants` that meet a time zone.

mod amounts;
mod columns;
mod expression;
mod instants;
mod matching;
mod positions;
mod query;
mod statement;
mod unpivot;

use std::sync::Arc;

use datafusion::common::{DFSchema, DFSchemaRef, Result, internal_err};
use datafusion::logical_expr::planner::{ContextProvider, RelationPlannerContext};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, Ident, Query, Select, SetExpr, TableFactor, TableWithJoins, With};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use super::enclosing::{self, Frame, NamedPlans};
use super::term::word;
use columns::Clause;

/// What the resolver needs of DataFusion's planner.
pub(crate) trait ExprPlanning {
    fn provider(&self) -> &dyn ContextProvider;

    fn expr(&mut self, expr: ast::Expr, schema: &DFSchema) -> Result<Expr>;
}

impl ExprPlanning for &mut dyn RelationPlannerContext {
    fn provider(&self) -> &dyn ContextProvider {
        self.context_provider()
    }

    fn expr(&mut self, expr: ast::Expr, schema: &DFSchema) -> Result<Expr> {
        self.sql_to_expr(expr, schema)
    }
}

pub(crate) struct Resolver<'a> {
    planner: &'a mut dyn ExprPlanning,
    /// The CTEs that have been passed, which the planner does not know yet.
    ctes: NamedPlans,
    /// The columns of each query around this one, the nearest last.
    outer: Vec<DFSchemaRef>,
}

impl<'a> Resolver<'a> {
    pub fn new(planner: &'a mut dyn ExprPlanning) -> Self {
        Self { planner, ctes: Vec::new(), outer: Vec::new() }
    }

    /// Resolves an argument of a call, which can name the columns of `schema`.
    pub fn argument(&mut self, syntax: &mut impl ast::VisitMut, schema: &DFSchemaRef) -> Result<()> {
        self.expressions(syntax, Clause::over(schema))
    }

    /// The name that DataFusion takes `ident` for.
    fn normalized(&self, ident: &Ident) -> String {
        word(ident, self.planner.provider().options().sql_parser.enable_ident_normalization).text
    }

    fn plan_expr(&mut self, expr: ast::Expr, schema: &DFSchema) -> Result<Expr> {
        enclosing::inside(Frame::Ctes(self.ctes.clone()), || self.planner.expr(expr, schema))
    }

    /// The plan of a table in `FROM`, whose names are resolved already. It is planned as the subquery
    /// `SELECT NULL FROM table`, so that it can name the columns of the queries around it.
    fn plan_table(&mut self, with: Option<With>, relation: TableFactor) -> Result<Arc<LogicalPlan>> {
        let subquery = Box::new(Query { with, ..query_of(SetExpr::Select(Box::new(select_from(relation)?))) });
        let mut outer = DFSchema::empty();
        self.outer.iter().rev().for_each(|schema| outer.merge(schema));
        if let Expr::Exists(exists) = self.plan_expr(ast::Expr::Exists { subquery, negated: false }, &outer)?
            && let LogicalPlan::Projection(projection) = exists.subquery.subquery.as_ref()
        {
            return Ok(Arc::clone(&projection.input));
        }
        internal_err!("a SELECT was not planned as a projection")
    }

    fn columns_of_table(&mut self, table: TableFactor) -> Result<DFSchemaRef> {
        Ok(Arc::clone(self.plan_table(None, table)?.schema()))
    }

    fn columns_of_query(&mut self, query: Query) -> Result<DFSchemaRef> {
        self.columns_of_table(super::syntax::derived(Box::new(query)))
    }

    /// Runs `work` as a subquery of one that has `columns`.
    fn within<T>(&mut self, columns: &DFSchemaRef, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.outer.push(Arc::clone(columns));
        let outcome = work(self);
        self.outer.pop();
        outcome
    }
}

/// `SELECT NULL FROM relation`.
fn select_from(relation: TableFactor) -> Result<Select> {
    let select = Parser::new(&GenericDialect).try_with_sql("SELECT NULL")?.parse_select()?;
    Ok(Select { from: vec![TableWithJoins { relation, joins: Vec::new() }], ..select })
}

fn query_of(body: SetExpr) -> Query {
    Query {
        with: None,
        body: Box::new(body),
        order_by: None,
        limit_clause: None,
        fetch: None,
        locks: Vec::new(),
        for_clause: None,
        settings: None,
        format_clause: None,
        pipe_operators: Vec::new(),
    }
}

/// A name, as SQL that keeps its letter case.
fn quoted(name: &str) -> String {
    datafusion::sql::sqlparser::ast::Ident::with_quote('"', name).to_string()
}
