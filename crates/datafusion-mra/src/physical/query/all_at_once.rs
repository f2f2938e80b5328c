//! Rewrites a query over one slice into a query over many: the slice's number joins the keys of
//! each aggregate, window, join and limit.
//!
//! ```text
//! Aggregate: [], [count(*)]            Left Join on the slice, with 0 for a missing count
//!   Filter: cost > 9             =>      all slices
//!     slice                              Aggregate: [slice], [count(*)]
//!                                          Filter: cost > 9
//!                                            the rows of all slices
//! ```
//!
//! DataFusion optimises the query first, which turns its subqueries into joins.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, Result, ScalarValue, not_impl_err};
use datafusion::execution::SessionState;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::builder::unnest_with_options;
use datafusion::logical_expr::{
    Aggregate, Expr, ExprFunctionExt, FetchType, Join, Limit, LogicalPlan, LogicalPlanBuilder as Builder,
};
use datafusion::logical_expr::{Projection, SkipType, SortExpr, Window, lit, when};
use itertools::Itertools;

use crate::expr::has_subquery;
use crate::names::column;
use crate::physical::accumulate::Accumulation;
use crate::physical::compile::Compiler;
use crate::types::SliceTable;

/// The column of a table that has its rows' slice numbers.
pub(super) const SLICE_ID: &str = "__slice";
/// The table with a row for each slice.
pub(super) const ALL_SLICES: &str = "__slices";

/// The optimised plan for all slices, with the slice's number last. `None` if there is none.
pub(super) fn rewrite(query: &LogicalPlan, state: &SessionState) -> Option<LogicalPlan> {
    let mut state = state.clone();
    state.config_mut().options_mut().optimizer.enable_physical_uncorrelated_scalar_subquery = false;
    let rewrite = || {
        let plan = state.optimize(query)?;
        let mut rewriter = Rewriter { state: &state, ids: 0 };
        let lifted = rewriter.lift(&plan)?;
        let Numbered { plan: lifted, id } = rewriter.numbered(lifted)?;
        let columns = plan.schema().columns().into_iter().map(Expr::Column).chain([column(id)]);
        state.optimize(&project(lifted, columns)?)
    };
    // Whatever is wrong with the query itself is reported by the slice-by-slice plan.
    has_only_single_row_scalars(query).then(rewrite)?.ok()
}

/// As a join, a scalar subquery that gave several rows would multiply the result and not fail.
pub(crate) fn has_only_single_row_scalars(query: &LogicalPlan) -> bool {
    let may_have_several = |expr: &Expr| {
        Ok(
            matches!(expr, Expr::ScalarSubquery(scalar) if scalar.outer_ref_columns.is_empty() && scalar.subquery.max_rows().is_none_or(|rows| rows > 1)),
        )
    };
    let visit = |node: &LogicalPlan| {
        node.apply_expressions(|expr| {
            Ok(if expr.exists(may_have_several)? { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        })
    };
    query.apply_with_subqueries(visit).is_ok_and(|walk| walk != TreeNodeRecursion::Stop)
}

/// A plan with the original's columns under their own names, and the slice's number as `id`.
struct Numbered {
    plan: LogicalPlan,
    id: String,
}

enum Lifted {
    /// The same for every slice.
    Shared(LogicalPlan),
    Each(Numbered),
}

fn project(input: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Projection(Projection::try_new(exprs.into_iter().collect(), Arc::new(input))?))
}

/// `values`, named as the columns of `schema` are.
fn named_as<'a>(values: impl IntoIterator<Item = Expr> + 'a, schema: &'a DFSchema) -> impl Iterator<Item = Expr> + 'a {
    values
        .into_iter()
        .zip(schema.columns())
        .map(|(value, Column { relation, name, .. })| value.alias_qualified(relation, name))
}

fn varies(plan: &LogicalPlan) -> bool {
    SliceTable::all_in(plan).iter().any(|table| !table.is_shared)
}

struct Rewriter<'a> {
    state: &'a SessionState,
    ids: usize,
}

