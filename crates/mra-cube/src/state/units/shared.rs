//! Whether a unit has rows in several cells of a region, as a user who is on both sides of an experiment has.

use arrow::buffer::NullBuffer;
use hashbrown::HashMap;

use super::{UnitRows, Units};
use crate::state::row_ranks::Ranks;

/// Whether some unit has `valid` rows of several `keys`. If none has, no region needs to be looked at.
pub(super) fn spans_keys(ranks: &Ranks, keys: &[u32], valid: Option<&NullBuffer>) -> bool {
    let mut known = vec![u32::MAX; ranks.end];
    ranks.of_rows.iter().zip(keys).enumerate().any(|(row, (&rank, &key))| {
        let counts = rank > 0 && valid.is_none_or(|valid| valid.is_valid(row));
        counts && ![u32::MAX, key].contains(&std::mem::replace(&mut known[rank as usize], key))
    })
}

impl Units {
    /// Whether some unit is in several groups, among rows in any order that each come with their group.
    pub fn spans_groups(&self, mut rows: impl Iterator<Item = (u32, usize)>) -> bool {
        let (Some(ranks), mut known) = (&self.ranks, HashMap::new()) else { return false };
        rows.any(|(row, group)| {
            let rank = ranks.of_rows[row as usize];
            let counts = rank > 0 && self.valid.as_ref().is_none_or(|valid| valid.is_valid(row as usize));
            counts && *known.entry(rank).or_insert(group) != group
        })
    }
}

/// The same for some regions, from rows that come in the order of their units.
pub(crate) struct SharedUnits {
    /// The rank and the key of each region's last row.
    last: Vec<[u32; 2]>,
    pub found: Vec<bool>,
    /// How many of the regions that are wanted have none so far. Where many units are shared, that is soon 0.
    open: usize,
}

impl SharedUnits {
    /// `wanted` says of each region whether it will be read.
    pub fn new(wanted: impl Iterator<Item = bool>) -> Self {
        let found = Vec::from_iter(wanted.map(|is_wanted| !is_wanted));
        Self { last: vec![[0; 2]; found.len()], open: found.iter().filter(|is_found| !**is_found).count(), found }
    }

    /// Adds a block of `rows`, which have these `keys`, to their `regions`.
    pub fn add(&mut self, regions: &[u32], keys: &[u32], rows: &UnitRows) {
        for (&at, &rank) in rows.positions.iter().zip(&rows.ranks) {
            if self.open == 0 {
                return;
            }
            let (region, key) = (regions[at as usize] as usize, keys[at as usize]);
            let [last_rank, last_key] = std::mem::replace(&mut self.last[region], [rank, key]);
            if !self.found[region] & (rank == last_rank) & (key != last_key) & (rank > 0) {
                (self.found[region], self.open) = (true, self.open - 1);
            }
        }
    }
}
