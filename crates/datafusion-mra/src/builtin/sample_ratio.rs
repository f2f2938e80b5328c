//! `sample_ratio`: whether an experiment's sides are of the sizes that were planned.

use datafusion::common::Result;
use itertools::izip;
use mra_stats::experiment::binomial_test;

use super::{float_columns, floats, probability, sum_type, summed};
use crate::transformations::ParameterKind::{Condition, Constant, Number};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct SampleRatio;

impl SliceTransformation for SampleRatio {
    fn name(&self) -> &str {
        "sample_ratio"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("count", Number),
            Parameter::required("is_test", Condition),
            Parameter::optional("expected", Constant),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let (count, is_test) = (arguments.input("count")?, arguments.input("is_test")?);
        Ok(Box::new(Kernel { count, is_test, expected: probability(arguments, "expected", 0.5)? }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/sample_ratio.md")
    }
}

#[derive(Debug)]
struct Kernel {
    count: Input,
    is_test: Input,
    expected: f64,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let counts = ["control_count", "test_count"].map(|name| OutputColumn::added(name, sum_type(&self.count)));
        [counts.into(), float_columns(["test_share", "p_value"])].concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let side = |side: bool| args.slices().sums_where(&self.count, &self.is_test, side);
        let (controls, tests) = (side(false)?, side(true)?);
        let shares = floats(izip!(&controls, &tests).map(|(control, test)| test / (test + control)));
        let p_values =
            floats(izip!(&controls, &tests).map(|(control, &test)| binomial_test(test, test + control, self.expected)));
        FeatureBatch::one_row_each(vec![summed(controls, &self.count)?, summed(tests, &self.count)?, shares, p_values])
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
