//! Climbs from a segment to better ones, by adding, dropping or replacing one condition at a time.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::condition::{self, MOST_VALUES, discount, price};
use super::influence::Influence;
use super::{CLUSTERED, Condition, Dimension, Pool, Segment, Test, by_dimension};

const MOST_CONDITIONS: usize = 3;
/// How many single conditions, and how many proposals, are climbed from.
const STARTS: usize = 6;
/// How many of a dimension's values are tried for a group.
const SHORTLIST: usize = 12;

type Ranked = Vec<(f64, Segment)>;

pub(super) struct Search<'a> {
    pool: &'a Pool<'a>,
    /// The merit of each segment that has been met.
    met: BTreeMap<Segment, f64>,
    /// Single values, each with the merit that it would have as a plain cause.
    plain: Ranked,
    /// For each segment that has been extended, the best extension in each dimension.
    extended: BTreeMap<Segment, Vec<Segment>>,
}

impl<'a> Search<'a> {
    pub fn new(pool: &'a Pool<'a>) -> Self {
        Self { pool, met: BTreeMap::new(), plain: Vec::new(), extended: BTreeMap::new() }
    }

    /// Every segment that the climbs meet, and the single values that may be plain causes. Each has its merit, and the best come first.
    pub fn candidates(mut self, proposals: &[Segment]) -> (Ranked, Ranked) {
        let singles = self.extensions(&Vec::new());
        for start in [self.best_of(singles, STARTS), self.best_of(proposals.to_vec(), STARTS)].concat() {
            let mut here = start;
            loop {
                crate::interrupt::checkpoint();
                let neighbours = self.neighbours(&here);
                match self.best_of(neighbours, 1).pop() {
                    Some(next) if self.merit(&next) > self.merit(&here) => here = next,
                    _ => break,
                }
            }
        }
        let mut all = Vec::from_iter(self.met.into_iter().map(|(segment, merit)| (merit, segment)));
        [&mut all, &mut self.plain].into_iter().for_each(|ranked| ranked.sort_by(|a, b| b.0.total_cmp(&a.0)));
        (all, self.plain)
    }

    fn best_of(&mut self, segments: Vec<Segment>, count: usize) -> Vec<Segment> {
        let mut scored = Vec::from_iter(segments.into_iter().map(|segment| (self.merit(&segment), segment)));
        scored.sort_by(|a, b| b.0.total_cmp(&a.0));
        scored.into_iter().take(count).map(|(_, segment)| segment).collect()
    }

    fn merit(&mut self, segment: &Segment) -> f64 {
        let pool = self.pool;
        let evidence = || pool.total_of(&pool.members(segment)).evidence(&pool.total);
        *self
            .met
            .entry(segment.clone())
            .or_insert_with(|| rounded(condition::merit(evidence(), segment, pool.table.dimensions)))
    }

    fn neighbours(&mut self, segment: &Segment) -> Vec<Segment> {
        let mut all = if segment.len() < MOST_CONDITIONS { self.extensions(segment) } else { Vec::new() };
        for dropped in (0..segment.len()).filter(|_| segment.len() > 1) {
            let mut parent = segment.clone();
            parent.remove(dropped);
            all.extend(self.extensions(&parent));
            all.push(parent);
        }
        all
    }

