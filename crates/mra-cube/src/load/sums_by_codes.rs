//! Adds up [coded rows](CodedRows) by their codes in several dimensions.
//!
//! A row's codes are packed into a *key* of a few words. Each thread adds up its share of the rows by key, and those few keys
//! are then sorted together.

use std::hash::BuildHasher;
use std::iter::Sum;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use rayon::prelude::*;

use crate::load::coded_rows::Blocks;
use crate::{Block, CodedRows, Recoding, Result};

/// A group for each combination of codes that occurs, in their order.
pub struct SumsByCodes<T> {
    /// For each recoding, each group's code.
    pub codes: Vec<Vec<u32>>,
    /// For each group in turn, its sums.
    pub sums: Vec<T>,
}

/// Where a code is in a key.
struct Field {
    word: usize,
    shift: u32,
    bits: u32,
}

/// The earlier codes get the higher bits, so that keys sort as their codes do.
fn fields(recodings: &[Recoding]) -> Vec<Field> {
    let (mut word, mut free) = (0, u64::BITS - 1);
    let field = |recoding: &Recoding| {
        let bits = u32::BITS - recoding.codes.iter().max().unwrap_or(&0).leading_zeros();
        if bits > free {
            (word, free) = (word + 1, u64::BITS - 1);
        }
        free -= bits;
        Field { word, shift: free, bits }
    };
    recodings.iter().map(field).collect()
}

impl CodedRows<'_> {
    /// So many sums for each combination of these codes. `add` adds a block's rows to the sums of their groups. `None` if there
    /// would be over `most` groups.
    pub fn sums_by_codes<T: Copy + Default + Sum + Send + Sync>(
        &self,
        recodings: &[Recoding],
        (inputs, most): (usize, usize),
        add: impl Fn(&Block, &[u32], &mut [T]) + Sync,
    ) -> Result<Option<SumsByCodes<T>>> {
        let (fields, hasher) = (fields(recodings), RandomState::default());
        let width = fields.last().map_or(1, |last| last.word + 1);
        let hash = |key: &[u64]| key.iter().fold(0, |hash, word| hasher.hash_one(hash ^ word));
        let of_share = |blocks: Blocks| {
            let (mut table, mut keys, mut sums) = (HashTable::<u32>::new(), Vec::<u64>::new(), Vec::new());
            for block in blocks {
                let block = block?;
                let mut rows = vec![0; block.rows() * width];
                for (recoding, field) in recodings.iter().zip(&fields).filter(|(_, field)| field.bits > 0) {
                    let words = rows[field.word..].iter_mut().step_by(width);
                    words.zip(block.codes(recoding)).for_each(|(word, code)| *word |= u64::from(code) << field.shift);
                }
                let number = |row: &[u64]| {
                    let (key, next) = (|group: &u32| &keys[*group as usize * width..][..width], table.len() as u32);
                    let entry = table.entry(hash(row), |group| key(group).iter().eq(row), |group| hash(key(group)));
                    let group = *entry.or_insert(next).get();
                    if group == next {
                        keys.extend(row);
                    }
                    group
                };
                let groups = Vec::from_iter(rows.chunks_exact(width).map(number));
                if table.len() > most {
                    return Ok(None);
                }
                sums.resize(table.len() * inputs, T::default());
                add(&block, &groups, &mut sums);
            }
            Ok(Some((keys, sums)))
        };
        let shares: Result<Option<Vec<_>>> = self.threads.map(self.shares(), of_share).into_iter().collect();
        let Some(shares) = shares? else { return Ok(None) };
        let each = shares.iter().flat_map(|(keys, sums)| keys.chunks_exact(width).zip(sums.chunks_exact(inputs)));
        let mut all = Vec::from_iter(each);
        self.threads.run(|| all.par_sort_by_key(|(key, _)| *key));
        let groups = Vec::from_iter(all.chunk_by(|a, b| a.0 == b.0));
        let codes = |&Field { word, shift, bits }| {
            groups.iter().map(|group| (group[0].0[word] >> shift & ((1 << bits) - 1)) as u32).collect()
        };
        let sums = groups
            .iter()
            .flat_map(|group| (0..inputs).map(|input| group.iter().map(|(_, sums)| sums[input]).sum::<T>()));
        Ok((groups.len() <= most)
            .then(|| SumsByCodes { codes: fields.iter().map(codes).collect(), sums: sums.collect() }))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Float64Array, UInt32Array};
    use arrow::datatypes::DataType;
    use rand::prelude::*;

    use super::*;
    use crate::{Aggregate, AggregateInput, Cube, Loader, Spec, Threads};

    /// Rows of so many `dimensions`, each with up to six values, and one input.
    fn random_rows(rng: &mut StdRng, dimensions: usize, threads: usize) -> CodedRows<'static> {
        let (inputs, aggregates) = (vec![DataType::Float64], vec![Aggregate::Sum(0)]);
        let spec = Spec { dimensions: vec![DataType::UInt32; dimensions], inputs, aggregates, ..Spec::default() };
        let mut loaders = [Loader::new(&spec), Loader::new(&spec)];
        for batch in 0..7 {
            let column =
                |_| Arc::new(UInt32Array::from_iter_values((0..60).map(|_| rng.random_range(0..6)))) as ArrayRef;
            let columns = Vec::from_iter((0..dimensions).map(column));
            let values = Arc::new(Float64Array::from_iter_values((0..60).map(|row| f64::from(row * batch))));
            loaders[batch as usize % 2].push(60, &columns, &[], &[AggregateInput::new(values, None)]).unwrap();
        }
        Cube::new(&spec, loaders.into(), &Threads::new(threads).unwrap()).unwrap().into_rows(dimensions).unwrap()
    }

    #[test]
    fn the_groups_and_their_sums_are_those_of_a_sorted_map() {
        let mut rng = StdRng::seed_from_u64(1);
        for (dimensions, greatest, threads) in [(1, 0, 2), (2, 3, 1), (3, 9, 3), (5, u32::MAX, 4), (40, 5, 8)] {
            let rows = random_rows(&mut rng, dimensions, threads);
            let recoding =
                |source| Recoding { source, codes: (0..6).map(|_| rng.random_range(0..=greatest)).collect() };
            let (recodings, mut expected) = (Vec::from_iter((0..dimensions).map(recoding)), BTreeMap::new());
            for block in rows.shares().into_iter().flatten().map(Result::unwrap) {
                let codes = Vec::from_iter(recodings.iter().map(|recoding| block.codes(recoding)));
                for (row, sum) in block.sums(0).into_iter().enumerate() {
                    *expected.entry(Vec::from_iter(codes.iter().map(|codes| codes[row]))).or_insert(0.0) += sum;
                }
            }
            let add = |block: &Block, groups: &[u32], sums: &mut [f64]| {
                groups.iter().zip(block.sums(0)).for_each(|(&group, sum)| sums[group as usize] += sum)
            };
            let SumsByCodes { codes, sums } =
                rows.sums_by_codes(&recodings, (1, expected.len()), add).unwrap().unwrap();
            let key = |group: usize| Vec::from_iter(codes.iter().map(|codes| codes[group]));
            assert_eq!(Vec::from_iter((0..codes[0].len()).map(key).zip(sums)), Vec::from_iter(expected.clone()));
            assert!(rows.sums_by_codes(&recodings, (1, expected.len() - 1), add).unwrap().is_none());
        }
    }
}
