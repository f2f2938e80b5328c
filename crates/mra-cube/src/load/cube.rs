//! The whole input, under one set of dictionaries.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::error::ArrowError;
use rayon::prelude::*;

use crate::coding::coder::Coder;
use crate::coding::codes::{Codes, with_codes};
use crate::coding::dictionaries;
use crate::load::codebook::Codebook;
use crate::state::chunk::Chunk;
use crate::state::lanes::{Fold, Lane, LaneMap, LaneValues};
use crate::state::ranks::Ranked;
use crate::{Grouping, Loader, Result, Spec, Threads};

/// Row numbers are 32 bits wide, and exact sums rely on this limit too.
const MAX_ROWS: usize = u32::MAX as usize;

/// What one loader read.
pub(crate) struct Partition {
    /// For each coded column, a map from the loader's codes to the cube's.
    pub recodes: Vec<Vec<u32>>,
    pub chunks: Vec<Chunk>,
}

/// A coded table, ready to be searched once. Its rows are numbered in the order of the loaders.
pub struct Cube {
    pub(crate) codebook: Arc<Codebook>,
    pub(crate) partitions: Vec<Partition>,
    pub(crate) rows: usize,
    /// The number of input rows, counted before any were merged.
    pub(crate) weight: f64,
    pub(crate) tracks_rows: bool,
    /// Whether the search tallies all the ranked inputs and units from sorted rows, and so need not track them.
    pub(crate) sorts_rows: bool,
    /// Whether no feature table merges cells, whose tallies cannot be merged.
    pub(crate) keeps_cells: bool,
    pub(crate) spec: Spec,
    pub(crate) threads: Threads,
}

impl Cube {
    /// Merges what the loaders read. This and the search work on `threads`.
    pub fn new(spec: &Spec, mut loaders: Vec<Loader>, threads: &Threads) -> Result<Self> {
        let rows = loaders.iter().map(Loader::rows).sum();
        let weight = loaders.iter().map(Loader::weight).sum();
        loaders.iter_mut().for_each(|loader| loader.keep_exact(weight));
        if rows > MAX_ROWS {
            return Err(ArrowError::InvalidArgumentError(format!("one search reads at most {MAX_ROWS} rows")));
        }
        let threads = threads.clone();
        let (mut dictionaries, mut recodes): (Vec<ArrayRef>, Vec<Vec<Vec<u32>>>) = threads.run(|| {
            let merge = |(column, data_type)| -> Result<_> {
                let each = loaders.par_iter().map(|loader| Coder::finish(&loader.coders[column]));
                dictionaries::merge(data_type, &each.collect::<Result<Vec<_>>>()?, &spec.thresholds)
            };
            spec.coded_types().par_iter().enumerate().map(merge).collect::<Result<_>>()
        })?;

        let distinct = spec.distinct();
        let first_counted = dictionaries.len() - distinct.len();
        let counted = dictionaries.split_off(first_counted);
        let mut keys = Vec::new();
        if let Some(key) = dictionaries.split_off(spec.dimensions.len()).pop() {
            let columns = if spec.keys.len() > 1 { key.as_struct().columns().to_vec() } else { vec![key] };
            let sorted = Grouping::new(&columns, Some(&threads))?;
            let codes = recodes[spec.dimensions.len()].iter_mut().flatten();
            codes.for_each(|code| *code = sorted.group_of_key[*code as usize]);
            keys = sorted.values;
        }
        let partitions: Vec<Partition> = (loaders.into_iter().enumerate())
            .map(|(index, loader)| Partition {
                recodes: recodes.iter_mut().map(|column| std::mem::take(&mut column[index])).collect(),
                chunks: loader.chunks,
            })
            .collect();

        let tracks_rows = spec.tracks_rows || !distinct.is_empty();
        let by_row = |column: usize| codes_by_row(&partitions, column, rows);
        let row_keys =
            if tracks_rows && !keys.is_empty() { threads.run(|| by_row(dictionaries.len())) } else { Vec::new() };
        let rank = |((input, values), column)| Ranked::new(input, &spec.aggregates, values, by_row(column));
        let mut ranked: Vec<Ranked> =
            threads.run(|| distinct.into_iter().zip(counted).zip(first_counted..).map(rank).collect::<Result<_>>())?;
        for ranked in ranked.iter_mut().filter(|ranked| !ranked.quantiles.is_empty() || ranked.lists_values) {
            let (lane, chunks) =
                (spec.position_of(Lane::Valid(ranked.input)), partitions.iter().flat_map(|part| &part.chunks));
            if chunks.clone().any(|chunk| chunk.lanes[lane].exceeds_one()) {
                chunks.for_each(|chunk| {
                    ranked.weights.extend(chunk.lanes[lane].words(0..chunk.rows).iter().copied().map(f64::from_bits))
                });
            }
        }
        let can_tally = !ranked.is_empty() && ranked.iter().all(Ranked::can_be_tallied);
        let keeps_cells = spec.keys.len() <= 1;
        let sorts_rows = can_tally && !spec.tracks_rows && keeps_cells;
        let lanes: Vec<_> = partitions.iter().flat_map(|part| &part.chunks).map(|chunk| &chunk.lanes[..]).collect();
        let lanes = LaneMap::new(&spec.lanes(), &spec.inputs, &lanes);
        let codebook = Arc::new(Codebook::new(dictionaries, keys, row_keys, ranked, lanes));
        Ok(Self {
            codebook,
            partitions,
            rows,
            weight,
            tracks_rows,
            sorts_rows,
            keeps_cells,
            spec: spec.clone(),
            threads,
        })
    }

