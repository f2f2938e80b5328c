//! One step of the selection: the best further segment of a pool, or the best form of one that has been found.

use rayon::prelude::*;

use super::condition::{Condition, Cost, Segment};
use super::contrast::{Contrast, Scale};
use super::naming::named;
use super::partition::Partition;
use super::question::{Question, Tested};
use super::score::Scores;
use super::search::{Candidate, Language, Search};
use super::significance::is_large;
use super::tuning::{BEAM_WIDTH, FAR_SMALLER, FINALISTS};
use super::units;
use crate::Result;

/// A segment that is to be tested, and the share of the cells' scatter that it takes away.
type Finalist = (Segment, f64);

impl Question<'_> {
    /// The best further segment, and its share of the scatter. Unless it is by a factor, its surprise is at least `least`.
    pub(super) fn next(&self, partition: &Partition, least: f64) -> Result<Option<(Tested, f64)>> {
        let scales = |(at, contrast): (usize, &Contrast)| {
            Scale::all_for(contrast.kind, &contrast.total_of(&partition.pool)).iter().map(move |&scale| (at, scale))
        };
        let searches = Vec::from_iter(self.contrasts.iter().enumerate().flat_map(scales));
        let of_search =
            |search| Ok(Vec::from_iter(self.finalists(search, partition, least)?.into_iter().map(|own| (search, own))));
        let mut finalists = searches.into_par_iter().map(of_search).collect::<Result<Vec<_>>>()?.concat();
        finalists.sort_by(|(a, first), (b, second)| (a.0, &first.0).cmp(&(b.0, &second.0)));
        finalists.dedup_by(|(a, first), (b, second)| (a.0, &first.0) == (b.0, &second.0));
        let test = |(search, (segment, explained))| Ok((self.tested(segment, search, partition)?, explained));
        let mut tested: Vec<(Tested, f64)> = finalists.into_par_iter().map(test).collect::<Result<_>>()?;

        // The clearest difference may be one that does little to the metric.
        let significant = tested.iter().filter(|(own, _)| own.margin > 0.0 && self.is_of_metric(own.search.0));
        let greatest = significant.map(|(own, _)| own.surprise.abs()).fold(0.0, f64::max);
        tested.retain(|(own, _)| !self.is_of_metric(own.search.0) || own.surprise.abs() >= FAR_SMALLER * greatest);
        let criterion = |(own, _): &(Tested, f64)| if own.margin > 0.0 { self.worth(own) } else { own.margin } as f32;
        Ok(tested.into_iter().reduce(|best, own| if criterion(&own) > criterion(&best) { own } else { best }))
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
        let other =
            refined.filter(|own| *own != found.segment).map(|segment| self.tested(segment, found.search, partition));
        let criterion = |own: &Tested| (Cost::of(&own.segment, self.table.dimensions).kept * own.margin) as f32;
        Ok(other.transpose()?.filter(|other| criterion(other) > criterion(&same)).unwrap_or(same))
    }

    fn search<'s>(&'s self, (contrast, scale): (usize, Scale), partition: &'s Partition) -> Search<'s> {
        let scores = Scores::new(&self.contrasts[contrast], scale, &partition.pool, Some(&partition.groups()));
        let most_conditions = self.language.most_conditions - partition.parent().len();
        Search::new(&self.table, Language { most_conditions, ..self.language }, &partition.pool, scores)
    }

    /// `segment` or its opposite in the pool, with the conditions that the pool has.
    fn named(&self, segment: Segment, contrast: usize, partition: &Partition) -> Option<Segment> {
        let mut segment =
            named(&self.table, self.language, [&self.metric, &self.contrasts[contrast]], segment, &partition.pool)?;
        segment.extend_from_slice(partition.parent());
        segment.sort();
        Some(segment)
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
        let (parent, source) = (partition.parent(), |own: &Condition| self.table.dimensions[own.dimension].source);
        candidates.retain(|own| !own.segment.iter().any(|new| parent.iter().any(|known| source(known) == source(new))));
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
        let finalist = |Candidate { segment, chi_square, .. }: Candidate| {
            let segment = self.named(segment, position, partition)?;
            let surprise = self.surprise(&self.table.split(&segment, &partition.pool));
            let matters = self.language.direction.map_or(surprise.abs(), |sign| sign * surprise) >= least;
            (matters || !self.is_of_metric(position)).then(|| (segment, search.scores.explained(chi_square)))
        };
        // Overdispersion takes the most weight from the largest cells, so large segments are also looked for without it.
        let large = if search.scores.is_overdispersed() && parent.is_empty() {
            self.large(way, &partition.pool)
        } else {
            Vec::new()
        };
        let large = large.into_iter().map(|segment| search.weigh(segment)).filter_map(finalist).take(FINALISTS);
        Ok(candidates.into_iter().filter_map(finalist).take(FINALISTS).chain(large).collect())
    }

    /// The single conditions that are [large](is_large) in `pool`, the best first by their rows' own variance.
    fn large(&self, (contrast, scale): (usize, Scale), pool: &[u32]) -> Vec<Segment> {
        let contrast = &self.contrasts[contrast];
        let rows = |cells: Vec<u32>| contrast.total_of(&cells).iter().map(|side| side.rows).sum::<f64>();
        let search = Search::new(&self.table, self.language, pool, Scores::new(contrast, scale, pool, None));
        let found = search
            .single_conditions()
            .into_iter()
            .take(BEAM_WIDTH)
            .filter(|own| own.criterion > 0.0)
            .map(|own| own.segment);
        found.filter(|segment| is_large(self.table.split(segment, pool).map(rows))).take(2 * FINALISTS).collect()
    }
}
