//! Covers a family with *cuboids*: sets of attributes whose rows merge into far fewer.

use crate::{Family, Result};

/// What it costs to send a row and load it again, in units of merging one. `benches/cluster.py` times the outcome.
pub(super) const SENDING: f64 = 12.0;
/// What it costs the owner to search a row for one schema, in the same units.
const SEARCHING: f64 = 0.25;
/// Beyond this many schemas, pruning and merging are taken to keep a search's cost level.
const MOST_SCHEMAS: f64 = 200.0;
/// A cuboid gains attributes while it has at least this many rows for each cell.
const ROWS_PER_CELL: f64 = 32.0;
/// A cuboid does not grow past this many cells, where its states would leave the processor's cache.
const CACHED_CELLS: f64 = 262_144.0;
/// The cost of merging a row into states that do not fit the cache, relative to states that do.
const UNCACHED: f64 = 2.5;

/// Estimates how many combinations of values a set of attributes has.
pub(super) struct Cells {
    /// How many values each dimension has.
    pub sizes: Vec<f64>,
    /// The combinations of the keys and distinct inputs, which every job keeps.
    pub of_a_region: f64,
}

impl Cells {
    pub fn of(&self, attributes: &[usize]) -> f64 {
        attributes.iter().map(|&attribute| self.sizes[attribute]).product::<f64>() * self.of_a_region
    }

    /// Splits `family` into families that each fit a cuboid. `None` if it is cheaper to shuffle a part's `rows`
    /// unmerged.
    pub fn cover(&self, family: &Family, rows: f64) -> Result<Option<Vec<Family>>> {
        let schemas = family.count() as f64;
        let unmerged = SENDING + SEARCHING * schemas.min(MOST_SCHEMAS);
        let (mut left, mut cuboids, mut cost) = (family.clone(), Vec::new(), 0.0);
        while !left.is_empty() {
            let attributes = self.grown(&left, self.largest_schema(&left), CACHED_CELLS.min(rows / ROWS_PER_CELL));
            let covered = left.intersection(&Family::subsets(&attributes))?;
            let cells = self.of(&attributes);
            let cuboid_cost = if cells > 4.0 * CACHED_CELLS { UNCACHED } else { 1.0 } + SENDING * cells / rows;
            // Even if the rest went several times as well as the first, they would cost too much.
            let is_hopeless = cuboids.is_empty() && cuboid_cost * schemas / covered.count() as f64 > 8.0 * unmerged;
            cost += cuboid_cost;
            if cost > unmerged || is_hopeless || 2.0 * cells > rows {
                return Ok(None);
            }
            left = left.difference(&covered)?;
            cuboids.push(covered);
        }
        Ok(Some(cuboids))
    }

    fn largest_schema(&self, family: &Family) -> Vec<usize> {
        let mut largest = family.fold([(0.0, Vec::new()), (1.0, Vec::new())], |attribute, without, (cells, with)| {
            let cells = cells * self.sizes[attribute];
            if cells > without.0 { (cells, [&with[..], &[attribute]].concat()) } else { without.clone() }
        });
        largest.swap_remove(family.root as usize).1
    }

    /// Adds the attributes that cover the most schemas for their size, up to `most` cells.
    fn grown(&self, family: &Family, mut attributes: Vec<usize>, most: f64) -> Vec<usize> {
        let all = family.attributes();
        if self.of(&all) <= most {
            return all;
        }
        let covered = |attributes: &[usize]| {
            let count = |attribute, without: &f64, with: &f64| {
                without + if attributes.contains(&attribute) { *with } else { 0.0 }
            };
            family.fold([0.0, 1.0], count)[family.root as usize]
        };
        loop {
            let (before, room) = (covered(&attributes), most / self.of(&attributes));
            let merit = |&next: &usize| {
                (next, (covered(&[&attributes[..], &[next]].concat()) - before) / self.sizes[next].sqrt())
            };
            let fitting = all.iter().filter(|&&next| self.sizes[next] <= room && !attributes.contains(&next));
            match fitting.map(merit).max_by(|a, b| a.1.total_cmp(&b.1)) {
                Some((next, merit)) if merit > 0.0 => attributes.push(next),
                _ => return attributes,
            }
        }
    }
}
