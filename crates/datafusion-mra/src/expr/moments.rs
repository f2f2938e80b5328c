//! The hidden aggregate that gives a test the moments behind a mean or a ratio.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, FixedSizeListArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::cast::{as_fixed_size_list_array, as_float64_array};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, GroupsAccumulator};
use datafusion::logical_expr::{Signature, Volatility, cast, lit, when};
use mra_stats::moments::Moments;

use super::aggregates::uncast;
use super::{Builtin, builtin, division, restricted};

pub(super) static MOMENTS: LazyLock<AggregateUDF> = LazyLock::new(|| {
    AggregateUDF::from(MomentsFunction(Signature::exact(vec![DataType::Float64; 2], Volatility::Immutable)))
});

/// The aggregate of the moments behind `measure`, if that is an `avg` or a ratio of sums or counts.
pub(crate) fn moments_behind(measure: &Expr) -> Result<Option<Expr>> {
    let float = |expr: &Expr| cast(expr.clone(), DataType::Float64);
    if let Some((Builtin::Avg, argument, params)) = builtin(uncast(measure)) {
        let moments = MOMENTS.call(vec![float(argument), lit(1.0)]);
        return params.filter.as_deref().map_or(Ok(moments.clone()), |filter| restricted(moments, filter)).map(Some);
    }
    // What one row adds to a sum or count, or NULL.
    let term = |side: &Expr| {
        let (kind @ (Builtin::Sum | Builtin::Count), argument, params) = builtin(uncast(side))? else { return None };
        let value = if kind == Builtin::Sum {
            Ok(float(argument))
        } else {
            when(argument.clone().is_not_null(), lit(1.0)).end()
        };
        Some(value.and_then(|value| {
            params.filter.as_deref().map_or(Ok(value.clone()), |filter| when(filter.clone(), value).end())
        }))
    };
    let Some((x, y)) = division(uncast(measure)).and_then(|(x, y)| Some((term(x)?, term(y)?))) else { return Ok(None) };
    let (x, y) = (x?, y?);
    let takes_part = x.clone().is_not_null().or(y.clone().is_not_null());
    restricted(MOMENTS.call([x, y].map(|term| coalesce(vec![term, lit(0.0)])).into()), &takes_part).map(Some)
}

fn item() -> FieldRef {
    Arc::new(Field::new_list_field(DataType::Float64, true))
}

fn moments_type() -> DataType {
    DataType::FixedSizeList(item(), Moments::PARTS as i32)
}

/// Reads the aggregate's values.
pub(crate) fn read_moments(column: &dyn Array) -> Result<Vec<Moments>> {
    let parts = as_float64_array(as_fixed_size_list_array(column)?.values())?;
    Ok(parts.values().as_chunks().0.iter().map(|&parts| Moments::from_parts(parts)).collect())
}

fn write_moments(all: &[Moments]) -> Result<ArrayRef> {
    let parts = Float64Array::from_iter_values(all.iter().flat_map(Moments::to_parts));
    Ok(Arc::new(FixedSizeListArray::try_new(item(), Moments::PARTS as i32, Arc::new(parts), None)?))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct MomentsFunction(Signature);

impl AggregateUDFImpl for MomentsFunction {
    fn name(&self) -> &str {
        "mra_moments"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(moments_type())
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(arguments.name, moments_type(), true))])
    }

    fn accumulator(&self, _arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(MomentsAccumulator(vec![Moments::default()])))
    }

    fn groups_accumulator_supported(&self, _arguments: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _arguments: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(MomentsAccumulator(Vec::new())))
    }
}

#[derive(Debug)]
struct MomentsAccumulator(Vec<Moments>);

impl GroupsAccumulator for MomentsAccumulator {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.0.resize(count, Moments::default());
        let [x, y] = [&values[0], &values[1]].map(|column| column.as_primitive::<Float64Type>());
        let counts = |row: usize| {
            x.is_valid(row) && y.is_valid(row) && filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row))
        };
        let counts: Option<Vec<bool>> =
            (filter.is_some() || x.null_count() + y.null_count() > 0).then(|| (0..x.len()).map(counts).collect());
        Moments::add_grouped(&mut self.0, groups, x.values(), y.values(), counts.as_deref());
        Ok(())
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.0.resize(count, Moments::default());
        read_moments(&values[0])?
            .into_iter()
            .zip(groups)
            .for_each(|(part, &group)| self.0[group] = self.0[group].merged(part));
        Ok(())
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        write_moments(&emit.take_needed(&mut self.0))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![GroupsAccumulator::evaluate(self, emit)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let (mut each, rows) = (Self(Vec::new()), values[0].len());
        GroupsAccumulator::update_batch(&mut each, values, &(0..rows).collect::<Vec<_>>(), filter, rows)?;
        Ok(vec![write_moments(&each.0)?])
    }

    fn size(&self) -> usize {
        self.0.capacity() * size_of::<Moments>()
    }
}

/// One group.
impl Accumulator for MomentsAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        GroupsAccumulator::update_batch(self, values, &vec![0; values[0].len()], None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        GroupsAccumulator::merge_batch(self, states, &vec![0; states[0].len()], 1)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&write_moments(&self.0)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![Accumulator::evaluate(self)?])
    }

    fn size(&self) -> usize {
        GroupsAccumulator::size(self)
    }
}
