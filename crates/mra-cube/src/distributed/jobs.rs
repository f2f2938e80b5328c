//! Plans the jobs of a distributed search, and assigns their regions to parts.
//!
//! Every part works this out for itself and must get the same answer, so it uses only arithmetic
//! that is the same on every machine. For the same reason, a change here is a change of protocol.
//!
//! Attributes are ordered from the most values to the fewest. Values go to the least loaded owner, the heaviest first,
//! or by hash if a dimension has too many to list.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use super::ValueStatistics;
use super::cover::{Cells, SENDING};
use crate::{Family, Result};

/// The owner of a value whose rows a job does not need.
const NOBODY: u32 = u32::MAX;
/// A value is divided if its work exceeds this fraction of the mean work of a part.
const HEAVY: f64 = 0.25;
/// Rows are not broadcast if that would give one part this many times the mean work.
const MOST_IMBALANCE: f64 = 1.5;
/// No more values are divided once there are this many jobs, since each job is a pass over the rows.
const ENOUGH_JOBS: usize = 1024;

#[derive(Clone, Debug)]
pub(super) enum Owners {
    One(u32),
    /// A dimension, and the owner of each of its listed values. Other values go by their hashes.
    ByValue(usize, Arc<[u32]>),
}

/// A set of regions, and the parts that their rows are shuffled to. No region is in two jobs.
#[derive(Clone, Debug)]
pub struct Job {
    /// The schemas of the job's regions.
    pub family: Family,
    /// Whether all rows are merged before the shuffle. If not, and rows are not tracked, some may still be.
    pub merges: bool,
    /// The dimensions that have one value in all the job's regions, with that value's code.
    pub(super) fixed: Vec<(usize, u32)>,
    pub(super) owners: Owners,
}

impl Job {
    /// The regions of `family`, all for one part.
    pub fn whole(family: Family, merges: bool, part: usize) -> Self {
        Self { family, merges, fixed: Vec::new(), owners: Owners::One(part as u32) }
    }

    /// The one part that gets every row just as it is, if there is one.
    pub fn receiver_of_all_rows(&self) -> Option<usize> {
        match self.owners {
            Owners::One(part) if !self.merges && self.fixed.is_empty() => Some(part as usize),
            _ => None,
        }
    }

    pub(super) fn fixes(&self, dimension: usize) -> bool {
        self.fixed.iter().any(|&(fixed, _)| fixed == dimension)
    }
}

impl ValueStatistics {
    /// The jobs that together have every region of `family` but the empty one, the coarsest first.
    /// `can_merge` says whether the caller can merge what it keeps for each row.
    pub fn jobs(&self, family: &Family, parts: usize, can_merge: bool) -> Result<Vec<Job>> {
        let mut family = family.difference(&Family::unit())?;
        for (dimension, column) in self.columns[..self.dimensions].iter().enumerate() {
            if column.shares.is_empty() && !column.is_open {
                family = family.lacking(dimension)?;
            }
        }
        let plan = |heavy: f64| {
            let (loads, jobs) = (vec![0.0; parts], Vec::new());
            let mut planner = Planner { statistics: self, can_merge, heavy, loads, jobs, shuffling: 0.0 };
            planner.divide(family.clone(), &[], self.rows / parts as f64).map(|()| planner)
        };
        let work: f64 = plan(f64::INFINITY)?.loads.iter().sum();
        let shuffled = plan(HEAVY * work / parts as f64)?;
        let can_broadcast =
            (self.thresholds.scan_rows as f64..=self.thresholds.broadcast_rows as f64).contains(&self.rows);
        let broadcast = match can_broadcast && SENDING * self.rows < shuffled.shuffling {
            true => shuffled.broadcast(family)?,
            false => None,
        };
        Ok(broadcast.unwrap_or_else(|| shuffled.jobs.into_iter().rev().collect()))
    }
}

struct Planner<'a> {
    statistics: &'a ValueStatistics,
    can_merge: bool,
    /// A value with more work than this is divided by another attribute.
    heavy: f64,
    /// The work that each part has been given.
    loads: Vec<f64>,
    jobs: Vec<Job>,
    /// What it costs each part to merge and send its rows for those jobs, in units of merging one.
    shuffling: f64,
}

