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

    fn threshold(&self, comparison: Comparison, expr: &Expr) -> Result<Option<Threshold>> {
        let value = constant(self.compiler.session, expr)?;
        let data_type = value.data_type();
        let Some(limit) =
            data_type.is_numeric().then(|| f64::try_from(value.cast_to(&DataType::Float64).ok()?).ok()).flatten()
        else {
            return Ok(None);
        };
        let is_exact = data_type.is_integer() || data_type == DataType::Float64;
        let Interval { low, high } = Interval::new(limit, limit).widened(if is_exact { 0.0 } else { SLACK });
        Ok(match comparison {
            Comparison::Gt if is_exact => Some(Threshold::Above(limit)),
            Comparison::Lt if is_exact => Some(Threshold::Below(limit)),
            Comparison::Gt | Comparison::GtEq => Some(Threshold::AtLeast(low)),
            Comparison::Lt | Comparison::LtEq => Some(Threshold::AtMost(high)),
            _ => None,
        })
    }

    fn gauge(&mut self, reach: &Reach) -> Result<Option<Gauge>> {
        match reach {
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
    fn quantity(&self, populations: &Populations) -> Result<Quantity> {
        let (call, column, inputs) = match self {
            Self::Aggregate(aggregate) => return Ok(Quantity::Aggregate(*aggregate)),
            Self::Output { call, column, inputs } => (call, *column, inputs),
        };
        let Some(BoundKind::Derived { prepare, .. }) = call.kernel.bound(column).map(|bound| bound.0) else {
            return Ok(Quantity::Derived(Vec::new(), Arc::new(|_| Interval::new(f64::NAN, f64::NAN))));
        };
        let population =
            call.call.needs_population.then(|| call.inputs(populations(&call.call.feature)?)).transpose()?;
        let range = prepare(population.as_ref())?;
        let inputs = inputs.iter().map(|input| input.quantity(populations)).collect::<Result<_>>()?;
        Ok(Quantity::Derived(inputs, Arc::new(move |totals| range(totals).widened(SLACK))))
    }
}
