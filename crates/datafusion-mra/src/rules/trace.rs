//! Follows a number that a predicate reads down to the crawl's aggregates, to bound it.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator as Arithmetic, lit};
use itertools::Itertools;

use super::chain::node_below;
use crate::expr::{Builtin, CountedFlags, builtin, divide, division, is_additive, is_constant, restricted};
use crate::expr::{rows_behind, substitute, unguarded};
use crate::logical::{BoundedExpr, Crawl, Operator, Predicate, Pruning, RangeFunction, TransformCall, opaque_operator};
use crate::names::column;
use crate::transformations::{BoundKind, Input, Rows, Total, TotalKind};

/// Why something has no bound, for `EXPLAIN`.
pub(super) type Why = &'static str;

const UNKNOWN: Why = "it is not known to shrink with the region";

/// A [`BoundedExpr`], and which of its ends can rule a region out.
pub(super) struct Traced {
    pub bounded: BoundedExpr,
    pub has_ceiling: bool,
    pub has_floor: bool,
}

impl Traced {
    /// A placeholder's sign is not known yet, so then either end may tell.
    pub fn scaled(self, factor: Expr, sign_of: &Expr) -> Self {
        let sign = sign_of.as_literal().and_then(|value| f64::try_from(value.cast_to(&DataType::Float64).ok()?).ok());
        let (has_ceiling, has_floor) = match sign {
            Some(0.0..) => (self.has_ceiling, self.has_floor),
            Some(_) => (self.has_floor, self.has_ceiling),
            None => (true, true),
        };
        Self { bounded: BoundedExpr::Derived(vec![self.bounded], RangeFunction::Times(factor)), has_ceiling, has_floor }
    }

    pub fn negated(self) -> Self {
        self.scaled(lit(-1.0), &lit(-1.0))
    }

    fn plus(self, other: Self) -> Self {
        Self {
            bounded: BoundedExpr::Derived(vec![self.bounded, other.bounded], RangeFunction::Plus),
            has_ceiling: self.has_ceiling && other.has_ceiling,
            has_floor: self.has_floor && other.has_floor,
        }
    }

    fn constant(value: Expr) -> Self {
        let bounded = BoundedExpr::Derived(Vec::new(), RangeFunction::Constant(value));
        Self { bounded, has_ceiling: true, has_floor: true }
    }
}

/// `numerator / denominator`, where both are sums or counts, and the first may have constant factors.
fn ratio(numerator: BoundedExpr, denominator: BoundedExpr) -> Result<BoundedExpr, Why> {
    let adds_up = |side: &BoundedExpr| matches!(side, BoundedExpr::Aggregate(call) if is_additive(call));
    match numerator {
        BoundedExpr::Derived(mut scaled, factor @ RangeFunction::Times(_)) => {
            Ok(BoundedExpr::Derived(vec![ratio(scaled.remove(0), denominator)?], factor))
        }
        _ if adds_up(&numerator) && adds_up(&denominator) => {
            Ok(BoundedExpr::Derived(vec![numerator, denominator], RangeFunction::Ratio))
        }
        _ => Err("this ratio can be larger or smaller in a subregion"),
    }
}

/// Fails if `bounded` has an average or a ratio whose denominator `pruning` lets shrink to nothing.
pub(super) fn check_denominators(bounded: &BoundedExpr, pruning: &[Pruning]) -> Result<(), Why> {
    let at_least = pruning.iter().flat_map(Pruning::required);
    let at_least = at_least.filter(|(_, limit)| matches!(limit.comparison, Arithmetic::Gt | Arithmetic::GtEq));
    let limited = at_least.map(|(quantity, _)| quantity).collect_vec();
    let kind = |part: &BoundedExpr| if let BoundedExpr::Aggregate(call) = part { Some(builtin(call)?.0) } else { None };
    let has_count = limited.iter().any(|part| matches!(kind(part), Some(Builtin::Count | Builtin::CountDistinct)));
    bounded.parts().into_iter().try_for_each(|part| match part {
        BoundedExpr::Derived(sides, RangeFunction::Ratio)
            if !(limited.contains(&&sides[1]) || has_count && kind(&sides[1]) == Some(Builtin::Count)) =>
        {
            Err("a ratio prunes only beside a lower limit on its denominator")
        }
        _ if kind(part) == Some(Builtin::Avg) && !has_count => {
            Err("an average prunes only beside a lower limit on a count")
        }
        _ => Ok(()),
    })
}

/// The bounded form of `expr`, a part of `predicate`, where `plan` gives the slices.
pub(super) fn trace(plan: &LogicalPlan, predicate: &Predicate, expr: &Expr) -> Result<Traced, Why> {
    arithmetic(expr, &|part| {
        let reading = predicate.reading(&part.try_as_col()?.name)?;
        // A table's only row is also the sum of its rows.
        let summed = match builtin(&reading.expr).filter(|(.., params)| params.filter.is_none()) {
            Some((Builtin::Sum, argument, _)) => argument,
            Some((extreme @ (Builtin::Max | Builtin::Min), argument, _)) => {
                return Some(trace_in_a_row(plan, &reading.feature, argument).map(|row| Traced {
                    has_ceiling: row.has_ceiling && extreme == Builtin::Max,
                    has_floor: row.has_floor && extreme == Builtin::Min,
                    ..row
                }));
            }
            _ => &reading.expr,
        };
        let column = summed.try_as_col().ok_or(UNKNOWN);
        Some(column.and_then(|column| Tracer::default().column(plan, &reading.feature, &column.name)))
    })
}

