//! From a measure of rows to the same measure of their [cells](Cells).
//!
//! ```text
//! avg(delay)              =>    sum(delay_sum) / mra_merge_counts(delay_count)
//! count(DISTINCT dest)    =>    mra_count_values(dest_values)
//! ```
//!
//! Until then a measure of cells is spelt as one of rows, over the cells' arguments, so the transformations need not tell the two
//! apart. Cells are made by finding out which states that rewrite asks for.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchemaRef, Result, internal_err, plan_err};
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::functions_aggregate::expr_fn::{bit_and, bit_or, bit_xor, bool_and, bool_or, count, max, min, sum};
use datafusion::functions_nested::expr_fn::{array_element, make_array};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, cast, lit};
use itertools::Itertools;
use mra_cube::{Aggregate, Quantile, Statistic};
use mra_explain::Term;

use super::aggregates::uncast;
use super::kernels::{counts_rows, kernel};
use super::merges::{Merge, statistic};
use super::{Builtin, Over, RowTerms, aggregates_in, as_sums, builtin, change_products, change_terms, divide};
use super::{field_of, replace, restricted, spelling, totals_behind};
use crate::names::{column, listing};
use crate::types::{Cells, State, StateKind, names};

/// An aggregate whose result is its own state, and so merges that too.
type OwnState = (&'static str, StateKind, fn(Expr) -> Expr);

const OWN_STATES: [OwnState; 7] = [
    ("min", StateKind::Min, min),
    ("max", StateKind::Max, max),
    ("bool_and", StateKind::BoolAnd, bool_and),
    ("bool_or", StateKind::BoolOr, bool_or),
    ("bit_and", StateKind::BitAnd, bit_and),
    ("bit_or", StateKind::BitOr, bit_or),
    ("bit_xor", StateKind::BitXor, bit_xor),
];

fn own_state(call: &AggregateFunction) -> Option<OwnState> {
    let is_own = all_default_aggregate_functions().contains(&call.func);
    let found = OWN_STATES.into_iter().find(|(name, ..)| is_own && *name == call.func.name());
    found.filter(|(_, kind, _)| *kind != StateKind::BitXor || !call.params.distinct)
}

/// The arguments of `call` that have a value for each row. `None` if it has no state.
pub(crate) fn state_arguments(call: &AggregateFunction) -> Option<&[Expr]> {
    own_state(call).map(|_| &call.params.args[..]).or_else(|| Some(kernel(call)?.1))
}

/// A state that is asked for, by its kind and what it is of.
pub(crate) type Wanted = (StateKind, Vec<String>);

/// Gives the column of a state, if the cells have it.
type Find<'a> = dyn FnMut(Wanted) -> Option<Expr> + 'a;

/// The measures of some cells, as expressions.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct CellMeasures {
    /// The dimensions and the arguments.
    pub scope: DFSchemaRef,
    pub measures: Vec<(String, Expr)>,
}

impl CellMeasures {
    /// Every state that the measure of this name needs, and that the transformations and the functions of a change read behind it.
    pub fn wanted(&self, (name, measure): &(String, Expr)) -> Result<Vec<Wanted>> {
        let mut read = vec![measure.clone(), as_sums(measure.clone())?];
        read.extend(totals_behind(measure));
        read.extend(RowTerms::of(measure)?.map(|terms| terms.moments(None)).transpose()?);
        let mut wanted = Vec::new();
        for expr in read {
            self.rewritten(expr, &mut |state| {
                wanted.push(state);
                Some(column(name))
            })?;
        }
        let is_counted = |kinds: &[Builtin], call: &Expr| builtin(call).is_some_and(|(kind, ..)| kinds.contains(&kind));
        if is_counted(&[Builtin::CountDistinct], measure) {
            wanted.extend(wanted.first().map(|(_, of)| (StateKind::Count, of.clone())));
        }
        let has_distinct = aggregates_in(measure).into_iter().any(|call| is_counted(&[Builtin::CountDistinct], call));
        if !has_distinct && !is_counted(&[Builtin::Count], measure) && change_terms(&as_sums(measure.clone())?).is_ok()
        {
            wanted.push((StateKind::ChangeSums, vec![name.clone()]));
        }
        Ok(wanted)
    }

