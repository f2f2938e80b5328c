//! `forecast`: the steps after a series' last.

use std::sync::Once;

use datafusion::arrow::array::{Array, new_null_array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::interleave;
use datafusion::common::{Result, exec_datafusion_err};
use itertools::Itertools;
use mra_stats::Skip;
use mra_stats::monitor::forecast;

use super::series::{Model, parameters};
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
        parameters(
            [
                Parameter::required("horizon", Constant),
                Parameter::optional("season", Constant),
                Parameter::optional("level", Constant),
            ],
            &["scale", "holidays", "history", "details"],
        )
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let (horizon, level) =
            (arguments.count("horizon", SeriesArguments::MAX_STEPS)?, probability(arguments, "level", 0.95)?);
        let history =
            arguments.flag("history")?.filter(|&is_wanted| is_wanted).and(arguments.inputs("metric").first().cloned());
        Ok(Box::new(Kernel { model: Model::new(arguments)?, horizon, level, history, notice: Once::new() }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/forecast.md")
    }
}

#[derive(Debug)]
struct Kernel {
    model: Model,
    /// `None` while it waits for a placeholder.
    horizon: Option<usize>,
    level: f64,
    /// The metric, if the past rows are wanted too.
    history: Option<Input>,
    notice: Once,
}

const UNFINISHED: &str = "forecast: the last step has under half of any of the steps just before it; \
                          if it is not over or not fully loaded, leave it out, and any other that is not";

/// Two years of months and a day of hours, so that a season's low point is among them.
const COMPARED_STEPS: usize = 24;

fn looks_unfinished(values: &[f64]) -> bool {
    let mut known = values.iter().rev().filter(|value| !value.is_nan());
    let last = known.next().filter(|last| **last > 0.0 && known.clone().count() >= COMPARED_STEPS / 2);
    last.is_some_and(|last| known.take(COMPARED_STEPS).all(|earlier| 2.0 * last < *earlier))
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let mut columns = vec![OutputColumn::kept(self.model.series.time())];
        columns.extend(
            self.history.iter().map(|metric| OutputColumn::added(metric.name(), metric.field().data_type().clone())),
        );
        self.model.output([columns, float_columns(["forecast", "lower", "upper"]), vec![skip_reason_column()]].concat())
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let horizon = self.horizon.ok_or_else(|| {
            exec_datafusion_err!("horizon must be from 1 to {}, not NULL", SeriesArguments::MAX_STEPS)
        })?;
        args.check_size(args.slices().len().saturating_mul(horizon))?;
        let run = self.model.start(args)?;
        let past = self.history.as_ref().map(|_| run.batch.points(|_| Ok(()), |(), _, _| ())).transpose()?;
        // Each row is one of the past's (0) or of the future's (1), and has a place there.
        let (mut lengths, mut rows, mut steps, mut results) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let mut unfinished = 0;
        for (slice, series) in run.batch.each().enumerate() {
            let series = series?;
            unfinished += usize::from(series.values().is_ok_and(looks_unfinished));
            let found = run.fit(&series, horizon, |timeline| forecast(timeline, horizon, self.level));
            // A slice with no time at all has no steps after it, and one row that says so.
            let (has_times, length) = (series.length() > 0, if series.length() > 0 { horizon } else { 1 });
            let before =
                past.as_ref().map_or(0..0, |past| past.offsets[slice] as usize..past.offsets[slice + 1] as usize);
            lengths.push(before.len() + length);
            results.extend(before.clone().map(|_| Ok([f64::NAN; 3])));
            if past.is_some() {
                rows.extend(before.map(|row| (0, row)).chain((steps.len()..).take(length).map(|row| (1, row))));
            }
            steps.extend((0..length).map(|ahead| has_times.then(|| series.step(series.length() + ahead))));
            results.extend((0..length).map(|at| match &found {
                Ok(found) if found.mean[at].is_nan() => Err(Skip::Closed.reason()),
                Ok(found) => Ok([found.mean[at], found.lower[at], found.upper[at]]),
                Err(reason) => Err(*reason),
            }));
        }
        if 2 * unfinished > lengths.len() {
            self.notice.call_once(|| args.notify(UNFINISHED));
        }
        let mut columns = vec![run.batch.times(steps.into_iter())?];
        if let Some(past) = past {
            columns.push(new_null_array(past.columns[1].data_type(), columns[0].len()));
            columns = past
                .columns
                .iter()
                .zip(columns)
                .map(|(past, future)| interleave(&[past, &future], &rows))
                .try_collect()?;
        }
        columns.extend((0..3).map(|column| statistic(&results, |numbers| numbers[column])));
        columns.push(skip_reasons(&results));
        run.finish(OffsetBuffer::from_lengths(lengths), columns)
    }
}
