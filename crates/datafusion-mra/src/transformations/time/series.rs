//! Each slice's rows, laid out on the calendar.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Int64Array, UInt32Array};
use datafusion::arrow::buffer::{OffsetBuffer, ScalarBuffer};
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::compute::{is_null, take};
use datafusion::common::{Result, ScalarValue, exec_err, plan_err};
use mra_stats::Skip;
use parking_lot::Mutex;

use super::calendar::{Calendar, Step};
use super::clock::Clock;
use crate::transformations::{Arguments, FeatureBatch, Input, KernelArgs, OutputColumn, Parameter, ParameterKind};

pub(in crate::transformations) const MAX_STEPS: i64 = 1_000_000;

/// `time`, `metric`, `season`, `every` and `gaps`.
#[derive(Debug)]
pub(in crate::transformations) struct SeriesArguments {
    pub time: Input,
    pub metric: Input,
    season: Option<usize>,
    clock: Clock,
    every: Option<Step>,
    gaps_are_zero: bool,
    /// The calendar of the last batch, and the times that it was made of.
    last: Mutex<Option<(ArrayRef, Arc<Calendar>)>>,
}

impl SeriesArguments {
    /// `time` and `metric`, then a transformation's `own`, then `every` and `gaps`.
    pub fn parameters(own: impl IntoIterator<Item = Parameter>) -> Vec<Parameter> {
        let first =
            [Parameter::required("time", ParameterKind::Time), Parameter::required("metric", ParameterKind::Number)];
        first
            .into_iter()
            .chain(own)
            .chain(["every", "gaps"].map(|name| Parameter::optional(name, ParameterKind::Constant)))
            .collect()
    }

    pub fn new(arguments: &Arguments) -> Result<Self> {
        let time = arguments.input("time")?;
        let clock = Clock::new(time.field().data_type())?;
        Ok(Self {
            metric: arguments.input("metric")?,
            season: arguments.count("season", MAX_STEPS)?,
            every: arguments.constant("every").map(|every| Step::given(every, &clock)).transpose()?,
            gaps_are_zero: arguments.choice("gaps", &[("unknown", false), ("zero", true)])?,
            last: Mutex::default(),
            time,
            clock,
        })
    }

    /// A constant as a time of this series' type.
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
        let (ticks, values) = (self.clock.ticks(slices.column(&self.time))?, slices.numbers(&self.metric)?);
        Ok(SeriesBatch { arguments: self, args, seasons: calendar.seasons(), calendar, ticks, values })
    }
}

pub(in crate::transformations) struct SeriesBatch<'a> {
    arguments: &'a SeriesArguments,
    args: &'a KernelArgs,
    calendar: Arc<Calendar>,
    seasons: Vec<usize>,
    ticks: Int64Array,
    values: ScalarBuffer<f64>,
}

/// One slice on the grid.
pub(in crate::transformations) struct Series {
    /// The calendar's step for position 0.
    first: i128,
    /// For each position, the metric, or NaN.
    values: Vec<f64>,
    /// Each row, and its position unless its time is NULL.
    rows: Vec<(u32, Option<usize>)>,
    /// What a position that has no row counts as.
    gap: f64,
    is_repeated: bool,
}

impl Series {
    /// The metric at each position.
    pub fn values(&self) -> Result<&[f64], Skip> {
        if self.is_repeated { Err(Skip::RepeatedTime) } else { Ok(&self.values) }
    }

    /// Another column of the batch, at the same positions.
    pub fn spread(&self, column: &[f64], length: usize) -> Vec<f64> {
        let mut values = vec![self.gap; length];
        self.rows
            .iter()
            .filter_map(|&(row, position)| Some((row, position?)))
            .for_each(|(row, position)| values[position] = column[row as usize]);
        values
    }