    /// The aggregate of the arguments that makes a state.
    pub fn of_rows(&self, (kind, of): &Wanted) -> Result<Expr> {
        let (first, float) = (of.first().map_or(lit(1_i64), column), |expr: Expr| cast(expr, DataType::Float64));
        let measure = self.measures.iter().find(|(name, _)| of.contains(name)).map(|(_, measure)| measure);
        Ok(match (kind, measure) {
            (StateKind::Count, _) => count(first),
            (StateKind::Sum, _) => sum(first),
            (StateKind::FloatSum, _) => sum(float(first)),
            (StateKind::Moments, _) => Over::Rows.function().call(of.iter().map(column).map(float).collect()),
            // Files are read together only if their lists have one type, whatever the encoding of each day's text.
            (StateKind::Values, _) => {
                let stored = field_of(&first, &self.scope)?.data_type().clone();
                Merge::Rows.function().call(vec![cast(first, stored)])
            }
            (StateKind::RatioMoments, Some(ratio)) => {
                ratio_moments(ratio).map_or_else(|| internal_err!("{ratio} is no ratio"), Ok)?
            }
            (StateKind::ChangeSums, Some(metric)) => {
                let (y, n) = change_terms(&as_sums(metric.clone())?)?;
                make_array(change_products(&y, &n.unwrap_or(lit(1.0)), None).into_iter().skip(1).map(sum).collect())
            }
            _ => merged_state(*kind, first, &DataType::Null)?,
        })
    }

    /// `measure`, which is of the arguments, as a measure of the states of `cells`. An aggregate of other columns stays as it is.
    pub fn of_states(&self, measure: Expr, cells: &Cells) -> Result<Expr> {
        self.rewritten(measure, &mut |wanted| state_column(cells, &wanted))
    }

    fn rewritten(&self, measure: Expr, find: &mut Find) -> Result<Expr> {
        replace(measure, |part| {
            let Expr::AggregateFunction(call) = part else { return Ok(None) };
            let mut read = call.params.args.iter().flat_map(Expr::column_refs).peekable();
            if read.peek().is_some() && read.all(|column| !self.scope.has_column(column)) {
                return Ok(Some(part.clone()));
            }
            match (self.merged(call, find)?, Over::of(&call.func)) {
                (Some(merged), _) => Ok(Some(merged)),
                (_, Some(Over::Rows)) if call.params.args.len() <= 2 => plan_err!(
                    "a test needs the spread of its metric, which cells keep only for a measure that is an avg or a ratio of sums"
                ),
                (_, Some(_)) => plan_err!("unit and covariate need the table's rows, which cells do not keep"),
                _ => plan_err!(
                    "these cells keep no state for {}; their measures are {}",
                    spelling(part),
                    listing(self.measures.iter().map(|(name, _)| name))
                ),
            }
        })
    }

    /// `None` if `call` has no state, or `find` lacks it.
    fn merged(&self, call: &AggregateFunction, find: &mut Find) -> Result<Option<Expr>> {
        let whole = Expr::AggregateFunction(call.clone());
        if let Some((name, _)) = self.measures.iter().find(|(_, own)| ratio_moments(own).as_ref() == Some(&whole)) {
            let state = find((StateKind::RatioMoments, vec![name.clone()]));
            return Ok(state.map(|state| Merge::Moments.function().call(vec![state])));
        }
        let result = field_of(&whole, &self.scope)?.data_type().clone();
        let Some(merged) = self.unfiltered(call, &result, find) else { return Ok(None) };
        call.params.filter.iter().try_fold(merged, |merged, filter| restricted(merged, filter)).map(Some)
    }

    fn unfiltered(&self, call: &AggregateFunction, result: &DataType, find: &mut Find) -> Option<Expr> {
        let merge = |function: Merge, state: Expr| function.function().call(vec![state]);
        if counts_rows(call) {
            return Some(merge(Merge::Count, find((StateKind::Count, Vec::new()))?));
        }
        let arguments = state_arguments(call)?;
        let of: Vec<String> = arguments
            .iter()
            .map(|argument| Some(uncast(argument).try_as_col()?.name.clone()))
            .collect::<Option<_>>()?;
        let own = self.scope.field_with_unqualified_name(of.first()?).ok()?.data_type();
        let is_cast = arguments[0].try_as_col().is_none() && own != &DataType::Float64;
        let float_sum = if own == &DataType::Float64 { StateKind::Sum } else { StateKind::FloatSum };
        let mut state = |kind: StateKind| find((kind, of.clone()));
        if let Some((_, kind, function)) = own_state(call) {
            return state(kind).map(|state| function(if is_cast { cast(state, DataType::Float64) } else { state }));
        }
        let typed = |expr: Expr, given: &DataType| if given == result { expr } else { cast(expr, result.clone()) };
        Some(match kernel(call)?.0 {
            Aggregate::Count(_) => merge(Merge::Count, state(StateKind::Count)?),
            Aggregate::Sum(_) if is_cast => sum(state(float_sum)?),
            Aggregate::Sum(_) => merged_state(StateKind::Sum, state(StateKind::Sum)?, result).ok()?,
            Aggregate::Mean(_) if result == &DataType::Float64 => {
                divide(sum(state(float_sum)?), merge(Merge::Count, state(StateKind::Count)?))
            }
            // Arrow divides decimals as their `avg` does, to four more digits.
            Aggregate::Mean(_) if result.is_decimal() => {
                cast(sum(state(StateKind::Sum)?) / merge(Merge::Count, state(StateKind::Count)?), result.clone())
            }
            Aggregate::Distinct(_) => typed(merge(Merge::DistinctCount, state(StateKind::Values)?), &DataType::Int64),
            Aggregate::Quantile(_, Quantile::Median) if own.is_numeric() => {
                let given = if matches!(own, DataType::Decimal128(..)) { own } else { &DataType::Float64 };
                typed(merge(Merge::Median, state(StateKind::Values)?), given)
            }
            Aggregate::Quantile(_, Quantile::Share(share)) if own.is_numeric() => {
                let arguments = vec![state(StateKind::Values)?, lit(f64::from_bits(share))];
                typed(Merge::Percentile.function().call(arguments), &DataType::Float64)
            }
            Aggregate::Quantile(_, Quantile::ForTest(share)) if own.is_numeric() => Merge::OrderStatisticsOfValues
                .function()
                .call(vec![state(StateKind::Values)?, lit(f64::from_bits(share))]),
            Aggregate::Moment(_, Statistic::State) => merge(Merge::Moments, state(StateKind::Moments)?),
            Aggregate::Moment(..) => typed(
                statistic(call.func.name(), merge(Merge::Moments, state(StateKind::Moments)?)),
                &DataType::Float64,
            ),
            _ => return None,
        })
    }
}

