//! The scope of each clause of a query.

use std::sync::Arc;

use datafusion::common::{DFSchema, DFSchemaRef, Result, TableReference, plan_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{Cte, ExcludeSelectItem, Expr, Join, JoinConstraint, JoinOperator, OrderBy};
use datafusion::sql::sqlparser::ast::{Ident, SetQuantifier, WildcardAdditionalOptions, With};
use datafusion::sql::sqlparser::ast::{PipeOperator, Query, Select, SelectItem, SetExpr, TableFactor, TableWithJoins};
use datafusion::sql::sqlparser::tokenizer::Span;
use itertools::Itertools;

use super::columns::{Clause, no_columns};
use super::positions::spell_positions;
use super::{Resolver, query_of};
use crate::sql::enclosing;
use crate::sql::syntax::table_factor;

impl Resolver<'_> {
    pub(super) fn query(&mut self, query: &mut Query) -> Result<()> {
        let known = self.ctes.len();
        if let Some(with) = &mut query.with {
            let heading = With { cte_tables: Vec::new(), with_token: with.with_token.clone(), ..*with };
            with.cte_tables.iter_mut().try_for_each(|cte| self.cte(cte, &heading))?;
        }
        if let SetExpr::Select(select) = query.body.as_mut() {
            self.select(select, &mut query.order_by)?;
        } else {
            self.body(&mut query.body)?;
            if query.order_by.is_some() {
                let columns = self.columns_of_query(query_of(query.body.as_ref().clone()))?;
                self.expressions(&mut query.order_by, Clause::over(&columns))?;
            }
        }
        self.expressions(&mut query.limit_clause, Clause::without_columns())?;
        for mut pipe in std::mem::take(&mut query.pipe_operators) {
            let columns = self.columns_of_query(Query { with: None, ..query.clone() })?;
            match &mut pipe {
                PipeOperator::Join(join) => self.join(join, &columns, no_columns()).map(drop)?,
                other => self.expressions(other, Clause::over(&columns))?,
            }
            query.pipe_operators.push(pipe);
        }
        self.ctes.truncate(known);
        Ok(())
    }

    fn cte(&mut self, cte: &mut Cte, heading: &With) -> Result<()> {
        let name = self.normalized(&cte.alias.name);
        if self.ctes.iter().any(|(known, _)| *known == name) || enclosing::cte(&name).is_some() {
            return plan_err!("WITH query name {name:?} specified more than once");
        }
        let whole = heading.recursive.then(|| cte.clone());
        match (cte.query.body.as_mut(), whole) {
            (SetExpr::SetOperation { left, right, .. }, Some(whole)) => {
                self.body(left)?;
                self.drop_marks(left)?;
                let first =
                    self.plan_cte(Cte { query: Box::new(query_of(left.as_ref().clone())), ..whole }, heading)?;
                let rows = provider_as_source(Arc::new(CteWorkTable::new(&name, Arc::clone(first.schema().inner()))));
                let rows = LogicalPlanBuilder::scan(TableReference::bare(name.as_str()), rows, None)?.build()?;
                self.ctes.push((name.clone(), rows));
                self.body(right)?;
                self.drop_marks(right)?;
                self.ctes.pop();
            }
            _ => self.query(&mut cte.query)?,
        }
        let plan = self.plan_cte(cte.clone(), heading)?;
        self.ctes.push((name, plan));
        Ok(())
    }

    fn plan_cte(&mut self, cte: Cte, heading: &With) -> Result<LogicalPlan> {
        // With a place in the statement, it would be planned only once.
        let table = table_factor(Ident { span: Span::empty(), ..cte.alias.name.clone() }.into(), None);
        Ok(Arc::unwrap_or_clone(self.plan_table(Some(With { cte_tables: vec![cte], ..heading.clone() }), table)?))
    }

    /// A long `UNION` is as deep as it is long, so it is not walked by recursion.
    fn body(&mut self, body: &mut SetExpr) -> Result<()> {
        use SetQuantifier::{AllByName, ByName, DistinctByName};
        let mut rest = vec![body];
        while let Some(next) = rest.pop() {
            match next {
                SetExpr::SetOperation { left, right, set_quantifier: ByName | AllByName | DistinctByName, .. } => {
                    self.body(left).and_then(|()| self.body(right))?;
                    self.match_union(left, right)?
                }
                SetExpr::SetOperation { left, right, .. } => rest.extend([right.as_mut(), left.as_mut()]),
                SetExpr::Select(select) => self.select(select, &mut None)?,
                SetExpr::Query(query) => self.query(query)?,
                other => self.expressions(other, Clause::without_columns())?,
            }
        }
        Ok(())
    }

    fn select(&mut self, select: &mut Select, order_by: &mut Option<OrderBy>) -> Result<()> {
        let from = self.from(&mut select.from, no_columns())?;
        self.expressions(&mut select.selection, Clause::over(&from))?;
        self.expressions(&mut select.named_window, Clause::over(&from))?;
        self.expressions(&mut select.projection, Clause::over(&from))?;
        let mut outputs = Vec::new();
        for item in &mut select.projection {
            match item {
                SelectItem::ExprWithAlias { alias: name, .. } | SelectItem::UnnamedExpr(Expr::Identifier(name)) => {
                    outputs.push(self.normalized(name))
                }
                SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) => {
                    outputs.extend(parts.last().map(|name| self.normalized(name)))
                }
                SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => {
                    self.wildcard(options, &from)?
                }
                _ => {}
            }
        }
        self.expressions(&mut select.group_by, Clause { from: &from, outputs: &outputs, prefers_outputs: false })?;
        let later = Clause { from: &from, outputs: &outputs, prefers_outputs: true };
        self.expressions(&mut select.having, later)?;
        self.expressions(&mut select.qualify, later)?;
        self.expressions(&mut select.distinct, later)?;
        self.expressions(order_by, later)?;
        order_by.iter_mut().for_each(|order_by| spell_positions(select, order_by));
        Ok(())
    }

    fn wildcard(&self, options: &mut WildcardAdditionalOptions, from: &DFSchema) -> Result<()> {
        let excluded = match &mut options.opt_exclude {
            Some(ExcludeSelectItem::Single(name)) => std::slice::from_mut(name),
            Some(ExcludeSelectItem::Multiple(names)) => names,
            None => &mut [],
        };
        excluded.iter_mut().try_for_each(|name| self.listed_name(name, from))?;
        let excepted = (options.opt_except.iter_mut())
            .flat_map(|except| std::iter::once(&mut except.first_element).chain(&mut except.additional_elements));
        let replaced =
            options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items).map(|item| &mut item.column_name);
        excepted.chain(replaced).try_for_each(|ident| self.listed_ident(ident, from))
    }

    /// Returns the columns of all the tables. A lateral one can name those before it, and those `beside` them all.
    pub(super) fn from(&mut self, tables: &mut [TableWithJoins], beside: &DFSchemaRef) -> Result<DFSchemaRef> {
        let mut columns = Arc::new(DFSchema::empty());
        for TableWithJoins { relation, joins } in tables {
            let beside = side_by_side(&columns, beside);
            let mut joined = self.table(relation, &beside)?;
            for join in joins {
                joined = self.join(join, &joined, &beside)?;
            }
            columns = side_by_side(&columns, &joined);
        }
        Ok(columns)
    }

    /// Returns the columns of both sides.
    fn join(&mut self, join: &mut Join, left: &DFSchemaRef, beside: &DFSchemaRef) -> Result<DFSchemaRef> {
        let beside = side_by_side(left, beside);
        let mut right = self.table(&mut join.relation, &beside)?;
        let mut shared = left.fields().iter().map(|field| field.name()).collect_vec();
        match constraint(&mut join.join_operator) {
            Some(JoinConstraint::Natural) => {}
            Some(JoinConstraint::Using(names)) => {
                names.iter_mut().try_for_each(|name| self.normalized_name(name, left))?;
                let keys =
                    names.iter().filter_map(|name| Some(self.normalized(name.0.last()?.as_ident()?))).collect_vec();
                shared.retain(|name| keys.contains(name));
            }
            _ => shared.clear(),
        }
        shared.retain(|name| right.fields().iter().any(|field| field.name().to_lowercase() == name.to_lowercase()));
        if !shared.is_empty() {
            Self::match_table(&mut join.relation, &right, &shared)?;
            Self::name_subquery(&mut join.relation, left);
            right = self.within(&beside, |resolver| resolver.columns_of_table(join.relation.clone()))?;
        }
        let both = side_by_side(left, &right);
        self.expressions(&mut join.join_operator, Clause::over(&both)).map(|()| both)
    }

    /// Returns its columns. If it is lateral, it can name those on its `left`.
    fn table(&mut self, table: &mut TableFactor, left: &DFSchemaRef) -> Result<DFSchemaRef> {
        if let TableFactor::NestedJoin { table_with_joins, .. } = table {
            self.from(std::slice::from_mut(table_with_joins), left)?;
            return self.within(left, |resolver| resolver.columns_of_table(table.clone()));
        }
        if let TableFactor::Unpivot { table: input, .. } = table {
            let columns = self.table(&mut input.clone(), left)?;
            *table = self.unpivoted(table, &columns)?;
        }
        let is_lateral = is_lateral(table);
        let mut resolve = |resolver: &mut Self| {
            match table {
                TableFactor::Derived { subquery, .. } => resolver.query(subquery)?,
                // A call resolves its own arguments, most of which are no columns of the query.
                TableFactor::Table { .. } | TableFactor::Function { .. } => {}
                _ => resolver.expressions(table, Clause::without_columns())?,
            }
            resolver.columns_of_table(table.clone())
        };
        if is_lateral { self.within(left, resolve) } else { resolve(self) }
    }
}

fn constraint(operator: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::*;
    match operator {
        Join(on) | Inner(on) | FullOuter(on) => Some(on),
        Left(on) | LeftOuter(on) | LeftSemi(on) | LeftAnti(on) => Some(on),
        Right(on) | RightOuter(on) | RightSemi(on) | RightAnti(on) => Some(on),
        _ => None,
    }
}

pub(super) fn is_lateral(table: &TableFactor) -> bool {
    use TableFactor::{Derived, Function, UNNEST};
    matches!(table, Derived { lateral: true, .. } | Function { lateral: true, .. } | UNNEST { .. })
}

fn side_by_side(left: &DFSchemaRef, right: &DFSchemaRef) -> DFSchemaRef {
    let mut both = left.as_ref().clone();
    both.merge(right);
    Arc::new(both)
}
