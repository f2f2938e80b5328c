//! `change_points`: where a series takes a new level or trend.

use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::common::Result;
use mra_stats::change_points::{ChangePoint, find};

use super::{float_columns, floats};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct ChangePoints;

impl SliceTransformation for ChangePoints {
    fn name(&self) -> &str {
        "change_points"
    }

    fn parameters(&self) -> Vec<Parameter> {
        SeriesArguments::parameters([])
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel(SeriesArguments::new(arguments)?)))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/change_points.md")
    }
}

#[derive(Debug)]
struct Kernel(SeriesArguments);

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        [
            vec![OutputColumn::kept(self.0.time())],
            float_columns(["before_mean", "after_mean", "before_slope", "after_slope"]),
        ]
        .concat()
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let batch = self.0.batch(args)?;
        let (mut lengths, mut changes) = (Vec::new(), Vec::new());
        for series in batch.each() {
            let series = series?;
            let found = series.values().map(find).unwrap_or_default();
            lengths.push(found.len());
            changes.extend(found.into_iter().map(|change| (series.step(change.index), change)));
        }
        let column = |read: fn(&ChangePoint) -> f64| floats(changes.iter().map(|(_, change)| read(change)));
        let columns = vec![
            batch.times(changes.iter().map(|(step, _)| Some(*step)))?,
            column(|change| change.before_mean),
            column(|change| change.after_mean),
            column(|change| change.before_slope),
            column(|change| change.after_slope),
        ];
        FeatureBatch::try_new(OffsetBuffer::from_lengths(lengths), columns)
    }
}
