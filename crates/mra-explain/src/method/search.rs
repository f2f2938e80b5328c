//! A beam search for the segments whose score stands out most, as in subgroup discovery.

use std::collections::BTreeSet;

use mra_stats::interrupt::checkpoint;
use rayon::prelude::*;

use super::condition::{Condition, Cost, Dimension, Segment, Test, edge_penalty};
use super::partition::Table;
use super::score::{Score, Scores};
use super::tuning::{BEAM_WIDTH, BEAM_WORK, FINALISTS};

/// Which segments there may be.
#[derive(Clone, Copy, Debug)]
pub struct Language {
    pub most_conditions: usize,
    /// Whether each condition is a single value.
    pub is_plain: bool,
    /// The sign that a segment's difference from the rest must have.
    pub direction: Option<f64>,
}

impl Language {
    /// What a segment of so many `conditions` pays beyond their [`Cost`], so that the weights of all segments add up to about 1. Each
    /// length has a weight of its reciprocal, and where there are groups and ranges, those have as much as the single values.
    pub(super) fn penalty(self, conditions: usize) -> f64 {
        let lengths: f64 = (1..=self.most_conditions).map(|length| 1.0 / length as f64).sum();
        2.0 * (lengths.ln() + if self.is_plain { 0.0 } else { conditions as f64 * 2.0_f64.ln() })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Candidate {
    pub segment: Segment,
    /// What candidates are ranked by.
    pub criterion: f64,
    /// Negative if it is under the rest.
    pub chi_square: f64,
    /// How many cells it has.
    cells: usize,
}

pub(super) struct Search<'a> {
    table: &'a Table<'a>,
    language: Language,
    pool: &'a [u32],
    pub scores: Scores,
    /// For each dimension, the cost of a group of one value, of two, and so on.
    group_costs: Vec<Vec<Cost>>,
}

/// The score of some cells, and their number.
type Counted = (Score, usize);

fn plus((score, count): Counted, (more, further): Counted) -> Counted {
    (score + more, count + further)
}

fn best_first(candidates: &mut Vec<Candidate>) {
    candidates.sort_by(|a, b| b.criterion.total_cmp(&a.criterion).then_with(|| a.segment.cmp(&b.segment)));
    candidates.dedup_by(|a, b| a.segment == b.segment);
}

impl<'a> Search<'a> {
    pub fn new(table: &'a Table<'a>, language: Language, pool: &'a [u32], scores: Scores) -> Self {
        let costs = |dimension: &Dimension| {
            let most = if language.is_plain { 0 } else { dimension.named as usize };
            (1..=most).map(|count| Cost::of_values(count, dimension)).collect()
        };
        Self { table, language, pool, scores, group_costs: table.dimensions.iter().map(costs).collect() }
    }

    /// The best segment of each sign and set of dimensions that the search has met, the best first.
    pub fn candidates(&self) -> Vec<Candidate> {
        let (mut all, mut beam) = (Vec::new(), vec![Segment::new()]);
        for _ in 0..self.language.most_conditions {
            let mut found = self.extensions_of(&beam, true);
            best_first(&mut found);
            let mut work = 0;
            let has_room = |candidate: &&Candidate| {
                work += candidate.cells;
                work <= BEAM_WORK * self.pool.len()
            };
            beam = found.iter().take(BEAM_WIDTH).take_while(has_room).map(|own| own.segment.clone()).collect();
            all.extend(found);
        }
        let mut all = one_of_each_schema(all);
        all.extend(all.par_iter().take(FINALISTS).map(|start| self.refined(start.clone())).collect::<Vec<_>>());
        one_of_each_schema(all)
    }

    /// The best conditions of each dimension by themselves, the best first.
    pub fn single_conditions(&self) -> Vec<Candidate> {
        let mut all = self.extensions_of(&[Segment::new()], true);
        best_first(&mut all);
        all
    }

    /// A segment as a candidate.
    pub fn weigh(&self, segment: Segment) -> Candidate {
        let members = self.table.members(&segment, self.pool);
        let chi_square = self.chi_square(members.iter().map(|&cell| self.scores.cells[cell as usize]).sum());
        let criterion = Cost::of(&segment, self.table.dimensions).criterion(self.scores.evidence(chi_square));
        Candidate { segment, criterion, chi_square, cells: members.len() }
    }

