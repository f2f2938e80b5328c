//! `incidents`: an expectation-based scan (Neill, 2012) of every region's series, with one result for one thing that broke.
//!
//! 1. One search of the lattice gives the `series` of the regions that are large enough.
//! 2. The `scan` takes the steps in order. The `model` expects each region's share of the step's total, from its `baseline`.
//! 3. The `effects` of the open incidents are taken out of the regions that overlap them.
//! 4. What is left is held against each region's `noise`, and the `candidates` that pass the `thresholds` are opened in turn.
//! 5. Each incident's `course` is followed until it is over, or is the new normal.
//!
//! # Method
//!
//! `tuning` has every constant, each with its reason.
//!
//! 1. **Regions.** One search of the lattice gives the series of each region that has had 0.05% of the whole over four seasons.
//!    That share rises, to at most 5%, where there are many schemas or a long season. A region is tested from the step at which it
//!    reaches it.
//! 2. **Baseline.** A region's share of the step's total is a smoothed level with a drift (Hyndman and Billah, 2003) times a
//!    seasonal factor. The level takes the gain, of three, that has forecast best; the slowest, which remembers two seasons, is the
//!    *steady* level. The drift is the mean move over eight seasons, shrunk towards 0. The factors are means over eight seasons,
//!    without outliers, shrunk towards 1. Positive and negative values have a baseline each, and a rate near 1 is modelled by its
//!    failures.
//! 3. **Noise.** All regions fit a variance of a·mean + b·mean² to their past errors, and each one's own ratio to it is shrunk
//!    towards 1 (Smyth, 2004). The two are backfitted. A fall is held against the same fit of the earlier falls alone (their
//!    semivariance), so a region's festivals do not hide its outages. Counts vary at least as independent events do, as in
//!    Farrington's method (1996).
//! 4. **Test.** A region's signed deviance is tested for the step, and for the last seven together. It must be far from both the
//!    level and the steady level (Berger, 1982), so the return from a few odd steps is no incident. Falls and rises, of the whole,
//!    of regions over 1% and of smaller ones, share `alpha` equally. Each of those families has Bonferroni's threshold, or a higher
//!    one if its 28 greatest scores of the last eight seasons show a longer tail (Pickands, 1975).
//! 5. **Naming.** Among the significant regions, and their parents and children that are three standard deviations out, the one of
//!    greatest Poisson deviance opens. It began with the last steps that are furthest out together.
//! 6. **Removal.** Each open incident gets a factor at each step, and its effect is taken out of every region that overlaps it. The
//!    search goes on with what is left, and the baseline learns from that.
//! 7. **End.** A cumulative sum (Page, 1954) weighs the incident's mean factor against none. It closes once the steps since its
//!    last are 100 times as likely without it, which for a faint one takes a few steps. It is the new normal after eight seasons,
//!    or one season after the baseline's own 95% interval has widened to cover it.
//!
//! It departs from a textbook scan in these ways.
//!
//! - A region that only stood still while the total moved is no incident.
//! - A new region of a sum is an incident. One of a ratio is first learnt for four seasons.
//! - On a step at which the total or an open incident has moved many regions unevenly, as a storm does, their variance is widened
//!   to fit the median departure (Efron, 2004).
//! - A holiday is neither judged nor learnt from, and nor is an hour that the clocks skip or repeat.
//! - It cannot use the fit of `anomalies`, which sees the later steps too, and it knows no day of the month or time of year.
//! - At most 64 regions have an incident at once.
//!
//! The rows spill, and on a cluster the workers add them up. The steps depend on each other, so the coordinator goes through them,
//! and the regions' series must fit in its memory.

mod baseline;
mod candidates;
mod course;
mod departure;
mod effects;
mod members;
mod model;
mod noise;
mod scan;
mod series;
mod steps;
mod thresholds;
mod tuning;

use mra_cube::{Family, Region};
pub use steps::Steps;

use crate::Result;
use crate::change::Change;
use crate::levels::Direction;

/// Takes so many more bytes from the memory pool.
pub type Reserve<'a> = dyn Fn(usize) -> std::result::Result<(), arrow::error::ArrowError> + Sync + 'a;

/// The figures of an [`Incident`].
pub const INCIDENT_COLUMNS: [&str; 4] = ["observed", "expected", "impact", "p_value"];

/// What is looked for.
pub struct Watch<'a> {
    /// The ordered dimension that has the times.
    pub time: usize,
    /// The steps that they are on. There is at least one.
    pub steps: &'a Steps,
    /// The most attributes of a region.
    pub max_degree: usize,
    /// The chance that a step of a quiet table opens any incident.
    pub alpha: f64,
    /// Which way the metric must go.
    pub direction: Direction,
    /// The least share of the whole metric.
    pub min_impact: f64,
}

/// One thing that broke.
#[derive(Clone, Debug)]
pub struct Incident {
    /// Its dimensions in rising order, each with the position of its value.
    pub region: Region,
    /// The step at which it began, that at which it could be told, and its last.
    pub steps: [usize; 3],
    /// Whether it has not ended.
    pub is_open: bool,
    /// Whether it has lasted so long that it is now what is expected.
    pub is_new_normal: bool,
    /// Those of [`INCIDENT_COLUMNS`].
    pub figures: [f64; 4],
    /// Its steps and some around them, each with the region's metric and what was expected. That is NaN outside the incident.
    pub series: Vec<(usize, [f64; 2])>,
}

/// What was found.
pub struct Incidents {
    /// In the order in which they could be told, and of their impacts' sizes.
    pub found: Vec<Incident>,
    /// How many of the first steps are only learnt from.
    pub learnt_steps: usize,
    /// Whether the last step has far less than the last few like it.
    pub looks_unfinished: bool,
}

impl Change<'_> {
    /// The inputs of the rows are the metric's denominator, and the magnitudes of its positive values and of its negative ones.
    pub fn incidents(&self, watch: &Watch, reserve: &Reserve) -> Result<Incidents> {
        let (mut table, mut found) = (series::Table::new(self, watch)?, Vec::new());
        let learnt_steps = table.season.learning();
        if watch.steps.count() > learnt_steps {
            let regions = Family::subsets(&Vec::from_iter(0..self.dimensions)).up_to_degree(watch.max_degree)?;
            table.add_regions(self, watch, regions.difference(&Family::unit())?, reserve)?;
            found = self.rows.threads.run(|| scan::Scan::run(self, watch, &table, reserve))?;
        }
        let impact = |incident: &Incident| incident.figures[2];
        found.retain(|own| {
            watch.direction == Direction::Both || (impact(own) > 0.0) == (watch.direction == Direction::High)
        });
        let order = |own: &Incident| {
            (own.steps[1], std::cmp::Reverse((impact(own).abs() as f32).to_bits()), own.region.clone())
        };
        found.sort_by_cached_key(order);
        Ok(Incidents { found, learnt_steps, looks_unfinished: table.looks_unfinished() })
    }
}
