//! `fdr(p_value) OVER ()`: Benjamini-Hochberg adjusted p-values.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::cast::as_float64_array;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{PartitionEvaluator, Signature, Volatility, WindowUDFImpl};
use mra_cube::nested::nulls_as_nan;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Fdr(Signature);

impl Default for Fdr {
    fn default() -> Self {
        Self(Signature::user_defined(Volatility::Immutable))
    }
}

impl WindowUDFImpl for Fdr {
    fn name(&self) -> &str {
        "fdr"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        match arguments {
            [number] if number.is_numeric() || number.is_null() => Ok(vec![DataType::Float64]),
            _ => plan_err!("fdr takes one column of p-values, as in fdr(p_value) OVER ()"),
        }
    }

    fn partition_evaluator(&self, _arguments: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(Adjustment))
    }

    fn field(&self, arguments: WindowUDFFieldArgs) -> Result<FieldRef> {
        Ok(Arc::new(Field::new(arguments.name(), DataType::Float64, true)))
    }
}

#[derive(Debug)]
struct Adjustment;

impl PartitionEvaluator for Adjustment {
    /// NULL and NaN are tests that were not run: they stay NULL, and are not counted.
    fn evaluate_all(&mut self, values: &[ArrayRef], _rows: usize) -> Result<ArrayRef> {
        let p_values = nulls_as_nan(as_float64_array(&values[0])?);
        if let Some(stray) = p_values.iter().find(|p| **p < 0.0 || **p > 1.0) {
            return exec_err!("fdr: a p-value must be from 0 to 1, not {stray}");
        }
        let adjusted = mra_stats::fdr::benjamini_hochberg(&p_values);
        Ok(Arc::new(adjusted.into_iter().map(|p| (!p.is_nan()).then_some(p)).collect::<Float64Array>()))
    }
}
