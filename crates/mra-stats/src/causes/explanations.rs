//! Choosing sets of causes from a pool of candidates.

use std::collections::HashMap;

use super::noise::{Noise, ROWS_FREEDOM};
use super::pairs::{Pair, totals, usual_factor};
use super::{Cells, FALSE_ALARMS, PER_ATTRIBUTE, Region, are_nested, covers};
use crate::student::two_sided_p;

/// The width of the beam search: how many explanations of each size are kept.
const BEAM: usize = 6;
const SHORTLIST: usize = 24;
/// The share of a cause's gain that must lie outside the other causes.
const ALONE: f64 = 0.25;
/// A region's rows are unusually large if they give it this many times the noise of the whole.
const LARGE_ROWS: f64 = 3.0;
/// A chance, over all the regions, that is no surprise at all.
const ORDINARY_CHANCE: f64 = 0.3;

#[derive(Clone, Debug, Default)]
pub(super) struct Explanation {
    /// The regions' positions in the pool, in ascending order.
    pub regions: Vec<usize>,
    pub deviance: f64,
    /// What each region adds to the deviance, outside the others.
    pub gains: Vec<f64>,
    /// The deviance gained over the best explanation that has one region less.
    pub advance: f64,
    /// For each region, the greatest advance since it came into the best explanation.
    pub advances: Vec<f64>,
}

/// Candidate regions. Cells that none of them tells apart are one *atom*, so weighing them is cheap.
pub(super) struct Pool<'a> {
    pairs: &'a [Pair],
    is_ratio: bool,
    usual_factor: f64,
    cardinalities: Vec<f64>,
    regions: Vec<Region>,
    atom_of_cell: Vec<u32>,
    atoms: Vec<Pair>,
    /// Each region's atoms.
    members: Vec<Vec<u32>>,
}

/// Gives the `members` of each group a new one, numbered from `count` on.
fn split(groups: &mut [u32], count: &mut u32, members: impl Iterator<Item = usize>) {
    let mut renamed = HashMap::new();
    for member in members {
        groups[member] = *renamed.entry(groups[member]).or_insert_with(|| std::mem::replace(count, *count + 1));
    }
}

impl<'a> Pool<'a> {
    pub fn new(pairs: &'a [Pair], cells: &Cells) -> Self {
        let atom_of_cell = vec![0; pairs.len()];
        Self {
            pairs,
            is_ratio: cells.is_ratio,
            usual_factor: usual_factor(cells),
            cardinalities: cells.cardinalities.iter().map(|&count| count as f64).collect(),
            regions: Vec::new(),
            atoms: totals(pairs, &atom_of_cell),
            atom_of_cell,
            members: Vec::new(),
        }
    }

    pub fn region(&self, position: usize) -> &Region {
        &self.regions[position]
    }

    /// Whether a region stands out only by a few large rows, which could have fallen on either side.
    pub fn is_outlier(&self, codes: &[Vec<u32>], region: &Region) -> bool {
        let cells = (0..self.pairs.len()).filter(|&cell| covers(region, codes, cell));
        let (inside, all): (Pair, Pair) = (cells.map(|cell| self.pairs[cell]).sum(), self.atoms.iter().copied().sum());
        let evidence = (inside.fit() + (all - inside).fit() - all.fit()).max(0.0) / inside.row_noise();
        inside.row_noise() > LARGE_ROWS * all.row_noise()
            && two_sided_p(evidence.sqrt(), ROWS_FREEDOM) * self.rivals(region) >= FALSE_ALARMS
    }

    pub fn extend(&mut self, codes: &[Vec<u32>], regions: Vec<Region>) {
        let mut count = self.atoms.len() as u32;
        for region in regions {
            if !self.regions.contains(&region) {
                split(
                    &mut self.atom_of_cell,
                    &mut count,
                    (0..self.pairs.len()).filter(|&cell| covers(&region, codes, cell)),
                );
                self.regions.push(region);
            }
        }
        // One cell stands for each atom, and atoms that were emptied lose their numbers.
        let (mut numbers, mut firsts) = (vec![u32::MAX; count as usize], Vec::new());
        for (cell, atom) in self.atom_of_cell.iter_mut().enumerate() {
            if numbers[*atom as usize] == u32::MAX {
                numbers[*atom as usize] = firsts.len() as u32;
                firsts.push(cell);
            }
            *atom = numbers[*atom as usize];
        }
        self.atoms = totals(self.pairs, &self.atom_of_cell);
        let members = |region| {
            (0..).zip(&firsts).filter(|(_, cell)| covers(region, codes, **cell)).map(|(atom, _)| atom).collect()
        };
        self.members = self.regions.iter().map(members).collect();
    }

