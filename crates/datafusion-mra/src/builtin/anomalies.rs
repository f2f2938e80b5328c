//! `anomalies`: spikes and dips in a series.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use mra_stats::anomalies::{Anomalies as Found, detect};

use super::{Judged, float_columns, probability, skip_reason_column};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Anomalies;

impl SliceTransformation for Anomalies {
    fn name(&self) -> &str {
        "anomalies"
    }

    fn parameters(&self) -> Vec<Parameter> {
        SeriesArguments::parameters(["season", "alpha"].map(|name| Parameter::optional(name, ParameterKind::Constant)))
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel { series: SeriesArguments::new(arguments)?, alpha: probability(arguments, "alpha", 0.01)? }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/anomalies.md")
    }
}

#[derive(Debug)]
struct Kernel {
    series: SeriesArguments,
    alpha: f64,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let last = vec![OutputColumn::added("is_anomaly", DataType::Boolean), skip_reason_column()];
        [self.series.point_columns(), float_columns(["expected", "lower", "upper", "score"]), last].concat()
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let batch = self.series.batch(args)?;
        let fit =
            |series: &Series| series.values().and_then(|values| Ok(detect(values, batch.season(values), self.alpha)?));
        let read = |found: &Found, at: usize, value: f64| Judged {
            numbers: [found.expected[at], found.lower[at], found.upper[at], found.score[at]],
            is_anomaly: value.is_finite().then(|| found.is_anomaly[at]),
        };
        Judged::table(batch.points(fit, read)?)
    }
}
