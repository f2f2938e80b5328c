//! Pools the rare values of a column that has very many, such as a user's ID.
//!
//! Kept apart, they would cut the table into cells too small to show whether a segment is all alike. Merged into one, they
//! would look like one group of rows that move together. So they go into a few pools, and how far each value's
//! rows do move together is measured beforehand.

use mra_cube::Recoding;
use mra_stats::causes::Region;
use mra_stats::segments::excess_among;
use mra_stats::segments::influence::Baseline;

use crate::Result;
use crate::change::{Change, Parts, signed};
use crate::columns::{Meaning, View};

/// A column with up to this many values keeps them all apart.
const MANY_VALUES: usize = 500;
const POOLS: u64 = 16;
/// A value with this share of the whole is not rare.
const COMMON: f64 = 0.005;
/// The rare value at this place by influence shows how far values ordinarily differ.
const ORDINARY_PLACE: usize = 40;
/// A value with this many times its influence stands out, and can still be named.
const OUTSTANDING: f64 = 2.0;
/// So can a value that is telling together with other conditions, in one of the first so many regions.
const MOST_TELLING: usize = 20;

impl Change<'_> {
    /// Pools the values of the view at `position`, if it has many, and renumbers them in the `telling` regions. Returns
    /// how many times noisier than their rows those values are.
    pub(crate) fn pool_rare_values(
        &self,
        (position, view): (usize, &mut View),
        telling: &mut Vec<Region>,
        whole: &Parts,
    ) -> Result<f64> {
        let View { meaning: Meaning::Values(named), recoding, .. } = view else { return Ok(1.0) };
        let baseline = Baseline::of(std::iter::once(&signed(whole)), self.is_ratio);
        let Some(baseline) = baseline.filter(|_| named.len() > MANY_VALUES) else { return Ok(1.0) };
        let sums = self.parts_by(named.len() + 1, |block| block.codes(recoding))?;
        let each = (0..named.len() as u32)
            .zip(sums.iter().map(signed))
            .filter(|(_, [control, test])| control.rows + test.rows > 0.0);
        let mut values = Vec::from_iter(each.map(|(code, sides)| (code, baseline.influence(&sides))));
        values.sort_by(|(_, a), (_, b)| b.size().total_cmp(&a.size()));
        let least = values.get(ORDINARY_PLACE).map_or(0.0, |(_, ordinary)| OUTSTANDING * ordinary.size());
        let notable = values.iter().filter(|(_, own)| own.size() > least || own.mass >= COMMON);
        let joint = telling.iter().take(MOST_TELLING).filter(|region| region.len() > 1);
        let told = joint.flatten().filter(|(at, _)| *at == position);
        let mut kept = Vec::from_iter(notable.map(|(code, _)| *code).chain(told.map(|(_, code)| *code)));
        kept.sort_unstable();
        kept.dedup();

        let renumbered = |code: u32| kept.binary_search(&code).ok().map(|new| new as u32);
        *named = kept.iter().map(|&code| named[code as usize]).collect();
        let code = |(&old, value): (&u32, u64)| renumbered(old).unwrap_or(kept.len() as u32 + pool_of(value));
        *recoding = Recoding { codes: recoding.codes.iter().zip(0..).map(code).collect(), ..*recoding };
        telling.retain_mut(|region| {
            let mut own = region.iter_mut().filter(|(at, _)| *at == position);
            own.all(|(_, code)| renumbered(*code).map(|new| *code = new).is_some())
        });
        Ok(excess_among(&Vec::from_iter(values.into_iter().map(|(_, own)| own))))
    }
}

/// A value's pool, from its position. That is mixed first, since neighbouring or alternate IDs are often alike.
fn pool_of(position: u64) -> u32 {
    let mix = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mix(mix(position)) >> 32) % POOLS) as u32
}
