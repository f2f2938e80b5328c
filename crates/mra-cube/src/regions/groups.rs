//! The rows of one feature table, for a batch of regions.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, UInt32Array};
use arrow::compute::take;
use arrow::row::{RowConverter, SortField};
use hashbrown::HashMap;

use crate::arrays::nested::group_by_slice;
use crate::coding::codes::picked;
use crate::load::codebook::Codebook;
use crate::regions::batch::Tallied;
use crate::state::lanes::{Fold, Reader};
use crate::{Aggregate, Grouping, Regions, Result};

/// Each region's rows, grouped by some of the keys and in their order.
pub struct Groups<'a> {
    regions: &'a Regions,
    grouping: Option<&'a Grouping>,
    offsets: Vec<usize>,
    ids: Cow<'a, [u32]>,
    states: Cow<'a, [u64]>,
}

impl<'a> Groups<'a> {
    /// With no grouping, each region is one group.
    pub fn new(regions: &'a Regions, grouping: Option<&'a Grouping>) -> Self {
        let (offsets, ids, states) = match grouping {
            None => ((0..=regions.len()).collect(), Cow::default(), Cow::from(&regions.states)),
            Some(grouping) if grouping.is_identity => {
                let ends = (0..regions.len()).map(|region| regions.cells_of(region).end);
                ([0].into_iter().chain(ends).collect(), Cow::from(&regions.cell_keys), Cow::from(&regions.cell_states))
            }
            Some(grouping) => {
                let (offsets, ids, states) = merge_cells(regions, grouping);
                (offsets, ids.into(), states.into())
            }
        };
        Self { regions, grouping, offsets, ids, states }
    }

    /// Region `i` has the groups from `offsets()[i]` up to `offsets()[i + 1]`.
    pub fn offsets(&self) -> &[usize] {
        &self.offsets
    }

    /// How many groups all the regions have together.
    pub fn count(&self) -> usize {
        self.offsets[self.regions.len()]
    }

    /// Each group's value in each column of the grouping.
    pub fn keys(&self) -> Result<Vec<ArrayRef>> {
        let ids = UInt32Array::from(self.ids.to_vec());
        self.grouping.iter().flat_map(|grouping| &grouping.values).map(|values| take(values, &ids, None)).collect()
    }

    /// For the groups of a single region: a function from a batch's key columns and row count to each row's group.
    pub fn finder(&self) -> Result<impl Fn(&[ArrayRef], usize) -> Result<Vec<usize>> + use<>> {
        let keys = self.keys()?;
        let converter = RowConverter::new(keys.iter().map(|key| SortField::new(key.data_type().clone())).collect())?;
        let numbers: HashMap<_, _> =
            converter.convert_columns(&keys)?.iter().map(|row| row.data().to_vec()).zip(0..).collect();
        Ok(move |keys: &[ArrayRef], rows: usize| {
            let mut groups = Vec::from_iter(
                converter.convert_columns(keys)?.iter().filter_map(|row| numbers.get(row.data()).copied()),
            );
            groups.resize(rows, 0);
            Ok(groups)
        })
    }

    /// Each group's value of one of the [`Spec::aggregates`](crate::Spec::aggregates).
    pub fn aggregate(&self, aggregate: Aggregate) -> Result<ArrayRef> {
        let Codebook { lanes, ranked, .. } = &*self.regions.codebook;
        let reader = Reader::new(aggregate, lanes);
        // The search has the results already if it sorted the rows.
        let found = ranked.iter().zip(&self.tallied().ranked).find(|(own, _)| aggregate.input() == Some(own.input));
        match (aggregate, found) {
            (Aggregate::Distinct(_), Some((ranked, results))) => {
                let mut seen = Vec::new();
                Ok(Arc::new(Int64Array::from(match results.is_empty() {
                    true => self.map_rows(|rows| ranked.count(rows.iter().copied(), &mut seen) as i64),
                    false => results.chunks_exact(ranked.width()).map(|result| result[0].into()).collect(),
                })))
            }
            (Aggregate::Quantile(_, quantile), Some((ranked, results))) => {
                let (ranks, width, first) = match results.is_empty() {
                    true => {
                        (Cow::from(self.map_rows(|rows| ranked.select(quantile, rows)).concat()), quantile.width(), 0)
                    }
                    false => (Cow::from(results), ranked.width(), ranked.place_of(quantile)),
                };
                let counts = self.states.chunks_exact(lanes.shape.width).map(|state| reader.valid(state));
                Ok(quantile.interpolate(&ranked.values, counts.zip(ranks.chunks_exact(width).map(|own| &own[first..]))))
            }
            (Aggregate::Values(_), Some((ranked, _))) => {
                ranked.value_lists(&self.map_rows(|rows| ranked.counts_by_rank(rows)))
            }
            _ => reader.column(&self.states, lanes.shape.width),
        }
    }

