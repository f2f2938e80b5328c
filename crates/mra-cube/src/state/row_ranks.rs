//! The [rank](crate::state::ranks) of each row in one column.

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use rayon::prelude::*;

use crate::arrays::nested::group_by_slice;
use crate::coding::coder::Coder;
use crate::coding::codes::picked;
use crate::coding::dictionaries;
use crate::{Result, Thresholds};

/// The rows that are coded at a time.
const CODED_ROWS: usize = 8192;

pub(crate) struct Ranks {
    pub of_rows: Vec<u32>,
    /// One more than the highest rank.
    pub end: usize,
}

impl Ranks {
    /// From each row's code, each code's rank, and the codes that are NULL.
    pub fn new(mut codes: Vec<u32>, mut ranks: Vec<u32>, nulls: Option<NullBuffer>) -> Self {
        nulls.iter().for_each(|nulls| (!nulls.inner()).set_indices().for_each(|null| ranks[null] = 0));
        codes.par_iter_mut().with_min_len(1 << 16).for_each(|code| *code = ranks[*code as usize]);
        Self { of_rows: codes, end: ranks.len() + 1 }
    }

    /// Ranks that tell the values of `column` apart, in no useful order.
    pub fn of_column(column: &ArrayRef, thresholds: &Thresholds) -> Result<Self> {
        let mut codes = vec![0; column.len()];
        let share = column.len().div_ceil(rayon::current_num_threads()).max(thresholds.sort_rows);
        let code_share = |(number, codes): (usize, &mut [u32])| {
            let mut coder = Coder::new(column.data_type());
            for (start, codes) in (number * share..).step_by(CODED_ROWS).zip(codes.chunks_mut(CODED_ROWS)) {
                codes.copy_from_slice(&coder.encode(&column.slice(start, codes.len()))?);
            }
            coder.finish()
        };
        let each: Vec<ArrayRef> = codes.par_chunks_mut(share).enumerate().map(code_share).collect::<Result<_>>()?;
        let (values, recodes) = dictionaries::merge(column.data_type(), &each, thresholds)?;
        let recode = |(codes, recodes): (&mut [u32], Vec<u32>)| {
            codes.iter_mut().for_each(|code| *code = recodes[*code as usize])
        };
        codes.par_chunks_mut(share).zip(recodes).for_each(recode);
        Ok(Self::new(codes, (1..=values.len() as u32).collect(), values.logical_nulls()))
    }

    /// Whether the same rows are NULL in both, and the same rows are equal.
    pub fn groups_as(&self, other: &Self) -> bool {
        let (mut mine, mut theirs) = (vec![0; other.end], vec![0; self.end]);
        let pairs_up = |partner: &mut u32, rank: u32| [0, rank].contains(&std::mem::replace(partner, rank));
        self.of_rows.iter().zip(&other.of_rows).all(|(&own, &their)| {
            (own == 0) == (their == 0)
                && pairs_up(&mut mine[their as usize], own)
                && pairs_up(&mut theirs[own as usize], their)
        })
    }

    /// The positions in `rows`, in the order of those rows' ranks.
    pub fn order_of(&self, rows: &[u32]) -> Vec<u32> {
        let ranks = picked(&self.of_rows, rows);
        if self.end <= 4 * rows.len() {
            let (_, order) = group_by_slice(&ranks, self.end);
            return order.map_or_else(|| (0..rows.len() as u32).collect(), |order| order.values().to_vec());
        }
        let mut pairs = Vec::from_iter(ranks.into_iter().zip(0..).map(|(rank, at)| u64::from(rank) << 32 | at));
        pairs.sort_unstable();
        pairs.into_iter().map(|pair| pair as u32).collect()
    }
}
