//! Counts the distinct values that each of a few groups of coded rows has. Each value of each group is a region, so it spills as a
//! search does.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, BooleanArray, UInt32Array};
use arrow::compute::filter;
use arrow::datatypes::DataType;
use mra_stats::interrupt::checkpoint;

use crate::mining::host::{search, value_of};
use crate::{Block, CodedRows, Family, Goal, Host, InputRows, Regions, Result, Sink, Spec, Stopped};

impl CodedRows<'_> {
    /// How many values of `dimension`, which is not ordered, each of `count` groups has. `groups` gives those of a block's rows.
    pub fn distinct_counts(
        &self,
        dimension: usize,
        count: usize,
        groups: impl Fn(&Block) -> Vec<Option<u32>> + Sync,
        host: &dyn Host,
    ) -> Result<Vec<usize>> {
        let spec = Spec { dimensions: vec![self.value_type(dimension), DataType::UInt32], ..Spec::default() };
        let input = |block: Result<Block>| {
            let block = block?;
            let (values, groups) = (block.values(dimension), UInt32Array::from(groups(&block)));
            let nulls = values.logical_nulls();
            let has_value = |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            let counts = BooleanArray::from_iter(
                groups.iter().enumerate().map(|(row, group)| Some(group.is_some() && has_value(row))),
            );
            let dimensions = [values, Arc::new(groups) as ArrayRef].map(|column| filter(&column, &counts));
            Ok(InputRows {
                rows: counts.true_count(),
                dimensions: dimensions.into_iter().collect::<Result<_>>()?,
                ..InputRows::default()
            })
        };
        let shares = self.shares().into_iter().map(|blocks| Box::new(blocks.map(&input)) as _).collect();
        let counter = Counter((0..count).map(|_| AtomicUsize::new(0)).collect());
        search(host, &spec, shares, &Goal::all_of(Family::single(&[0, 1])), |_| Ok(&counter))?;
        Ok(counter.0.into_iter().map(AtomicUsize::into_inner).collect())
    }
}

/// For each group, its regions so far.
struct Counter(Vec<AtomicUsize>);

impl Sink for Counter {
    fn batch_size(&self) -> usize {
        8192
    }

    fn accept(&self, regions: Regions) -> Result<(), Stopped> {
        let mut counts = vec![0; self.0.len()];
        let groups = (0..regions.len()).flat_map(|at| regions.pairs_of(at)).filter(|pair| pair.dimension == 1);
        groups.for_each(|pair| counts[value_of(&regions, pair) as usize] += 1);
        self.0.iter().zip(counts).for_each(|(total, count)| _ = total.fetch_add(count, Ordering::Relaxed));
        Ok(())
    }

    fn progress(&self, _evaluated: u64, _pruned: u64) -> Result<(), Stopped> {
        checkpoint();
        Ok(())
    }
}
