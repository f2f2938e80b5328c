//! `sample_ratio`: whether an experiment's sides are of the sizes that were planned.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use itertools::izip;
use mra_stats::experiment::binomial_test;

use super::arm_shares::ArmShares;
use super::{float_columns, floats, probability, sum_type, summed};
use crate::transformations::ParameterKind::{Arm, Condition, Constant, Number};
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
            Parameter::optional("is_test", Condition),
            Parameter::optional("expected", Constant),
            Parameter::optional("arm", Arm),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let count = arguments.input("count")?;
        match (arguments.inputs("is_test"), arguments.inputs("arm")) {
            ([is_test], []) if is_test.field().data_type() == &DataType::Boolean => Ok(Box::new(Kernel {
                count,
                is_test: is_test.clone(),
                expected: probability(arguments, "expected", 0.5)?,
            })),
            ([arm], []) | ([], [arm]) => {
                Ok(Box::new(ArmShares::new(count, arm.clone(), arguments.constant("expected"))?))
            }
            _ => plan_err!("give either is_test or arm"),
        }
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

    fn bound(&self, column: usize) -> Option<OutputBound> {
        let side = *[false, true].get(column)?;
        let total = Total::of_side(&self.count, &self.is_test, side);
        Some(OutputBound::derived(vec![total], |_| {
            Ok(|totals: &[Interval]| Interval::new(totals[0].low.min(0.0), totals[0].high))
        }))
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
