//! Finds the regions that another region makes redundant.

use arrow::array::{ArrayRef, BooleanArray};
use arrow::datatypes::DataType;
use hashbrown::HashMap;

use crate::Result;
use crate::coding::coder::Coder;
use crate::regions::batch::Pair;

/// A set of regions, numbered in the order they were added.
pub struct RegionSet {
    coders: Vec<Coder>,
    /// Each region's pairs, in the order of their attributes.
    pairs: Vec<Pair>,
    ends: Vec<usize>,
}

impl RegionSet {
    /// An empty set, whose regions have attributes of these types.
    pub fn new(attributes: &[DataType]) -> Self {
        Self { coders: attributes.iter().map(Coder::new).collect(), pairs: Vec::new(), ends: vec![0] }
    }

    /// Adds a region for each row of `values`. Row `i` has the attributes `schemas[ids[i]]`, in ascending order.
    pub fn extend(&mut self, values: &[ArrayRef], schemas: &[Vec<usize>], ids: &[u32]) -> Result<()> {
        let codes: Vec<Vec<u32>> =
            self.coders.iter_mut().zip(values).map(|(coder, column)| coder.encode(column)).collect::<Result<_>>()?;
        for (row, &id) in ids.iter().enumerate() {
            self.pairs.extend(
                schemas[id as usize]
                    .iter()
                    .map(|&attribute| Pair { dimension: attribute as u32, code: codes[attribute][row] }),
            );
            self.ends.push(self.pairs.len());
        }
        Ok(())
    }

    /// The bytes held, and about as many as a search of the set will take.
    pub fn memory_size(&self) -> usize {
        3 * (size_of_val(&self.pairs[..]) + size_of_val(&self.ends[..]))
            + self.coders.iter().map(Coder::memory_size).sum::<usize>()
    }

    fn region(&self, number: usize) -> &[Pair] {
        &self.pairs[self.ends[number]..self.ends[number + 1]]
    }

    fn by_degree(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.ends.len() - 1).collect();
        order.sort_by_key(|&number| self.region(number).len());
        order
    }

    /// Which regions have no coarser one in the set.
    pub fn most_general(&self) -> BooleanArray {
        // The kept regions as a trie: the child of each node by each pair, and which nodes end a region.
        let (mut children, mut is_end) = (HashMap::<(usize, Pair), usize>::new(), vec![false]);
        let mut kept = vec![false; self.ends.len() - 1];
        let mut pending = Vec::new();
        for number in self.by_degree() {
            let region = self.region(number);
            pending.clear();
            pending.push((0, 0, 0));
            kept[number] = loop {
                let Some((node, depth, next)) = pending.pop() else { break true };
                if is_end[node] && depth < region.len() {
                    break false;
                }
                pending.extend(
                    (next..region.len())
                        .filter_map(|at| Some((*children.get(&(node, region[at]))?, depth + 1, at + 1))),
                );
            };
            if kept[number] {
                let last = region.iter().fold(0, |node, &pair| {
                    *children.entry((node, pair)).or_insert_with(|| {
                        is_end.push(false);
                        is_end.len() - 1
                    })
                });
                is_end[last] = true;
            }
        }
        kept.into()
    }

    /// Which regions have no finer one in the set with as many `rows`, and so with the same rows.
    pub fn most_specific(&self, rows: &[i64]) -> BooleanArray {
        // The kept regions, by their count of rows and each of their pairs. `None` lists them all.
        let mut having = HashMap::<(i64, Option<Pair>), Vec<usize>>::new();
        let mut kept = vec![false; self.ends.len() - 1];
        for number in self.by_degree().into_iter().rev() {
            let region = self.region(number);
            let keys = || region.iter().copied().map(Some).chain([None]).map(|pair| (rows[number], pair));
            let rivals = keys()
                .map(|key| having.get(&key).map_or(&[][..], Vec::as_slice))
                .min_by_key(|rivals| rivals.len())
                .unwrap_or_default();
            let is_inside = |finer: &[Pair]| {
                finer.len() > region.len() && region.iter().all(|pair| finer.binary_search(pair).is_ok())
            };
            kept[number] = !rivals.iter().any(|&rival| is_inside(self.region(rival)));
            if kept[number] {
                keys().for_each(|key| having.entry(key).or_default().push(number));
            }
        }
        kept.into()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Int64Array;
    use rand::prelude::*;

    use super::*;

    #[test]
    fn both_directions_equal_their_definitions() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..200 {
            let count = rng.random_range(0..25);
            let regions: Vec<[Option<i64>; 4]> =
                (0..count).map(|_| [(); 4].map(|()| rng.random_bool(0.6).then(|| rng.random_range(0..2)))).collect();
            let rows: Vec<i64> = (0..count).map(|_| rng.random_range(1..3)).collect();
            let values = [0, 1, 2, 3]
                .map(|at| Arc::new(regions.iter().map(|region| region[at]).collect::<Int64Array>()) as ArrayRef);
            let schemas: Vec<Vec<usize>> =
                regions.iter().map(|region| (0..4).filter(|&at| region[at].is_some()).collect()).collect();
            let mut set = RegionSet::new(&values.each_ref().map(|column| column.data_type().clone()));
            set.extend(&values, &schemas, &(0..count as u32).collect::<Vec<_>>()).unwrap();

            let is_finer = |a: usize, b: usize| {
                regions[a] != regions[b] && schemas[b].iter().all(|&at| regions[a][at] == regions[b][at])
            };
            let general: Vec<bool> =
                (0..count).map(|region| !(0..count).any(|other| is_finer(region, other))).collect();
            let specific: Vec<bool> = (0..count)
                .map(|region| !(0..count).any(|other| is_finer(other, region) && rows[other] == rows[region]))
                .collect();
            assert_eq!((set.most_general(), set.most_specific(&rows)), (general.into(), specific.into()));
        }
    }
}
