//! `anomalies`: spikes and dips in a series.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use mra_stats::anomalies::Anomalies as Found;
use mra_stats::monitor::anomalies;

use super::series::{Model, parameters};
use super::{Judged, float_columns, probability, skip_reason_column};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Anomalies;

impl SliceTransformation for Anomalies {
    fn name(&self) -> &str {
        "anomalies"
    }

    fn parameters(&self) -> Vec<Parameter> {
        parameters(
            ["season", "alpha"].map(|name| Parameter::optional(name, ParameterKind::Constant)),
            &["scale", "holidays", "details"],
        )
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel { model: Model::new(arguments)?, alpha: probability(arguments, "alpha", 0.01)? }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/anomalies.md")
    }
}

#[derive(Debug)]
struct Kernel {
    model: Model,
    alpha: f64,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let last = vec![OutputColumn::added("is_anomaly", DataType::Boolean), skip_reason_column()];
        self.model.output(
            [self.model.series.point_columns(), float_columns(["expected", "lower", "upper", "score"]), last].concat(),
        )
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let run = self.model.start(args)?;
        let fit = |series: &Series| run.fit(series, 0, |timeline| anomalies(timeline, self.alpha));
        let read = |found: &Found, at: usize, value: f64| Judged {
            numbers: [found.expected[at], found.lower[at], found.upper[at], found.score[at]],
            is_anomaly: (value.is_finite() && !found.lower[at].is_nan()).then(|| found.is_anomaly[at]),
        };
        Judged::table(&run, run.batch.points(fit, read)?)
    }
}
