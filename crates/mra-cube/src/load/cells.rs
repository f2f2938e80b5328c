//! Groups [coded rows](CodedRows) into *cells*, by their codes in several dimensions.
//!
//! A row's codes are packed into a *key* of a few words. Each thread numbers the keys of its share of the rows, and those
//! few keys are then sorted together.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use rayon::prelude::*;

use crate::load::coded_rows::Check;
use crate::{Block, CodedRows, Recoding, Stopped};

/// Rows, grouped by some codes.
pub struct Cells {
    /// For each recoding, each cell's code. The cells are in the order of their codes.
    pub codes: Vec<Vec<u32>>,
    of_blocks: Vec<Vec<u32>>,
}

impl Cells {
    /// The cell of each of a block's rows.
    pub fn of(&self, block: Block) -> &[u32] {
        &self.of_blocks[block.number]
    }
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

/// The distinct keys of some blocks, and for each block each row's position among them.
#[derive(Default)]
struct Share {
    keys: Vec<u64>,
    of_blocks: Vec<Vec<u32>>,
}

impl CodedRows {
    /// Groups the rows by these codes, of which there is at least one. `None` if that gives over `most` cells.
    pub fn cells(&self, recodings: &[Recoding], most: usize, check: &Check) -> Result<Option<Cells>, Stopped> {
        let (fields, hasher) = (fields(recodings), RandomState::default());
        let width = fields.last().map_or(1, |last| last.word + 1);
        let hash = |key: &[u64]| key.iter().fold(0, |hash, word| hasher.hash_one(hash ^ word));
        let of_share = |blocks: &[Block]| {
            let (mut table, Share { mut keys, mut of_blocks }) = (HashTable::<u32>::new(), Share::default());
            for block in blocks {
                check()?;
                let mut rows = vec![0; block.rows() * width];
                for (recoding, field) in recodings.iter().zip(&fields).filter(|(_, field)| field.bits > 0) {
                    let words = rows[field.word..].iter_mut().step_by(width);
                    words.zip(block.codes(recoding)).for_each(|(word, code)| *word |= u64::from(code) << field.shift);
                }
                let number = |row: &[u64]| {
                    let (key, next) = (|cell: &u32| &keys[*cell as usize * width..][..width], table.len() as u32);
                    let entry = table.entry(hash(row), |cell| key(cell).iter().eq(row), |cell| hash(key(cell)));
                    let cell = *entry.or_insert(next).get();
                    if cell == next {
                        keys.extend(row);
                    }
                    cell
                };
                of_blocks.push(rows.chunks_exact(width).map(number).collect());
                if table.len() > most {
                    return Ok(None);
                }
            }
            Ok(Some(Share { keys, of_blocks }))
        };
        let shares: Option<Vec<Share>> = self.in_shares(of_share).into_iter().collect::<Result<_, _>>()?;
        Ok(shares.and_then(|shares| self.threads.run(|| merged(shares, &fields, width, most))))
    }
}

fn merged(shares: Vec<Share>, fields: &[Field], width: usize, most: usize) -> Option<Cells> {
    let (keys, mut of_blocks): (Vec<_>, Vec<_>) = shares.into_iter().map(|share| (share.keys, share.of_blocks)).unzip();
    let mut all = Vec::from_iter(keys.iter().flat_map(|keys| keys.chunks_exact(width)));
    all.par_sort_unstable();
    all.dedup();
    if all.len() > most {
        return None;
    }
    keys.par_iter().zip(&mut of_blocks).for_each(|(keys, of_blocks)| {
        let cells =
            Vec::from_iter(keys.chunks_exact(width).map(|key| all.partition_point(|other| *other < key) as u32));
        of_blocks.iter_mut().flatten().for_each(|cell| *cell = cells[*cell as usize]);
    });
    let codes =
        |&Field { word, shift, bits }| all.iter().map(|key| (key[word] >> shift & ((1 << bits) - 1)) as u32).collect();
    Some(Cells { codes: fields.iter().map(codes).collect(), of_blocks: of_blocks.into_iter().flatten().collect() })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Float64Array, UInt32Array};
    use arrow::datatypes::DataType;
    use rand::prelude::*;

    use super::*;
    use crate::{Aggregate, AggregateInput, Cube, Loader, Spec};

    /// Rows of so many `dimensions`, each with up to six values, and one input.
    fn random_rows(rng: &mut StdRng, dimensions: usize, threads: usize) -> CodedRows {
        let (inputs, aggregates) = (vec![DataType::Float64], vec![Aggregate::Sum(0)]);
        let spec = Spec { dimensions: vec![DataType::UInt32; dimensions], inputs, aggregates, ..Spec::default() };
        let mut loaders = [Loader::new(&spec), Loader::new(&spec)];
        for batch in 0..7 {
            let column =
                |_| Arc::new(UInt32Array::from_iter_values((0..60).map(|_| rng.random_range(0..6)))) as ArrayRef;
            let columns = Vec::from_iter((0..dimensions).map(column));
            let values = Arc::new(Float64Array::from_iter_values((0..60).map(|row| f64::from(row * batch))));
            loaders[batch as usize % 2].push(60, &columns, &[], &[AggregateInput { values, valid: None }]).unwrap();
        }
        Cube::new(&spec, loaders.into(), threads).unwrap().into_rows().unwrap()
    }

    #[test]
    fn cells_and_their_sums_are_those_of_a_sorted_map() {
        let mut rng = StdRng::seed_from_u64(1);
        for (dimensions, greatest, threads) in [(1, 0, 2), (2, 3, 1), (3, 9, 3), (5, u32::MAX, 4), (40, 5, 8)] {
            let rows = random_rows(&mut rng, dimensions, threads);
            let recoding =
                |source| Recoding { source, codes: (0..6).map(|_| rng.random_range(0..=greatest)).collect() };
            let (recodings, mut expected) = (Vec::from_iter((0..dimensions).map(recoding)), BTreeMap::new());
            for block in rows.blocks() {
                let codes = Vec::from_iter(recodings.iter().map(|recoding| block.codes(recoding)));
                for (row, sum) in block.sums(0).into_iter().enumerate() {
                    *expected.entry(Vec::from_iter(codes.iter().map(|codes| codes[row]))).or_insert(0.0) += sum;
                }
            }
            let cells = rows.cells(&recodings, expected.len(), &|| Ok(())).unwrap().unwrap();
            let sums = rows.sums_by(1, expected.len(), |block| cells.of(block).to_vec(), &|| Ok(())).unwrap();
            let key = |cell: usize| Vec::from_iter(cells.codes.iter().map(|codes| codes[cell]));
            let found = (0..cells.codes[0].len()).map(|cell| (key(cell), sums[0][cell]));
            assert_eq!(Vec::from_iter(found), Vec::from_iter(expected.clone()));
            assert!(rows.cells(&recodings, expected.len() - 1, &|| Ok(())).unwrap().is_none());
            assert!(rows.cells(&recodings, expected.len(), &|| Err(Stopped)).is_err());
        }
    }
}