/// The bounded form of `expr`, as any one row of the table `feature` has it.
pub(super) fn trace_in_a_row(plan: &LogicalPlan, feature: &str, expr: &Expr) -> Result<Traced, Why> {
    let tracer = Tracer { of_one_row: true, ..Tracer::default() };
    arithmetic(expr, &|part| Some(tracer.column(plan, feature, &part.try_as_col()?.name)))
}

/// Sums, constant multiples, rounded and absolute values of what `leaf` recognises.
fn arithmetic(expr: &Expr, leaf: &dyn Fn(&Expr) -> Option<Result<Traced, Why>>) -> Result<Traced, Why> {
    let of = |part: &Expr| arithmetic(part, leaf);
    if let Some(traced) = leaf(expr) {
        return traced;
    }
    match (expr, division(expr)) {
        (constant, _) if is_constant(constant) => Ok(Traced::constant(constant.clone())),
        (_, Some((dividend, divisor))) if is_constant(divisor) => {
            Ok(of(dividend)?.scaled(divide(lit(1.0), divisor.clone()), divisor))
        }
        (_, Some((dividend, divisor))) => {
            let bounded = ratio(of(dividend)?.bounded, of(unguarded(divisor))?.bounded)?;
            Ok(Traced { bounded, has_ceiling: true, has_floor: true })
        }
        (Expr::Cast(cast), _) if cast.field.data_type() == &DataType::Float64 => of(&cast.expr),
        (Expr::Negative(inner), _) => Ok(of(inner)?.negated()),
        (Expr::BinaryExpr(BinaryExpr { left, op, right }), _) => match op {
            Arithmetic::Plus => Ok(of(left)?.plus(of(right)?)),
            Arithmetic::Minus => Ok(of(left)?.plus(of(right)?.negated())),
            Arithmetic::Multiply if is_constant(right) => Ok(of(left)?.scaled(*right.clone(), right)),
            Arithmetic::Multiply if is_constant(left) => Ok(of(right)?.scaled(*left.clone(), left)),
            _ => Err(UNKNOWN),
        },
        (Expr::ScalarFunction(call), _) if *call.func == *datafusion::functions::math::round() => {
            let (inner, places) = (of(call.args.first().ok_or(UNKNOWN)?)?, call.args.get(1).cloned().unwrap_or(lit(0)));
            let round = is_constant(&places).then_some(RangeFunction::Round(places)).ok_or(UNKNOWN)?;
            Ok(Traced { bounded: BoundedExpr::Derived(vec![inner.bounded], round), ..inner })
        }
        (Expr::ScalarFunction(call), _) if *call.func == *datafusion::functions::math::abs() => {
            let inner = of(call.args.first().ok_or(UNKNOWN)?)?;
            Ok(Traced {
                bounded: BoundedExpr::Derived(vec![inner.bounded], RangeFunction::Abs),
                has_ceiling: inner.has_ceiling,
                has_floor: false,
            })
        }
        _ => Err(UNKNOWN),
    }
}

#[derive(Clone, Copy, Default)]
struct Tracer<'a> {
    /// Only the rows where this condition on the table's dimensions holds.
    side: Option<&'a Expr>,
    /// Whether the crawl must know the table by this name, to give its population to a bound.
    keeps_name: bool,
    /// Whether it is after a column's value in one row of the table, and not its sum over the rows.
    of_one_row: bool,
    /// Whether it is after the count of the rows behind a measure.
    counts_rows: bool,
}

