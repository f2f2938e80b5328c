//! A batch of rows as codes and lanes.

use crate::coding::codes::Codes;
use crate::state::lanes::LaneValues;

/// One batch, in the codes of its loader.
#[derive(Clone)]
pub(crate) struct Chunk {
    pub rows: usize,
    pub codes: Vec<Codes>,
    pub lanes: Vec<LaneValues>,
}

impl Chunk {
    /// Copies the given `rows`, with only the coded `columns` filled in.
    pub fn take(&self, columns: &[usize], rows: &[u32]) -> Self {
        let codes = |(column, codes): (usize, &Codes)| codes.take(if columns.contains(&column) { rows } else { &[] });
        let lanes = self.lanes.iter().map(|lane| lane.take(rows)).collect();
        Self { rows: rows.len(), codes: self.codes.iter().enumerate().map(codes).collect(), lanes }
    }
}
