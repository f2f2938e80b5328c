//! `trend`: how fast a series rises or falls, and how surely.

use datafusion::common::Result;
use itertools::Itertools;
use mra_stats::trend::trend;

use super::{count_column, counts, float_columns, skip_reason_column, skip_reasons, statistic};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Trend;

impl SliceTransformation for Trend {
    fn name(&self) -> &str {
        "trend"
    }

    fn parameters(&self) -> Vec<Parameter> {
        SeriesArguments::parameters([])
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel(SeriesArguments::new(arguments)?)))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/trend.md")
    }
}

#[derive(Debug)]
struct Kernel(SeriesArguments);

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        [float_columns(["slope", "tau", "p_value"]), vec![count_column("points"), skip_reason_column()]].concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let fit = |series: Series| {
            let values = series.values().unwrap_or_default().iter().enumerate();
            let points =
                values.filter(|(_, value)| value.is_finite()).map(|(step, &value)| (step as f64, value)).collect_vec();
            (series.values().and_then(|_| Ok(trend(&points)?)), points.len())
        };
        let (results, points): (Vec<_>, Vec<_>) = self.0.batch(args)?.each().map_ok(fit).collect::<Result<_>>()?;
        FeatureBatch::one_row_each(vec![
            statistic(&results, |found| found.slope),
            statistic(&results, |found| found.tau),
            statistic(&results, |found| found.p_value),
            counts(points),
            skip_reasons(&results),
        ])
    }
}