    /// Atoms are in one group if they are in the same ones of `regions`. Group 0 is in none.
    fn atom_groups(&self, regions: impl Iterator<Item = usize>) -> Vec<u32> {
        let (mut groups, mut count) = (vec![0; self.atoms.len()], 1);
        regions
            .for_each(|region| split(&mut groups, &mut count, self.members[region].iter().map(|&atom| atom as usize)));
        groups
    }

    /// Each cell's group.
    pub fn groups(&self, explanation: &Explanation) -> Vec<u32> {
        let groups = self.atom_groups(explanation.regions.iter().copied());
        self.atom_of_cell.iter().map(|&atom| groups[atom as usize]).collect()
    }

    /// What `region` adds to the deviance of `groups`, and how much of that it adds to group 0.
    /// `None` if it is no cause by itself: two regions must not be blamed for what only their overlap did.
    fn gain(&self, region: usize, groups: &[u32], totals: &[Pair]) -> Option<(f64, f64)> {
        let mut inside = vec![Pair::default(); totals.len()];
        for &atom in &self.members[region] {
            let group = groups[atom as usize] as usize;
            inside[group] = inside[group] + self.atoms[atom as usize];
        }
        let gain = |(&part, &all): (&Pair, &Pair)| part.fit() + (all - part).fit() - all.fit();
        let (whole, alone) = (inside.iter().zip(totals).map(gain).sum::<f64>(), gain((&inside[0], &totals[0])));
        let is_cause =
            alone > 1e-10 * totals[0].size() && alone >= ALONE * whole && self.has_moved(inside[0], totals[0]);
        is_cause.then_some((whole, alone))
    }

    /// Whether the change is in this region. One that stayed as it was fits as well as one that moved, but is no cause.
    fn has_moved(&self, inside: Pair, all: Pair) -> bool {
        let movement = |pair: Pair| pair.movement(self.usual_factor);
        inside.size() > 0.0
            && (movement(inside) > movement(all - inside) || (!self.is_ratio && inside.size() < all.size() / 4.0))
    }

    /// The share of a region's gain that counts. Among equals, the smaller region wins.
    fn simplicity(&self, region: usize, whole: f64) -> f64 {
        let size: f64 = self.members[region].iter().map(|&atom| self.atoms[atom as usize].size()).sum();
        PER_ATTRIBUTE.powi(self.regions[region].len() as i32) * (1.0 - 1e-6 * size / whole)
    }

