//! One search of the lattice for the regions that say something new, and the cells that keep those apart.

use mra_cube::{Block, Family, FrequentRegions, Recoding};
use mra_stats::causes::Region;
use mra_stats::segments::influence::{Baseline, Influence};
use mra_stats::segments::screen::{Kept, most_telling};

use crate::change::{Change, Parts, signed};
use crate::{Error, Result};

/// A region is looked at if it has this share of the whole.
const LEAST_MASS: f64 = 5e-4;
/// Among many dimensions the share is raised, so that no more regions than this can have it.
const MOST_REGIONS: f64 = 1e6;
const MOST_DEGREE: usize = 3;
const TELLING: usize = 200;

impl Change<'_> {
    /// Regions over the codes of `recodings`, from the most telling on. `whole` has the sums of all the rows.
    pub(crate) fn telling(&self, recodings: &[Recoding], whole: &Parts) -> Result<Vec<Region>> {
        let whole = signed(whole);
        let Some(baseline) = Baseline::of(std::iter::once(&whole), self.is_ratio) else { return Ok(Vec::new()) };
        let varying =
            Vec::from_iter((0..recodings.len()).filter(|&at| recodings[at].codes.iter().any(|code| *code != 0)));
        // Each column adds up over rows, so it makes no difference which of them a loader has merged.
        let influence = |parts @ [positive, negative]: Parts| {
            baseline.influence_given(&signed(&parts), [0, 1].map(|side| positive[side].y + negative[side].y))
        };
        let columns = |block: &Block| {
            let mut columns = [(); 4].map(|()| Vec::with_capacity(block.rows()));
            for Influence { values, variances, mass } in self.parts_of_rows(block).map(influence) {
                let row = [mass.max(0.0), values[0], values[1], variances[0].midpoint(variances[1])];
                columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value));
            }
            columns
        };
        let schemas = (varying.len() as f64).powi(MOST_DEGREE as i32) / 6.0;
        let search = FrequentRegions {
            recodings,
            columns: &columns,
            least: (schemas / MOST_REGIONS).clamp(LEAST_MASS, 0.05),
            progress: self.progress,
        };
        let found = search
            .of(&self.rows, Family::subsets(&varying).up_to_degree(MOST_DEGREE)?, self.host)?
            .ok_or(Error::Stopped)?;
        let has_each_source_once =
            |region: &Region| region.windows(2).all(|pair| recodings[pair[0].0].source != recodings[pair[1].0].source);
        let regions = found.into_iter().filter(|(region, _)| has_each_source_once(region));
        let regions = regions.map(|(region, [mass, amount, proportion, variance])| {
            (region, Influence { values: [amount, proportion], variances: [variance; 2], mass })
        });
        Ok(most_telling(regions.collect(), baseline.influence(&whole), TELLING))
    }
}

/// Numbers the codes that are `kept` from 0, and gives all the others the next code. Returns the old number of each, unless all are kept.
pub(crate) fn keep(recoding: &mut Recoding, kept: Kept) -> Option<Vec<u32>> {
    let Kept::Only(mut codes) = kept else { return None };
    codes.sort_unstable();
    recoding.codes.iter_mut().for_each(|code| *code = codes.binary_search(code).unwrap_or(codes.len()) as u32);
    Some(codes)
}
