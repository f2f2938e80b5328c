//! The effects of the day of the month, of its length, of the time of year and of holidays.

use super::Timeline;
use crate::anomalies::Start;
use crate::known::{Known, median, median_slope, quantile};

const YEAR: usize = 365;
/// At most this many of the nearest holidays' steps set the level of one.
const MOST_HOLIDAYS: usize = 200;
/// The time of year is smoothed over this many days on each side.
const NEAR_DAYS: usize = 3;
/// Two years must be correlated by this much, week by week, for the time of year to count.
const LEAST_LIKENESS: f64 = 0.6;

/// The log-likelihood that the lengths of months must gain, where a bend has a Laplace distribution.
const LENGTH_EVIDENCE: f64 = 2.0;

/// What the calendar adds at each of its days, beyond the season.
#[derive(Default)]
pub(super) struct Effects {
    by_step: Vec<f64>,
    /// The cycles that were found.
    pub names: Vec<&'static str>,
}

impl Effects {
    /// `values` are on the model's scale. `start` is their resistant fit, if that has been made.
    pub fn of(timeline: &Timeline, values: &[f64], season: usize, start: Option<&Start>) -> Self {
        let is_wanted = timeline.season.is_none() && !timeline.days.is_empty() && values.len() >= 4 * 30;
        let Some(known) = is_wanted.then(|| Known::varying(values)).flatten().filter(|known| known.steps.len() >= 60)
        else {
            return Self::default();
        };
        let made = start.is_none().then(|| Start::of(&known, season));
        let Some(start) = start.or(made.as_ref()) else { return Self::default() };
        let day =
            |cycle: usize| Vec::from_iter(known.steps.iter().map(|&step| usize::from(timeline.days[step][cycle])));
        let mut residuals = start.residuals.clone();
        // Months differ in length, so their last days are counted from the end.
        let [month_end, month_start] = [2, 0].map(|cycle| {
            let mut effects = peaks(&day(cycle), &residuals, 4, known.resolution);
            effects[if cycle == 2 { 3 } else { 31 }..].fill(0.0);
            residuals.iter_mut().zip(day(cycle)).for_each(|(residual, day)| *residual -= effects[day]);
            effects
        });
        let monthly = Vec::from_iter(
            timeline.days.iter().map(|days| month_start[usize::from(days[0])] + month_end[usize::from(days[2])]),
        );
        let mut yearly = vec![0.0; YEAR];
        if values.len() >= 2 * YEAR - 7 {
            let plain = |(at, &step): (usize, &usize)| {
                known.values[at] - start.effects[step % start.effects.len()] - monthly[step]
            };
            yearly = time_of_year(&known.steps, &day(1), Vec::from_iter(known.steps.iter().enumerate().map(plain)))
                .unwrap_or(yearly);
            // What the smooth curve follows already is no peak.
            let curve = yearly.clone();
            let around =
                |day: usize| median(&mut Vec::from_iter((0..21).map(|near| curve[(day + YEAR + near - 10) % YEAR])));
            residuals.iter_mut().zip(day(1)).for_each(|(residual, day)| *residual -= curve[day] - around(day));
            yearly
                .iter_mut()
                .zip(peaks(&day(1), &residuals, 3, known.resolution))
                .for_each(|(effect, peak)| *effect += peak);
        }
        let found = [("day of month", &monthly), ("365", &yearly)]
            .into_iter()
            .filter(|(_, effects)| effects.iter().any(|effect| *effect != 0.0));
        let effect = |(days, monthly): (&[u16; 3], &f64)| known.distance(monthly + yearly[usize::from(days[1])]);
        Self {
            by_step: timeline.days.iter().zip(&monthly).map(effect).collect(),
            names: found.map(|(name, _)| name).collect(),
        }
    }

    /// The factors that effects on logarithms stand for.
    pub fn factors(&self) -> Vec<f64> {
        self.by_step.iter().map(|effect| effect.exp()).collect()
    }

    pub fn at(&self, step: usize) -> f64 {
        self.by_step.get(step).copied().unwrap_or(0.0)
    }
}

/// Whether `values` are smoother once they are divided by their steps' `lengths`, by more than chance.
pub(super) fn has_lengths(values: &[f64], lengths: &[f64]) -> bool {
    let bends = |length: &dyn Fn(usize) -> f64| {
        let bend = |at: usize| {
            values[at - 1] / length(at - 1) + values[at + 1] / length(at + 1) - 2.0 * values[at] / length(at)
        };
        Vec::from_iter((1..values.len().min(lengths.len()).saturating_sub(1)).map(bend).filter(|bend| bend.is_finite()))
    };
    let [plain, divided] = [bends(&|_| 1.0), bends(&|at| lengths[at])];
    let size = |bends: &[f64]| bends.iter().map(|bend| bend.abs()).sum::<f64>();
    plain.len() >= 4 && plain.len() as f64 * (size(&plain) / size(&divided)).ln() > LENGTH_EVIDENCE
}

