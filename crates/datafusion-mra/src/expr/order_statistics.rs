//! The aggregates that give a test the order statistics around a median or a percentile.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, internal_err, not_impl_err, plan_err};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, GroupsAccumulator};
use datafusion::logical_expr::{Signature, Volatility, cast, lit};
use datafusion::physical_expr::expressions::Literal;
use mra_cube::units::{UnitColumns, UnitValues, valid_rows};
use mra_cube::{Aggregate, order_statistics_type};

use super::aggregates::uncast;
use super::{Merge, Over, kernel, restricted};

/// A median or a percentile of some rows' values.
#[derive(Clone, Debug)]
pub(crate) struct Percentile {
    pub share: f64,
    pub value: Expr,
    pub filter: Option<Expr>,
}

impl Percentile {
    /// `None` if `measure` is anything else.
    pub fn of(measure: &Expr) -> Result<Option<Self>> {
        let Expr::AggregateFunction(call) = uncast(measure) else { return Ok(None) };
        let Some((Aggregate::Quantile(_, quantile), [value])) = kernel(call) else {
            if call.func.name().ends_with("percentile_cont") && !call.params.distinct {
                return plan_err!("a percentile takes a number from 0 to 1, such as 0.95 for the 95th");
            }
            return Ok(None);
        };
        Ok(Some(Self { share: quantile.share(), value: value.clone(), filter: call.params.filter.as_deref().cloned() }))
    }

    /// The aggregate of its order statistics, where rows are independent or come in these `units`.
    pub fn order_statistics(&self, units: Option<&Expr>) -> Result<Expr> {
        let (value, share) = (cast(uncast(&self.value).clone(), DataType::Float64), lit(self.share));
        let call = match units {
            Some(units) => unit_order_statistics().call(vec![units.clone(), value, share]),
            None => Merge::OrderStatistics.function().call(vec![value, share]),
        };
        self.filter.iter().try_fold(call, restricted)
    }
}

/// For the moments or the order statistics of a table's rows, the count of those that pass its filter.
pub(crate) fn rows_behind(measure: &Expr) -> Option<Expr> {
    let Expr::AggregateFunction(call) = measure else { return None };
    let reads_rows = Over::of(&call.func).is_some()
        || Merge::of(&call.func) == Some(Merge::OrderStatistics)
        || *call.func == unit_order_statistics();
    let filter = call.params.filter.as_deref();
    filter.into_iter().try_fold(count(lit(1_i64)), restricted).ok().filter(|_| reads_rows)
}

/// Its arguments are the unit, the value and the share.
pub(super) fn unit_order_statistics() -> AggregateUDF {
    OfUnits(Signature::variadic_any(Volatility::Immutable)).into()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OfUnits(Signature);

impl AggregateUDFImpl for OfUnits {
    fn name(&self) -> &str {
        "mra_unit_order_statistics"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(order_statistics_type())
    }

    /// A list says that there is no state smaller than the rows.
    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(arguments.name, order_statistics_type(), true))])
    }

    fn accumulator(&self, _arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        not_impl_err!("{} runs only in a crawl", self.name())
    }

    fn groups_accumulator_supported(&self, _arguments: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        match arguments.exprs.get(2).and_then(|share| share.downcast_ref::<Literal>()).map(Literal::value) {
            Some(&ScalarValue::Float64(Some(share @ 0.0..=1.0))) => {
                Ok(Box::new(UnitAccumulator { rows: UnitValues::new(arguments.expr_fields[0].data_type()), share }))
            }
            _ => internal_err!("{} takes a share", self.name()),
        }
    }
}

struct UnitAccumulator {
    rows: UnitValues,
    share: f64,
}

impl GroupsAccumulator for UnitAccumulator {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        let UnitColumns { variables, valid, .. } = Over::Units.columns(&values[..2], filter)?;
        Ok(self.rows.add(&values[0], &variables[0], &valid_rows(groups, valid.as_ref()), count)?)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let EmitTo::All = emit else { return not_impl_err!("order statistics are given for all groups at once") };
        Ok(self.rows.finish(self.share))
    }

    fn merge_batch(&mut self, _values: &[ArrayRef], _groups: &[usize], _count: usize) -> Result<()> {
        not_impl_err!("units have no partial state")
    }

    fn state(&mut self, _emit: EmitTo) -> Result<Vec<ArrayRef>> {
        not_impl_err!("units have no partial state")
    }

    fn convert_to_state(&self, _values: &[ArrayRef], _filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        not_impl_err!("units have no partial state")
    }

    fn size(&self) -> usize {
        self.rows.memory_size()
    }
}
