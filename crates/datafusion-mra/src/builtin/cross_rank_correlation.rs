//! `cross_rank_correlation`: whether two metrics moved the same way from control to test.

use datafusion::arrow::array::BooleanArray;
use datafusion::common::Result;
use itertools::Itertools;
use mra_stats::correlation::cross_rank;

use super::{float_columns, skip_reason_column, skip_reasons, statistic};
use crate::transformations::ParameterKind::{Condition, Dimensions, Number};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct CrossRankCorrelation;

impl SliceTransformation for CrossRankCorrelation {
    fn name(&self) -> &str {
        "cross_rank_correlation"
    }

    fn parameters(&self) -> Vec<Parameter> {
        let all = [("metric1", Number), ("metric2", Number), ("is_test", Condition), ("entity_specifiers", Dimensions)];
        all.map(|(name, kind)| Parameter::required(name, kind)).into()
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel {
            x: arguments.input("metric1")?,
            y: arguments.input("metric2")?,
            is_test: arguments.input("is_test")?,
        }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/cross_rank_correlation.md")
    }
}

#[derive(Debug)]
struct Kernel {
    x: Input,
    y: Input,
    is_test: Input,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        [float_columns(["cross_rank_correlation"]), vec![skip_reason_column()]].concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let slices = args.slices();
        let (x, y) = (slices.numbers(&self.x)?, slices.numbers(&self.y)?);
        let (test, control) = (slices.side(&self.is_test, true)?, slices.side(&self.is_test, false)?);
        let pairs = |rows: std::ops::Range<usize>, side: &BooleanArray| {
            rows.filter(|&row| side.value(row) && x[row].is_finite() && y[row].is_finite())
                .map(|row| (x[row], y[row]))
                .collect_vec()
        };
        let results =
            slices.ranges().map(|rows| cross_rank(&pairs(rows.clone(), &test), &pairs(rows, &control))).collect_vec();
        FeatureBatch::one_row_each(vec![statistic(&results, |correlation| *correlation), skip_reasons(&results)])
    }
}
