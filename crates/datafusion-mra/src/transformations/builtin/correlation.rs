//! `correlation`: how two metrics move together across a region's entities.

use std::sync::Arc;

use datafusion::arrow::array::Int64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use mra_stats::correlation::{complete_pairs, pearson};

use super::{float_columns, skip_reason_column, skip_reasons, statistic};
use crate::transformations::ParameterKind::{Constant, Dimensions, Number};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Correlation;

impl SliceTransformation for Correlation {
    fn name(&self) -> &str {
        "correlation"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("metric1", Number),
            Parameter::required("metric2", Number),
            Parameter::required("entity_specifiers", Dimensions),
            Parameter::optional("method", Constant),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        if let Some(method) = arguments.text("method")?.filter(|method| *method != "pearson") {
            return plan_err!("method must be 'pearson', not '{method}'");
        }
        Ok(Box::new(Kernel { x: arguments.input("metric1")?, y: arguments.input("metric2")? }))
    }
}

#[derive(Debug)]
struct Kernel {
    x: Input,
    y: Input,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        [
            float_columns(["correlation", "p_value"]),
            vec![OutputColumn::added("points", DataType::Int64), skip_reason_column()],
        ]
        .concat()
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let slices = args.slices();
        let (x, y) = (slices.numbers(&self.x)?, slices.numbers(&self.y)?);
        let pairs = slices.ranges().map(|rows| complete_pairs(&x[rows.clone()], &y[rows]));
        let (results, points): (Vec<_>, Vec<_>) = pairs.map(|pairs| (pearson(&pairs), pairs.len() as i64)).unzip();
        FeatureBatch::one_row_each(vec![
            statistic(&results, |found| found.coefficient),
            statistic(&results, |found| found.p_value),
            Arc::new(Int64Array::from(points)),
            skip_reasons(&results),
        ])
    }
}
