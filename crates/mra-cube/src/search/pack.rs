//! From the loaders' chunks to packed rows, in the order of their ranks or of their keys.

use rayon::prelude::*;

use super::layout::Layout;
use crate::arrays::counting_sort::{distribute, targets};
use crate::coding::codes::{Codes, with_codes};
use crate::load::codebook::Codebook;
use crate::load::cube::{Cube, Partition};
use crate::state::chunk::Chunk;
use crate::state::rank_sort::RankSort;

/// Rows are put in the order of their keys if there are no more than this. Every split keeps that order, so a count works
/// on one key's cells at a time, which stay in the cache.
pub(super) const SORTED_KEYS: usize = 1 << 12;

/// Up to this many keys, such as an experiment's arms, a count mostly has room for a cell for each.
pub(super) const FEW_KEYS: usize = 8;

/// A coded column, its word in a row, and its bits for each code. A loader's has an entry for every byte.
type Bits = (usize, usize, Vec<u64>);

/// A chunk, and what is needed to pack it.
struct Job<'a> {
    chunk: Chunk,
    first_row: usize,
    /// The key's come last.
    fields: &'a [Bits],
}

/// Packs the cube's rows in `layout`, and frees each chunk as soon as it is packed.
pub(super) fn pack(cube: Cube, layout: &Layout, dimensions: &[usize]) -> Vec<u64> {
    let Cube { codebook, partitions, rows, tracks_rows, sorts_rows, spec, .. } = cube;
    let (fields, stride) = (field_bits(&codebook, layout, dimensions), layout.stride());
    let local = |Partition { recodes, .. }: &Partition| {
        let recoded = |(coded, word, bits): &Bits| {
            let mut local = Vec::from_iter(recodes[*coded].iter().map(|&code| bits[code as usize]));
            local.resize(local.len().max(256), 0);
            (*coded, *word, local)
        };
        Vec::from_iter(fields.iter().map(recoded))
    };
    let local_fields = Vec::from_iter(partitions.iter().map(local));
    let (mut shares, mut first_row) = (Vec::<Vec<Job>>::new(), 0);
    let share_rows = rows.div_ceil(8 * rayon::current_num_threads()).max(1);
    for (partition, fields) in partitions.into_iter().zip(&local_fields) {
        for chunk in partition.chunks {
            shares.resize_with(first_row / share_rows + 1, Vec::new);
            let next_row = first_row + chunk.rows;
            shares[first_row / share_rows].push(Job { chunk, first_row, fields });
            first_row = next_row;
        }
    }

    let ranks = codebook.order().filter(|_| sorts_rows);
    let sort = ranks.map(|ranks| RankSort::new(ranks, &spec.thresholds));
    let keys = codebook.key_count().filter(|_| layout.is_sorted_by_key).unwrap_or(1).max(1);
    let count = |jobs: &Vec<Job>| match &sort {
        Some(sort) => sort.rows_by_range(jobs.iter().flat_map(|job| job.first_row..job.first_row + job.chunk.rows)),
        None => rows_by_key(jobs, layout, keys),
    };
    let counts: Vec<Vec<usize>> = shares.par_iter().map(count).collect();
    let mut packed = vec![0; rows * stride];
    let targets = targets(&mut packed, stride, &counts);
    let carried = codebook.carried().filter(|_| sorts_rows);
    let source_row = |number: usize| carried.map_or(number as u64, |ranks| ranks.of_rows[number].into());
    let write = |job: &Job, target: &mut [u64]| job.write(&codebook, layout, tracks_rows.then_some(source_row), target);
    shares.into_par_iter().zip(targets).with_max_len(1).for_each(|(jobs, mut targets)| {
        let mut block = Vec::new();
        for job in jobs {
            let words = job.chunk.rows * stride;
            if let [target] = &mut targets[..] {
                write(&job, target.split_off_mut(..words).unwrap_or_default());
                continue;
            }
            block.clear();
            block.resize(words, 0);
            write(&job, &mut block);
            match &sort {
                Some(sort) => distribute(stride, &block, |_, at| sort.range_of(job.first_row + at), &mut targets),
                None => distribute(stride, &block, |row, _| layout.key.get(row), &mut targets),
            }
        }
    });

    if let Some((sort, ranks)) = sort.zip(ranks) {
        sort.sort_ranges(&mut packed, stride, &counts, |row| match layout.source_row.get(row) {
            rank if carried.is_some() => rank as u32,
            number => ranks.of_rows[number],
        });
    }
    packed
}

