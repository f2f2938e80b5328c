//! Lets a source add up the cells of a search, so that only those leave it. It is for `mra-databases`, is not part of the public
//! API, and may change in any release.
//!
//! ```text
//! Crawl: cube(a, b), avg(x)    =>    Crawl: cube(a, b), sum(s) / mra_merge_counts(n)
//!   rows                               SELECT a, b, sum(x) AS s, count(x) AS n FROM rows GROUP BY a, b
//! ```
//!
//! Every aggregate must be made of counts, sums and extremes. A median needs the rows, and moments lose their digits as plain
//! sums of powers.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchemaRef, Result};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Aggregate, AggregateUDF, Expr, LogicalPlan, LogicalPlanBuilder, Projection, Union};
use datafusion::logical_expr::{cast, lit};
use itertools::Itertools;

use crate::expr::{Merge, aggregates_in, coerced, divide, field_of, merged_state, replace, without_wrapping};
use crate::logical::{Change, Crawl, Node, Operator};
use crate::names::column;
use crate::types::StateKind;

/// The optimizer rule before which [`over_cells`] must run. It is the first that reads a crawl's measures.
pub const BEFORE_RULE: &str = "mra_filter_regions";

/// Given some rows, keys and aggregates of them, a plan with a column for each key and then for each aggregate, of those
/// expressions' types. Keys may repeat in it, but it has no row for no rows. `None` if the source cannot give that.
pub type AddUp<'a> = dyn Fn(&LogicalPlan, &[Expr], &[Expr]) -> Result<Option<LogicalPlan>> + 'a;

/// `plan` over the cells of its input, if it is an aggregate, a crawl or an explanation and `add_up` can make them.
pub fn over_cells(plan: &LogicalPlan, add_up: &AddUp) -> Result<Option<LogicalPlan>> {
    let Some(node) = Node::of(plan) else {
        return if let LogicalPlan::Aggregate(aggregate) = plan { of_aggregate(aggregate, add_up) } else { Ok(None) };
    };
    let change = match &node.operator {
        Operator::Crawl(crawl) => return of_crawl(node, crawl, add_up),
        Operator::ExplainChange(own) => &own.change,
        Operator::Incidents(own) => &own.change,
        Operator::PartialSums(own) => &own.change,
        Operator::RootCauses(own) => &own.change,
        _ => return Ok(None),
    };
    Ok(of_change(&node.input, change, add_up)?.map(|cells| node.with_input(cells).into_plan()))
}

/// The cells of `rows`, whose keys and states have these names.
fn cells(
    rows: &LogicalPlan,
    keys: &[(String, Expr)],
    states: &[(String, Expr)],
    add_up: &AddUp,
) -> Result<Option<LogicalPlan>> {
    let exprs = |named: &[(String, Expr)]| named.iter().map(|(_, expr)| expr.clone()).collect_vec();
    let Some(cells) = add_up(rows, &exprs(keys), &exprs(states))? else { return Ok(None) };
    let names = keys.iter().chain(states).map(|(name, _)| name);
    let named = cells.schema().columns().into_iter().zip(names).map(|(own, name)| Expr::Column(own).alias(name));
    Ok(Some(LogicalPlan::Projection(Projection::try_new(named.collect(), Arc::new(cells))?)))
}

fn of_crawl(node: &Node, crawl: &Crawl, add_up: &AddUp) -> Result<Option<LogicalPlan>> {
    if crawl.bounded_parts().next().is_some() {
        return Ok(None);
    }
    let (schema, mut crawl) = (node.input.schema(), crawl.clone());
    let mut states = States { schema, is_in_crawl: true, wanted: Vec::new() };
    for (_, measure) in crawl.features.iter_mut().flat_map(|feature| &mut feature.measures) {
        let Some(merged) = states.measure(measure)? else { return Ok(None) };
        *measure = merged;
    }
    let attributes = crawl.regions.family.attributes().into_iter().map(|at| &crawl.regions.attributes[at]);
    let names =
        BTreeSet::from_iter(attributes.chain(crawl.features.iter().flat_map(|own| &own.keys).map(|key| &key.from)));
    // The keys of a feature table that nothing reads have been dropped from the input.
    let names = names.into_iter().filter(|name| schema.has_column_with_unqualified_name(name));
    let keys = names.map(|name| (name.clone(), column(name))).collect_vec();
    Ok(cells(&node.input, &keys, &states.wanted, add_up)?.map(|cells| node.with(crawl.clone(), cells).into_plan()))
}

/// Its input has sums already, of a row or of several.
fn of_change(rows: &LogicalPlan, change: &Change, add_up: &AddUp) -> Result<Option<LogicalPlan>> {
    // The holidays of `incidents` are rows of a second branch.
    if let LogicalPlan::Union(Union { inputs, schema }) = rows {
        let is_alike = |cells: &LogicalPlan| {
            cells.schema().fields().iter().map(|own| own.name()).eq(schema.fields().iter().map(|own| own.name()))
        };
        let first = of_change(&inputs[0], change, add_up)?.filter(is_alike);
        let inputs = |first| [Arc::new(first)].into_iter().chain(inputs[1..].iter().cloned()).collect();
        return Ok(first.map(|first| LogicalPlan::Union(Union { inputs: inputs(first), schema: Arc::clone(schema) })));
    }
    let keys = change.coded().map(|name| (name.to_owned(), column(name))).collect_vec();
    let states = change.sums().into_iter().map(|name| (name.clone(), sum(column(name)))).collect_vec();
    let has_all = keys.iter().chain(&states).all(|(name, _)| rows.schema().has_column_with_unqualified_name(name));
    if has_all { cells(rows, &keys, &states, add_up) } else { Ok(None) }
}