    /// Each group's state of the moments that were [added](crate::Cube::add_units) at this position, and a state's width.
    pub fn unit_moments(&self, position: usize) -> (Vec<f64>, usize) {
        let (units, tallied) = (&self.regions.codebook.units[position], &self.tallied().units[position]);
        let of_rows = |(rows, groups): (&[u32], Vec<usize>)| units.of_groups(rows, &groups, self.count());
        (if tallied.is_empty() { of_rows(self.members()) } else { tallied.clone() }, units.width())
    }

    /// For each group, whether some unit of those moments has rows in several groups of its region.
    pub fn have_shared_units(&self, position: usize) -> Vec<bool> {
        let (units, tallied) = (&self.regions.codebook.units[position], &self.regions.tallied[1].shared[position]);
        if self.grouping.is_none() || !units.spans_keys {
            return vec![false; self.count()];
        }
        let members = LazyCell::new(|| self.members());
        let of_region = |(region, ends): (usize, &[usize])| {
            let rows = self.regions.rows_of(region);
            let found =
                || units.spans_groups(members.0[rows.clone()].iter().copied().zip(members.1[rows].iter().copied()));
            std::iter::repeat_n(tallied.get(region).copied().unwrap_or_else(found), ends[1] - ends[0])
        };
        self.offsets.windows(2).enumerate().flat_map(of_region).collect()
    }

    fn tallied(&self) -> &Tallied {
        &self.regions.tallied[usize::from(self.grouping.is_some())]
    }

    /// Applies `read` to each group's input rows.
    fn map_rows<T>(&self, mut read: impl FnMut(&[u32]) -> T) -> Vec<T> {
        if self.grouping.is_none() {
            return (0..self.count()).map(|region| read(&self.regions.rows[self.regions.rows_of(region)])).collect();
        }
        let (rows, groups) = self.members();
        let (ends, order) = group_by_slice(&groups.iter().map(|&group| group as u32).collect::<Vec<_>>(), self.count());
        let rows = order.map_or(Cow::from(rows), |order| picked(rows, order.values()).into());
        ends.windows(2).map(|ends| read(&rows[ends[0]..ends[1]])).collect()
    }

    /// Input rows, and the group of each, if the cube [tracks rows](crate::Spec::tracks_rows).
    /// The rows of a group come in the input's order.
    pub fn members(&self) -> (&'a [u32], Vec<usize>) {
        let Regions { rows, codebook, .. } = self.regions;
        let mut groups = Vec::with_capacity(rows.len());
        for (region, ends) in self.offsets.windows(2).enumerate() {
            let rows = &rows[self.regions.rows_of(region)];
            match self.grouping {
                None => groups.extend(std::iter::repeat_n(region, rows.len())),
                Some(grouping) => groups.extend(rows.iter().map(|&row| {
                    let id = grouping.group_of_key[codebook.row_keys[row as usize] as usize];
                    ends[0] + self.ids[ends[0]..ends[1]].partition_point(|&earlier| earlier < id)
                })),
            }
        }
        (rows, groups)
    }
}

fn merge_cells(regions: &Regions, grouping: &Grouping) -> (Vec<usize>, Vec<u32>, Vec<u64>) {
    let shape = regions.codebook.lanes.shape;
    let (mut offsets, mut ids, mut states) = (vec![0], Vec::new(), Vec::new());
    let mut cells: Vec<(u32, usize)> = Vec::new();
    for region in 0..regions.len() {
        cells.clear();
        cells.extend(
            regions.cells_of(region).map(|cell| (grouping.group_of_key[regions.cell_keys[cell] as usize], cell)),
        );
        cells.sort_unstable();
        for group in cells.chunk_by(|a, b| a.0 == b.0) {
            let start = states.len();
            states.resize(start + shape.width, 0);
            group
                .iter()
                .for_each(|&(_, cell)| shape.fold(&mut states[start..], &regions.cell_states[cell * shape.width..]));
            ids.push(group[0].0);
        }
        offsets.push(ids.len());
    }
    (offsets, ids, states)
}
