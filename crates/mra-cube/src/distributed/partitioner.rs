//! Partitions a job's rows for the shuffle: each row goes to the part that owns its regions.

use std::sync::OnceLock;

use arrow::array::ArrayRef;
use arrow::row::{RowConverter, SortField};

use super::jobs::{Job, Owners};
use crate::coding::codes::{Codes, picked, with_codes};
use crate::load::merge::Merger;
use crate::state::chunk::Chunk;
use crate::{Loader, Result, Spec};

/// The number of merged rows that are partitioned at a time.
const MERGED_ROWS: usize = 1 << 16;
/// A job that is not known to merge well tries merging at least until its groups number `1 / TRIAL` of the rows.
const TRIAL: usize = 32;

/// The rows that one part holds. Several threads can partition them at once.
pub struct LocalRows {
    loader: Loader,
    dimensions: usize,
    tracks_rows: bool,
    parts: usize,
    dictionaries: Vec<ArrayRef>,
    /// For each dimension, the part that each of its values hashes to.
    hashed: Vec<OnceLock<Vec<u32>>>,
}

/// Rows for one part.
pub struct PartRows {
    /// The destination part.
    pub part: usize,
    /// The rows, as narrowed [partial aggregates](Loader::push_partial).
    pub arrays: Vec<ArrayRef>,
    /// Each row's place in its batch or, if it is merged, its group.
    pub sources: Vec<u32>,
}

/// The result of adding one batch to a [`Partitioner`].
pub enum Partitioned {
    /// The rows were partitioned, and are ready to send.
    Routed(Vec<PartRows>),
    /// The rows were merged into groups, which [`Partitioner::finish`] will partition.
    Merged {
        /// The rows that the job needs. `None` is all.
        rows: Option<Vec<u32>>,
        /// The group of each of those rows. Empty unless rows are tracked.
        groups: Vec<u32>,
        /// One more than the highest number that a group can have so far.
        count: usize,
    },
}

impl LocalRows {
    /// Wraps a loader's rows. To partition them for the jobs of a [`ValueStatistics`](super::ValueStatistics), the
    /// loader must have come from those statistics.
    pub fn new(spec: &Spec, mut loader: Loader, parts: usize) -> Result<Self> {
        loader.keep_exact(loader.weight());
        let values = |column: usize| Ok(loader.coders[column].finish()?.slice(0, loader.size(column)));
        let dictionaries = (0..loader.coders.len()).map(values).collect::<Result<_>>()?;
        let (dimensions, tracks_rows) = (spec.dimensions.len(), spec.tracks_rows);
        Ok(Self { loader, dimensions, tracks_rows, parts, dictionaries, hashed: vec![OnceLock::new(); dimensions] })
    }

    /// The number of batches that were loaded.
    pub fn batches(&self) -> usize {
        self.loader.chunks.len()
    }

    /// All the rows, unpartitioned, a batch at a time.
    pub fn into_arrays(self) -> impl Iterator<Item = Result<Vec<ArrayRef>>> {
        let dictionaries = Vec::from_iter(self.dictionaries.into_iter().map(Some));
        self.loader.chunks.into_iter().map(move |chunk| chunk.into_narrow_columns(&dictionaries))
    }

    /// Creates the partitioner for one job.
    pub fn partitioner<'a>(&'a self, job: &'a Job) -> Result<Partitioner<'a>> {
        let columns =
            Vec::from_iter(job.family.attributes().into_iter().chain(self.dimensions..self.dictionaries.len()));
        let owners = match &job.owners {
            Owners::ByValue(lead, listed) if listed.len() < self.dictionaries[*lead].len() => {
                [&listed[..], &self.hashed(*lead)?[listed.len()..]].concat()
            }
            Owners::ByValue(_, listed) => listed.to_vec(),
            Owners::One(_) => Vec::new(),
        };
        let varying = Vec::from_iter(columns.iter().copied().filter(|&column| !job.fixes(column)));
        let is_merging = job.merges || !self.tracks_rows;
        let kept = |(column, values): (usize, &ArrayRef)| columns.contains(&column).then(|| values.clone());
        Ok(Partitioner {
            dictionaries: self.dictionaries.iter().enumerate().map(kept).collect(),
            merger: is_merging.then(|| Merger::new(&self.loader, &varying)),
            local_rows: self,
            job,
            columns,
            owners,
            is_merging,
            merged_rows: 0,
        })
    }

    fn hashed(&self, dimension: usize) -> Result<&[u32]> {
        if let Some(known) = self.hashed[dimension].get() {
            return Ok(known);
        }
        let values = &self.dictionaries[dimension];
        let converter = RowConverter::new(vec![SortField::new(values.data_type().clone())])?;
        let rows = converter.convert_columns(std::slice::from_ref(values))?;
        Ok(self.hashed[dimension].get_or_init(|| rows.iter().map(|row| part_of(row.data(), self.parts)).collect()))
    }
}

