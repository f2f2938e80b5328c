//! Picks out, from all the regions that are not tiny, those that say something new.

use std::collections::HashMap;

use super::influence::Influence;
use crate::causes::Region;

/// `regions` from the most telling on, of those that have every parent among them. A region is worth the least evidence that
/// it has against the `whole` or any parent, so the many children of one cause do not crowd out the next.
pub fn most_telling(regions: Vec<(Region, Influence)>, whole: Influence, count: usize) -> Vec<Region> {
    let totals: HashMap<&[(usize, u32)], &Influence> =
        regions.iter().map(|(region, total)| (&region[..], total)).collect();
    let worth = |(region, total): &(Region, Influence)| {
        let parents = (0..region.len())
            .filter_map(|dropped| totals.get(&[&region[..dropped], &region[dropped + 1..]].concat()[..]));
        // Among so many regions, each further attribute brings this much by chance.
        parents.fold(total.evidence(&whole), |least, parent| least.min(total.evidence(parent))) as f32
            - 5.0 * region.len() as f32
    };
    let mut scored = Vec::from_iter(regions.iter().map(|region| (worth(region), &region.0)));
    scored.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(b.1)));
    scored.into_iter().take(count).map(|(_, region)| region.clone()).collect()
}

/// What is kept of a dimension, so that a table has few enough cells.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kept {
    /// All its codes.
    All,
    /// These, while the others become one.
    Only(Vec<u32>),
}

/// Keeps as many of the `telling` regions as fit in `most_cells`, and then whole dimensions of theirs. Each of `dimensions` is
/// its number of codes, and whether it must be kept whole or not at all.
pub fn narrow(telling: &[Region], dimensions: &[(u32, bool)], most_cells: usize) -> Vec<Kept> {
    let cells = |kept: &[Kept]| {
        let size = |(kept, (codes, _)): (&Kept, &(u32, bool))| {
            if let Kept::Only(some) = kept { (some.len() + 1).min(*codes as usize) } else { *codes as usize }
        };
        kept.iter().zip(dimensions).map(size).fold(1, usize::saturating_mul)
    };
    let mut kept = vec![Kept::Only(Vec::new()); dimensions.len()];
    // The first few get their whole dimensions before the later ones get anything.
    let (first, later) = telling.split_at(telling.len().min(8));
    for (regions, widens) in [(first, false), (first, true), (later, false)] {
        for region in regions {
            let mut more = kept.clone();
            for &(dimension, code) in region {
                match &mut more[dimension] {
                    all if dimensions[dimension].1 || (widens && dimensions[dimension].0 <= 16) => *all = Kept::All,
                    Kept::Only(codes) if !codes.contains(&code) => codes.push(code),
                    _ => {}
                }
            }
            if cells(&more) <= most_cells {
                kept = more;
            }
        }
    }
    kept
}