    /// The calendar's step for a position, which may be past the end.
    pub fn step(&self, position: usize) -> i128 {
        self.first + position as i128
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// The points of the output, in order: each one's row and position, of which it may lack one.
    fn points(&self) -> Vec<(Option<u32>, Option<usize>)> {
        let mut points: Vec<_> = self.rows.iter().map(|&(row, position)| (Some(row), position)).collect();
        if self.gap == 0.0 {
            let mut has_row = vec![false; self.len()];
            points.iter().filter_map(|(_, position)| *position).for_each(|position| has_row[position] = true);
            points
                .extend((0..self.len()).filter(|&position| !has_row[position]).map(|position| (None, Some(position))));
            points.sort_by_key(|(_, position)| position.unwrap_or(usize::MAX));
        }
        points
    }
}

/// The start of a table with a row for each point, and each row's result.
pub(in crate::transformations) struct Points<T> {
    pub offsets: OffsetBuffer<i32>,
    /// The time and the metric.
    pub columns: Vec<ArrayRef>,
    pub results: Vec<Result<Option<T>, Skip>>,
}

impl SeriesBatch<'_> {
    pub fn slices(&self) -> &FeatureBatch {
        self.args.slices()
    }

    /// Each slice in turn, until the query is cancelled.
    pub fn each(&self) -> impl Iterator<Item = Result<Series>> {
        self.slices().ranges().map(|rows| self.args.check_cancelled().and_then(|()| self.series(rows)))
    }

    fn series(&self, rows: Range<usize>) -> Result<Series> {
        let mut hint = 0;
        let step = |tick: Option<i64>| tick.map(|tick| self.calendar.step_of(tick, &mut hint)).transpose();
        let steps: Vec<Option<i128>> =
            self.ticks.slice(rows.start, rows.len()).iter().map(step).collect::<Result<_>>()?;
        let (ends, gap) = match self.arguments.gaps_are_zero {
            true => (self.calendar.last_step().map(|last| (0, last)), 0.0),
            false => (steps.iter().flatten().min().copied().zip(steps.iter().flatten().max().copied()), f64::NAN),
        };
        let (first, length) = ends.map_or((0, 0), |(first, last)| (first, last - first + 1));
        if length > i128::from(MAX_STEPS) {
            return exec_err!(
                "a series spans {length} steps, past the limit of {MAX_STEPS}; filter out stray times, or round them with date_trunc"
            );
        }
        let rows =
            (rows.start as u32..).zip(steps.iter().map(|step| step.map(|step| (step - first) as usize))).collect();
        let mut series = Series { first, values: Vec::new(), rows, gap, is_repeated: false };
        series.values = series.spread(&self.values, length as usize);
        let mut taken = vec![false; series.len()];
        series.is_repeated = series
            .rows
            .iter()
            .filter_map(|(_, position)| *position)
            .any(|position| std::mem::replace(&mut taken[position], true));
        Ok(series)
    }

    /// The given season, or the one that `values` show.
    pub fn season(&self, values: &[f64]) -> usize {
        self.arguments.season.unwrap_or_else(|| mra_stats::season::infer(values, &self.seasons))
    }

    /// The first position of `series` whose time is `tick` or later.
    pub fn position_from(&self, series: &Series, tick: i64) -> usize {
        let (mut low, mut high) = (0, series.len());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if self.calendar.tick_at(series.step(middle)).is_some_and(|own| own < tick) {
                (middle + 1, high)
            } else {
                (low, middle)
            };
        }
        low
    }

    /// The time column for these steps.
    pub fn times(&self, steps: impl Iterator<Item = Option<i128>>) -> Result<ArrayRef> {
        crate::exec::strict_cast(&self.calendar.times_at(steps)?, self.arguments.time.field().data_type())
    }

    /// Fits each series, and reads the fit at each of its points.
    pub fn points<F, T>(
        &self,
        fit: impl Fn(&Series) -> Result<F, Skip>,
        read: impl Fn(&F, usize, f64) -> T,
    ) -> Result<Points<T>> {
        let (mut lengths, mut rows, mut steps, mut results) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for series in self.each() {
            let series = series?;
            let (points, fitted) = (series.points(), fit(&series));
            self.args.check_size(rows.len() + points.len())?;
            lengths.push(points.len());
            for (row, position) in points {
                rows.push(row);
                steps.push(position.map(|position| series.step(position)));
                results.push(
                    fitted
                        .as_ref()
                        .map(|fitted| position.map(|at| read(fitted, at, series.values[at])))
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