    /// Adds, drops or replaces one condition at a time, for as long as that gains.
    pub fn refined(&self, mut here: Candidate) -> Candidate {
        let mut extended = BTreeSet::new();
        loop {
            let without = |dropped: usize| [&here.segment[..dropped], &here.segment[dropped + 1..]].concat();
            let mut parents = Vec::from_iter((0..here.segment.len()).map(without));
            let shorter = parents.iter().filter(|parent| !parent.is_empty());
            let mut neighbours = Vec::from_iter(shorter.map(|parent| self.weigh(parent.clone())));
            parents.extend((here.segment.len() < self.language.most_conditions).then(|| here.segment.clone()));
            parents.retain(|parent| extended.insert(parent.clone()));
            neighbours.extend(self.extensions_of(&parents, false));
            best_first(&mut neighbours);
            match neighbours.into_iter().find(|next| next.chi_square * here.chi_square >= 0.0) {
                Some(next) if next.criterion > here.criterion => here = next,
                _ => return here,
            }
        }
    }

    /// 0 for a segment that goes the wrong way.
    #[inline]
    fn chi_square(&self, score: Score) -> f64 {
        let signed = score.signed_chi_square(&self.scores.total);
        if signed.is_nan() || self.language.direction.is_some_and(|sign| sign * signed < 0.0) { 0.0 } else { signed }
    }

    /// Each of `parents` with the best condition on each dimension that it lacks, and `with_others` some plain ones to go on from.
    fn extensions_of(&self, parents: &[Segment], with_others: bool) -> Vec<Candidate> {
        let of_parent = |parent: &Segment| {
            checkpoint();
            let (members, dimensions) = (self.table.members(parent, self.pool), self.table.dimensions);
            let scores = Vec::from_iter(members.iter().map(|&cell| self.scores.cells[cell as usize]));
            let is_new = |at: &usize| {
                let is_same = |known: &Condition| dimensions[known.dimension].source == dimensions[*at].source;
                dimensions[*at].codes > 1 && !parent.iter().any(is_same)
            };
            let of_dimension = |at: usize| {
                let (mut by_code, codes) =
                    (vec![Counted::default(); dimensions[at].codes as usize], &self.table.codes[at]);
                for (&cell, &score) in members.iter().zip(&scores) {
                    let sum = &mut by_code[codes[cell as usize] as usize];
                    *sum = plus(*sum, (score, 1));
                }
                self.extensions(parent, at, &by_code, with_others)
            };
            (0..dimensions.len()).filter(is_new).flat_map(of_dimension).collect::<Vec<_>>()
        };
        parents.par_iter().flat_map_iter(of_parent).collect()
    }

    fn extensions(&self, parent: &Segment, position: usize, by_code: &[Counted], with_others: bool) -> Vec<Candidate> {
        let dimension = &self.table.dimensions[position];
        let segment = |test: Test| {
            let mut segment = [&parent[..], &[Condition { dimension: position, test }]].concat();
            segment.sort();
            segment
        };
        let (one, of_one) =
            (Cost::of_values(1, dimension), Cost::of(&segment(Test::Among(vec![0])), self.table.dimensions));
        let before = Cost { penalty: of_one.penalty - one.penalty, kept: of_one.kept / one.kept };
        let all = by_code.iter().copied().fold(Counted::default(), plus);
        let mut best = Best { search: self, before, all: all.1, found: [None, None] };

        let present = (0..dimension.named).filter(|&code| by_code[code as usize].1 > 0);
        let mut plain = Vec::from_iter(present.clone().map(|code| (code, code + 1, by_code[code as usize])));
        let is_group = !self.language.is_plain && plain.len() > 2;
        let exception = Cost::of_exception(dimension);
        for &(code, _, (score, count)) in &plain {
            best.offer(one, (score, count), || Test::Among(vec![code]));
            if !self.language.is_plain {
                best.offer(exception, (all.0 - score, all.1 - count), || Test::Except(code));
            }
        }
        if is_group {
            best.offer_groups(position, by_code, present.collect());
        }
        let ordered = dimension.digits.len() as u32;
        best.offer_ranges(dimension, by_code);
        let step = dimension.coarseness();
        for start in (0..ordered).step_by(step as usize) {
            let end = (start + step).min(ordered);
            plain.push((
                start,
                end,
                by_code[start as usize..end as usize].iter().copied().fold(Counted::default(), plus),
            ));
        }

        // A cause need not show in one or two of its conditions, so every large value goes on.
        plain.retain(|(.., (_, count))| with_others && (1..all.1).contains(count));
        let mut others = Vec::from_iter(
            plain.into_iter().map(|(start, end, (score, count))| (self.chi_square(score), start, end, count)),
        );
        if others.len() > BEAM_WORK {
            others.select_nth_unstable_by(BEAM_WORK, |a, b| {
                (b.0.abs() as f32).total_cmp(&(a.0.abs() as f32)).then(a.1.cmp(&b.1))
            });
            others.truncate(BEAM_WORK);
        }
        let other = |(chi_square, start, end, cells): (f64, u32, u32, usize)| {
            let (test, cost) = match ordered {
                0 => (Test::Among(vec![start]), one),
                _ => (Test::Range(start, end), Cost::of_range(start, end, dimension)),
            };
            Candidate {
                segment: segment(test),
                criterion: before.and(cost).criterion(self.scores.evidence(chi_square)),
                chi_square,
                cells,
            }
        };
        let best = best.found.into_iter().flatten().map(|(criterion, chi_square, cells, test)| Candidate {
            segment: segment(test),
            criterion,
            chi_square,
            cells,
        });
        best.chain(others.into_iter().map(other)).collect()
    }
}

fn one_of_each_schema(candidates: Vec<Candidate>) -> Vec<Candidate> {
    let (mut all, mut best) = (candidates, BTreeSet::new());
    best_first(&mut all);
    all.retain(|own| {
        best.insert((own.chi_square > 0.0, Vec::from_iter(own.segment.iter().map(|condition| condition.dimension))))
    });
    all
}

/// The best test of one dimension so far.
struct Best<'a> {
    search: &'a Search<'a>,
    /// The cost of the parent, and of choosing the dimension.
    before: Cost,
    /// How many cells the parent has.
    all: usize,
    /// That of each sign, with its criterion, chi-square and cells.
    found: [Option<(f64, f64, usize, Test)>; 2],
}

