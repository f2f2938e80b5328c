//! `sparkline(value ORDER BY time)`: a series as a line of text.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::cast::as_float64_array;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions_aggregate::array_agg::ArrayAgg;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, Signature, Volatility};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// A longer series is drawn by the means of equal runs.
const MOST_BARS: usize = 120;

/// An aggregate that gathers its values as `array_agg` does, and then draws them.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Sparkline(Signature, ArrayAgg);

impl Default for Sparkline {
    fn default() -> Self {
        Self(Signature::user_defined(Volatility::Immutable), ArrayAgg::default())
    }
}

fn list_field() -> FieldRef {
    Arc::new(Field::new("values", DataType::new_list(DataType::Float64, true), true))
}

impl AggregateUDFImpl for Sparkline {
    fn name(&self) -> &str {
        "sparkline"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    /// A refusal here would be buried in DataFusion's own words, so it is left to `return_type`.
    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        Ok(arguments
            .iter()
            .map(
                |data_type| {
                    if data_type.is_numeric() || data_type.is_null() { DataType::Float64 } else { data_type.clone() }
                },
            )
            .collect())
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match self.coerce_types(arguments)?[..] {
            [DataType::Float64] => Ok(DataType::Utf8),
            _ => plan_err!("sparkline takes one column of numbers, as in sparkline(cost ORDER BY date)"),
        }
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::HardRequirement
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.1.state_fields(StateFieldsArgs { return_field: list_field(), ..arguments })
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Drawing(self.1.accumulator(AccumulatorArgs { return_field: list_field(), ..arguments })?)))
    }
}

#[derive(Debug)]
struct Drawing(Box<dyn Accumulator>);

impl Accumulator for Drawing {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0.update_batch(values)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0.merge_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.0.state()
    }

    fn size(&self) -> usize {
        self.0.size()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let ScalarValue::List(list) = self.0.evaluate()? else { return Ok(ScalarValue::Utf8(None)) };
        let Some(values) = list.iter().next().flatten() else { return Ok(ScalarValue::Utf8(None)) };
        Ok(ScalarValue::from(draw(&mra_cube::nested::nulls_as_nan(as_float64_array(&values)?))))
    }
}

/// What is not a finite number is a space.
fn draw(values: &[f64]) -> String {
    let mean = |run: &[f64]| {
        let known = || run.iter().filter(|value| value.is_finite());
        let count = known().count() as f64;
        // Halves, so that no difference of two overflows.
        (count > 0.0).then(|| known().map(|value| value / count / 2.0).sum::<f64>())
    };
    let means: Vec<Option<f64>> = values.chunks(values.len().div_ceil(MOST_BARS).max(1)).map(mean).collect();
    let (low, high) =
        means.iter().flatten().fold((f64::MAX, f64::MIN), |(low, high), &mean| (low.min(mean), high.max(mean)));
    let level = |mean: f64| if high > low { ((mean - low) / (high - low) * 7.0).round() as usize } else { 3 };
    means.into_iter().map(|mean| mean.map_or(' ', |mean| BARS[level(mean)])).collect()
}
