//! `correlation`: how two metrics move together across a region's entities.

use datafusion::common::Result;
use mra_stats::Skip;
use mra_stats::correlation::{complete_pairs, kendall, pearson, spearman};
use mra_stats::dependence::{are_both_dependent, correlation_p_value};

use super::{NOTABLE, count_column, counts, float_columns, floats, skip_reason_column, skip_reasons, statistic};
use crate::transformations::ParameterKind::{Constant, Dimensions, Literal, Number};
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
            Parameter::optional("details", Literal),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let method = arguments
            .choice::<Method>("method", &[("pearson", pearson), ("spearman", spearman), ("kendall", kendall)])?;
        Ok(Box::new(Kernel {
            x: arguments.input("metric1")?,
            y: arguments.input("metric2")?,
            method,
            has_details: arguments.flag("details")?.unwrap_or(false),
        }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/correlation.md")
    }
}

type Method = fn(&[(f64, f64)]) -> Result<mra_stats::correlation::Correlation, Skip>;

#[derive(Debug)]
struct Kernel {
    x: Input,
    y: Input,
    method: Method,
    has_details: bool,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let details = if self.has_details { float_columns(["adjusted_p_value"]) } else { Vec::new() };
        [float_columns(["correlation", "p_value"]), vec![count_column("points"), skip_reason_column()], details]
            .concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let slices = args.slices();
        let (x, y) = (slices.numbers(&self.x)?, slices.numbers(&self.y)?);
        let (mut results, mut points, mut reasons, mut adjusted) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for pairs in slices.ranges().map(|rows| complete_pairs(&x[rows.clone()], &y[rows])) {
            let result = (self.method)(&pairs);
            reasons.push(result.and_then(|found| match found.p_value < NOTABLE && are_both_dependent(&pairs) {
                true => Err(Skip::Dependent),
                false => Ok(()),
            }));
            adjusted.extend(
                self.has_details.then(|| result.map_or(f64::NAN, |found| correlation_p_value(&pairs, found.p_value))),
            );
            points.push(pairs.len());
            results.push(result);
        }
        let columns = [
            statistic(&results, |found| found.coefficient),
            statistic(&results, |found| found.p_value),
            counts(points),
            skip_reasons(&reasons),
        ];
        FeatureBatch::one_row_each(columns.into_iter().chain(self.has_details.then(|| floats(adjusted))).collect())
    }
}
