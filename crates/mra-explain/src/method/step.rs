//! One step of the selection: the best further segment of a pool, or the best form of one that has been found.

use std::cell::LazyCell;

use rayon::prelude::*;

use super::condition::{Cost, Segment, narrowed};
use super::contrast::{Contrast, Scale};
use super::naming::named;
use super::partition::{Partition, Taken};
use super::question::{Question, Tested};
use super::score::Scores;
use super::search::{Candidate, Language, Search};
use super::significance::is_large;
use super::tuning::{BEAM_WIDTH, FAR_SMALLER, FINALISTS};
use super::units;
use crate::Result;

/// A segment that is to be tested.
#[derive(Clone)]
struct Finalist {
    segment: Segment,
    /// Its contrast and scale, and what that search has ranked it by.
    search: (usize, Scale),
    criterion: f64,
    /// The share of the cells' scatter that it takes away.
    explained: f64,
}

impl Question<'_> {
    /// The best further segment, and its share of the scatter. Unless it is by a factor, its surprise is at least `least`.
    pub(super) fn next(&self, partition: &Partition, least: f64) -> Result<Option<(Tested, f64)>> {
        let scales = |(at, contrast): (usize, &Contrast)| {
            Scale::all_for(contrast.kind, &contrast.total_of(&partition.pool)).iter().map(move |&scale| (at, scale))
        };
        let searches = Vec::from_iter(self.contrasts.iter().enumerate().flat_map(scales));
        let finalists = searches.into_par_iter().map(|search| self.finalists(search, partition, least));
        let mut finalists = finalists.collect::<Result<Vec<_>>>()?.concat();
        finalists.sort_by(|a, b| (a.search.0, &a.segment).cmp(&(b.search.0, &b.segment)));
        finalists.dedup_by(|a, b| (a.search.0, &a.segment) == (b.search.0, &b.segment));
        let test = |own: Finalist| Ok((self.tested(own.segment.clone(), own.search, partition)?, own));
        let mut tested: Vec<(Tested, Finalist)> = finalists.into_par_iter().map(test).collect::<Result<_>>()?;

        // The clearest difference may be one that does little to the metric.
        let significant = tested.iter().filter(|(own, _)| own.margin > 0.0 && self.is_of_metric(own.search.0));
        let greatest = significant.map(|(own, _)| own.surprise.abs()).fold(0.0, f64::max);
        tested.retain(|(own, _)| !self.is_of_metric(own.search.0) || own.surprise.abs() >= FAR_SMALLER * greatest);
        let criterion = |own: &Tested| if own.margin > 0.0 { self.worth(own) } else { own.margin } as f32;
        let best = tested.iter().reduce(|best, own| if criterion(&own.0) > criterion(&best.0) { own } else { best });
        // A large segment has a test of its own, and margins differ little while further segments are in the noise. So a part
        // takes a segment's place if it fits better, with overdispersion and without, and a few such parts would account for all of it.
        let better_part = |(whole, parent): &(Tested, Finalist)| {
            let search = LazyCell::new(|| self.search_by_rows(parent.search, &partition.pool));
            let by_rows = |own: &Finalist| search.weigh(own.segment.clone()).criterion;
            let is_part = |own: &Finalist| {
                own.search.0 == parent.search.0
                    && parent.segment.iter().all(|condition| own.segment.contains(condition))
            };
            let is_better = |own: &Finalist| own.criterion > parent.criterion && by_rows(own) > by_rows(parent);
            tested.iter().find(|(test, own)| {
                test.margin > if whole.is_large { 0.0 } else { whole.margin.max(0.0) }
                    && FINALISTS as f64 * test.surprise / whole.surprise > 1.0
                    && is_part(own)
                    && is_better(own)
            })
        };
        let best = best.and_then(better_part).or(best);
        Ok(best.map(|(tested, finalist)| (tested.clone(), finalist.explained)))
    }

    /// `found`, or what it can be refined to once the other segments are known.
    pub(super) fn refitted(&self, found: &Tested, partition: &Partition) -> Result<Tested> {
        let same = self.tested(found.segment.clone(), found.search, partition)?;
        // One that later segments have made needless is left to be dropped, or they are.
        if (found.margin > 0.0 && same.margin < 0.0) || !partition.parent().is_empty() {
            return Ok(same);
        }
        let search = self.search(found.search, partition);
        let refined =
            self.named(search.refined(search.weigh(found.segment.clone())).segment, found.search.0, partition);
        // A wider form also takes rows from the later segments, and is tested with those.
        let in_its_place = |segment: Segment| {
            let Taken { segments, without } = partition.taken;
            let mut segments = segments.to_vec();
            without.into_iter().for_each(|at| segments[at] = segment.clone());
            self.tested(segment, found.search, &self.table.partition(&segments, without))
        };
        let other = refined.filter(|own| *own != found.segment).map(in_its_place);
        let criterion = |own: &Tested| (Cost::of(&own.segment, self.table.dimensions).kept * own.margin) as f32;
        Ok(other.transpose()?.filter(|other| criterion(other) > criterion(&same)).unwrap_or(same))
    }

    fn search<'s>(&'s self, (contrast, scale): (usize, Scale), partition: &'s Partition) -> Search<'s> {
        let scores = Scores::new(&self.contrasts[contrast], scale, &partition.pool, Some(&partition.groups()));
        let most_conditions = self.language.most_conditions - partition.parent().len();
        Search::new(&self.table, Language { most_conditions, ..self.language }, &partition.pool, scores)
    }

    /// One that allows for no overdispersion.
    fn search_by_rows<'s>(&'s self, (contrast, scale): (usize, Scale), pool: &'s [u32]) -> Search<'s> {
        Search::new(&self.table, self.language, pool, Scores::new(&self.contrasts[contrast], scale, pool, None))
    }

    /// `segment` or its opposite in the pool, with the conditions that the pool has.
    fn named(&self, segment: Segment, contrast: usize, partition: &Partition) -> Option<Segment> {
        let segment =
            named(&self.table, self.language, [&self.metric, &self.contrasts[contrast]], segment, &partition.pool)?;
        narrowed(partition.parent(), &segment, self.table.dimensions)
    }

    /// The best few of one search.
    fn finalists(
        &self,
        way @ (position, _): (usize, Scale),
        partition: &Partition,
        least: f64,
    ) -> Result<Vec<Finalist>> {
        let (contrast, search) = (&self.contrasts[position], self.search(way, partition));
        let mut candidates = search.candidates();
        let parent = partition.parent();
        candidates.retain(|own| narrowed(parent, &own.segment, self.table.dimensions).is_some());
        candidates.truncate(BEAM_WIDTH);
        if let Some(units) = self.units {
            // Units only ever take evidence away.
            candidates.truncate(candidates.partition_point(|own| own.criterion > 0.0).max(FINALISTS));
            let segments = Vec::from_iter(candidates.iter().map(|own| own.segment.clone()));
            for (own, sums) in candidates.iter_mut().zip(units(contrast.quantity, partition.taken, &segments)?) {
                let by_units =
                    Cost::of(&own.segment, self.table.dimensions).criterion(units::test(contrast.kind, &sums));
                own.criterion = own.criterion.min(by_units);
            }
            candidates.sort_by(|a, b| b.criterion.total_cmp(&a.criterion));
        }
        let best = candidates.first().map_or(0.0, |best| best.criterion);
        candidates.retain(|own| own.criterion >= best.min(FAR_SMALLER * best));
        let finalist = |Candidate { segment, chi_square, criterion, .. }: Candidate| {
            let segment = self.named(segment, position, partition)?;
            let parts = self.table.split(&segment, &partition.pool);
            let surprise = self.surprise(&parts);
            let matters = self.language.direction.map_or(surprise.abs(), |sign| sign * surprise) >= least
                && self.has_direction(&parts[0]);
            (matters || !self.is_of_metric(position)).then(|| Finalist {
                segment,
                search: way,
                criterion,
                explained: search.scores.explained(chi_square),
            })
        };
        // Overdispersion takes the most weight from the largest cells, so large segments are also looked for without it.
        let large = if search.scores.is_overdispersed && parent.is_empty() {
            self.large(way, &partition.pool)
        } else {
            Vec::new()
        };
        let large = large.into_iter().map(|segment| search.weigh(segment)).filter_map(finalist).take(FINALISTS);
        Ok(candidates.into_iter().filter_map(finalist).take(FINALISTS).chain(large).collect())
    }

    /// The single conditions that are [large](is_large) in `pool`, the best first by their rows' own variance.
    fn large(&self, way: (usize, Scale), pool: &[u32]) -> Vec<Segment> {
        let (contrast, search) = (&self.contrasts[way.0], self.search_by_rows(way, pool));
        let found = search
            .single_conditions()
            .into_iter()
            .take(BEAM_WIDTH)
            .filter(|own| own.criterion > 0.0)
            .map(|own| own.segment);
        let has_size =
            |segment: &Segment| is_large(self.table.split(segment, pool).map(|cells| contrast.rows_of(&cells)));
        found.filter(has_size).take(2 * FINALISTS).collect()
    }
}
