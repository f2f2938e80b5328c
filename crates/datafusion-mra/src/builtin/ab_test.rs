//! `ab_test`: whether a mean, a ratio or a percentile differs between test and control.

use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use itertools::Itertools;

use super::arms::Cell;
use super::experiment::Experiment;
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct AbTest;

impl SliceTransformation for AbTest {
    fn name(&self) -> &str {
        "ab_test"
    }

    fn parameters(&self) -> Vec<Parameter> {
        let first = [Experiment::metric_parameter(), Parameter::required("is_test", ParameterKind::Condition)];
        first.into_iter().chain(Experiment::parameters()).collect()
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel(Experiment::new(arguments, arguments.input("is_test")?)?)))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/ab_test.md")
    }
}

#[derive(Debug)]
struct Kernel(Experiment);

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        self.0.output()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let (batch, is_test) = (self.0.read(args)?, as_boolean_array(args.slices().column(&self.0.arm))?);
        let compare = |cells: &Vec<Cell>| {
            let (control, test) = cells.split_at(cells.partition_point(|cell| !is_test.value(cell.row)));
            batch.compare(cells, [test, control])
        };
        let outcomes: Vec<_> = batch.slices.iter().map(compare).try_collect()?;
        FeatureBatch::one_row_each(self.0.columns(&outcomes))
    }

    fn needs_population(&self) -> bool {
        self.0.has_details
    }

    fn bound(&self, column: usize) -> Option<OutputBound> {
        self.0.bound(column)
    }
}