impl Best<'_> {
    #[inline]
    fn offer(&mut self, cost: Cost, (score, cells): Counted, test: impl FnOnce() -> Test) {
        let (cost, chi_square, scores) = (self.before.and(cost), self.search.chi_square(score), &self.search.scores);
        let found = &mut self.found[usize::from(chi_square > 0.0)];
        let is_better = |evidence: f64| found.as_ref().is_none_or(|(most, ..)| cost.criterion(evidence) > *most);
        if (1..self.all).contains(&cells)
            && is_better(scores.most_evidence(chi_square))
            && is_better(scores.evidence(chi_square))
        {
            *found = Some((cost.criterion(scores.evidence(chi_square)), chi_square, cells, test()));
        }
    }

    /// The best group is the values at one end when they are sorted by their effects (Breiman, Friedman, Olshen and Stone, 1984).
    /// Sorting by z-scores as well keeps out the small values whose effects are mostly noise.
    fn offer_groups(&mut self, position: usize, by_code: &[Counted], codes: Vec<u32>) {
        let total = self.search.scores.total;
        let costs = &self.search.group_costs[position];
        let effect = |score: &Score| score.value / score.size;
        let keys: [&dyn Fn(&Score) -> f64; 2] = [&effect, &|score| score.signed_chi_square(&total)];
        for key in keys {
            let mut sorted = Vec::from_iter(codes.iter().map(|&code| (key(&by_code[code as usize].0) as f32, code)));
            sorted.retain(|(key, _)| !key.is_nan());
            sorted.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
            for _ in 0..2 {
                let mut sum = Counted::default();
                for (count, (_, code)) in (1..).zip(&sorted) {
                    sum = plus(sum, by_code[*code as usize]);
                    // The codes are filled in afterwards, so that each step takes constant time.
                    self.offer(costs[count - 1], sum, || Test::Range(u32::MAX, count as u32));
                }
                for (.., test) in self.found.iter_mut().flatten() {
                    if let Test::Range(u32::MAX, count) = *test {
                        let mut group = Vec::from_iter(sorted[..count as usize].iter().map(|(_, code)| *code));
                        group.sort_unstable();
                        *test = Test::Among(group);
                    }
                }
                sorted.reverse();
            }
        }
    }

    fn offer_ranges(&mut self, dimension: &Dimension, by_code: &[Counted]) {
        let (ordered, kept) = (dimension.digits.len(), Cost::of_ends(dimension));
        let edges = Vec::from_iter((0..=ordered as u32).map(|code| edge_penalty(code, dimension)));
        for start in 0..ordered {
            let mut sum = Counted::default();
            // The whole range would only leave NULL out.
            for end in start + 1..=ordered - usize::from(start == 0) {
                sum = plus(sum, by_code[end - 1]);
                self.offer(Cost::of_edges([edges[start], edges[end]], kept), sum, || {
                    Test::Range(start as u32, end as u32)
                });
            }
        }
    }
}