/// FNV-1a, which unlike the hashes of hash tables is the same on every machine.
fn part_of(value: &[u8], parts: usize) -> u32 {
    let hash = value
        .iter()
        .fold(0xCBF2_9CE4_8422_2325, |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01B3));
    (((hash ^ hash >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) % parts as u64) as u32
}

/// Partitions the rows of one job, a batch at a time.
pub struct Partitioner<'a> {
    local_rows: &'a LocalRows,
    job: &'a Job,
    /// The coded columns that the job keeps.
    columns: Vec<usize>,
    dictionaries: Vec<Option<ArrayRef>>,
    /// The part that owns each code of the leading dimension.
    owners: Vec<u32>,
    merger: Option<Merger>,
    is_merging: bool,
    merged_rows: usize,
}

impl Partitioner<'_> {
    /// Partitions or merges the batch that has this number.
    pub fn add(&mut self, batch: usize) -> Result<Partitioned> {
        let whole = &self.local_rows.loader.chunks[batch];
        let rows = self.rows_needed(whole);
        let needed = rows.as_ref().map(|rows| whole.take(&self.columns, rows));
        let chunk = needed.as_ref().unwrap_or(whole);
        let Some(merger) = self.merger.as_mut().filter(|_| self.is_merging) else {
            return self.route(chunk, rows.as_deref()).map(Partitioned::Routed);
        };
        let mut groups = Vec::new();
        merger.add(chunk, self.local_rows.tracks_rows.then_some(&mut groups));
        let count = merger.count();
        self.merged_rows += chunk.rows;
        self.is_merging =
            self.job.merges || 2 * count <= self.merged_rows.max(2 * self.local_rows.loader.rows() / TRIAL);
        Ok(Partitioned::Merged { rows, groups, count })
    }

    /// The merged rows, once every batch has been added.
    pub fn finish(self) -> impl Iterator<Item = Result<Vec<PartRows>>> {
        let filled = self.merger.as_ref().map_or_else(Vec::new, Merger::filled);
        (0..filled.len()).step_by(MERGED_ROWS).filter_map(move |start| {
            let groups = &filled[start..filled.len().min(start + MERGED_ROWS)];
            let mut chunk = self.merger.as_ref()?.chunk(groups);
            for &(dimension, code) in &self.job.fixed {
                chunk.codes[dimension] = Codes::collect(std::iter::repeat_n(code, groups.len()), code as usize + 1);
            }
            Some(self.route(&chunk, Some(groups)))
        })
    }

    /// The rows that have the job's fixed values. `None` is all.
    fn rows_needed(&self, chunk: &Chunk) -> Option<Vec<u32>> {
        let mut matches = (!self.job.fixed.is_empty()).then(|| vec![true; chunk.rows])?;
        for &(dimension, wanted) in &self.job.fixed {
            with_codes!(&chunk.codes[dimension], |codes| {
                matches.iter_mut().zip(codes).for_each(|(matches, code)| *matches &= code == wanted as usize)
            });
        }
        Some(matches.into_iter().zip(0..).filter_map(|(matches, row)| matches.then_some(row)).collect())
    }

    /// Splits `chunk` by owner. `sources` has each row's origin, which defaults to its position in `chunk`.
    fn route(&self, chunk: &Chunk, sources: Option<&[u32]>) -> Result<Vec<PartRows>> {
        let members = match self.job.owners {
            Owners::One(part) => vec![(part as usize, Vec::from_iter(0..chunk.rows as u32))],
            Owners::ByValue(lead, _) => {
                // The last list takes the rows that nobody needs, which spares the loop a branch.
                let mut members = vec![Vec::new(); self.local_rows.parts + 1];
                let list = |code: usize| self.owners[code].min(self.local_rows.parts as u32) as usize;
                with_codes!(&chunk.codes[lead], |codes| codes
                    .zip(0..)
                    .for_each(|(code, row)| members[list(code)].push(row)));
                members.into_iter().take(self.local_rows.parts).enumerate().collect()
            }
        };
        let part_rows = |(part, rows): (usize, Vec<u32>)| {
            let arrays = chunk.take(&self.columns, &rows).into_narrow_columns(&self.dictionaries)?;
            Ok(PartRows { part, arrays, sources: sources.map(|sources| picked(sources, &rows)).unwrap_or(rows) })
        };
        members.into_iter().filter(|(_, rows)| !rows.is_empty()).map(part_rows).collect()
    }
}