fn of_aggregate(aggregate: &Aggregate, add_up: &AddUp) -> Result<Option<LogicalPlan>> {
    let Aggregate { input, group_expr, aggr_expr, schema, .. } = aggregate;
    let mut states = States { schema: input.schema(), is_in_crawl: false, wanted: Vec::new() };
    let measures: Option<Vec<Expr>> = aggr_expr
        .iter()
        .map(|own| states.measure(&own.clone().unalias()))
        .try_collect::<_, Vec<_>, _>()?
        .into_iter()
        .collect();
    let is_plain = !group_expr.iter().any(|own| matches!(own, Expr::GroupingSet(_)));
    let Some(measures) = measures.filter(|_| is_plain) else { return Ok(None) };
    let keys =
        group_expr.iter().enumerate().map(|(at, own)| (format!("__key_{at}"), own.clone().unalias())).collect_vec();
    let Some(cells) = cells(input, &keys, &states.wanted, add_up)? else { return Ok(None) };

    let merges = measures.iter().flat_map(aggregates_in).unique().cloned().collect_vec();
    let name_of = |at: usize| format!("__merged_{at}");
    let named = merges.iter().enumerate().map(|(at, own)| own.clone().alias(name_of(at)));
    let merged =
        LogicalPlanBuilder::from(cells).aggregate(keys.iter().map(|(name, _)| column(name)), named)?.build()?;
    let of_merged =
        |measure| replace(measure, |part| Ok(merges.iter().position(|own| own == part).map(name_of).map(column)));
    let values = keys.iter().map(|(name, _)| Ok(column(name))).chain(measures.iter().cloned().map(of_merged));
    let output = |(value, (table, field)): (Result<Expr>, (Option<&_>, &Arc<datafusion::arrow::datatypes::Field>))| {
        Ok(coerced(&value?, merged.schema())?.alias_qualified(table.cloned(), field.name()))
    };
    let outputs = values.zip(schema.iter()).map(output).collect::<Result<_>>()?;
    Ok(Some(LogicalPlan::Projection(Projection::try_new(outputs, Arc::new(merged))?)))
}

/// The states that some measures need.
struct States<'a> {
    schema: &'a DFSchemaRef,
    /// Whether the measures are a crawl's, whose integers do not wrap and which has merges of its own.
    is_in_crawl: bool,
    /// Each one's column, and its aggregate of the rows.
    wanted: Vec<(String, Expr)>,
}

impl States<'_> {
    /// `measure` as one of the states' columns, with the same type.
    fn measure(&mut self, measure: &Expr) -> Result<Option<Expr>> {
        let mut is_whole = true;
        let merged = replace(measure.clone(), |part| {
            if !matches!(part, Expr::AggregateFunction(_)) {
                is_whole &= !matches!(part, Expr::Column(_));
                return Ok(None);
            }
            let merged = self.merged(part)?;
            is_whole &= merged.is_some();
            Ok(merged.or_else(|| Some(part.clone())))
        })?;
        Ok(is_whole.then_some(merged))
    }

    fn merged(&mut self, call: &Expr) -> Result<Option<Expr>> {
        let Ok(mut typed) = coerced(call, self.schema) else { return Ok(None) };
        if self.is_in_crawl {
            typed = without_wrapping(typed, self.schema)?;
        }
        let typed = typed.transform(|part| Ok(Transformed::yes(part.unalias())))?.data;
        let Expr::AggregateFunction(AggregateFunction { func, params }) = &typed else { return Ok(None) };
        if params.distinct || params.args.len() != 1 || !all_default_aggregate_functions().contains(func) {
            return Ok(None);
        }
        let (result, is_in_crawl) = (field_of(&typed, self.schema)?.data_type().clone(), self.is_in_crawl);
        let mut state = |func: Arc<AggregateUDF>| {
            let state = Expr::AggregateFunction(AggregateFunction { func, params: params.clone() });
            let at = self.wanted.iter().position(|(_, known)| *known == state).unwrap_or(self.wanted.len());
            self.wanted.extend((at == self.wanted.len()).then(|| (format!("__state_{at}"), state)));
            column(&self.wanted[at].0)
        };
        let counted = |counts: Expr| match is_in_crawl {
            true => Merge::Count.function().call(vec![counts]),
            false => coalesce(vec![sum(counts), lit(0_i64)]),
        };
        Ok(Some(match func.name() {
            "count" => counted(state(count_udaf())),
            "sum" if is_in_crawl => merged_state(StateKind::Sum, state(sum_udaf()), &result)?,
            "sum" => cast(sum(state(sum_udaf())), result),
            "avg" if result == DataType::Float64 => divide(sum(state(sum_udaf())), counted(state(count_udaf()))),
            // Arrow divides decimals as their `avg` does, to four more digits.
            "avg" if result.is_decimal() => cast(sum(state(sum_udaf())) / counted(state(count_udaf())), result),
            "min" | "max" | "bool_and" | "bool_or" => func.call(vec![state(Arc::clone(func))]),
            _ => return Ok(None),
        }))
    }
}