impl Rewriter<'_> {
    fn fresh_name(&mut self) -> String {
        self.ids += 1;
        format!("{SLICE_ID}_{}", self.ids)
    }

    /// The columns of `table` that `schema` has, for all slices.
    fn scan(&mut self, table: &SliceTable, schema: &DFSchema) -> Result<Numbered> {
        let read = schema.fields().iter().cloned();
        let numbered =
            SliceTable::new(&table.name, read.chain([Field::new(SLICE_ID, DataType::UInt32, false).into()]).collect());
        let (id, columns) = (self.fresh_name(), schema.columns().into_iter().map(Expr::Column));
        Ok(Numbered { plan: project(numbered.scan()?, columns.chain([column(SLICE_ID).alias(&id)]))?, id })
    }

    fn all_slices(&mut self) -> Result<Numbered> {
        self.scan(&SliceTable::new(ALL_SLICES, Default::default()), &DFSchema::empty())
    }

    /// Gives each slice its own copy of shared rows.
    fn numbered(&mut self, lifted: Lifted) -> Result<Numbered> {
        match lifted {
            Lifted::Each(numbered) => Ok(numbered),
            Lifted::Shared(shared) => {
                let Numbered { plan, id } = self.all_slices()?;
                Ok(Numbered { plan: Builder::from(shared).cross_join(plan)?.build()?, id })
            }
        }
    }

    fn input(&mut self, input: &LogicalPlan) -> Result<Numbered> {
        let lifted = self.lift(input)?;
        self.numbered(lifted)
    }

    fn lift(&mut self, plan: &LogicalPlan) -> Result<Lifted> {
        if !varies(plan) {
            return Ok(Lifted::Shared(plan.clone()));
        }
        if plan.expressions().iter().any(has_subquery) {
            return not_impl_err!("a subquery is left");
        }
        let numbered = match plan {
            LogicalPlan::TableScan(scan) => match SliceTable::of(scan) {
                Some(table) => self.scan(&table, &scan.projected_schema)?,
                None => return not_impl_err!("an unknown table"),
            },
            LogicalPlan::Aggregate(aggregate) => self.aggregate(aggregate)?,
            LogicalPlan::Join(join) => self.join(join)?,
            LogicalPlan::Limit(limit) => self.limit(limit)?,
            LogicalPlan::Sort(sort) => self.first_rows(&sort.input, &sort.expr, 0, sort.fetch)?,
            LogicalPlan::Union(union) => {
                let id = self.fresh_name();
                let mut branches = Vec::new();
                for input in &union.inputs {
                    let branch = self.input(input)?;
                    let columns = named_as(input.schema().columns().into_iter().map(Expr::Column), &union.schema);
                    branches.push(project(branch.plan, columns.chain([column(branch.id).alias(&id)]))?);
                }
                let stacked = crate::logical::stacked(branches)?;
                let columns = stacked.schema().columns().into_iter().map(Expr::Column);
                Numbered { plan: project(stacked.clone(), named_as(columns, &union.schema).chain([column(&id)]))?, id }
            }
            other => self.row_by_row(other)?,
        };
        Ok(Lifted::Each(numbered))
    }

    /// The nodes of one input that keep each slice's rows apart with little help.
    fn row_by_row(&mut self, plan: &LogicalPlan) -> Result<Numbered> {
        let [input] = plan.inputs()[..] else { return not_impl_err!("{}", plan.display()) };
        let Numbered { plan: input, id } = self.input(input)?;
        let partitioned = |expr: &Expr| {
            let Expr::WindowFunction(mut call) = expr.clone().unalias_nested().data else {
                return not_impl_err!("{expr} in a window");
            };
            call.params.partition_by.insert(0, column(&id));
            Ok(Expr::WindowFunction(call).alias(expr.schema_name().to_string()))
        };
        let plan = match plan {
            LogicalPlan::Projection(projection) => {
                project(input, projection.expr.iter().cloned().chain([column(&id)]))?
            }
            LogicalPlan::Filter(filter) => Builder::from(input).filter(filter.predicate.clone())?.build()?,
            LogicalPlan::SubqueryAlias(alias) => Builder::from(input).alias(alias.alias.clone())?.build()?,
            LogicalPlan::Unnest(unnest) => {
                unnest_with_options(input, unnest.exec_columns.clone(), unnest.options.clone())?
            }
            LogicalPlan::Window(window) => Builder::from(input)
                .window(window.window_expr.iter().map(partitioned).collect::<Result<Vec<_>>>()?)?
                .build()?,
            other => return not_impl_err!("{}", other.display()),
        };
        Ok(Numbered { plan, id })
    }

    fn aggregate(&mut self, aggregate: &Aggregate) -> Result<Numbered> {
        let Aggregate { input, group_expr, aggr_expr, schema, .. } = aggregate;
        if group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
            return not_impl_err!("grouping sets");
        }
        let Numbered { plan, id } = self.input(input)?;
        let keys = group_expr.iter().cloned().chain([column(&id)]).collect();
        let grouped = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(plan), keys, aggr_expr.clone())?);
        if !group_expr.is_empty() {
            return Ok(Numbered { plan: grouped, id });
        }
        // Without GROUP BY, a slice that has no rows still has a result.
        let compiler = Compiler { session: self.state, schema: Arc::clone(input.schema()) };
        let or_empty = |(call, result): (&Expr, Column)| {
            let empty: ScalarValue = Accumulation::new(&compiler, call)?.of_no_rows()?;
            if empty.is_null() {
                Ok(Expr::Column(result))
            } else {
                when(column(&id).is_null(), lit(empty)).otherwise(Expr::Column(result))
            }
        };
        let values: Vec<Expr> = aggr_expr.iter().zip(schema.columns()).map(or_empty).try_collect()?;
        let all = self.all_slices()?;
        let joined =
            Builder::from(all.plan).join_on(grouped, JoinType::Left, [column(&all.id).eq(column(&id))])?.build()?;
        Ok(Numbered { plan: project(joined, named_as(values, schema).chain([column(&all.id)]))?, id: all.id })
    }

    fn join(&mut self, join: &Join) -> Result<Numbered> {
        use JoinType::*;
        if join.null_aware {
            return not_impl_err!("NOT IN");
        }
        let rejoin = |left, right, on| {
            Join::try_new(
                Arc::new(left),
                Arc::new(right),
                on,
                join.filter.clone(),
                join.join_type,
                join.join_constraint,
                join.null_equality,
                false,
            )
            .map(LogicalPlan::Join)
        };
        let (left, right) = match (self.lift(&join.left)?, self.lift(&join.right)?, join.join_type) {
            (
                Lifted::Each(Numbered { plan, id }),
                Lifted::Shared(shared),
                Inner | Left | LeftSemi | LeftAnti | LeftMark,
            ) => {
                return Ok(Numbered { plan: rejoin(plan, shared, join.on.clone())?, id });
            }
            (
                Lifted::Shared(shared),
                Lifted::Each(Numbered { plan, id }),
                Inner | Right | RightSemi | RightAnti | RightMark,
            ) => {
                return Ok(Numbered { plan: rejoin(shared, plan, join.on.clone())?, id });
            }
            (left, right, _) => (self.numbered(left)?, self.numbered(right)?),
        };
        let qualified = |side: &Numbered| {
            side.plan.schema().qualified_field_with_unqualified_name(&side.id).map(|id| Expr::Column(id.into()))
        };
        let on = join.on.iter().cloned().chain([(qualified(&left)?, qualified(&right)?)]).collect();
        let plan = rejoin(left.plan, right.plan, on)?;
        Ok(match join.join_type {
            Inner | Left | LeftSemi | LeftAnti | LeftMark => Numbered { plan, id: left.id },
            Right | RightSemi | RightAnti | RightMark => Numbered { plan, id: right.id },
            Full => {
                let (id, columns) = (self.fresh_name(), join.schema.columns().into_iter().map(Expr::Column));
                Numbered {
                    plan: project(plan, columns.chain([coalesce(vec![column(left.id), column(right.id)]).alias(&id)]))?,
                    id,
                }
            }
        })
    }

    fn limit(&mut self, limit: &Limit) -> Result<Numbered> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) = (limit.get_skip_type()?, limit.get_fetch_type()?)
        else {
            return not_impl_err!("a computed limit");
        };
        match limit.input.as_ref() {
            LogicalPlan::Sort(sort) => {
                let end = [fetch.map(|fetch| fetch.saturating_add(skip)), sort.fetch].into_iter().flatten().min();
                self.first_rows(&sort.input, &sort.expr, skip, end)
            }
            input if input.exists(|node| Ok(matches!(node, LogicalPlan::Sort(_))))? => {
                not_impl_err!("a limit far from its sort")
            }
            input => self.first_rows(input, &[], skip, fetch.map(|fetch| fetch.saturating_add(skip))),
        }
    }

    /// Each slice's rows in `order`, from position `start` up to `end`.
    fn first_rows(
        &mut self,
        input: &LogicalPlan,
        order: &[SortExpr],
        start: usize,
        end: Option<usize>,
    ) -> Result<Numbered> {
        let Numbered { mut plan, id } = self.input(input)?;
        if start > 0 || end.is_some() {
            let (rank, number) = (self.fresh_name(), |rows: usize| lit(rows as u64));
            let ranking = row_number().partition_by(vec![column(&id)]);
            let ranking =
                if order.is_empty() { ranking } else { ranking.order_by(order.to_vec()) }.build()?.alias(&rank);
            let is_kept = column(&rank).gt(number(start)).and(column(&rank).lt_eq(number(end.unwrap_or(usize::MAX))));
            plan = Builder::from(LogicalPlan::Window(Window::try_new(vec![ranking], Arc::new(plan))?))
                .filter(is_kept)?
                .build()?;
        }
        if !order.is_empty() {
            plan = Builder::from(plan)
                .sort(std::iter::once(column(&id).sort(true, false)).chain(order.iter().cloned()))?
                .build()?;
        }
        Ok(Numbered { plan, id })
    }
}
