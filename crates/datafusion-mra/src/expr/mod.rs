//! Work on logical expressions that the SQL front end, the rules and the operators share.

mod aggregates;
mod bins;
mod booleans;
mod change_terms;
mod corrected;
mod divide;
mod formula;
mod in_schemas;
mod kernels;
mod merges;
mod moments;
mod moments_function;
mod order_statistics;
mod overflow;
mod parse;
mod placeholders;
mod profile;
mod states;

use std::sync::Arc;

pub(crate) use aggregates::denominator;
pub(crate) use aggregates::{
    Builtin, CountedFlags, aggregates_in, as_sums, builtin, counted_value, is_additive, restricted, totals_behind,
};
pub(crate) use bins::{bin_label, equal_cuts};
pub(crate) use booleans::as_flag;
pub(crate) use change_terms::{change_products, change_terms};
pub(crate) use corrected::{corrected, with_corrected_aggregates};
use datafusion::arrow::datatypes::{FieldRef, Fields};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef, Result};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
pub(crate) use divide::{divide, division, unguarded, with_true_division};
pub(crate) use formula::to_formula;
pub(crate) use in_schemas::{in_schemas, only_schemas};
use itertools::Itertools;
pub(crate) use kernels::{counts_rows, kernel};
pub(crate) use merges::Merge;
pub(crate) use moments::RowTerms;
pub(crate) use moments_function::{Over, moments_column, read_moments};
pub(crate) use order_statistics::{Percentile, rows_behind};
pub(crate) use overflow::{plan_without_wrapping, without_wrapping};
pub(crate) use parse::{PARSE_DATE, PARSE_DURATION, in_seconds, parse_dates};
pub(crate) use placeholders::{Placeholders, check_still_whole, parameter_name};
pub(crate) use profile::{described, profile_fields, tally};
pub(crate) use states::{CellMeasures, OpenCells, Wanted, change_sums, merged_state, state_arguments};

/// Registers the functions that plans call and queries cannot, so that a plan can name them.
pub(crate) fn register_private_functions(registry: &mut dyn FunctionRegistry) -> Result<()> {
    for function in [
        &bins::BIN_LABEL,
        &bins::EQUAL_CUTS,
        &booleans::AS_FLAG,
        &divide::DIVIDE,
        &in_schemas::IN_SCHEMAS,
        &in_schemas::ONLY_SCHEMAS,
        &merges::STATISTIC,
        &overflow::ADD,
        &overflow::MULTIPLY,
        &overflow::NARROW,
        &overflow::SUBTRACT,
        &profile::DESCRIBE,
    ] {
        registry.register_udf(Arc::new((*function).clone()))?;
    }
    registry.register_udaf(Arc::new(order_statistics::unit_order_statistics()))?;
    registry.register_udaf(Arc::new(profile::tally_function()))?;
    let mut aggregates = Over::ALL.map(Over::function).into_iter().chain(Merge::ALL.map(Merge::function));
    aggregates.try_for_each(|function| registry.register_udaf(Arc::new(function)).map(drop))
}

/// `expr` with the casts that DataFusion would add, which also checks it.
pub(crate) fn coerced(expr: &Expr, schema: &DFSchemaRef) -> Result<Expr> {
    ExprSimplifier::new(SimplifyContext::builder().with_schema(Arc::clone(schema)).build()).coerce(expr.clone(), schema)
}

/// The columns that a plan will have once DataFusion has coerced its types, which also checks it.
pub(crate) fn coerced_fields(plan: &LogicalPlan, options: &ConfigOptions) -> Result<Fields> {
    Ok(TypeCoercion::new().analyze(plan.clone(), options)?.schema().fields().clone())
}

/// The type of `expr` once it is coerced.
pub(crate) fn field_of(expr: &Expr, schema: &DFSchemaRef) -> Result<FieldRef> {
    Ok(coerced(expr, schema)?.to_field(schema.as_ref())?.1)
}

/// The names of the columns in `expr`, sorted.
pub(crate) fn column_names(expr: &Expr) -> Vec<String> {
    expr.column_refs().into_iter().map(|column| column.name.clone()).sorted().dedup().collect()
}

/// A constant as a literal, unless it waits for a placeholder or for the time of the query.
pub(crate) fn folded(constant: Expr, options: &Arc<ConfigOptions>) -> Result<Expr> {
    let simplifier = ExprSimplifier::new(SimplifyContext::builder().with_config_options(Arc::clone(options)).build());
    let constant = without_wrapping(constant, &Arc::new(DFSchema::empty()))?;
    simplifier.simplify(simplifier.coerce(constant, &DFSchema::empty())?)
}

/// Whether `expr` has one value for a whole query.
pub(crate) fn is_constant(expr: &Expr) -> bool {
    !expr.any_column_refs() && !expr.is_volatile() && !has_subquery(expr) && aggregates_in(expr).is_empty()
}

pub(crate) fn has_subquery(expr: &Expr) -> bool {
    contains(expr, |expr| {
        matches!(expr, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_))
    })
}

pub(crate) fn contains(expr: &Expr, is_wanted: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|expr| Ok(is_wanted(expr))).unwrap_or(false)
}

/// Replaces the outermost parts of `expr` for which `replacement` gives something.
pub(crate) fn replace(expr: Expr, mut replacement: impl FnMut(&Expr) -> Result<Option<Expr>>) -> Result<Expr> {
    use datafusion::common::tree_node::TreeNodeRecursion::Jump;
    let visit =
        |expr: Expr| Ok(replacement(&expr)?.map_or(Transformed::no(expr), |new| Transformed::new(new, true, Jump)));
    Ok(expr.transform_down(visit)?.data)
}

/// Replaces the columns for which `definition` gives something.
pub(crate) fn substitute(expr: Expr, definition: impl Fn(&str) -> Option<Expr>) -> Result<Expr> {
    replace(expr, |part| Ok(part.try_as_col().and_then(|column| definition(&column.name))))
}

/// `expr` much as a query would spell it, without the casts that coercion adds to columns.
pub(crate) fn spelling(expr: &Expr) -> String {
    let plain = |expr: Expr| {
        Ok(Transformed::yes(match expr {
            Expr::Alias(alias) => *alias.expr,
            Expr::Cast(cast) if cast.expr.try_as_col().is_some() && cast.field.data_type().is_numeric() => *cast.expr,
            Expr::Column(column) => crate::names::column(column.name),
            other => division(&other).map(|(a, b)| a.clone() / b.clone()).unwrap_or(other),
        }))
    };
    expr.clone().transform_up(plain).map_or_else(|_| expr.to_string(), |plain| plain.data.human_display().to_string())
}
