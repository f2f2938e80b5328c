//! Each slice's rows, laid out on the calendar.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, UInt32Array};
use datafusion::arrow::buffer::{OffsetBuffer, ScalarBuffer};
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{is_null, take};
use datafusion::common::{Result, ScalarValue, exec_err, plan_err};
use mra_stats::grid::{self, Grid, GridError, MAX_STEPS};
use parking_lot::Mutex;

use super::calendar::{Calendar, Step};
use super::clock::Clock;
use super::holidays::{Days, Holidays};
use super::steps::SeriesCalendar;
use crate::transformations::{Arguments, FeatureBatch, Input, KernelArgs, OutputColumn, Parameter, ParameterKind};

/// The arguments that every series transformation has: `time`, `metric`, `every` and `gaps`, and `season` and `holidays` if it declares them.
#[derive(Debug)]
pub struct SeriesArguments {
    time: Input,
    metric: Input,
    denominator: Option<Input>,
    holidays: Option<Holidays>,
    season: Option<usize>,
    clock: Clock,
    every: Option<Step>,
    gaps_are_zero: bool,
    /// The calendar of the last batch, and the times that it was made of.
    last: Mutex<Option<(ArrayRef, Arc<Calendar>)>>,
}

impl SeriesArguments {
    /// The most steps that a series may span.
    pub const MAX_STEPS: i64 = MAX_STEPS;

    /// `time` and `metric`, then the `specific` ones, then `every` and `gaps`.
    pub fn parameters(specific: impl IntoIterator<Item = Parameter>) -> Vec<Parameter> {
        let first =
            [Parameter::required("time", ParameterKind::Time), Parameter::required("metric", ParameterKind::Number)];
        first
            .into_iter()
            .chain(specific)
            .chain(["every", "gaps"].map(|name| Parameter::optional(name, ParameterKind::Constant)))
            .collect()
    }

    /// Reads and checks the arguments for those [`parameters`](Self::parameters).
    pub fn new(arguments: &Arguments) -> Result<Self> {
        let time = arguments.input("time")?;
        let clock = Clock::new(time.field().data_type())?;
        let (metric, denominator) = match arguments.inputs("metric") {
            [metric, denominator] => (metric.clone(), Some(denominator.clone())),
            _ => (arguments.input("metric")?, None),
        };
        Ok(Self {
            metric,
            denominator,
            holidays: Holidays::new(arguments)?,
            season: arguments.count("season", MAX_STEPS)?,
            every: arguments.constant("every").map(|every| Step::given(every, &clock)).transpose()?,
            gaps_are_zero: arguments.choice("gaps", &[("unknown", false), ("zero", true)])?,
            last: Mutex::default(),
            time,
            clock,
        })
    }

    /// The `time` argument.
    pub fn time(&self) -> &Input {
        &self.time
    }

    /// The constant argument `name` as a time, for [`SeriesBatch::position_from`].
    pub fn instant(&self, name: &str, value: &ScalarValue) -> Result<i64> {
        let is_alike =
            value.data_type().is_string() || value.data_type().is_integer() == self.clock.ticks_a_day.is_none();
        match self.clock.ticks(&value.to_array()?) {
            Ok(ticks) if is_alike && !value.data_type().is_floating() => Ok(ticks.value(0)),
            _ => plan_err!(
                "{name} must be a time like {}, which is {}; not {value}",
                self.time.name(),
                self.time.field().data_type()
            ),
        }
    }

    /// The time and the metric, as the first columns of a table with a row for each point.
    pub fn point_columns(&self) -> Vec<OutputColumn> {
        // With its gaps filled, the metric is no longer the same value as the input's.
        let metric = OutputColumn::kept(&self.metric);
        vec![
            OutputColumn::kept(&self.time),
            if self.gaps_are_zero { OutputColumn { source: None, ..metric } } else { metric },
        ]
    }

    /// Readies the slices of `args` to be read as series.
    pub fn batch<'a>(&'a self, args: &'a KernelArgs) -> Result<SeriesBatch<'a>> {
        let (times, mut last) = (args.all_times()?, self.last.lock());
        let calendar = match last.as_ref().filter(|(known, _)| known.to_data().ptr_eq(&times.to_data())) {
            Some((_, calendar)) => Arc::clone(calendar),
            None => Arc::clone(
                &last.insert((Arc::clone(times), Arc::new(Calendar::new(self.clock.clone(), times, self.every)?))).1,
            ),
        };
        drop(last);
        let slices = args.slices();
        let (ticks, values) =
            (calendar.clock.ticks(slices.column(&self.time))?.iter().collect(), slices.numbers(&self.metric)?);
        let denominators = self.denominator.as_ref().map(|denominator| slices.numbers(denominator)).transpose()?;
        let holidays =
            self.holidays.as_ref().map(|holidays| calendar.check_for_holidays().and_then(|()| holidays.of(args)));
        let holidays = holidays.transpose()?.unwrap_or_default();
        Ok(SeriesBatch {
            arguments: self,
            args,
            seasons: calendar.seasons(),
            calendar,
            ticks,
            values,
            denominators,
            holidays,
        })
    }
}

/// A batch of slices on one calendar, whose steps are evenly spaced.
#[derive(Debug)]
pub struct SeriesBatch<'a> {
    arguments: &'a SeriesArguments,
    args: &'a KernelArgs,
    calendar: Arc<Calendar>,
    seasons: Vec<usize>,
    ticks: Vec<Option<i64>>,
    values: ScalarBuffer<f64>,
    denominators: Option<ScalarBuffer<f64>>,
    /// Each slice's, or else empty.
    holidays: Vec<Days>,
}

