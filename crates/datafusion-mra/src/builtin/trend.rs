//! `trend`: how fast a series rises or falls, and how surely.

use datafusion::common::Result;
use itertools::Itertools;
use mra_stats::Skip;
use mra_stats::dependence::{drift_p_value, wanders};
use mra_stats::monitor::{Choices, Scale};
use mra_stats::trend::trend;

use super::series::{Model, parameters};
use super::{NOTABLE, count_column, counts, float_columns, floats, skip_reason_column, skip_reasons, statistic};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Trend;

impl SliceTransformation for Trend {
    fn name(&self) -> &str {
        "trend"
    }

    fn parameters(&self) -> Vec<Parameter> {
        parameters([], &["details"])
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel(Model::new(arguments)?)))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/trend.md")
    }
}

#[derive(Debug)]
struct Kernel(Model);

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let details = if self.0.has_details { float_columns(["adjusted_p_value"]) } else { Vec::new() };
        self.0.output(
            [float_columns(["slope", "tau", "p_value"]), vec![count_column("points"), skip_reason_column()], details]
                .concat(),
        )
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let run = self.0.start_uneven(args)?;
        let (mut results, mut points, mut reasons, mut adjusted) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for series in run.batch.each() {
            let series = series?;
            let values = series.values().unwrap_or_default();
            let known = values
                .iter()
                .enumerate()
                .filter(|(_, value)| value.is_finite())
                .map(|(step, &value)| (step as f64, value))
                .collect_vec();
            let result = series.values().and_then(|_| Ok(trend(&known)?));
            reasons.push(result.and_then(|found| match found.p_value < NOTABLE && wanders(values, found.slope) {
                true => Err(Skip::Dependent.reason()),
                false => Ok(()),
            }));
            if self.0.has_details {
                let season = run.batch.season(values);
                adjusted.push(drift_p_value(values, season));
                run.note(|| result.is_ok().then(|| Choices::new(season, &[], Scale::Additive.name())));
            }
            points.push(known.len());
            results.push(result);
        }
        let columns = [
            statistic(&results, |found| found.slope),
            statistic(&results, |found| found.tau),
            statistic(&results, |found| found.p_value),
            counts(points),
            skip_reasons(&reasons),
        ];
        run.finish_one_row_each(columns.into_iter().chain(self.0.has_details.then(|| floats(adjusted))).collect())
    }
}