/// The moments that a test takes of a ratio of sums.
fn ratio_moments(measure: &Expr) -> Option<Expr> {
    let terms = RowTerms::of(measure).ok()??;
    totals_behind(measure).is_empty().then(|| terms.moments(None).ok())?
}

/// The aggregate that merges a column of `states` of this kind and type into one such state.
pub(crate) fn merged_state(kind: StateKind, states: Expr, data_type: &DataType) -> Result<Expr> {
    let merge = |function: Merge| function.function().call(vec![states.clone()]);
    Ok(match (kind, data_type) {
        (StateKind::Count, _) => merge(Merge::Count),
        (StateKind::Sum, DataType::Decimal128(..)) => merge(Merge::Sum),
        (StateKind::Sum, narrower) if narrower.is_decimal() => cast(sum(states), narrower.clone()),
        (StateKind::Sum | StateKind::FloatSum, _) => sum(states),
        (StateKind::Moments | StateKind::RatioMoments, _) => merge(Merge::Moments),
        (StateKind::Values, _) => merge(Merge::Values),
        (StateKind::ChangeSums, _) => make_array(change_sums(&states).map(sum).collect()),
        _ => match OWN_STATES.into_iter().find(|(_, own, _)| *own == kind) {
            Some((.., function)) => function(states),
            None => return internal_err!("{kind:?} has no merge"),
        },
    })
}

/// The sums in a state of that kind: those of the [products](Term::PRODUCTS) after the first.
pub(crate) fn change_sums(state: &Expr) -> impl Iterator<Item = Expr> {
    (1..Term::PRODUCTS.len() as i64).map(|position| array_element(state.clone(), lit(position)))
}

/// The column of `cells` that holds a state.
pub(crate) fn state_column(cells: &Cells, (kind, of): &Wanted) -> Option<Expr> {
    let is_wanted = |state: &&State| (state.kind, &state.of) == (*kind, of);
    cells.states.iter().find(is_wanted).map(|state| column(state.field.name()))
}

/// Some cells, with their measures.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct OpenCells {
    pub cells: Arc<Cells>,
    pub measures: Arc<CellMeasures>,
}

impl OpenCells {
    /// See [`CellMeasures::of_states`].
    pub fn of_states(&self, measure: Expr) -> Result<Expr> {
        for call in aggregates_in(&measure) {
            // That of a ratio's moments is part of the state.
            if let Expr::AggregateFunction(AggregateFunction { func, params }) = call
                && Over::of(func).is_none()
            {
                params.filter.iter().try_for_each(|filter| self.check_of_a_cell(filter))?;
            }
        }
        self.measures.of_states(measure, &self.cells)
    }

    /// Refuses an expression that differs among the rows of a cell.
    pub fn check_of_a_cell(&self, expr: &Expr) -> Result<()> {
        let read = expr.column_refs().into_iter().map(|column| column.name.as_str()).sorted();
        match read.into_iter().find(|name| !names(&self.cells.dimensions).contains(name)) {
            Some(other) => plan_err!(
                "{other} is no dimension of these cells, which are by {}",
                listing(names(&self.cells.dimensions))
            ),
            None => Ok(()),
        }
    }

    /// The column that holds a state.
    pub fn state(&self, kind: StateKind, of: &[&str]) -> Option<Expr> {
        state_column(&self.cells, &(kind, of.iter().map(ToString::to_string).collect()))
    }

    /// How many rows each cell has.
    pub fn rows(&self) -> Expr {
        self.state(StateKind::Count, &[]).unwrap_or(lit(1_i64))
    }
}