/// One slice on the calendar. Its *positions* count steps from its first time.
#[derive(Debug)]
pub struct Series(grid::Series, Option<Days>);

impl Series {
    /// The metric at each position, with NaN where it is unknown; or else the reason to skip the slice.
    pub fn values(&self) -> Result<&[f64], &'static str> {
        Ok(self.0.checked_values()?)
    }

    /// Another column of the whole batch, at this slice's positions.
    pub fn aligned(&self, column: &[f64]) -> Vec<f64> {
        self.0.aligned(column)
    }

    /// The calendar's step for a position, which may be past the end.
    pub fn step(&self, position: usize) -> i128 {
        self.0.first + position as i128
    }

    /// How many positions it has.
    pub fn length(&self) -> usize {
        self.0.values.len()
    }
}

/// The start of a table with a row for each point, and each row's result.
#[derive(Debug)]
#[non_exhaustive]
pub struct Points<T> {
    /// Where each slice's rows start.
    pub offsets: OffsetBuffer<i32>,
    /// The time and the metric.
    pub columns: Vec<ArrayRef>,
    /// `None` for a row whose time is NULL, and the reason for a slice that was skipped.
    pub results: Vec<Result<Option<T>, &'static str>>,
}

impl SeriesBatch<'_> {
    fn slices(&self) -> &FeatureBatch {
        self.args.slices()
    }

    /// Each slice in turn, until the query is cancelled.
    pub fn each(&self) -> impl Iterator<Item = Result<Series>> {
        self.slices()
            .ranges()
            .enumerate()
            .map(|(slice, rows)| self.args.check_cancelled().and_then(|()| self.series(slice, rows)))
    }

    fn series(&self, slice: usize, rows: Range<usize>) -> Result<Series> {
        let gaps_are_zero = self.arguments.gaps_are_zero;
        match (Grid { steps: &self.calendar.known, times: &self.ticks, values: &self.values, gaps_are_zero })
            .series(rows)
        {
            Ok(series) => Ok(Series(series, self.holidays.get(slice).cloned())),
            Err(GridError::UnknownTime) => exec_err!("a slice has a time that the input as a whole lacks"),
            Err(GridError::TooLong(length)) => exec_err!(
                "a series spans {length} steps, past the limit of {MAX_STEPS}; filter out stray times, or round them with date_trunc"
            ),
        }
    }

    /// Fails if no `every` is given and the times are too uneven to show a step. A model that counts in steps should ask.
    pub fn check_step(&self) -> Result<()> {
        if self.arguments.every.is_some() { Ok(()) } else { self.calendar.check_regular(self.arguments.gaps_are_zero) }
    }

    /// The step in words, such as `1 day`.
    pub fn step_name(&self) -> String {
        self.calendar.step_name()
    }

    /// The calendar of `series`, and of so many steps `ahead` of it.
    pub fn calendar(&self, series: &Series, ahead: usize) -> SeriesCalendar {
        let described = self.calendar.describe(series.step(0), series.length() + ahead, series.1.as_deref());
        SeriesCalendar { season: self.arguments.season, ..described }
    }

    /// The denominator at each position, if the metric is a [`Weighted`](ParameterKind::Weighted) one that has any.
    pub fn denominators(&self, series: &Series) -> Option<Vec<f64>> {
        self.denominators.as_ref().map(|denominators| series.aligned(denominators))
    }

    /// The given season, or the one that `values` show.
    pub fn season(&self, values: &[f64]) -> usize {
        self.arguments.season.unwrap_or_else(|| mra_stats::season::infer(values, &self.seasons))
    }

    /// The first position of `series` whose time is `tick` or later.
    pub fn position_from(&self, series: &Series, tick: i64) -> usize {
        let (mut low, mut high) = (0, series.length());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if self
                .calendar
                .tick_at(series.step(middle))
                .is_some_and(|found| self.calendar.clock.number(found) < tick)
            {
                (middle + 1, high)
            } else {
                (low, middle)
            };
        }
        low
    }

    /// The time column for these steps.
    pub fn times(&self, steps: impl Iterator<Item = Option<i128>>) -> Result<ArrayRef> {
        crate::types::strict_cast(&self.calendar.times_at(steps)?, self.arguments.time.field().data_type())
    }

    /// Fits each series, and gives `read` the fit, the position and the value of each of its points.
    pub fn points<F, T>(
        &self,
        fit: impl Fn(&Series) -> Result<F, &'static str>,
        read: impl Fn(&F, usize, f64) -> T,
    ) -> Result<Points<T>> {
        let (mut lengths, mut rows, mut steps, mut results) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for series in self.each() {
            let series = series?;
            let (points, fitted) = (series.0.points(), fit(&series));
            self.args.check_size(rows.len() + points.len())?;
            lengths.push(points.len());
            for (row, position) in points {
                rows.push(row);
                steps.push(position.map(|position| series.step(position)));
                results.push(
                    fitted
                        .as_ref()
                        .map(|fitted| position.map(|at| read(fitted, at, series.0.values[at])))
                        .map_err(|skip| *skip),
                );
            }
        }
        let (rows, metric) = (UInt32Array::from(rows), self.slices().column(&self.arguments.metric));
        let columns = match self.arguments.gaps_are_zero {
            true => {
                let (zero, is_gap): (_, BooleanArray) =
                    (ScalarValue::from(0).cast_to(metric.data_type())?.to_scalar()?, is_null(&rows)?);
                vec![self.times(steps.into_iter())?, zip(&is_gap, &zero, &take(metric, &rows, None)?)?]
            }
            false => vec![take(self.slices().column(&self.arguments.time), &rows, None)?, take(metric, &rows, None)?],
        };
        Ok(Points { offsets: OffsetBuffer::from_lengths(lengths), columns, results })
    }
}
