//! From a crawl's [`Pruning`] to the search's [`Bound`].

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator as Comparison};
use mra_cube::{Aggregate, Bound, Interval, Quantity, Threshold};

use super::measures::Aggregates;
use crate::exec::batch::Tables;
use crate::exec::compile::{Compiler, constant};
use crate::exec::slice_transform::BoundCall;
use crate::logical::{Pruning, Reach};
use crate::transformations::BoundKind;

/// Allows for the rounding of a transformation's arithmetic, and of constants that are not `f64`.
const SLACK: f64 = 1e-6;

/// A bound that still waits for the population.
#[derive(Debug)]
pub(super) enum Limit {
    Compare(Gauge, Threshold),
    All(Vec<Limit>),
    Any(Vec<Limit>),
}

#[derive(Debug)]
pub(super) enum Gauge {
    Aggregate(Aggregate),
    Constant(f64),
    Scaled(Box<Gauge>, f64),
    Sum(Vec<Gauge>),
    Abs(Box<Gauge>),
    Output { call: Box<BoundCall>, column: usize, inputs: Vec<Gauge> },
}

pub(super) struct LimitBuilder<'a> {
    pub compiler: &'a Compiler<'a>,
    pub aggregates: &'a mut Aggregates,
    /// Every aggregate that a gauge reads.
    pub bounded: Vec<Aggregate>,
}

impl LimitBuilder<'_> {
    /// What turns out to have no bound, such as the minimum of a text, rules nothing out.
    pub fn limit(&mut self, pruning: &Pruning) -> Result<Limit> {
        let mut each = |parts: &[Pruning]| parts.iter().map(|part| self.limit(part)).collect::<Result<_>>();
        Ok(match pruning {
            Pruning::All(parts) => Limit::All(each(parts)?),
            Pruning::Any(parts) => Limit::Any(each(parts)?),
            Pruning::Compare { reach, comparison, constant, .. } => {
                match (self.threshold(*comparison, constant)?, self.gauge(reach)?) {
                    (Some(threshold), Some(gauge)) => Limit::Compare(gauge, threshold),
                    _ => Limit::All(Vec::new()),
                }
            }
        })
    }

    /// A constant that is a number, and whether a comparison sees just this float.
    fn number(&self, expr: &Expr) -> Result<Option<(f64, bool)>> {
        let value = constant(self.compiler.session, expr)?;
        let data_type = value.data_type();
        let number =
            data_type.is_numeric().then(|| f64::try_from(value.cast_to(&DataType::Float64).ok()?).ok()).flatten();
        Ok(number.map(|number| (number, data_type.is_integer() || data_type == DataType::Float64)))
    }

    fn threshold(&self, comparison: Comparison, expr: &Expr) -> Result<Option<Threshold>> {
        let Some((limit, is_exact)) = self.number(expr)? else { return Ok(None) };
        let Interval { low, high, .. } = Interval::new(limit, limit).widened(if is_exact { 0.0 } else { SLACK });
        Ok(match comparison {
            Comparison::Gt if is_exact => Some(Threshold::Above(limit)),
            Comparison::Lt if is_exact => Some(Threshold::Below(limit)),
            Comparison::Gt | Comparison::GtEq => Some(Threshold::AtLeast(low)),
            Comparison::Lt | Comparison::LtEq => Some(Threshold::AtMost(high)),
            _ => None,
        })
    }

    pub fn gauge(&mut self, reach: &Reach) -> Result<Option<Gauge>> {
        match reach {
            Reach::Constant(constant) => Ok(self.number(constant)?.map(|(number, _)| Gauge::Constant(number))),
            Reach::Scaled(inner, factor) => Ok(self
                .number(factor)?
                .zip(self.gauge(inner)?)
                .map(|((factor, _), inner)| Gauge::Scaled(Box::new(inner), factor))),
            Reach::Sum(terms) => {
                Ok(terms.iter().map(|term| self.gauge(term)).collect::<Result<Option<_>>>()?.map(Gauge::Sum))
            }
            Reach::Abs(inner) => Ok(self.gauge(inner)?.map(|inner| Gauge::Abs(Box::new(inner)))),
            Reach::Aggregate(call) => {
                let call = self.compiler.simplify(call)?;
                if !call.get_type(&self.compiler.schema)?.is_numeric() {
                    return Ok(None);
                }
                let [aggregate] = self.aggregates.kernels_for(self.compiler, &call)?[..] else { return Ok(None) };
                self.bounded.push(aggregate);
                Ok(Some(Gauge::Aggregate(aggregate)))
            }
            Reach::Output { call, column, inputs } => {
                let Some(inputs) = inputs.iter().map(|input| self.gauge(input)).collect::<Result<Option<_>>>()? else {
                    return Ok(None);
                };
                let call = Box::new(BoundCall::new(call, self.compiler.session)?);
                Ok(Some(Gauge::Output { call, column: *column, inputs }))
            }
        }
    }
}

