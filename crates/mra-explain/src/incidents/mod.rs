//! `incidents`: an expectation-based scan (Neill, 2012) of every region's series, with one result for one thing that broke.
//!
//! 1. One search of the lattice gives the `series` of the regions that are large enough.
//! 2. The `scan` takes the steps in order. The `model` expects each region's share of the step's total, from its `baseline`.
//! 3. The `effects` of the open incidents are taken out of the regions that overlap them.
//! 4. What is left is held against each region's `noise`, and the `candidates` that pass the `thresholds` are opened in turn.
//! 5. Each incident's `course` is followed until it is over, or is the new normal.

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
    /// Those of [`INCIDENT_COLUMNS`].
    pub figures: [f64; 4],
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
