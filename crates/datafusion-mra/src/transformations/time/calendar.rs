//! The regular grid that all the input's times lie on.

use chrono::NaiveDate;
use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::datatypes::{DataType, IntervalUnit};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err, exec_err, plan_err};
use itertools::Itertools;

use super::clock::{Clock, SECONDS_A_DAY};
use super::months::Dating;

/// The distance from one step to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Ticks that really pass.
    Elapsed(i128),
    /// Ticks on the wall clock, on which a day that has 23 hours is still a day.
    Wall(i128),
    Months(i128),
}

impl Step {
    /// Reads an `every` argument: a number of the time's own units, or an interval.
    pub fn given(every: &ScalarValue, clock: &Clock) -> Result<Self> {
        let step = match (every.data_type().is_integer(), clock.ticks_a_day) {
            (true, None | Some(1)) => {
                i64::try_from(every.cast_to(&DataType::Int64)?).ok().map(|ticks| Self::Elapsed(ticks.into()))
            }
            (false, Some(day)) => match every.cast_to(&DataType::Interval(IntervalUnit::MonthDayNano)) {
                Ok(ScalarValue::IntervalMonthDayNano(Some(span))) => {
                    let (nanoseconds_a_day, scaled) =
                        (SECONDS_A_DAY * 1_000_000_000, i128::from(span.nanoseconds) * day);
                    let ticks = (scaled % nanoseconds_a_day == 0).then_some(scaled / nanoseconds_a_day);
                    match (span.months, span.days, ticks) {
                        (months, 0, Some(0)) => Some(Self::Months(months.into())),
                        (0, 0, Some(ticks)) => Some(Self::Elapsed(ticks)),
                        (0, days, Some(ticks)) => Some(Self::Wall(i128::from(days) * day + ticks)),
                        _ => None,
                    }
                }
                _ => None,
            },
            _ => None,
        };
        match step {
            Some(step) if step.size() > 0 => Ok(step),
            _ if clock.ticks_a_day.is_none() => {
                plan_err!("every must be a whole number from 1 up, since the time is an integer")
            }
            _ => plan_err!(
                "every must be a positive interval, such as INTERVAL '1 day' or INTERVAL '1 month'; it cannot mix months with days, or be finer than the time column"
            ),
        }
    }

    pub fn size(self) -> i128 {
        let (Self::Elapsed(size) | Self::Wall(size) | Self::Months(size)) = self;
        size
    }
}

/// The times, each counted in some unit.
struct Scale {
    unit: fn(i128) -> Step,
    /// Strictly ascending.
    counts: Vec<i128>,
    /// For months: their dates, and the ticks since midnight.
    within_month: (Dating, i128),
}

impl Scale {
    fn new(unit: fn(i128) -> Step, counts: Vec<i128>) -> Option<Self> {
        counts.is_sorted_by(|a, b| a < b).then_some(Self { unit, counts, within_month: (Dating::Day(1), 0) })
    }

    /// Months, if the times stand for them.
    fn months(clock: &Clock, walls: &[i128]) -> Option<Self> {
        let dates: Vec<(NaiveDate, i128)> = walls.iter().map(|&wall| clock.date(wall)).collect::<Option<_>>()?;
        let time = dates.iter().map(|(_, time)| *time).all_equal_value().ok()?;
        let (dating, months) = Dating::of(&dates.into_iter().map(|(date, _)| date).collect_vec())?;
        Some(Self { within_month: (dating, time), ..Self::new(Step::Months, months)? })
    }

    /// The largest step that all the counts are whole steps apart by. 0 for a single time.
    fn divisor(&self) -> i128 {
        let euclid = |mut a: i128, mut b: i128| {
            while b != 0 {
                (a, b) = (b, a % b);
            }
            a
        };
        self.counts.windows(2).fold(0, |divisor, pair| euclid(pair[1] - pair[0], divisor))
    }
}

#[derive(Debug)]
pub(super) struct Calendar {
    pub clock: Clock,
    pub step: Step,
    /// Step 0, in the step's unit.
    origin: i128,
    within_month: (Dating, i128),
    /// Every time of the input in ascending order, and its step.
    pub known: Vec<(i64, i128)>,
}

impl Calendar {
    /// Without `every`, the step is the longest that all of `times` fit.
    pub fn new(clock: Clock, times: &ArrayRef, every: Option<Step>) -> Result<Self> {
        let of_dates = clock.of_spelt_dates(times)?.and_then(|days| Self::on(days, times, every).ok());
        of_dates.map_or_else(|| Self::on(clock, times, every), Ok)
    }

