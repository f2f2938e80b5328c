//! The functions that merge the [states of cells](crate::types::State) and read them, where no function of DataFusion's does.

use std::sync::LazyLock;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, exec_err, not_impl_err, plan_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Expr, GroupsAccumulator};
use datafusion::logical_expr::{ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit};
use mra_cube::{Aggregate, Statistic, listed_type, order_statistics_type, statistic_of_states, value_list_type};

use super::kernels::statistic_named;
use super::moments_function::merger_of_moments;

/// An aggregate of a column of states. It runs only in a crawl.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Merge {
    /// The sum of counts, which is 0 for no rows.
    Count,
    /// The sum of sums of decimals, in their own type.
    Sum,
    /// The state of all the rows behind states of moments.
    Moments,
    /// The list of the distinct values of plain rows, with their counts. The others below read such lists.
    Rows,
    /// The list of all their values.
    Values,
    DistinctCount,
    Median,
    /// Its second argument is the share.
    Percentile,
    /// What a test of that percentile needs, from plain rows and from lists.
    OrderStatistics,
    OrderStatisticsOfValues,
}

impl Merge {
    pub const ALL: [Self; 10] = [
        Self::Count,
        Self::Sum,
        Self::Moments,
        Self::Rows,
        Self::Values,
        Self::DistinctCount,
        Self::Median,
        Self::Percentile,
        Self::OrderStatistics,
        Self::OrderStatisticsOfValues,
    ];

    pub fn of(function: &AggregateUDF) -> Option<Self> {
        function.inner().downcast_ref::<MergeFunction>().map(|function| function.0)
    }

    pub fn function(self) -> AggregateUDF {
        MergeFunction(self, Signature::variadic_any(Volatility::Immutable)).into()
    }

    pub fn reads_lists(self) -> bool {
        matches!(
            self,
            Self::Values | Self::DistinctCount | Self::Median | Self::Percentile | Self::OrderStatisticsOfValues
        )
    }

    /// What it takes the values in lists of this type as.
    pub fn value_type(self, lists: &DataType) -> Result<DataType> {
        Ok(match (self, listed_type(lists)) {
            (_, None) => return plan_err!("a column of {lists} holds no lists of values; the cells are damaged"),
            (Self::Median, Some(decimals @ DataType::Decimal128(..))) => decimals.clone(),
            (Self::Median | Self::Percentile | Self::OrderStatisticsOfValues, _) => DataType::Float64,
            (_, Some(values)) => values.clone(),
        })
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct MergeFunction(Merge, Signature);

impl AggregateUDFImpl for MergeFunction {
    fn name(&self) -> &str {
        match self.0 {
            Merge::Count => "mra_merge_counts",
            Merge::Sum => "mra_merge_sums",
            Merge::Moments => "mra_merge_moments",
            Merge::Rows => "mra_values",
            Merge::Values => "mra_merge_values",
            Merge::DistinctCount => "mra_count_values",
            Merge::Median => "mra_median_of_values",
            Merge::Percentile => "mra_percentile_of_values",
            Merge::OrderStatistics => "mra_order_statistics",
            Merge::OrderStatisticsOfValues => "mra_order_statistics_of_values",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let states = &arguments[0];
        let is_state = match self.0 {
            Merge::Count => states == &DataType::Int64,
            Merge::Sum => matches!(states, DataType::Decimal128(..)),
            Merge::Moments => states.is_nested() && Aggregate::Moment(0, Statistic::State).supports(states),
            Merge::Rows => return Ok(value_list_type(states)),
            Merge::Values => return Ok(value_list_type(&self.0.value_type(states)?)),
            Merge::DistinctCount => return self.0.value_type(states).map(|_| DataType::Int64),
            Merge::Median | Merge::Percentile => return self.0.value_type(states),
            Merge::OrderStatistics | Merge::OrderStatisticsOfValues => return Ok(order_statistics_type()),
        };
        if is_state {
            Ok(states.clone())
        } else {
            plan_err!("a state is {states}, which it cannot be; the cells are damaged")
        }
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(arguments.name, arguments.return_type().clone(), true).into()])
    }

    fn accumulator(&self, _arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        not_impl_err!("{} runs only in a crawl", self.name())
    }

    /// The search has room for the moments of only a few inputs.
    fn groups_accumulator_supported(&self, _arguments: AccumulatorArgs) -> bool {
        self.0 == Merge::Moments
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        merger_of_moments(arguments.return_type())
    }
}

pub(super) static STATISTIC: LazyLock<ScalarUDF> =
    LazyLock::new(|| ReadStatistic(Signature::any(2, Volatility::Immutable)).into());

/// What the aggregate that has this `name` gives for the rows behind a state of `moments`, as a float.
pub(super) fn statistic(name: &str, moments: Expr) -> Expr {
    STATISTIC.call(vec![lit(name), moments])
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ReadStatistic(Signature);

impl ScalarUDFImpl for ReadStatistic {
    fn name(&self) -> &str {
        "mra_statistic"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _arguments: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [name, moments] = take_function_args(self.name(), &arguments.args)?;
        let name = if let ColumnarValue::Scalar(name) = name { name.try_as_str().flatten() } else { None };
        let Some(statistic) = name.and_then(statistic_named) else {
            return exec_err!("moments give no such statistic");
        };
        Ok(ColumnarValue::Array(statistic_of_states(&moments.to_array(arguments.number_rows)?, statistic)?))
    }
}
