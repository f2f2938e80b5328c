//! The rows inside an incident, and the regions that they are also in.

use std::collections::{BTreeMap, BTreeSet};

use mra_cube::{Block, Region};

use super::series::{Parts, Table, WHOLE, amounts};
use crate::Result;
use crate::change::Change;

/// Some rows of one step.
#[derive(Clone, Default)]
pub(super) struct Rows {
    /// For each row in turn, the position of its value in each dimension.
    positions: Vec<u32>,
    parts: Vec<Parts>,
}

impl Rows {
    pub fn iter(&self) -> impl Iterator<Item = (&[u32], Parts)> {
        let width = (self.positions.len() / self.parts.len().max(1)).max(1);
        self.positions.chunks_exact(width).zip(self.parts.iter().copied())
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.positions[..]) + size_of_val(&self.parts[..])
    }
}

pub(super) fn is_in(region: &[(usize, u32)], positions: &[u32]) -> bool {
    region.iter().all(|&(dimension, position)| positions[dimension] == position)
}

/// The rows of a `region` at each of some `steps`, by one pass over the table, whose dimension `time` has the times.
pub(super) fn rows_of(
    change: &Change,
    table: &Table,
    time: usize,
    region: &Region,
    steps: BTreeSet<usize>,
) -> Result<BTreeMap<usize, Rows>> {
    let steps = Vec::from_iter(steps);
    let place = |step: &Option<u32>| steps.binary_search(&((*step)? as usize)).ok();
    let places = Vec::from_iter(table.steps.of_times.iter().map(place));
    let add = |found: &mut Vec<Rows>, block: &Block| {
        let times = block.positions(time);
        let mut members = Vec::from_iter((0..block.rows()).filter_map(|row| Some((row, places[times[row] as usize]?))));
        for &(dimension, position) in region {
            let positions = if members.is_empty() { Vec::new() } else { block.positions(dimension) };
            members.retain(|&(row, _)| positions[row] == position);
        }
        if members.is_empty() {
            return;
        }
        let (columns, amounts) = (Vec::from_iter((0..change.dimensions).map(|at| block.positions(at))), amounts(block));
        for (row, place) in members {
            found[place].positions.extend(columns.iter().map(|column| column[row]));
            found[place].parts.push(table.parts_of(amounts.each_ref().map(|own| own[row])));
        }
    };
    let mut all = BTreeMap::<usize, Rows>::new();
    for share in change.rows.fold(vec![Rows::default(); steps.len()], add)? {
        for (&step, rows) in steps.iter().zip(share) {
            let known = all.entry(step).or_default();
            known.positions.extend(rows.positions);
            known.parts.extend(rows.parts);
        }
    }
    Ok(all)
}

/// The watched regions as a tree, in which a region's parent lacks its last attribute.
pub(super) struct Tree {
    /// For each region, its children's last attributes and positions, in ascending order.
    children: Vec<Vec<((usize, u32), usize)>>,
}

impl Tree {
    /// `regions` are in ascending order.
    pub fn new(regions: &[&Region]) -> Self {
        let mut children = vec![Vec::new(); regions.len()];
        for (at, region) in regions.iter().enumerate() {
            let Some((&last, prefix)) = region.split_last() else { continue };
            let parent = regions.binary_search_by(|other| other[..].cmp(prefix));
            parent.into_iter().for_each(|parent| children[parent].push((last, at)));
        }
        Self { children }
    }

    /// For each region, the sums of the `rows` that are in it.
    pub fn totals<const N: usize>(&self, rows: &[(&[u32], [f64; N])]) -> Vec<[f64; N]> {
        let mut totals = vec![[0.0; N]; self.children.len()];
        self.add(WHOLE, &Vec::from_iter(rows), &mut totals);
        totals
    }

    fn add<const N: usize>(&self, region: usize, rows: &[&(&[u32], [f64; N])], totals: &mut [[f64; N]]) {
        mra_stats::interrupt::checkpoint();
        let add = |total: &mut [f64; N], values: &[f64; N]| {
            total.iter_mut().zip(values).for_each(|(sum, value)| *sum += value)
        };
        rows.iter().for_each(|(_, values)| add(&mut totals[region], values));
        for children in self.children[region].chunk_by(|a, b| a.0.0 == b.0.0) {
            let (dimension, mut members) = (children[0].0.0, vec![Vec::new(); children.len()]);
            for &row in rows {
                let Ok(at) = children.binary_search_by_key(&row.0[dimension], |((_, position), _)| *position) else {
                    continue;
                };
                match children[at].1 {
                    leaf if self.children[leaf].is_empty() => add(&mut totals[leaf], &row.1),
                    _ => members[at].push(row),
                }
            }
            for ((_, child), rows) in children.iter().zip(members).filter(|(_, rows)| !rows.is_empty()) {
                self.add(*child, &rows, totals);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn the_tree_s_totals_are_those_of_a_nested_loop() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut regions = BTreeSet::new();
        for _ in 0..60 {
            let region =
                Region::from_iter((0..4).map(|at| (at, rng.random_range(0..6))).filter(|(_, position)| *position < 3));
            regions.extend((0..=region.len()).map(|length| region[..length].to_vec()));
        }
        let positions = Vec::from_iter((0..2000).map(|_| rng.random_range(0..4)));
        let rows = Vec::from_iter(positions.chunks(4).zip(1..).map(|(row, number)| (row, [f64::from(number)])));
        let total =
            |region: &Region| [rows.iter().filter(|(row, _)| is_in(region, row)).map(|(_, [own])| own).sum::<f64>()];
        assert_eq!(Tree::new(&Vec::from_iter(&regions)).totals(&rows), Vec::from_iter(regions.iter().map(total)));
    }
}