impl Planner<'_> {
    fn cells(&self, fixed: &[(usize, u32)]) -> Cells {
        let sizes = self.statistics.columns.iter();
        let mut sizes =
            Vec::from_iter(sizes.map(|column| if column.is_open { f64::INFINITY } else { column.values.len() as f64 }));
        fixed.iter().for_each(|&(dimension, _)| sizes[dimension] = 1.0);
        Cells { of_a_region: sizes.split_off(self.statistics.dimensions).iter().product(), sizes }
    }

    /// A job for each part, which has the schemas of some leading attributes. `None` if one would have far more than its share.
    fn broadcast(&self, mut family: Family) -> Result<Option<Vec<Job>>> {
        let (cells, mut leads) = (self.cells(&[]), Vec::new());
        while let Some(lead) =
            family.attributes().into_iter().max_by(|&a, &b| cells.sizes[a].total_cmp(&cells.sizes[b]))
        {
            let (column, lacking) = (&self.statistics.columns[lead], family.lacking(lead)?);
            let share = if column.is_open { 1.0 } else { column.shares.iter().sum() };
            let rows = (self.statistics.rows * share).min(cells.of(&family.attributes()));
            let led = family.difference(&lacking)?;
            leads.push((rows * (led.count() as f64).sqrt(), led));
            family = lacking;
        }
        let (parts, mut before) = (self.loads.len(), 0.0);
        let share = leads.iter().map(|(work, _)| work).sum::<f64>() / parts as f64;
        let mut jobs = vec![(0.0, Vec::new()); parts];
        for (work, led) in leads {
            let (load, families) = &mut jobs[(((before + work / 2.0) / share) as usize).min(parts - 1)];
            (*load, before) = (*load + work, before + work);
            families.push(led);
        }
        if jobs.iter().any(|(load, families)| *load > MOST_IMBALANCE * share || families.is_empty()) {
            return Ok(None);
        }
        let job = |(part, (_, families)): (usize, &(f64, Vec<Family>))| {
            Ok(Job::whole(Family::any_of(families)?, false, part))
        };
        jobs.iter().enumerate().map(job).collect::<Result<_>>().map(Some)
    }

    /// Makes jobs of the regions of `family` that have the `fixed` values, for which each part has about `rows` rows.
    fn divide(&mut self, mut family: Family, fixed: &[(usize, u32)], rows: f64) -> Result<()> {
        let cells = self.cells(fixed);
        loop {
            // The attribute with the most values spreads best, and the rest merge best without it.
            let free =
                family.attributes().into_iter().filter(|&attribute| fixed.iter().all(|&(other, _)| attribute != other));
            let Some(lead) = free.max_by(|&a, &b| cells.sizes[a].total_cmp(&cells.sizes[b])) else { break };
            let lacking = family.lacking(lead)?;
            self.lead_by(lead, &family.difference(&lacking)?, fixed, rows)?;
            family = lacking;
        }
        if !family.is_empty() {
            let work = if self.can_merge { rows.min(cells.of_a_region) } else { rows };
            let owners = Owners::One(self.assign(&[work])[0]);
            self.jobs.push(Job { family, merges: self.can_merge, fixed: fixed.to_vec(), owners });
        }
        Ok(())
    }

    /// [`divide`](Self::divide) for a family whose schemas all have `lead`.
    fn lead_by(&mut self, lead: usize, family: &Family, fixed: &[(usize, u32)], rows: f64) -> Result<()> {
        let (cells, lead_column) = (self.cells(fixed), &self.statistics.columns[lead]);
        let cuboids = if self.can_merge { cells.cover(family, rows)? } else { None };
        let (merges, families) = (cuboids.is_some(), cuboids.unwrap_or_else(|| vec![family.clone()]));
        // For each job: the most rows that a value can send, and the work for each, which grows more slowly than its schemas.
        let rates = Vec::from_iter(families.iter().map(|family| {
            let most = if merges { cells.of(&family.attributes()) / cells.sizes[lead] } else { f64::INFINITY };
            (most, (family.count() as f64).sqrt())
        }));
        let work_of = |share: f64| rates.iter().map(|(most, each)| (rows * share).min(*most) * each).sum::<f64>();
        let works = Vec::from_iter(lead_column.shares.iter().map(|&share| work_of(share)));

        let mut divided = 0;
        while works.get(divided).is_some_and(|&work| work > self.heavy) && self.jobs.len() < ENOUGH_JOBS {
            let fixed = [fixed, &[(lead, divided as u32)]].concat();
            self.divide(family.clone(), &fixed, rows * lead_column.shares[divided])?;
            divided += 1;
        }
        if lead_column.is_open {
            let hashed = work_of((1.0 - lead_column.shares.iter().sum::<f64>()).max(0.0)) / self.loads.len() as f64;
            self.loads.iter_mut().for_each(|load| *load += hashed);
        } else if divided == works.len() {
            return Ok(());
        }
        let sent = |(most, _): &(f64, f64)| rows.min(most * cells.sizes[lead]);
        self.shuffling += rates.iter().map(|rate| SENDING * sent(rate) + if merges { rows } else { 0.0 }).sum::<f64>();
        let mut owners = [vec![NOBODY; divided], self.assign(&works[divided..])].concat();
        owners.resize(lead_column.values.len(), NOBODY);
        let owners = Owners::ByValue(lead, owners.into());
        let job = |family| Job { family, merges, fixed: fixed.to_vec(), owners: owners.clone() };
        self.jobs.extend(families.into_iter().map(job));
        Ok(())
    }

    /// Gives each of `works` in turn to the least loaded part, and returns those parts.
    fn assign(&mut self, works: &[f64]) -> Vec<u32> {
        let mut idlest =
            BinaryHeap::from_iter(self.loads.iter().zip(0..).map(|(load, part)| Reverse((load.to_bits(), part))));
        let give = |work: &f64| {
            let part: u32 = idlest.pop().map_or(0, |Reverse((_, part))| part);
            self.loads[part as usize] += work;
            idlest.push(Reverse((self.loads[part as usize].to_bits(), part)));
            part
        };
        works.iter().map(give).collect()
    }
}
