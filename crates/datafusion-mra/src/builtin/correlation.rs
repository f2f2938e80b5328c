//! `correlation`: how two metrics move together across a region's entities.

use datafusion::common::Result;
use mra_stats::correlation::{complete_pairs, kendall, pearson, spearman};

use super::{count_column, counts, float_columns, skip_reason_column, skip_reasons, statistic};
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
        let method = arguments
            .choice::<Method>("method", &[("pearson", pearson), ("spearman", spearman), ("kendall", kendall)])?;
        Ok(Box::new(Kernel { x: arguments.input("metric1")?, y: arguments.input("metric2")?, method }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/correlation.md")
    }
}

type Method = fn(&[(f64, f64)]) -> Result<mra_stats::correlation::Correlation, mra_stats::Skip>;

#[derive(Debug)]
struct Kernel {
    x: Input,
    y: Input,
    method: Method,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        [float_columns(["correlation", "p_value"]), vec![count_column("points"), skip_reason_column()]].concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let slices = args.slices();
        let (x, y) = (slices.numbers(&self.x)?, slices.numbers(&self.y)?);
        let pairs = slices.ranges().map(|rows| complete_pairs(&x[rows.clone()], &y[rows]));
        let (results, points): (Vec<_>, Vec<_>) = pairs.map(|pairs| ((self.method)(&pairs), pairs.len())).unzip();
        FeatureBatch::one_row_each(vec![
            statistic(&results, |found| found.coefficient),
            statistic(&results, |found| found.p_value),
            counts(points),
            skip_reasons(&results),
        ])
    }
}