    /// The best explanation of each size from 1 up to `most`, for as long as there is one.
    pub fn explanations(&self, most: usize) -> Vec<Explanation> {
        let whole = self.atoms.iter().map(|atom| atom.size()).sum::<f64>();
        let simplicity: Vec<f64> = (0..self.regions.len()).map(|region| self.simplicity(region, whole)).collect();
        let merit = |one: &Explanation| {
            one.deviance
                - one
                    .regions
                    .iter()
                    .zip(&one.gains)
                    .map(|(&region, gain)| gain * (1.0 - simplicity[region]))
                    .sum::<f64>()
        };
        let (mut beam, mut best) = (vec![Explanation::default()], Vec::new());
        while best.len() < most && whole > 0.0 {
            let mut longer: Vec<(f64, Explanation)> = Vec::new();
            for known in &beam {
                let groups = self.atom_groups(known.regions.iter().copied());
                let totals = totals(&self.atoms, &groups);
                let is_new = |new: &usize| {
                    known.regions.iter().all(|&chosen| !are_nested(&self.regions[chosen], &self.regions[*new]))
                };
                for new in (0..self.regions.len()).filter(is_new) {
                    let Some((gain, _)) = self.gain(new, &groups, &totals) else { continue };
                    let mut regions = [&known.regions[..], &[new]].concat();
                    regions.sort_unstable();
                    let next = Explanation { regions, deviance: known.deviance + gain, ..Explanation::default() };
                    longer.push((merit(known) + gain * simplicity[new], next));
                }
            }
            longer.sort_by(|a, b| b.0.total_cmp(&a.0));
            beam.clear();
            for (_, next) in longer {
                if beam.len() < SHORTLIST && beam.iter().all(|known| known.regions != next.regions) {
                    let gains: Option<_> =
                        next.regions.iter().map(|&region| self.gain_beside_others(region, &next.regions)).collect();
                    beam.extend(gains.map(|gains| Explanation { gains, ..next }));
                }
            }
            beam.sort_by(|a, b| merit(b).total_cmp(&merit(a)));
            beam.truncate(BEAM);
            let Some(first) = beam.first() else { break };
            let advance = first.deviance - best.last().map_or(0.0, |shorter: &Explanation| shorter.deviance);
            let earlier = |region: &usize| {
                let shorter = best.last()?;
                Some(shorter.advances[shorter.regions.binary_search(region).ok()?])
            };
            let advances = first.regions.iter().map(|region| advance.max(earlier(region).unwrap_or(0.0))).collect();
            best.push(Explanation { advance, advances, ..first.clone() });
        }
        best
    }

    fn gain_beside_others(&self, region: usize, all: &[usize]) -> Option<f64> {
        let groups = self.atom_groups(all.iter().copied().filter(|&other| other != region));
        self.gain(region, &groups, &totals(&self.atoms, &groups)).map(|(_, alone)| alone)
    }

    /// Each region's gain in units of the noise, if none of them could be chance.
    pub fn evidence(&self, explanation: &Explanation, noise: Noise) -> Option<Vec<f64>> {
        self.evidence_at(explanation, noise, FALSE_ALARMS)
    }

    /// Whether it has a region that is no better than the best in mere noise, which is the higher the more regions there are.
    pub fn has_noise(&self, explanation: &Explanation, noise: Noise) -> bool {
        self.evidence_at(explanation, noise, ORDINARY_CHANCE).is_none()
    }

    fn evidence_at(&self, explanation: &Explanation, noise: Noise, level: f64) -> Option<Vec<f64>> {
        let (dispersion, freedom) = noise.dispersion(self.pairs, &self.groups(explanation));
        let all: Pair = self.atoms.iter().copied().sum();
        let evidence = |((&region, &gain), &own_advance): ((&usize, &f64), &f64)| {
            let inside: Pair = self.members[region].iter().map(|&atom| self.atoms[atom as usize]).sum();
            let of_rows = if noise == Noise::AmongRows { inside.row_noise().max(all.row_noise()) } else { 0.0 };
            let evidence = gain / dispersion.max(of_rows).max(1e-12 * gain);
            // Children that only share out their parent's gain have much of it each, and advance little.
            // Among rows a strong cause is noisy, so the advance of a weaker one cannot stand for its own.
            let advance = if noise == Noise::AmongRows { own_advance } else { explanation.advance };
            let chance = two_sided_p((evidence * (advance / gain).clamp(0.0, 1.0)).sqrt(), freedom);
            (chance * self.rivals(&self.regions[region]) < level).then_some(evidence)
        };
        explanation.regions.iter().zip(&explanation.gains).zip(&explanation.advances).map(evidence).collect()
    }

    /// How many tests a region stands for. Each degree has half the false alarms of the one before,
    /// and shares them equally among its schemas.
    fn rivals(&self, region: &Region) -> f64 {
        let in_schema: f64 = region.iter().map(|&(dimension, _)| self.cardinalities[dimension]).product();
        let schemas = |taken: usize| 2.0 * (self.cardinalities.len() - taken) as f64 / (taken + 1) as f64;
        in_schema.min(self.pairs.len() as f64) * (0..region.len()).map(schemas).product::<f64>()
    }
}
