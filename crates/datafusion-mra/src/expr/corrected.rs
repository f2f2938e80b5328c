//! Stands in for the aggregates whose group accumulators give wrong answers in DataFusion 55.
//!
//! Its `min` and `max` of floats let a NaN replace any value and any value a NaN, and never give an
//! infinity of the far sign. Its `bit_xor` ignores `DISTINCT`. Without `GROUP BY`, all three are right.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, BooleanArray, PrimitiveArray,
};
use datafusion::arrow::datatypes::{DataType, FieldRef, Float16Type, Float32Type, Float64Type};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, ExprSchemable, GroupsAccumulator,
};
use datafusion::logical_expr::{LogicalPlan, Signature};

use super::{Builtin, builtin, replace};

/// The starts of the names of those that take `DISTINCT` and ignore it, in groups or not.
const NEVER_DISTINCT: [&str; 5] = ["approx_percentile_cont", "corr", "covar", "nth_value", "regr_"];

/// `expr`, whose aggregates are right in groups. The result runs here, and must not be encoded.
pub(crate) fn corrected(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    replace(expr, |part| {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = part else { return Ok(None) };
        let extreme = match builtin(part) {
            Some((Builtin::Min, argument, _)) if argument.get_type(schema)?.is_floating() => Some(Ordering::Less),
            Some((Builtin::Max, argument, _)) if argument.get_type(schema)?.is_floating() => Some(Ordering::Greater),
            _ if !params.distinct || !all_default_aggregate_functions().contains(func) => return Ok(None),
            _ if NEVER_DISTINCT.iter().any(|start| func.name().starts_with(start)) => {
                return plan_err!("{} does not take DISTINCT; remove the duplicates in a subquery", func.name());
            }
            _ if func.name() == "bit_xor" => None,
            _ => return Ok(None),
        };
        let func = Arc::new(AggregateUDF::from(Corrected { original: Arc::clone(func), extreme }));
        Ok(Some(Expr::AggregateFunction(AggregateFunction { func, params: params.clone() })))
    })
}

/// An optimised plan, with every aggregate [`corrected`].
pub(crate) fn with_corrected_aggregates(plan: LogicalPlan) -> Result<LogicalPlan> {
    let correct = |node: LogicalPlan| match &node {
        LogicalPlan::Aggregate(aggregate) => {
            let schema = Arc::clone(aggregate.input.schema());
            node.map_expressions(|expr| corrected(expr, &schema).map(Transformed::yes))
        }
        _ => Ok(Transformed::no(node)),
    };
    Ok(plan.transform_up_with_subqueries(correct)?.data)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Corrected {
    original: Arc<AggregateUDF>,
    /// How a new extreme compares with the old. With `None`, each group gets a plain accumulator.
    extreme: Option<Ordering>,
}

impl AggregateUDFImpl for Corrected {
    fn name(&self) -> &str {
        self.original.name()
    }

    fn signature(&self) -> &Signature {
        self.original.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.original.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.original.return_type(arguments)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.original.state_fields(arguments)
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.original.accumulator(arguments)
    }

    fn groups_accumulator_supported(&self, _arguments: AccumulatorArgs) -> bool {
        self.extreme.is_some()
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        let wanted = self.extreme.unwrap_or(Ordering::Greater);
        Ok(match arguments.return_type() {
            DataType::Float16 => Box::new(Extremes::<Float16Type> { values: Vec::new(), wanted }),
            DataType::Float32 => Box::new(Extremes::<Float32Type> { values: Vec::new(), wanted }),
            _ => Box::new(Extremes::<Float64Type> { values: Vec::new(), wanted }),
        })
    }
}

/// Each group's least or greatest value, in the order of a sort.
struct Extremes<T: ArrowPrimitiveType> {
    values: Vec<Option<T::Native>>,
    wanted: Ordering,
}

fn passes(filter: Option<&BooleanArray>, row: usize) -> bool {
    filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row))
}

impl<T: ArrowPrimitiveType> GroupsAccumulator for Extremes<T> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.values.resize(count, None);
        for (row, (value, &group)) in values[0].as_primitive::<T>().iter().zip(groups).enumerate() {
            let is_better = |new: &T::Native| self.values[group].is_none_or(|old| new.compare(old) == self.wanted);
            if let Some(new) = value.filter(|new| passes(filter, row) && is_better(new)) {
                self.values[group] = Some(new);
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.update_batch(values, groups, None, count)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(Arc::new(PrimitiveArray::<T>::from_iter(emit.take_needed(&mut self.values))))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emit)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let rows = values[0].as_primitive::<T>().iter().enumerate();
        Ok(vec![Arc::new(PrimitiveArray::<T>::from_iter(
            rows.map(|(row, value)| value.filter(|_| passes(filter, row))),
        ))])
    }

    fn size(&self) -> usize {
        self.values.capacity() * size_of::<Option<T::Native>>()
    }
}