    fn on(clock: Clock, times: &ArrayRef, every: Option<Step>) -> Result<Self> {
        let ticks = clock.ticks(times)?.iter().flatten().sorted_unstable().dedup().collect_vec();
        let instants = || ticks.iter().map(|&tick| i128::from(tick));
        // A time at which the clocks go forward may stand for the hour that they skipped.
        let walls =
            [0, 1].map(|earlier| instants().map(|instant| instant + clock.offset(instant - earlier)).collect_vec());
        let months = walls.iter().filter_map(|walls| Scale::months(&clock, walls));
        let on_the_wall = walls.iter().filter_map(|walls| Scale::new(Step::Wall, walls.clone()));
        let mut scales = months.chain(on_the_wall).chain(Scale::new(Step::Elapsed, instants().collect()));

        let chosen = match every {
            Some(step) => scales
                .find(|scale| (scale.unit)(step.size()) == step && scale.divisor() % step.size() == 0)
                .map(|scale| (step, scale)),
            None => {
                let hour = 3_600 * clock.ticks_a_second();
                let stepped = scales.map(|scale| (scale.divisor(), scale));
                let usable = stepped.filter_map(|(size, scale)| match (scale.unit)(size) {
                    Step::Months(0) => None,
                    Step::Wall(0) | Step::Elapsed(0) => Some(((scale.unit)(clock.ticks_a_day.unwrap_or(1)), scale)),
                    // Hours and less go on through the night when the clocks change.
                    Step::Wall(size) if size <= hour => None,
                    step => Some((step, scale)),
                });
                usable.min_by_key(|(step, _)| if let Step::Months(_) = step { i128::MIN } else { -step.size() })
            }
        };
        let (step, scale) = match (chosen, every) {
            (Some(chosen), _) => chosen,
            (None, Some(step)) if ticks.is_empty() => {
                (step, Scale { unit: Step::Elapsed, counts: Vec::new(), within_month: (Dating::Day(1), 0) })
            }
            _ => {
                return exec_err!(
                    "the times are not whole steps of every apart; round them with date_trunc or date_bin, or leave every out"
                );
            }
        };
        let origin = scale.counts.first().copied().unwrap_or(0);
        let known = ticks.into_iter().zip(scale.counts.iter().map(|count| (count - origin) / step.size())).collect();
        Ok(Self { clock, step, origin, within_month: scale.within_month, known })
    }

    /// The time of any step, unless the type cannot hold it.
    pub fn tick_at(&self, step: i128) -> Option<i64> {
        if let Ok(known) = self.known.binary_search_by_key(&step, |&(_, step)| step) {
            return Some(self.known[known].0);
        }
        let (count, (dating, time)) = (self.origin + step * self.step.size(), &self.within_month);
        let instant = match self.step {
            Step::Elapsed(_) => count,
            Step::Wall(_) => self.clock.instant(count),
            Step::Months(_) => {
                self.clock.instant(i128::from(dating.date(count)?.to_epoch_days()) * self.clock.ticks_a_day? + time)
            }
        };
        instant.try_into().ok()
    }

    /// The date that a step has on the wall clock.
    pub fn date_at(&self, step: i128) -> Option<NaiveDate> {
        let count = self.origin + step * self.step.size();
        match self.step {
            Step::Elapsed(_) => Some(self.clock.date(count + self.clock.offset(count))?.0),
            Step::Wall(_) => Some(self.clock.date(count)?.0),
            Step::Months(_) => self.within_month.0.date(count),
        }
    }

    /// How far the wall clock is ahead of UTC at a step, if steps count elapsed time.
    pub fn offset_at(&self, step: i128) -> i128 {
        self.clock.offset(self.origin + step * self.step.size())
    }

    pub fn times_at(&self, steps: impl Iterator<Item = Option<i128>>) -> Result<ArrayRef> {
        let tick = |step| {
            self.tick_at(step)
                .ok_or_else(|| exec_datafusion_err!("a step lies past the last time that the type can hold"))
        };
        self.clock.times(steps.map(|step| step.map(tick).transpose()).collect::<Result<Int64Array>>()?)
    }

    /// The seasons that the calendar suggests, in steps.
    pub fn seasons(&self) -> Vec<usize> {
        let periods = match (self.step, self.clock.ticks_a_day) {
            (Step::Months(_), _) => vec![12],
            (_, Some(day)) if self.step.size() >= day => {
                vec![7 * day, if self.step.size() == day { 365 * day } else { 364 * day }]
            }
            (_, Some(day)) => vec![day / 24, day, 7 * day],
            (_, None) => Vec::new(),
        };
        let whole = periods.into_iter().filter(|period| period % self.step.size() == 0);
        whole.filter_map(|period| usize::try_from(period / self.step.size()).ok()).filter(|&steps| steps > 1).collect()
    }
}