type Populations<'a> = dyn Fn(&str) -> Result<Tables> + 'a;

impl Limit {
    pub fn bound(&self, populations: &Populations) -> Result<Bound> {
        let each = |parts: &[Self]| parts.iter().map(|part| part.bound(populations)).collect::<Result<_>>();
        Ok(match self {
            Self::All(parts) => Bound::All(each(parts)?),
            Self::Any(parts) => Bound::Any(each(parts)?),
            Self::Compare(gauge, threshold) => Bound::Compare(gauge.quantity(populations)?, *threshold),
        })
    }
}

impl Gauge {
    pub fn quantity(&self, populations: &Populations) -> Result<Quantity> {
        let each = |inputs: &[Self]| inputs.iter().map(|input| input.quantity(populations)).collect::<Result<Vec<_>>>();
        let (call, column, inputs) = match self {
            &Self::Constant(value) => {
                return Ok(Quantity::Derived(Vec::new(), Arc::new(move |_| Interval::new(value, value))));
            }
            Self::Scaled(inner, factor) => {
                let (factor, slack) = (*factor, if factor.abs() == 1.0 { 0.0 } else { SLACK });
                return Ok(Quantity::Derived(
                    vec![inner.quantity(populations)?],
                    Arc::new(move |inner| inner[0].scaled(factor).widened(slack)),
                ));
            }
            Self::Sum(terms) => {
                let sum = |terms: &[Interval]| {
                    terms.iter().fold(Interval::new(0.0, 0.0), |sum, term| sum.plus(term.widened(SLACK)))
                };
                return Ok(Quantity::Derived(each(terms)?, Arc::new(sum)));
            }
            Self::Abs(inner) => {
                return Ok(Quantity::Derived(vec![inner.quantity(populations)?], Arc::new(|inner| inner[0].abs())));
            }
            Self::Aggregate(aggregate) => return Ok(Quantity::Aggregate(*aggregate)),
            Self::Output { call, column, inputs } => (call, *column, inputs),
        };
        let Some(BoundKind::Derived { prepare, .. }) = call.kernel.bound(column).map(|bound| bound.0) else {
            return Ok(Quantity::Derived(Vec::new(), Arc::new(|_| Interval::new(f64::NAN, f64::NAN))));
        };
        let population =
            call.call.needs_population.then(|| call.inputs(populations(&call.call.feature)?)).transpose()?;
        let range = prepare(population.as_ref())?;
        // A kernel sums NULL as 0, so its totals are never NULL.
        let totals = each(inputs)?
            .into_iter()
            .map(|total| Quantity::Derived(vec![total], Arc::new(|total| Interval::new(total[0].low, total[0].high))));
        Ok(Quantity::Derived(totals.collect(), Arc::new(move |totals| range(totals).widened(SLACK))))
    }
}
