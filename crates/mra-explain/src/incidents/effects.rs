//! Fits a factor to each open incident at one step, and takes its effect out of every region that overlaps it.
//!
//! A rise is taken out of the step's own rows. A fall is put back where the rows were before it began, since they may be gone. The factors
//! and the step's total depend on each other, and are found by iterative proportional fitting (Deming and Stephan, 1940).

use std::collections::BTreeMap;

use super::members::{Rows, Tree, is_in};
use super::series::{Parts, Table, WHOLE};

/// A row's incidents are the bits of a word.
pub(super) const MOST_OPEN: usize = u64::BITS as usize;
const FIT_STEPS: usize = 100;

/// An open incident in a region other than the whole.
pub(super) struct Cause<'a> {
    pub region: usize,
    /// Its rows, by step.
    pub rows: &'a BTreeMap<usize, Rows>,
}

/// One step, as it would have been without the incidents in its regions.
pub(super) struct Cleaned {
    /// Each region's values. The whole's are the total that the others are shares of.
    pub values: Vec<Parts>,
    /// For each cause, its values and those expected of it, given the other causes.
    pub causes: Vec<[Parts; 2]>,
    /// Whether most of the rows bear that total out. Otherwise it is not learnt from, since its error would grow at each step.
    pub is_total_seen: bool,
}

/// The sums of one part of the rows that are in just the same incidents.
#[derive(Clone, Copy, Default)]
struct Atom {
    now: f64,
    before: f64,
}

/// The product of those `factors` whose bits are set.
fn product(factors: &[f64], bits: u64) -> f64 {
    factors.iter().enumerate().filter(|(at, _)| bits >> at & 1 == 1).map(|(_, factor)| factor).product()
}

fn ratio_or_one(above: f64, below: f64) -> f64 {
    if below > 0.0 { above.max(0.0) / below } else { 1.0 }
}

/// One part's factors, with an element for each cause.
#[derive(Default)]
struct Factors {
    /// What is left of a row once a rise is taken out, and what a fall has left of it.
    without_rise: Vec<f64>,
    after_fall: Vec<f64>,
    /// Brings a cause's share of the earlier rows to the share that is expected now.
    rescaled: Vec<f64>,
    observed: Vec<[f64; 2]>,
    total: f64,
    /// Whether most of the rows are in some incident.
    is_minority: bool,
}

impl Factors {
    /// `shares` are those expected of the causes, and `total` is the usual one, give or take `reach`.
    fn new(mut atoms: BTreeMap<u64, Atom>, shares: &[f64], mut total: f64, reach: f64) -> Self {
        let sum = |atoms: &BTreeMap<u64, Atom>, needed: u64, of: &dyn Fn(u64, Atom) -> f64| {
            atoms
                .iter()
                .filter(|(bits, _)| *bits & needed == needed)
                .map(|(&bits, &atom)| of(bits & !needed, atom))
                .sum::<f64>()
        };
        let before = |atoms: &BTreeMap<u64, Atom>, needed: u64| sum(atoms, needed, &|_, atom| atom.before);
        let odds_ratio = |(at, share): (usize, &f64)| {
            let (own, all) = (before(&atoms, 1 << at), before(&atoms, 0));
            Some(share / (1.0 - share) * (all - own) / own)
                .filter(|ratio| ratio.is_normal() && *ratio > 0.0)
                .unwrap_or(1.0)
        };
        let rescaled = Vec::from_iter(shares.iter().enumerate().map(odds_ratio));
        atoms.iter_mut().for_each(|(&bits, atom)| atom.before *= product(&rescaled, bits));

        // A minority of the rows cannot show that the total is unusual, since its own swing would be multiplied.
        let (seen, is_minority) = (sum(&atoms, 0, &|_, atom| atom.now), 2.0 * atoms[&0].before < before(&atoms, 0));
        let [least, most] =
            if is_minority { [seen.min(total - reach), seen.max(total + reach)] } else { [0.0, f64::INFINITY] };
        let (mut without_rise, mut after_fall) = (vec![1.0; shares.len()], vec![1.0; shares.len()]);
        let mut observed = vec![[0.0; 2]; shares.len()];
        // The rows that have all the `needed` bits, and the share of them that is expected, under the other causes.
        let given = |needed: u64, without_rise: &[f64], after_fall: &[f64]| {
            let left = sum(&atoms, needed, &|others, atom| atom.before * product(after_fall, others));
            [
                sum(&atoms, needed, &|others, atom| atom.now * product(without_rise, others)).max(0.0),
                ratio_or_one(left, before(&atoms, needed)),
            ]
        };
        for _ in 0..FIT_STEPS {
            let (last_total, last) = (total, observed.clone());
            for (at, share) in shares.iter().enumerate() {
                let [seen, left] = given(1 << at, &without_rise, &after_fall);
                let expected = total * share * left;
                (without_rise[at], after_fall[at]) =
                    (ratio_or_one(expected, seen).min(1.0), ratio_or_one(seen, expected).min(1.0));
                observed[at] = [seen, expected];
            }
            let [seen, left] = given(0, &without_rise, &after_fall);
            total = if left > 0.0 { (seen / left).max(least).min(most) } else { total };
            if total == last_total && observed == last {
                break;
            }
        }
        Self { without_rise, after_fall, rescaled, observed, total, is_minority }
    }
}

