//! `ab_test`: whether a mean or a ratio differs between test and control.

use datafusion::common::Result;
use itertools::Itertools;
use mra_stats::moments::{Comparison, Moments};

use super::mean::Mean;
use super::{float_columns, floats, probability, skip_reason_column, skip_reasons, statistic};
use crate::transformations::ParameterKind::{Condition, Constant};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct AbTest;

impl SliceTransformation for AbTest {
    fn name(&self) -> &str {
        "ab_test"
    }

    fn parameters(&self) -> Vec<Parameter> {
        let first = [
            Parameter::required("metric", ParameterKind::Moments),
            Parameter::required("is_test", Condition),
            Parameter::optional("level", Constant),
        ];
        first.into_iter().chain(Mean::stored_parameters()).collect()
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel {
            metric: Mean::new(arguments)?,
            is_test: arguments.input("is_test")?,
            level: probability(arguments, "level", 0.95)?,
        }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/ab_test.md")
    }
}

#[derive(Debug)]
struct Kernel {
    metric: Mean,
    is_test: Input,
    level: f64,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        [
            float_columns(["control_value", "test_value", "difference", "lower", "upper", "lift", "p_value"]),
            vec![skip_reason_column()],
        ]
        .concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let side = |side: bool| self.metric.of(args.slices(), Some(&args.slices().side(&self.is_test, side)?));
        let (tests, controls) = (side(true)?, side(false)?);
        let arms = || tests.iter().zip(&controls);
        let results = arms()
            .map(|(test, control)| {
                Comparison::new(test, control).map(|found| (found.interval(self.level), found.p_value()))
            })
            .collect_vec();
        let lift = |(test, control): (_, &Moments)| match control.value().abs() {
            0.0 => f64::NAN,
            base => Moments::minus(test, control) / base,
        };
        FeatureBatch::one_row_each(vec![
            floats(controls.iter().map(|control| control.value())),
            floats(tests.iter().map(|test| test.value())),
            floats(arms().map(|(test, control)| test.minus(control))),
            statistic(&results, |((lower, _), _)| *lower),
            statistic(&results, |((_, upper), _)| *upper),
            floats(arms().map(lift)),
            statistic(&results, |(_, p_value)| *p_value),
            skip_reasons(&results),
        ])
    }
}