/// The bits of each of the cube's codes.
fn field_bits(codebook: &Codebook, layout: &Layout, dimensions: &[usize]) -> Vec<Bits> {
    let mut fields = Vec::new();
    for column in &layout.columns {
        let dimension = dimensions[column.rank];
        let mut bits = vec![0; codebook.dimensions[dimension].len()];
        for (item, position) in layout.items[column.items.clone()].iter().zip(0..).skip(1) {
            bits[item.code as usize] = position << column.field.shift;
        }
        fields.push((dimension, column.field.word, bits));
    }
    if let Some(keys) = codebook.key_count() {
        fields.push((codebook.dimensions.len(), 0, (0..keys as u64).map(|key| key << layout.key.shift).collect()));
    }
    fields
}

fn rows_by_key(jobs: &[Job], layout: &Layout, keys: usize) -> Vec<usize> {
    let mut counts = vec![0; keys];
    for Job { chunk, fields, .. } in jobs {
        match fields.last().filter(|_| keys > 1) {
            Some((coded, _, bits)) => {
                chunk.codes[*coded].count(|code, rows| counts[layout.key.get(&bits[code..])] += rows)
            }
            None => counts[0] += chunk.rows,
        }
    }
    counts
}

impl Job<'_> {
    /// Packs the chunk into `target`, which is all zero. `source_row` gives what a row carries, from its number.
    fn write(
        &self,
        codebook: &Codebook,
        layout: &Layout,
        source_row: Option<impl Fn(usize) -> u64>,
        target: &mut [u64],
    ) {
        let (chunk, stride) = (&self.chunk, layout.stride());
        for place in layout.stored_places() {
            let (values, at) = (&chunk.lanes[codebook.lanes.stored[place]], layout.row_lanes().start + place);
            values.zip(target.chunks_exact_mut(stride), |row, word| row[at] = word);
        }
        // A word is put together in one place, which is quicker than coming back to each row for each field.
        let mut words = vec![0; chunk.rows];
        for word in 0..layout.words {
            words.fill(0);
            if let Some(source_row) = source_row.as_ref().filter(|_| word == 0) {
                words
                    .iter_mut()
                    .zip(self.first_row..)
                    .for_each(|(word, number)| *word = source_row(number) << layout.source_row.shift);
            }
            let mut narrow = Vec::new();
            for (coded, _, bits) in self.fields.iter().filter(|(_, field_word, _)| *field_word == word) {
                match (&chunk.codes[*coded], bits.first_chunk()) {
                    (Codes::Bytes(codes), Some(bits)) => narrow.push((&codes[..], bits)),
                    (codes, _) => with_codes!(codes, |codes| words
                        .iter_mut()
                        .zip(codes)
                        .for_each(|(word, code)| *word |= bits[code])),
                }
            }
            // A column that is set twice does no harm.
            narrow.chunks(4).for_each(|some| set_four(&mut words, std::array::from_fn(|at| some[at % some.len()])));
            target.chunks_exact_mut(stride).zip(&words).for_each(|(row, &bits)| row[word] = bits);
        }
    }
}

/// Sets the fields of four columns at once, given their codes and the bits of each code.
fn set_four(words: &mut [u64], columns: [(&[u8], &[u64; 256]); 4]) {
    let columns = columns.map(|(codes, bits)| (&codes[..words.len()], bits));
    for (row, word) in words.iter_mut().enumerate() {
        *word = columns.iter().fold(*word, |word, (codes, bits)| word | bits[usize::from(codes[row])]);
    }
}
