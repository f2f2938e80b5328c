//! The few regions that together explain a change in a sum or a ratio.
//!
//! A *cell* is a region that has every dimension. Each is reduced to a pair of amounts whose
//! ratio is its factor of change. An explanation gives each cause a factor, and one more to all
//! that is left. Its merit is its binomial deviance, and a cause is kept only if its part of that
//! stands out from the noise, allowing for how many regions were tried.

mod background;
mod clustered;
mod explanations;
mod huge_rows;
mod noise;
mod pairs;
mod sums;
#[cfg(test)]
mod tests;
mod widen;

use explanations::{Explanation, Pool};
pub use huge_rows::without_huge_rows;
use noise::Noise;
use pairs::{Pair, Pairing};
pub use sums::Sums;

/// A bound on the chance that one test finds a cause in noise. Regions overlap, so the true chance is far less.
const FALSE_ALARMS: f64 = 0.015;
/// The discount on a region's gain for each further attribute, so that one more must explain about a tenth more.
const PER_ATTRIBUTE: f64 = 0.9;
/// Where causes fade out gradually, one must have this share of the strongest one's evidence.
const LEAST_SHARE: f64 = 0.4;
/// A list of causes is complete if the next would have this many times less evidence than the last.
const GAP: f64 = 3.0;
/// A cause that adds this much evidence is kept however much stronger the first is, as an outage is than anything else.
const OVERWHELMING: f64 = 1000.0;
/// Weaker causes follow such a one only if the next has under this many times less evidence.
const FADING: f64 = 10.0;
/// The regions that each search of the lattice proposes.
const PROPOSALS: usize = 24;
/// In fewer cells, causes that are not found yet can pass for noise and hide the first.
const MANY_CELLS: usize = 500;

/// Dimensions in rising order, each with the code of a value.
pub type Region = Vec<(usize, u32)>;

/// A table, grouped by all its dimensions.
pub struct Cells<'a> {
    /// For each dimension, each cell's code. Codes are numbered from 0 without gaps.
    pub codes: &'a [Vec<u32>],
    /// For each dimension, how many values it had before any were merged.
    pub cardinalities: &'a [usize],
    /// For each dimension, the code from which on a code stands for no one value.
    pub named: &'a [u32],
    /// Each cell's control side, then its test side.
    pub sides: Vec<[Sums; 2]>,
    /// Whether the metric is `y / n`, and not `y`.
    pub is_ratio: bool,
}

/// A score for regions, from their totals of four columns.
pub struct Scoring {
    /// A value for each cell. None is negative.
    pub columns: [Vec<f64>; 4],
    /// The formula that scores a region's totals of those columns.
    pub formula: Misfit,
}

/// The formula of a [`Scoring`].
#[derive(Clone, Copy)]
pub struct Misfit {
    /// The size of all the cells.
    total: f64,
}

impl Misfit {
    /// How badly the present explanation fits a region of `degree` attributes.
    pub fn score(&self, degree: usize, totals: [f64; 4]) -> f64 {
        let [after, expected, size, _] = totals;
        pairs::misfit(after, expected, size) * self.leverage(size) * PER_ATTRIBUTE.powi(degree as i32)
    }

    /// The most that a region with these totals, or any inside it, can score.
    pub fn ceiling(&self, totals: [f64; 4]) -> f64 {
        totals[3] * self.leverage(totals[2])
    }

    /// Corrects for a large region's having pulled the expectation towards itself.
    fn leverage(&self, size: f64) -> f64 {
        1.0 / (1.0 - size / self.total).max(1e-3)
    }
}

/// A search that returns the highest-scoring regions, up to the given number.
pub type Lattice<'a, E> = dyn Fn(&Scoring, usize) -> Result<Vec<Region>, E> + 'a;

/// A region that changed unlike the rest.
#[derive(Clone, Debug, PartialEq)]
pub struct Cause {
    /// The region that changed.
    pub region: Region,
    /// The region's deviance, in units of the noise.
    pub evidence: f64,
}

/// Whether a cell is in `region`. `codes` are as in [`Cells::codes`].
pub fn covers(region: &Region, codes: &[Vec<u32>], cell: usize) -> bool {
    region.iter().all(|&(dimension, code)| codes[dimension][cell] == code)
}

/// Whether one of the regions is the other, or lies inside it.
pub fn are_nested(a: &Region, b: &Region) -> bool {
    a.iter().all(|pair| b.contains(pair)) || b.iter().all(|pair| a.contains(pair))
}

/// Up to `most` causes, the strongest first.
pub fn root_causes<E>(cells: &Cells, most: usize, lattice: &Lattice<E>) -> Result<Vec<Cause>, E> {
    let causes = among(cells, most, lattice)?;
    match causes.is_empty().then(|| without_huge_rows(&cells.sides)).flatten() {
        Some(sides) => among(&Cells { sides, ..*cells }, most, lattice),
        None => Ok(causes),
    }
}