fn by_day(days: &[usize], values: &[f64]) -> Vec<Vec<f64>> {
    let mut grouped = vec![Vec::new(); YEAR];
    days.iter().zip(values).for_each(|(&day, &value)| grouped[day].push(value));
    grouped
}

/// The median residual of each day that stands out nearly every time, of at least `fewest`. 0 for the other days.
fn peaks(days: &[usize], residuals: &[f64], fewest: usize, resolution: f64) -> Vec<f64> {
    let deviation =
        (quantile(&mut Vec::from_iter(residuals.iter().map(|residual| residual.abs())), 0.68)).max(resolution);
    let peak = |mut seen: Vec<f64>| {
        let (middle, count) = (median(&mut seen), seen.len());
        let agreeing = seen.iter().filter(|residual| *residual / middle > 0.4).count();
        let stands_out = middle.abs() > deviation * (7.0 / (count as f64).sqrt()).max(1.5);
        if count >= fewest && stands_out && agreeing * 5 >= count * 4 { middle } else { 0.0 }
    };
    by_day(days, residuals).into_iter().map(peak).collect()
}

/// The effect of each day of the year, if the years are alike once a line is taken out.
fn time_of_year(steps: &[usize], days: &[usize], mut values: Vec<f64>) -> Option<Vec<f64>> {
    let lag = steps.partition_point(|&step| step < steps[0] + YEAR).min(steps.len() - 1);
    let slope = median_slope(steps, &values, lag);
    values.iter_mut().zip(steps).for_each(|(value, &step)| *value -= slope * step as f64);
    let mut weeks = vec![Vec::new(); steps[steps.len() - 1] / 7 + 1];
    steps.iter().zip(&values).for_each(|(step, &value)| weeks[step / 7].push(value));
    let weeks = Vec::from_iter(weeks.iter_mut().map(|week| if week.is_empty() { f64::NAN } else { median(week) }));
    let is_alike = |weeks: &[f64], least: f64| {
        let pairs = crate::correlation::complete_pairs(weeks, &weeks[52.min(weeks.len())..]);
        pairs.len() >= 40 && crate::correlation::pearson(&pairs).is_ok_and(|found| found.coefficient > least)
    };
    // Two years of a random walk are often alike, and their changes from month to month seldom.
    let changes = Vec::from_iter(weeks.windows(5).map(|month| month[4] - month[0]));
    (is_alike(&weeks, LEAST_LIKENESS) && is_alike(&changes, 0.4)).then(|| {
        let grouped = by_day(days, &values);
        let near = |day: usize| (0..=2 * NEAR_DAYS).flat_map(move |near| [(day + YEAR + near - NEAR_DAYS) % YEAR]);
        let mut effects = Vec::from_iter(
            (0..YEAR).map(|day| median(&mut near(day).flat_map(|day| grouped[day].clone()).collect::<Vec<_>>())),
        );
        let usual = median(&mut effects.clone());
        effects.iter_mut().for_each(|effect| *effect -= usual);
        effects
    })
}

/// One step of a holiday, and what an ordinary day would have had.
pub(super) struct Holiday {
    pub name: u32,
    pub value: f64,
    pub usual: f64,
}

/// What a holiday has, where an ordinary day would have `expected`, how far from that it may well be, and how many others show it.
/// It is judged by those `others` that have its `name`. `None` if there are none.
pub(super) fn holiday_level<'a>(
    others: impl Iterator<Item = &'a Holiday>,
    name: u32,
    expected: f64,
) -> Option<(f64, f64, usize)> {
    let same = others.filter(|other| other.name == name && (other.value + other.usual).is_finite()).take(MOST_HOLIDAYS);
    let others = Vec::from_iter(same.map(|other| (other.value, other.usual)));
    let is_share = expected > 0.0 && others.iter().all(|&(value, usual)| value >= 0.0 && usual > 0.0);
    let level =
        |&(value, usual): &(f64, f64)| if is_share { expected * value / usual } else { expected + value - usual };
    let mut levels = Vec::from_iter(others.iter().map(level).filter(|level| level.is_finite()));
    let middle = median(&mut levels);
    let mut distances = Vec::from_iter(levels.iter().map(|level| (level - middle).abs()));
    // One holiday says nothing of how they differ, so the next may as well be an ordinary day.
    let spread = if levels.len() < 2 {
        (middle - expected).abs() / 2.0
    } else {
        *distances.select_nth_unstable_by(levels.len() * 9 / 10, f64::total_cmp).1
    };
    (!levels.is_empty()).then_some((middle, spread, levels.len()))
}
