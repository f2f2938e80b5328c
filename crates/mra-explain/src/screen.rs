//! Where there would be too many cells, one search of the lattice picks the values that are kept apart.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Mutex, PoisonError};

use mra_cube::{Block, Family, FrequentRegions, Recoding, Region};

use crate::columns::View;
use crate::method::tuning::{BEAM_WIDTH, COARSE_RANGES, FEW_DIMENSIONS, MOST_CELLS, MOST_CONDITIONS, MOST_NAMED};
use crate::method::{Dimension, Kind, Score, row_scores};
use crate::reader::Reader;
use crate::{Error, Result};

impl Reader<'_, '_> {
    /// Merges values of `views` until they give few enough cells. It keeps those of as many of the most telling regions as fit.
    pub fn narrow(&self, views: &mut [View]) -> Result<()> {
        let (dimensions, mut regions) = (Vec::from_iter(views.iter().map(View::dimension)), Vec::new());
        for quantity in 0..self.kinds.len() {
            regions.extend(self.telling(quantity, views, &dimensions)?);
        }
        regions.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));

        let is_whole = |at: usize| !dimensions[at].digits.is_empty() || dimensions[at].codes <= COARSE_RANGES;
        let size = |(at, codes): (usize, &BTreeSet<u32>)| match codes.len() {
            1.. if is_whole(at) => dimensions[at].codes as usize,
            count => count + 1,
        };
        // The two views of one column cut it into no more parts than both have.
        let cells = |kept: &[BTreeSet<u32>]| {
            let sizes = Vec::from_iter(kept.iter().enumerate().map(|own| (dimensions[own.0].source, size(own))));
            let of_column =
                |views: &[(usize, usize)]| 1 + views.iter().map(|(_, size)| size.saturating_sub(1)).sum::<usize>();
            sizes.chunk_by(|a, b| a.0 == b.0).map(of_column).fold(1, usize::saturating_mul)
        };
        let mut kept = vec![BTreeSet::new(); views.len()];
        for (_, region) in regions.into_iter().take(BEAM_WIDTH) {
            let mut more = kept.clone();
            region.into_iter().for_each(|(at, code)| _ = more[at].insert(code));
            if cells(&more) <= self.change.most_cells {
                kept = more;
            }
        }
        for (at, codes) in kept.into_iter().enumerate().filter(|(at, codes)| codes.is_empty() || !is_whole(*at)) {
            views[at].keep(&Vec::from_iter(codes));
        }
        Ok(())
    }

    /// The regions of values and coarse ranges that are not tiny, each with its worth. That is the least evidence that it has against the
    /// whole or any parent, so that the many children of one cause do not crowd out the next, less a penalty for the search.
    fn telling(&self, quantity: usize, views: &[View], dimensions: &[Dimension]) -> Result<Vec<(f32, Region)>> {
        let coarse = |(view, dimension): (&View, &Dimension)| {
            let step = dimension.coarseness();
            Recoding { codes: view.recoding.codes.iter().map(|code| code / step).collect(), ..view.recoding }
        };
        let recodings = Vec::from_iter(views.iter().zip(dimensions).map(coarse));
        let varying = Vec::from_iter((0..views.len()).filter(|&at| dimensions[at].codes > 1));
        let (kind, whole) = (self.kinds[quantity], self.whole[quantity]);
        let scores =
            [kind, if kind == Kind::Level { kind } else { Kind::Denominator }].map(|kind| row_scores(kind, whole));
        let of_rows = |side: usize, sums| {
            let [first, second] = scores.each_ref().map(|score| score(side, sums));
            [first.size.max(0.0), first.value, first.variance, second.value, second.variance]
        };
        let columns = |block: &Block| {
            let (sides, mut columns) =
                (self.change.sides_of(block), [(); 5].map(|()| Vec::with_capacity(block.rows())));
            for (sums, side) in self.sums_of(block, quantity, &sides).into_iter().zip(&sides) {
                let row = side.map_or([0.0; 5], |side| of_rows(side.into(), sums));
                columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value));
            }
            columns.into()
        };
        let degree = MOST_CONDITIONS - usize::from(varying.len() > 2 * FEW_DIMENSIONS);
        let schemas = (0..degree)
            .map(|taken| varying.len().saturating_sub(taken).max(1) as f64 / (taken + 1) as f64)
            .product::<f64>();
        let least = (schemas / MOST_CELLS as f64).clamp(1.0 / MOST_NAMED as f64, 1.0 / f64::from(2 * COARSE_RANGES));
        let (search, found) = (
            FrequentRegions {
                recodings: &recodings,
                key: None,
                inputs: 5,
                columns: &columns,
                least,
                progress: self.change.progress,
            },
            Mutex::new(Vec::new()),
        );
        let accept = |region: Region, _: &[u32], sums: &[&[f64]]| {
            found.lock().unwrap_or_else(PoisonError::into_inner).push((region, std::array::from_fn(|at| sums[at][0])));
            Ok(())
        };
        if !search.visit(
            &self.change.rows,
            Family::subsets(&varying).up_to_degree(degree)?,
            self.change.host,
            &accept,
        )? {
            return Err(Error::Stopped);
        }
        let found: Vec<(Region, [f64; 5])> = found.into_inner().unwrap_or_else(PoisonError::into_inner);

        // The search does not give the whole, whose scores are the sums of its rows'.
        let [control, test] = [0, 1].map(|side| of_rows(side, whole[side]));
        let all = std::array::from_fn(|at| control[at] + test[at]);
        let totals: HashMap<&[(usize, u32)], &[f64; 5]> =
            found.iter().map(|(region, sums)| (&region[..], sums)).chain([(&[][..], &all)]).collect();
        let both = |&[size, value, variance, second, further]: &[f64; 5]| {
            [Score { value, size, variance }, Score { value: second, size, variance: further }]
        };
        let worth = |(region, sums): &(Region, [f64; 5])| {
            let without = |dropped: usize| [&region[..dropped], &region[dropped + 1..]].concat();
            let parents =
                (0..region.len()).map(without).chain([Vec::new()]).filter_map(|parent| totals.get(&parent[..]));
            let against = |at: usize| {
                parents.clone().map(move |parent| both(sums)[at].signed_chi_square(&both(parent)[at]).abs())
            };
            let evidence = (0..2).map(|at| against(at).fold(f64::INFINITY, f64::min)).fold(0.0, f64::max);
            let choices = |&(at, _): &(usize, u32)| {
                (dimensions[at].choices / dimensions[at].coarseness() as usize * varying.len()) as f64
            };
            ((evidence - 2.0 * region.iter().map(choices).product::<f64>().ln()) as f32, region.clone())
        };
        let can_be_said = |(region, _): &&(Region, [f64; 5])| {
            let has_name =
                |&(at, code): &(usize, u32)| code < dimensions[at].named || !dimensions[at].digits.is_empty();
            let has_each_source_once =
                region.windows(2).all(|pair| dimensions[pair[0].0].source != dimensions[pair[1].0].source);
            !region.is_empty() && has_each_source_once && region.iter().all(has_name)
        };
        Ok(found.iter().filter(can_be_said).map(worth).collect())
    }
}
