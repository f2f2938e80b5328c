//! From a crawl's [`Pruning`] to the search's [`Bound`].

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator as Comparison};
use mra_cube::{Aggregate, Bound, Derive, Quantity, Threshold};

use super::measures::Aggregates;
use crate::logical::{BoundedExpr, Limit, Pruning, RangeFunction};
use crate::physical::batch::Tables;
use crate::physical::bound_call::BoundCall;
use crate::physical::compile::{Compiler, constant};
use crate::transformations::{BoundKind, Interval, Prepared};

/// Allows for the rounding of a transformation's arithmetic, and of constants that are not `f64`.
const SLACK: f64 = 1e-6;

/// Gives the population's copy of a feature table.
pub(crate) type Populations<'a> = dyn Fn(&str) -> Result<Tables> + 'a;

/// A quantity whose functions may still wait for the population.
pub(crate) type PendingQuantity = Quantity<Aggregate, PendingFunction>;

#[derive(Debug)]
pub(crate) enum PendingFunction {
    Ready(Derive),
    /// The bound that a transformation declares for the column at this position.
    Output(Box<BoundCall>, usize),
}

pub(crate) struct BoundBuilder<'a> {
    pub compiler: &'a Compiler<'a>,
    pub aggregates: &'a mut Aggregates,
    /// Every aggregate that a quantity reads.
    pub bounded: Vec<Aggregate>,
    /// How many key columns split a region into cells.
    pub keys: usize,
}