    /// The number of rows in the cube.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The grouping of cells by some of the key columns, at least one.
    pub fn grouping(&self, keys: &[usize]) -> Result<Grouping> {
        Grouping::new(
            &Vec::from_iter(keys.iter().map(|&key| Arc::clone(&self.codebook.keys[key]))),
            Some(&self.threads),
        )
    }

    /// Each dimension's values, by their codes.
    pub fn values(&self) -> &[ArrayRef] {
        &self.codebook.dimensions
    }

    /// Each key column's values, with a row for each combination of them.
    pub fn key_values(&self) -> &[ArrayRef] {
        &self.codebook.keys
    }

    /// The state of each code of a column, or the one state of all rows. Only `places` are filled in, from every
    /// `step`-th batch.
    pub(crate) fn states_by(&self, column: Option<usize>, places: &[usize], step: usize) -> Vec<u64> {
        let Codebook { dimensions, keys, lanes, .. } = &*self.codebook;
        let shape = lanes.shape;
        let count = column.map_or(1, |column| dimensions.get(column).unwrap_or_else(|| &keys[0]).len());
        let local_states = |Partition { recodes, chunks }: &Partition| {
            states_by_code(
                chunks.iter().step_by(step),
                column.map(|column| (column, recodes[column].len())),
                lanes,
                places,
            )
        };
        let locals: Vec<Vec<u64>> = self.partitions.par_iter().map(local_states).collect();
        let mut states = vec![0; count * shape.width];
        for (partition, local) in self.partitions.iter().zip(locals) {
            for (code, state) in local.chunks_exact(shape.width).enumerate() {
                let code = column.map_or(0, |column| partition.recodes[column][code] as usize);
                shape.fold(&mut states[code * shape.width..], state);
            }
        }
        states
    }
}

/// Aggregates the rows into a state for each code of a column or, without a column, into one state.
pub(crate) fn states_by_code<'a>(
    chunks: impl IntoIterator<Item = &'a Chunk>,
    column: Option<(usize, usize)>,
    lanes: &LaneMap,
    places: &[usize],
) -> Vec<u64> {
    let shape = lanes.shape;
    let mut states = vec![0_u64; column.map_or(1, |(_, count)| count) * shape.width];
    for (chunk, &place) in chunks.into_iter().flat_map(|chunk| places.iter().map(move |place| (chunk, place))) {
        if place == 0 && places.len() == shape.width {
            match column.map(|(column, _)| &chunk.codes[column]) {
                Some(codes) => with_codes!(codes, |codes| lanes.fold_moments(chunk, 0..chunk.rows, codes, &mut states)),
                None => lanes.fold_moments(chunk, 0..chunk.rows, std::iter::repeat(0), &mut states),
            }
        } else if place >= shape.plain {
            continue;
        }
        let mut merge = |code: usize, word: u64| shape.fold_lane(place, &mut states[code * shape.width + place], word);
        let values = &chunk.lanes[lanes.stored[place]];
        match column.map(|(column, _)| &chunk.codes[column]) {
            Some(codes) if *values == LaneValues::Ones && place < shape.sums => {
                codes.count(|code, rows| merge(code, (rows as f64).to_bits()))
            }
            Some(Codes::Bytes(codes)) if *values != LaneValues::Zeros && place < shape.sums => {
                let sums = sums_by_code(codes, &values.words(0..chunk.rows))
                    .into_iter()
                    .enumerate()
                    .filter(|(_, sum)| *sum != 0.0);
                sums.for_each(|(code, sum)| merge(code, sum.to_bits()));
            }
            Some(codes) => with_codes!(codes, |codes| values.zip(codes, merge)),
            None if place < shape.sums => merge(0, values.total(chunk.rows).to_bits()),
            None => values.zip(std::iter::repeat_n(0, chunk.rows), merge),
        }
    }
    states
}

/// One coded column, for all the rows in their order.
fn codes_by_row(partitions: &[Partition], column: usize, rows: usize) -> Vec<u32> {
    let mut all = vec![0; rows];
    let (mut rest, mut jobs) = (&mut all[..], Vec::new());
    for Partition { recodes, chunks } in partitions {
        for chunk in chunks {
            jobs.push((&chunk.codes[column], &recodes[column], rest.split_off_mut(..chunk.rows).unwrap_or_default()));
        }
    }
    jobs.into_par_iter().for_each(|(codes, recodes, target)| {
        with_codes!(codes, |codes| target.iter_mut().zip(codes).for_each(|(target, code)| *target = recodes[code]))
    });
    all
}

/// Adds in four tables, so that a run of one code does not wait on one sum.
fn sums_by_code(codes: &[u8], words: &[u64]) -> [f64; 256] {
    let mut tables = [[0.0; 4]; 256];
    let ((fours, rest), (word_fours, last_words)) = (codes.as_chunks::<4>(), words.as_chunks::<4>());
    for (&four, words) in fours.iter().zip(word_fours) {
        (0..4).for_each(|table| tables[usize::from(four[table])][table] += f64::from_bits(words[table]));
    }
    rest.iter().zip(last_words).for_each(|(&code, &word)| tables[usize::from(code)][0] += f64::from_bits(word));
    tables.map(|sums| sums.iter().sum())
}