impl Tracer<'_> {
    /// The bounded form of a column of `feature`, added up over the table's rows.
    fn column(self, plan: &LogicalPlan, feature: &str, name: &str) -> Result<Traced, Why> {
        let node = node_below(plan).ok_or(UNKNOWN)?;
        match &node.operator {
            Operator::Crawl(crawl) => self.measure(crawl, feature, name),
            Operator::SliceTransform(transform) => match transform.call_making(feature) {
                Some(call) if self.side.is_none() && !self.keeps_name => {
                    output(&node.input, call, name, self.of_one_row)
                }
                Some(_) => Err(UNKNOWN),
                None => self.column(&node.input, feature, name),
            },
            Operator::SliceProject(project) => match project.source_of(feature) {
                source if project.columns.is_empty() && (source == feature || !self.keeps_name) => {
                    self.column(&node.input, source, name)
                }
                _ => Err(UNKNOWN),
            },
            Operator::SliceInternal(internal) if internal.queries.iter().any(|(made, _)| made.name == feature) => {
                Err(UNKNOWN)
            }
            Operator::Population(_) | Operator::SliceInternal(_) | Operator::SliceSelect(_) => {
                self.column(&node.input, feature, name)
            }
            opaque_operator!() => Err(UNKNOWN),
        }
    }

    fn measure(self, crawl: &Crawl, feature: &str, name: &str) -> Result<Traced, Why> {
        let feature = crawl.feature(feature).ok_or(UNKNOWN)?;
        let (_, measure) = feature.measures.iter().find(|(known, _)| known == name).ok_or(UNKNOWN)?;
        let measure = &if self.counts_rows { rows_behind(measure).ok_or(UNKNOWN)? } else { measure.clone() };
        if !feature.keys.is_empty() && !is_additive(measure) && !self.of_one_row {
            return Err(UNKNOWN);
        }
        let key = |name: &str| feature.keys.iter().find(|key| key.to == name).map(|key| column(&key.from));
        let measure = match self.side {
            Some(side) if side.column_refs().iter().any(|column| key(&column.name).is_none()) => return Err(UNKNOWN),
            Some(side) => substitute(side.clone(), key)
                .and_then(|side| restricted(measure.clone(), &side))
                .map_err(|_| UNKNOWN)?,
            None => measure.clone(),
        };
        let traced = arithmetic(&measure, &|part| {
            if let Some(CountedFlags { sum, is_any, .. }) = CountedFlags::of(part) {
                let deciding = Traced { bounded: BoundedExpr::Aggregate(sum), has_ceiling: true, has_floor: false };
                return Some(Ok(if is_any { deciding } else { Traced::constant(lit(1.0)).plus(deciding.negated()) }));
            }
            let (has_ceiling, has_floor) = match builtin(part)?.0 {
                Builtin::Count | Builtin::CountDistinct | Builtin::Max => (true, false),
                Builtin::Sum | Builtin::Avg => (true, true),
                Builtin::Min => (false, true),
            };
            Some(Ok(Traced { bounded: BoundedExpr::Aggregate(part.clone()), has_ceiling, has_floor }))
        })?;
        if !self.of_one_row || feature.keys.is_empty() {
            return Ok(traced);
        }
        // A limit on a region's count sets none on that of one of its rows.
        check_denominators(&traced.bounded, &[]).map_err(|_| "a rate in one row of a table has no bound")?;
        let keys = feature.keys.iter().map(|key| &key.from).unique().count();
        Ok(Traced { bounded: BoundedExpr::Derived(vec![traced.bounded], RangeFunction::OfOneRow(keys)), ..traced })
    }
}

/// The bound that a transformation declares for one of its columns. `input` gives the slices it reads.
fn output(input: &LogicalPlan, call: &TransformCall, name: &str, of_one_row: bool) -> Result<Traced, Why> {
    let position = call.output.columns.iter().position(|column| column.name() == name).ok_or(UNKNOWN)?;
    let total = |total: &Total, tracer: Tracer| {
        let condition = |(condition, side): &(Input, bool)| {
            let condition = call.inputs[condition.position].clone();
            if *side { condition } else { !condition }
        };
        let side = total.side.as_ref().map(condition);
        let name = &call.inputs[total.input.position].try_as_col().ok_or(UNKNOWN)?.name;
        Tracer { side: side.as_ref(), counts_rows: total.kind == TotalKind::Rows, ..tracer }.column(
            input,
            &call.feature,
            name,
        )
    };
    let bound = call
        .transformation
        .bind(&call.arguments)
        .ok()
        .filter(|_| call.rows != Rows::Any)
        .and_then(|kernel| kernel.bound(position));
    let why = if call.rows == Rows::Any {
        "the transformation may give a slice several rows"
    } else {
        "the transformation declares no bound for it"
    };
    match bound.ok_or(why)?.0 {
        BoundKind::SameAs(only) if call.rows == Rows::AsInput => {
            total(&only, Tracer { of_one_row, ..Tracer::default() })
        }
        BoundKind::SameAs(only) if only.input.is_additive() => total(&only, Tracer::default()),
        BoundKind::SameAs(_) => Err(UNKNOWN),
        BoundKind::Ratio(sides) => {
            let [numerator, denominator] = sides.map(|side| total(&side, Tracer::default()));
            Ok(Traced { bounded: ratio(numerator?.bounded, denominator?.bounded)?, has_ceiling: true, has_floor: true })
        }
        BoundKind::Derived { totals, is_signed, .. } => {
            // A kernel sums NULL as 0, which lies in the range of a sum or a count but maybe not of anything else.
            let summed = |one: &Total| {
                if one.kind == TotalKind::Sum && !one.input.is_additive() {
                    Err(UNKNOWN)
                } else {
                    Ok(total(one, Tracer { keeps_name: call.needs_population, ..Tracer::default() })?.bounded)
                }
            };
            let bounded = BoundedExpr::Derived(
                totals.iter().map(summed).collect::<Result<_, _>>()?,
                RangeFunction::Output(Box::new(call.clone()), position),
            );
            Ok(Traced { bounded, has_ceiling: true, has_floor: is_signed })
        }
    }
}