impl BoundBuilder<'_> {
    /// What turns out to have no bound, such as the minimum of a text, rules nothing out.
    pub fn bound(&mut self, pruning: &Pruning) -> Result<Bound<PendingQuantity>> {
        pruning.try_map(&mut |bounded, limit| {
            Ok(match (self.threshold(limit)?, self.quantity(bounded)?) {
                (Some(threshold), Some(quantity)) => Bound::Compare(quantity, threshold),
                _ => Bound::All(Vec::new()),
            })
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

    fn threshold(&self, Limit { comparison, constant, .. }: &Limit) -> Result<Option<Threshold>> {
        let Some((limit, is_exact)) = self.number(constant)? else { return Ok(None) };
        let Interval { low, high, .. } = Interval::new(limit, limit).widened(if is_exact { 0.0 } else { SLACK });
        Ok(match comparison {
            Comparison::Gt if is_exact => Some(Threshold::Above(limit)),
            Comparison::Lt if is_exact => Some(Threshold::Below(limit)),
            Comparison::Gt | Comparison::GtEq => Some(Threshold::AtLeast(low)),
            Comparison::Lt | Comparison::LtEq => Some(Threshold::AtMost(high)),
            _ => None,
        })
    }

    pub fn quantity(&mut self, bounded: &BoundedExpr) -> Result<Option<PendingQuantity>> {
        match bounded {
            Quantity::Aggregate(call) => {
                let call = self.compiler.simplify(call)?;
                let data_type = call.get_type(&self.compiler.schema)?;
                if !data_type.is_numeric() {
                    return Ok(None);
                }
                Ok(self.aggregates.kernel_for(self.compiler, &call)?.map(|aggregate| match aggregate {
                    Aggregate::Mean(input) => self.mean(input, &data_type),
                    other => self.read(other),
                }))
            }
            Quantity::Derived(inputs, function) => {
                let inputs = inputs.iter().map(|input| self.quantity(input)).collect::<Result<Option<_>>>()?;
                Ok(inputs.zip(self.function(function)?).map(|(inputs, function)| Quantity::Derived(inputs, function)))
            }
        }
    }

    fn read(&mut self, aggregate: Aggregate) -> PendingQuantity {
        self.bounded.push(aggregate);
        Quantity::Aggregate(aggregate)
    }

    /// A mean of decimals is cut off after its last digit.
    fn mean(&mut self, input: usize, data_type: &DataType) -> PendingQuantity {
        let sides = vec![self.read(Aggregate::Sum(input)), self.read(Aggregate::Count(input))];
        let ratio = Quantity::Derived(sides, PendingFunction::Ready(Derive::ratio()));
        let DataType::Decimal128(_, scale) = data_type else { return ratio };
        let digit = 0.1_f64.powi((*scale).into());
        let cut_off = derive(move |inputs| inputs[0].plus(Interval::new(-digit, digit)));
        Quantity::Derived(vec![ratio], PendingFunction::Ready(cut_off))
    }

    fn function(&self, function: &RangeFunction) -> Result<Option<PendingFunction>> {
        let ready = match function {
            RangeFunction::Constant(expr) => {
                self.number(expr)?.map(|(value, _)| derive(move |_| Interval::new(value, value)))
            }
            RangeFunction::Times(factor) => self.number(factor)?.map(|(factor, _)| {
                let slack = if factor.abs() == 1.0 { 0.0 } else { SLACK };
                derive(move |inputs| inputs[0].scaled(factor).widened(slack))
            }),
            RangeFunction::Plus => Some(derive(|inputs| inputs[0].widened(SLACK).plus(inputs[1].widened(SLACK)))),
            RangeFunction::Abs => Some(derive(|inputs| inputs[0].abs())),
            RangeFunction::Round(places) => self.number(places)?.map(|(places, _)| {
                let half = 0.5 * 0.1_f64.powf(places);
                derive(move |inputs| inputs[0].plus(Interval::new(-half, half)).widened(SLACK))
            }),
            RangeFunction::Ratio => Some(Derive::ratio()),
            RangeFunction::OfOneRow(keys) if *keys == self.keys => Some(Derive::of_one_cell()),
            // Another table has further keys, so a row of this one is several cells.
            RangeFunction::OfOneRow(_) => Some(derive(|inputs| inputs[0].or_null(true))),
            RangeFunction::Output(call, column) => {
                return Ok(Some(PendingFunction::Output(
                    Box::new(BoundCall::new(call, self.compiler.session)?),
                    *column,
                )));
            }
        };
        Ok(ready.map(PendingFunction::Ready))
    }
}

/// `function`, for the search's own type of interval.
fn derive(function: impl Fn(&mut [Interval]) -> Interval + Send + Sync + 'static) -> Derive {
    let public = |range: &mra_cube::Interval| Interval::new(range.low, range.high).or_null(range.is_nullable);
    Derive::new(move |ranges| {
        // This runs for every region, so the usual few ranges stay on the stack.
        let mut few = [Interval::new(0.0, 0.0); 8];
        let Interval { low, high, is_nullable } = match few.get_mut(..ranges.len()) {
            Some(few) => {
                (0..few.len()).for_each(|at| few[at] = public(&ranges[at]));
                function(few)
            }
            None => function(&mut Vec::from_iter(ranges.iter().map(public))),
        };
        mra_cube::Interval { low, high, is_nullable }
    })
}

/// `pending`, once the population is known.
pub(crate) fn resolved(pending: &PendingQuantity, populations: &Populations) -> Result<Quantity> {
    pending.try_map(&mut |aggregate| Ok(*aggregate), &mut |function| {
        let (bound, column) = match function {
            PendingFunction::Ready(derive) => return Ok(derive.clone()),
            PendingFunction::Output(bound, column) => (bound, *column),
        };
        let Some(BoundKind::Derived { prepare, .. }) = bound.kernel.bound(column).map(|bound| bound.0) else {
            return Ok(derive(|_| Interval::new(f64::NAN, f64::NAN)));
        };
        let population = bound.call.needs_population.then(|| bound.inputs(populations(&bound.call.feature)?));
        let (range, weights) = match prepare(population.transpose()?.as_ref())? {
            Prepared::Range(range, weights) => (range, weights),
            Prepared::ZScore { mean, deviation } => return Ok(Derive::z_score(mean, deviation)),
        };
        let derived = derive(move |totals| {
            // A kernel sums NULL as 0, so its totals are never NULL.
            totals.iter_mut().for_each(|total| total.is_nullable = false);
            range(totals).widened(SLACK)
        });
        Ok(weights.into_iter().fold(derived, Derive::linear))
    })
}