fn among<E>(cells: &Cells, most: usize, lattice: &Lattice<E>) -> Result<Vec<Cause>, E> {
    let causes = by_factor(cells, most, lattice)?;
    if let Some(causes) = clustered::causes(cells, &causes, most, lattice)? {
        return Ok(causes);
    }
    match causes.is_empty().then(|| background::added_to(cells)).flatten() {
        Some((cells, Noise::AmongCells)) => by_factor(&cells, most, lattice),
        Some((cells, Noise::AmongRows)) => {
            let search = Search { cells: &cells, lattice, most };
            let causes = search.causes(&pairs::of(&cells, Pairing::WithinCells), Noise::AmongRows)?;
            Ok(causes.into_iter().take(most).collect())
        }
        None => Ok(causes),
    }
}

/// The regions whose factor of change is unlike the rest's.
fn by_factor<E>(cells: &Cells, most: usize, lattice: &Lattice<E>) -> Result<Vec<Cause>, E> {
    let search = Search { cells, lattice, most };
    let (mut causes, is_dense) =
        (Vec::new(), pairs::is_dense(cells) && (cells.is_ratio || !pairs::has_few_events(cells)));
    if is_dense || !cells.is_ratio {
        let pairs = pairs::of(cells, Pairing::WithinCells);
        if is_dense {
            let first = search.explore(&pairs, Noise::AmongCells, 2)?;
            let groups = first.groups(first.explanations(2).last().unwrap_or(&Explanation::default()));
            // One huge event makes its cell an outlier among the cells, but not among the rows.
            let noise = if pairs::are_events(&cells.sides) { Noise::AmongRows } else { Noise::AmongCells };
            causes = search.causes(&noise::weighted(cells, &pairs, &groups), noise)?;
        }
        // A handful of cells cannot show the noise, but their rows can.
        if causes.is_empty() && (!is_dense || pairs.len() < MANY_CELLS) {
            causes = search.causes(&pairs, Noise::AmongRows)?;
        }
    }
    // A ratio also moves when its denominator shifts between cells, and sparse cells have no pairs.
    if causes.is_empty() && cells.is_ratio {
        causes = search.causes(&pairs::of(cells, Pairing::WithPopulation), Noise::AmongRows)?;
    }
    causes.truncate(most);
    Ok(causes)
}

struct Search<'a, E> {
    cells: &'a Cells<'a>,
    lattice: &'a Lattice<'a, E>,
    most: usize,
}

impl<E> Search<'_, E> {
    /// Gathers candidates. Each round asks the lattice for what the best explanation so far leaves out.
    fn explore<'p>(&self, pairs: &'p [Pair], noise: Noise, rounds: usize) -> Result<Pool<'p>, E> {
        let (mut pool, mut best) = (Pool::new(pairs, self.cells), Explanation::default());
        for size in 1..=rounds {
            let propose = |pairs: &[Pair]| (self.lattice)(&pairs::scoring(pairs, &pool.groups(&best)), PROPOSALS);
            let is_outlier =
                |region: &mut Region| noise == Noise::AmongRows && pool.is_outlier(self.cells.codes, region);
            let mut regions = propose(pairs)?;
            // One huge row is in many small regions, which would take the places of the causes.
            if regions.extract_if(.., is_outlier).count() > 0 {
                regions.extend(propose(&pairs::winsorised(pairs))?.extract_if(.., |region| !is_outlier(region)));
            }
            pool.extend(self.cells.codes, regions);
            let Some(next) = pool.explanations(size).into_iter().nth(size - 1) else { break };
            best = next;
            if pairs.len() >= MANY_CELLS && pool.evidence(&best, noise).is_none() {
                break;
            }
        }
        Ok(pool)
    }

    fn causes(&self, pairs: &[Pair], noise: Noise) -> Result<Vec<Cause>, E> {
        // Looking past the limit shows whether the list ends there. Few cells would soon be explained away.
        let sizes = (self.most.max(3) + 2).min(pairs.len() / 2 + 1);
        let pool = self.explore(pairs, noise, sizes)?;
        let all = pool.explanations(sizes);
        let passes = |(at, one)| Some((at, pool.evidence(one, noise)?));
        let Some((last, evidence)) = all.iter().enumerate().rev().find_map(passes) else { return Ok(Vec::new()) };
        let is_complete = match all.get(last + 1) {
            Some(next) => {
                GAP * next.advance < all[last].advance || (noise == Noise::AmongRows && pool.has_noise(next, noise))
            }
            None => last + 1 < sizes,
        };
        let is_balanced = |one: &Explanation| one.advance >= LEAST_SHARE * all[0].deviance;
        // The fuller explanation has the truer noise.
        let scale = evidence[0] / all[last].gains[0];
        let mut chosen = if is_complete { last } else { all[..=last].iter().rposition(is_balanced).unwrap_or(0) };
        if let Some(sure) =
            all[..=last].iter().take_while(|one| one.advance * scale >= OVERWHELMING).count().checked_sub(1)
        {
            chosen = if chosen > sure && all[sure + 1].advance * FADING > all[sure].advance { chosen } else { sure };
        }
        let cause =
            |(&region, gain): (&usize, &f64)| Cause { region: pool.region(region).clone(), evidence: gain * scale };
        let mut causes: Vec<Cause> = all[chosen].regions.iter().zip(&all[chosen].gains).map(cause).collect();
        widen::widen(&mut causes, self.cells.codes, pairs, scale.recip());
        causes.sort_by(|a, b| b.evidence.total_cmp(&a.evidence));
        Ok(causes)
    }
}
