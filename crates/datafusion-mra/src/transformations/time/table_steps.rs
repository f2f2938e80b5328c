//! The steps of a whole table, for `incidents`.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::{Result, ScalarValue, exec_err};
use itertools::Itertools;
use mra_explain::Steps;
use mra_stats::grid::MAX_STEPS;

use super::calendar::{Calendar, Step};
use super::clock::Clock;
use super::holidays::days;

pub(crate) struct TableSteps {
    calendar: Calendar,
    /// On the local clock.
    pub steps: Steps,
    /// The place of each of the calendar's steps among those.
    places: Vec<usize>,
}

impl TableSteps {
    /// Fails unless a time can have this type, and a step of `every`.
    pub fn check(data_type: &DataType, every: Option<&ScalarValue>) -> Result<()> {
        let clock = Clock::new(data_type)?;
        every.into_iter().try_for_each(|every| Step::given(every, &clock).map(drop))
    }

    /// `times` are distinct and ascending, with any NULL last.
    pub fn new(
        times: &ArrayRef,
        every: Option<&ScalarValue>,
        season: Option<usize>,
        holidays: Option<&ArrayRef>,
    ) -> Result<Self> {
        let clock = Clock::new(times.data_type())?;
        let calendar = Calendar::new(clock.clone(), times, every.map(|every| Step::given(every, &clock)).transpose()?)?;
        every.map_or_else(|| calendar.check_regular(true), |_| Ok(()))?;
        let count = calendar.known.last().map_or(0, |(_, last)| last + 1);
        if count > MAX_STEPS.into() {
            return exec_err!(
                "the times span {count} steps, past the limit of {MAX_STEPS}; filter out stray times, or round them with date_trunc"
            );
        }
        let holidays =
            holidays.map(|dates| calendar.check_for_holidays().and_then(|()| days(dates, None))).transpose()?;
        let described = calendar.describe(0, count as usize, holidays.as_deref());
        let places =
            (0..count as usize).map(|step| described.local_positions.get(step).copied().unwrap_or(step)).collect_vec();

        // The hour that the clocks skip has no step, and the one that they repeat has two.
        let mut counts = vec![0; places.iter().max().map_or(0, |last| last + 1)];
        for (step, &place) in places.iter().enumerate() {
            counts[place] += if described.holidays.get(step) == Some(&true) { 2 } else { 1 };
        }
        let known = calendar.known.iter().map(|&(_, step)| Some(places[step as usize] as u32));
        let (candidates, least_season) = calendar.seasons_of_a_day_or_more();
        let steps = Steps {
            of_times: known.pad_using(times.len(), |_| None).collect(),
            skipped: counts.into_iter().map(|count| count != 1).collect(),
            candidates,
            least_season,
            season,
        };
        Ok(Self { calendar, steps, places })
    }

    /// The time column for these places on the local clock.
    pub fn times(&self, places: impl Iterator<Item = usize>) -> Result<ArrayRef> {
        let step = |place: usize| self.places.iter().position(|&own| own >= place).map(|step| step as i128);
        self.calendar.times_at(places.map(step))
    }

    pub fn last_time(&self) -> Result<String> {
        Ok(array_value_to_string(&self.times(self.places.last().copied().into_iter())?, 0)?)
    }

    pub fn step_name(&self) -> String {
        self.calendar.step_name()
    }
}

impl Calendar {
    /// The seasons that a table's profiles may have, and the one that they have at least: a day for shorter steps, and a week for days.
    fn seasons_of_a_day_or_more(&self) -> (Vec<usize>, usize) {
        let seasons = self.seasons();
        match self.step_and_day() {
            Some((size, day)) if size <= day => {
                let kept = seasons
                    .into_iter()
                    .filter(|&steps| (day..=7 * day).contains(&(steps as i128 * size)))
                    .collect_vec();
                let least = kept.first().copied().unwrap_or(1);
                (kept, least)
            }
            _ => (seasons, 1),
        }
    }
}
