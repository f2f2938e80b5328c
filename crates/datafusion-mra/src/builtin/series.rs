//! What the series models share: their last arguments, the calendar, and the columns of `details`.

use std::cell::RefCell;
use std::iter::repeat_n;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use mra_stats::Skip;
use mra_stats::monitor::{Choices, Scale, Timeline};

use crate::transformations::*;

/// `time` and a weighted `metric`, the `specific` parameters, `every` and `gaps`, and then the `last` ones by name.
pub(super) fn parameters(specific: impl IntoIterator<Item = Parameter>, last: &[&str]) -> Vec<Parameter> {
    let kind = |name: &str| match name {
        "holidays" => ParameterKind::Dates,
        "history" | "details" => ParameterKind::Literal,
        _ => ParameterKind::Constant,
    };
    let mut all = SeriesArguments::parameters(specific);
    if last.contains(&"scale") {
        all[1] = Parameter::required("metric", ParameterKind::Weighted);
    }
    all.extend(last.iter().map(|&name| Parameter::optional(name, kind(name))));
    all
}

#[derive(Debug)]
pub(super) struct Model {
    pub series: SeriesArguments,
    scale: Option<Scale>,
    pub has_details: bool,
}

impl Model {
    pub fn new(arguments: &Arguments) -> Result<Self> {
        let scales = [("auto", None), ("additive", Some(Scale::Additive)), ("proportional", Some(Scale::Proportional))];
        Ok(Self {
            series: SeriesArguments::new(arguments)?,
            scale: arguments.choice("scale", &scales)?,
            has_details: arguments.flag("details")?.unwrap_or(false),
        })
    }

    /// `columns`, and then those of `details`.
    pub fn output(&self, mut columns: Vec<OutputColumn>) -> Vec<OutputColumn> {
        if self.has_details {
            columns.extend(["step", "season", "scale"].map(|name| OutputColumn::added(name, DataType::Utf8)));
        }
        columns
    }

    /// Starts on a batch whose times may be uneven.
    pub fn start_uneven<'a>(&'a self, args: &'a KernelArgs) -> Result<Run<'a>> {
        Ok(Run { model: self, batch: self.series.batch(args)?, choices: RefCell::default() })
    }

    pub fn start<'a>(&'a self, args: &'a KernelArgs) -> Result<Run<'a>> {
        let run = self.start_uneven(args)?;
        run.batch.check_step()?;
        Ok(run)
    }
}

/// A model at work on one batch.
pub(super) struct Run<'a> {
    model: &'a Model,
    pub batch: SeriesBatch<'a>,
    /// What was inferred for each series so far, if `details` are wanted.
    choices: RefCell<Vec<Option<Choices>>>,
}

impl Run<'_> {
    /// Fits the next series, whose calendar is wanted for so many steps `ahead`. Each series must be fitted once, in order.
    pub fn fit<T>(
        &self,
        series: &Series,
        ahead: usize,
        fit: impl FnOnce(&Timeline) -> Result<(T, Choices), Skip>,
    ) -> Result<T, &'static str> {
        let found = series.values().and_then(|values| {
            let SeriesCalendar {
                local_positions: slots,
                days,
                holiday_names: holidays,
                lengths,
                seasons,
                week,
                season,
                ..
            } = self.batch.calendar(series, ahead);
            // A mean of one row at each time is just that row.
            let weights = self
                .batch
                .denominators(series)
                .filter(|weights| weights.iter().any(|weight| *weight > 0.0 && *weight != 1.0));
            let (values, weights, scale) = (values.to_vec(), weights.unwrap_or_default(), self.model.scale);
            Ok(fit(&Timeline { values, weights, slots, days, holidays, lengths, seasons, week, season, scale }
                .on_the_right_clock())?)
        });
        self.note(|| found.as_ref().ok().map(|(_, choices)| choices.clone()));
        found.map(|(found, _)| found)
    }

    /// Keeps what was inferred for the next series.
    pub fn note(&self, choices: impl FnOnce() -> Option<Choices>) {
        self.choices.borrow_mut().extend(self.model.has_details.then(choices));
    }

    /// The table of these `columns` and those of `details`.
    pub fn finish(&self, offsets: OffsetBuffer<i32>, mut columns: Vec<ArrayRef>) -> Result<FeatureBatch> {
        if self.model.has_details {
            let (step, choices) = (self.batch.step_name(), self.choices.borrow());
            let rows =
                || choices.iter().zip(offsets.lengths()).flat_map(|(choices, rows)| repeat_n(choices.as_ref(), rows));
            let texts: [StringArray; 3] = [
                rows().map(|_| Some(&step)).collect(),
                rows().map(|choices| Some(&choices?.season)).collect(),
                rows().map(|choices| Some(choices?.scale)).collect(),
            ];
            columns.extend(texts.map(|texts| Arc::new(texts) as ArrayRef));
        }
        FeatureBatch::try_new(offsets, columns)
    }

    /// [`finish`](Self::finish) for columns that have a row for each series.
    pub fn finish_one_row_each(&self, columns: Vec<ArrayRef>) -> Result<FeatureBatch> {
        self.finish(OffsetBuffer::from_repeated_length(1, columns[0].len()), columns)
    }
}
