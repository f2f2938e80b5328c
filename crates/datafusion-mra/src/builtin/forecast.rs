//! `forecast`: the steps after a series' last.

use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::common::{Result, exec_datafusion_err};
use mra_stats::forecast::forecast;

use super::{float_columns, probability, skip_reason_column, skip_reasons, statistic};
use crate::transformations::ParameterKind::Constant;
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Forecast;

impl SliceTransformation for Forecast {
    fn name(&self) -> &str {
        "forecast"
    }

    fn parameters(&self) -> Vec<Parameter> {
        SeriesArguments::parameters([
            Parameter::required("horizon", Constant),
            Parameter::optional("season", Constant),
            Parameter::optional("level", Constant),
        ])
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let (horizon, level) =
            (arguments.count("horizon", SeriesArguments::MAX_STEPS)?, probability(arguments, "level", 0.95)?);
        Ok(Box::new(Kernel { series: SeriesArguments::new(arguments)?, horizon, level }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/forecast.md")
    }
}

#[derive(Debug)]
struct Kernel {
    series: SeriesArguments,
    /// `None` while it waits for a placeholder.
    horizon: Option<usize>,
    level: f64,
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        [
            vec![OutputColumn::kept(self.series.time())],
            float_columns(["forecast", "lower", "upper"]),
            vec![skip_reason_column()],
        ]
        .concat()
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let horizon = self.horizon.ok_or_else(|| {
            exec_datafusion_err!("horizon must be from 1 to {}, not NULL", SeriesArguments::MAX_STEPS)
        })?;
        args.check_size(args.slices().len().saturating_mul(horizon))?;
        let batch = self.series.batch(args)?;
        let (mut lengths, mut steps, mut results) = (Vec::new(), Vec::new(), Vec::new());
        for series in batch.each() {
            let series = series?;
            let found =
                series.values().and_then(|values| Ok(forecast(values, horizon, batch.season(values), self.level)?));
            // A slice with no time at all has no steps after it, and one row that says so.
            let (has_times, length) = (series.length() > 0, if series.length() > 0 { horizon } else { 1 });
            lengths.push(length);
            steps.extend((0..length).map(|ahead| has_times.then(|| series.step(series.length() + ahead))));
            results.extend((0..length).map(|at| {
                found.as_ref().map(|found| [found.mean[at], found.lower[at], found.upper[at]]).map_err(|skip| *skip)
            }));
        }
        let numbers = (0..3).map(|column| statistic(&results, |numbers| numbers[column]));
        let columns = std::iter::once(batch.times(steps.into_iter())?).chain(numbers).chain([skip_reasons(&results)]);
        FeatureBatch::try_new(OffsetBuffer::from_lengths(lengths), columns.collect())
    }
}