/// What a step's regions are expected to be.
pub(super) struct Expectation<'a> {
    pub step: usize,
    /// The steps like it before the causes began.
    pub earlier: &'a [usize],
    /// The whole's values, and every other region's share of them.
    pub shares: &'a [Parts],
    /// How far from those the whole may well be.
    pub reach: f64,
}

impl Expectation<'_> {
    pub fn cleaned(&self, table: &Table, tree: &Tree, causes: &[Cause]) -> Cleaned {
        let mut values = Vec::from_iter((0..table.series.len()).map(|region| table.parts(region, self.step)));
        if causes.is_empty() {
            return Cleaned { values, causes: Vec::new(), is_total_seen: true };
        }
        let before =
            |region: usize, part: usize| self.earlier.iter().map(|&step| table.parts(region, step)[part]).sum::<f64>();
        let rows = self.rows_in(table, causes);
        let factors = [0, 1].map(|part| {
            let mut atoms = BTreeMap::<u64, Atom>::new();
            let mut rest = Atom { now: values[WHOLE][part], before: before(WHOLE, part) };
            for &(_, bits, [now, before]) in &rows {
                let atom = atoms.entry(bits).or_default();
                *atom = Atom { now: atom.now + now[part], before: atom.before + before[part] };
                rest = Atom { now: rest.now - now[part], before: rest.before - before[part] };
            }
            atoms.insert(0, Atom { now: rest.now.max(0.0), before: rest.before.max(0.0) });
            let shares = Vec::from_iter(causes.iter().map(|cause| self.shares[cause.region][part]));
            Factors::new(atoms, &shares, self.shares[WHOLE][part], self.reach)
        });

        let changes = |&(positions, bits, [now, before]): &(_, u64, [Parts; 2])| {
            let [positive, negative] = [0, 1].map(|part| {
                let own = &factors[part];
                let rescaled = before[part] * product(&own.rescaled, bits);
                [
                    now[part] * (1.0 - product(&own.without_rise, bits)),
                    rescaled * (1.0 - product(&own.after_fall, bits)),
                    rescaled - before[part],
                ]
            });
            (positions, [positive[0], positive[1], positive[2], negative[0], negative[1], negative[2]])
        };
        let rows = Vec::from_iter(rows.iter().map(changes).filter(|(_, changes)| *changes != [0.0; 6]));
        for (region, changes) in tree.totals(&rows).into_iter().enumerate().filter(|(_, changes)| *changes != [0.0; 6])
        {
            for (part, &[surplus, lost, added]) in changes.as_chunks().0.iter().enumerate() {
                let lost_share = if lost > 0.0 { (lost / (before(region, part) + added)).clamp(0.0, 1.0) } else { 0.0 };
                values[region][part] = (values[region][part] - surplus).max(0.0)
                    + lost_share * self.shares[region][part] * factors[part].total;
            }
        }
        values[WHOLE] = factors.each_ref().map(|own| own.total);
        let of_cause = |at: usize| [0, 1].map(|side| factors.each_ref().map(|own| own.observed[at][side]));
        let is_total_seen = !factors.iter().any(|own| own.is_minority);
        Cleaned { values, causes: (0..causes.len()).map(of_cause).collect(), is_total_seen }
    }

    /// Each row that is in some of the `causes`, once. It has their bits, and its parts as a row of this step and as an earlier one.
    fn rows_in<'c>(&self, table: &Table, causes: &[Cause<'c>]) -> Vec<(&'c [u32], u64, [Parts; 2])> {
        let mut found = Vec::new();
        for (at, cause) in causes.iter().enumerate() {
            for &step in self.earlier.iter().chain([&self.step]) {
                for (positions, parts) in cause.rows.get(&step).into_iter().flat_map(Rows::iter) {
                    let bit = |(at, cause): (usize, &Cause)| {
                        u64::from(is_in(&table.series[cause.region].region, positions)) << at
                    };
                    let bits: u64 = causes.iter().enumerate().map(bit).sum();
                    let sides = if step == self.step { [parts, [0.0; 2]] } else { [[0.0; 2], parts] };
                    found.extend((bits.trailing_zeros() as usize == at).then_some((positions, bits, sides)));
                }
            }
        }
        found
    }
}