    /// `parent` with the best condition on each dimension that it does not have.
    fn extensions(&mut self, parent: &Segment) -> Vec<Segment> {
        if let Some(known) = self.extended.get(parent) {
            return known.clone();
        }
        let (Pool { table, cells, influences, total, .. }, members) = (self.pool, self.pool.members(parent));
        let (kept, paid) = condition::terms(parent, table.dimensions);
        let sums_by_code = |position: usize| {
            let (dimension, codes) = (&table.dimensions[position], &table.codes[position]);
            if dimension.codes < 2
                || parent.iter().any(|known| table.dimensions[known.dimension].source == dimension.source)
            {
                return None;
            }
            let mut by_code = vec![Influence::default(); dimension.codes as usize];
            for &at in &members {
                let sum = &mut by_code[codes[cells[at as usize] as usize] as usize];
                *sum = *sum + influences[at as usize];
            }
            Some((position, dimension, by_code))
        };
        let sums: Vec<_> = by_dimension(table.dimensions.len(), members.len()).filter_map(sums_by_code).collect();
        let mut all = Vec::new();
        for (position, dimension, by_code) in sums {
            for code in (0..dimension.named).filter(|_| parent.is_empty() && self.pool.excess > CLUSTERED) {
                let single = vec![Condition { dimension: position, test: Test::Among(vec![code]) }];
                let merit =
                    condition::merit(self.pool.quiet_evidence(&by_code[code as usize]), &single, table.dimensions);
                self.plain.extend((merit > 0.0).then(|| (rounded(merit), single)));
            }
            let merit = |test: &Test, part: Influence| {
                rounded(kept * discount(test) * part.evidence(total) - price(test, dimension))
            };
            if let Some((merit, test)) = best_test(&by_code, dimension, table.is_plain, merit) {
                let mut segment = [&parent[..], &[Condition { dimension: position, test }]].concat();
                segment.sort();
                self.met
                    .entry(segment.clone())
                    .or_insert(rounded(merit - paid - condition::choice_of(table.dimensions)));
                all.push(segment);
            }
        }
        self.extended.insert(parent.clone(), all.clone());
        all
    }
}

/// Sums differ in their last bits from run to run, which must not decide between segments that have the same rows.
fn rounded(merit: f64) -> f64 {
    f64::from(merit as f32)
}

/// The test of the greatest `merit`, given the influence of each code.
fn best_test(
    by_code: &[Influence],
    dimension: &Dimension,
    is_plain: bool,
    merit: impl Fn(&Test, Influence) -> f64,
) -> Option<(f64, Test)> {
    let (all, mut best) = (by_code.iter().copied().sum::<Influence>(), None::<(f64, Test)>);
    let mut offer = |test: Test, part: Influence| {
        let merit = merit(&test, part);
        if best.as_ref().is_none_or(|(most, _)| merit > *most) {
            best = Some((merit, test));
        }
        merit
    };
    let is_present = |code: &u32| by_code[*code as usize].variances[0] > 0.0;
    let mut singles = Vec::new();
    for code in (0..dimension.named).filter(is_present) {
        singles.push((offer(Test::Among(vec![code]), by_code[code as usize]), code));
        if !is_plain {
            offer(Test::Except(code), all - by_code[code as usize]);
        }
    }
    singles.retain(|_| !is_plain);
    singles.sort_by(|a, b| b.0.total_cmp(&a.0));
    for sign in [-1.0, 1.0] {
        let goes_this_way =
            singles.iter().map(|(_, code)| *code).filter(|&code| sign * by_code[code as usize].values[1] > 0.0);
        let (mut left, mut group, mut sum) =
            (Vec::from_iter(goes_this_way.take(SHORTLIST)), Vec::new(), Influence::default());
        while group.len() < MOST_VALUES && !left.is_empty() {
            let with = |code: u32| {
                let mut codes = [&group[..], &[code]].concat();
                codes.sort_unstable();
                (Test::Among(codes), sum + by_code[code as usize])
            };
            let merits = left.iter().map(|&code| with(code)).map(|(test, part)| offer(test, part));
            let next = left.remove(merits.enumerate().max_by(|a, b| a.1.total_cmp(&b.1))?.0);
            group.push(next);
            sum = sum + by_code[next as usize];
        }
    }
    let ordered = dimension.digits.len();
    for start in 0..ordered {
        let mut sum = Influence::default();
        // The whole range would only leave NULL out.
        for end in start + 1..=ordered - usize::from(start == 0) {
            sum = sum + by_code[end - 1];
            if end > start + 1 || start as u32 >= dimension.named {
                offer(Test::Range(start as u32, end as u32), sum);
            }
        }
    }
    best
}
