//! The names, subqueries and aggregates in the expressions of one clause.

use std::ops::ControlFlow;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result};
use datafusion::logical_expr::ExprSchemable;
use datafusion::sql::sqlparser::ast::{self, AccessExpr, CastKind, Expr, Function};
use datafusion::sql::sqlparser::ast::{Query, VisitMut, VisitorMut};
use itertools::Itertools;

use super::Resolver;
use super::columns::Clause;

impl Resolver<'_> {
    /// Resolves every expression and query in `syntax`.
    pub(super) fn expressions(&mut self, syntax: &mut impl VisitMut, clause: Clause) -> Result<()> {
        self.walk(syntax, clause, &[])
    }

    fn walk(&mut self, syntax: &mut impl VisitMut, clause: Clause, parameters: &[String]) -> Result<()> {
        match syntax.visit(&mut Walk { resolver: self, clause, parameters, aggregates: 0, done: 0 }) {
            ControlFlow::Break(error) => Err(*error),
            ControlFlow::Continue(()) => Ok(()),
        }
    }

    /// The aggregate that `call` names, by its main name.
    fn aggregate(&self, call: &Function) -> Option<String> {
        let name = self.normalized(call.name.0.iter().exactly_one().ok()?.as_ident()?);
        Some(self.planner.provider().get_aggregate_meta(&name)?.name().into())
    }

    /// `None` if something is wrong with it, which is reported when the query is planned.
    pub(super) fn type_of(&mut self, expr: &Expr, clause: Clause) -> Option<DataType> {
        let data_type = self.plan_expr(expr.clone(), clause.from).ok()?.get_type(clause.from).ok()?;
        Some(mra_cube::plain_type(&data_type).clone())
    }
}

/// A cast does not show in a column's name.
pub(super) fn cast(expr: &mut Expr, data_type: ast::DataType) {
    *expr = Expr::Cast { kind: CastKind::Cast, expr: Box::new(expr.clone()), data_type, array: false, format: None };
}

struct Walk<'a, 'b> {
    resolver: &'a mut Resolver<'b>,
    clause: Clause<'a>,
    /// Those of the lambdas around, which hide columns.
    parameters: &'a [String],
    /// How many aggregates are open. Their arguments are read before there is a `SELECT` list.
    aggregates: usize,
    /// How deep the visit is in a node that has been resolved whole, since a visitor cannot pass over one.
    done: usize,
}

impl Walk<'_, '_> {
    fn clause(&self) -> Clause<'_> {
        Clause { prefers_outputs: self.clause.prefers_outputs && self.aggregates == 0, ..self.clause }
    }

    fn is_aggregate(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Function(call) if call.over.is_none() && self.resolver.aggregate(call).is_some())
    }

    /// Says whether that has resolved all that is inside it too.
    fn enter(&mut self, expr: &mut Expr) -> Result<bool> {
        match expr {
            Expr::Identifier(ident) if !self.parameters.contains(&self.resolver.normalized(ident)) => {
                self.resolver.bare_name(ident, self.clause())?
            }
            Expr::CompoundIdentifier(parts) => {
                self.resolver.dotted_name(&mut parts.iter_mut().collect_vec(), self.clause())?
            }
            Expr::CompoundFieldAccess { root, access_chain } => self.field_access(root, access_chain)?,
            Expr::Lambda(lambda) => {
                let own = lambda.params.iter().map(|parameter| self.resolver.normalized(&parameter.name));
                let parameters = own.chain(self.parameters.iter().cloned()).collect_vec();
                self.resolver.walk(&mut lambda.body, self.clause, &parameters)?
            }
            other => {
                self.aggregates += usize::from(self.is_aggregate(other));
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// In `t.a[i].b`, the parser makes an expression of each name, though `b` is no column.
    fn field_access(&mut self, root: &mut Expr, chain: &mut [AccessExpr]) -> Result<()> {
        let dots = chain.iter_mut().map_while(|access| match access {
            AccessExpr::Dot(Expr::Identifier(ident)) => Some(ident),
            _ => None,
        });
        match (root, dots.collect_vec()) {
            (Expr::Identifier(first), mut parts) if !parts.is_empty() => {
                parts.insert(0, first);
                self.resolver.dotted_name(&mut parts, self.clause())?
            }
            (root, _) => self.resolver.walk(root, self.clause, self.parameters)?,
        }
        chain.iter_mut().try_for_each(|access| match access {
            AccessExpr::Subscript(subscript) => self.resolver.walk(subscript, self.clause, self.parameters),
            AccessExpr::Dot(_) => Ok(()),
        })
    }

    fn descend(&mut self, enter: impl FnOnce(&mut Self) -> Result<bool>) -> ControlFlow<Box<DataFusionError>> {
        match if self.done > 0 { Ok(true) } else { enter(self) } {
            Ok(is_done) => self.done += usize::from(is_done),
            Err(error) => return ControlFlow::Break(Box::new(error)),
        }
        ControlFlow::Continue(())
    }
}

impl VisitorMut for Walk<'_, '_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        self.descend(|walk| walk.resolver.within(walk.clause.from, |resolver| resolver.query(query)).map(|()| true))
    }

    fn post_visit_query(&mut self, _query: &mut Query) -> ControlFlow<Self::Break> {
        self.done -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        self.descend(|walk| walk.enter(expr))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        if self.done > 0 {
            self.done -= 1;
            return ControlFlow::Continue(());
        }
        self.aggregates -= usize::from(self.is_aggregate(expr));
        self.resolver.keep_instants(expr, self.clause);
        if let Expr::Function(call) = expr
            && let Some(name) = self.resolver.aggregate(call)
            && let Err(error) = self.resolver.convert_amount(&name, call, self.clause)
        {
            return ControlFlow::Break(Box::new(error));
        }
        ControlFlow::Continue(())
    }
}
