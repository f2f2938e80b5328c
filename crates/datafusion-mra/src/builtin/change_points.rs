//! `change_points`: where a series takes a new level or trend.

use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::common::Result;
use mra_stats::change_points::ChangePoint;
use mra_stats::monitor::change_points;

use super::series::{Model, parameters};
use super::{float_columns, floats};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct ChangePoints;

impl SliceTransformation for ChangePoints {
    fn name(&self) -> &str {
        "change_points"
    }

    fn parameters(&self) -> Vec<Parameter> {
        parameters([], &["season", "scale", "details", "holidays"])
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel(Model::new(arguments)?)))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/change_points.md")
    }
}

#[derive(Debug)]
struct Kernel(Model);

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        self.0.output(
            [
                vec![OutputColumn::kept(self.0.series.time())],
                float_columns(["before_mean", "after_mean", "before_slope", "after_slope"]),
            ]
            .concat(),
        )
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let run = self.0.start(args)?;
        let (mut lengths, mut changes) = (Vec::new(), Vec::new());
        for series in run.batch.each() {
            let series = series?;
            let found = run.fit(&series, 0, |timeline| Ok(change_points(timeline))).unwrap_or_default();
            lengths.push(found.len());
            changes.extend(found.into_iter().map(|change| (series.step(change.index), change)));
        }
        let column = |read: fn(&ChangePoint) -> f64| floats(changes.iter().map(|(_, change)| read(change)));
        let columns = vec![
            run.batch.times(changes.iter().map(|(step, _)| Some(*step)))?,
            column(|change| change.before_mean),
            column(|change| change.after_mean),
            column(|change| change.before_slope),
            column(|change| change.after_slope),
        ];
        run.finish(OffsetBuffer::from_lengths(lengths), columns)
    }
}
