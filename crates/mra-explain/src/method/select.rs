//! Forward selection of segments, then backfitting and backward elimination.

use rayon::prelude::*;

use super::condition::{Cost, Segment};
use super::contrast::{Contrast, Kind, Scale};
use super::naming::named;
use super::partition::{Partition, Table, Taken};
use super::score::Scores;
use super::search::{Candidate, Language, Search};
use super::sums::{Sides, quotient, total};
use super::tuning::{ALPHA, BEAM_WIDTH, FAR_SMALLER, FINALISTS, LEAST_SHARE};
use super::units::ByUnit;
use super::{significance, units};
use crate::Result;

/// Given a quantity, the cells to leave out and some candidates, the sums of each candidate and of its rest by unit.
pub type Units<'a> = dyn Fn(usize, Taken, &[Segment]) -> Result<Vec<ByUnit>> + Sync + 'a;

/// What is asked of a table.
pub struct Question<'a> {
    pub table: Table<'a>,
    pub language: Language,
    metric: Contrast<'a>,
    /// The metric's sums over all the cells.
    whole: Sides,
    /// What a segment may be unlike the rest in.
    contrasts: Vec<Contrast<'a>>,
    pub units: Option<&'a Units<'a>>,
}

/// A segment that has been tested.
#[derive(Clone, Debug)]
struct Tested {
    segment: Segment,
    /// The position of the contrast that it was found by, and the scale.
    search: (usize, Scale),
    /// -2 ln(p / [`ALPHA`]), where p allows for the whole search by Bonferroni's inequality.
    margin: f64,
    surprise: f64,
    /// The share of the cells' scatter that it takes away.
    explained: f64,
}

fn segments_of(path: &[Tested]) -> Vec<Segment> {
    path.iter().map(|own| own.segment.clone()).collect()
}

impl<'a> Question<'a> {
    /// `quantities` are the metric and any factors of it, each as its sums in every cell and as the [`Kind`] that is the whole of it.
    pub fn new(table: Table<'a>, language: Language, quantities: &[(Kind, &'a [Sides])]) -> Self {
        let contrast = |quantity: usize, kind: Kind| Contrast { kind, quantity, sides: quantities[quantity].1 };
        let metric = contrast(0, quantities[0].0);
        let of_metric: &[Kind] = match (metric.kind, quantities.len() > 1) {
            (Kind::Level, _) => &[Kind::Level],
            (Kind::Ratio, false) => &[Kind::Rate, Kind::Denominator],
            (Kind::Ratio, true) => &[Kind::Denominator],
            // The numbers of rows show a change of mix, and their means one of rate, long before a sum of skewed values does.
            (_, false) => &[Kind::Numerator, Kind::Rate, Kind::Denominator],
            (_, true) => &[],
        };
        let of_factor = |at: usize| contrast(at, if quantities[at].0.is_sum() { Kind::Numerator } else { Kind::Rate });
        let contrasts =
            of_metric.iter().map(|&kind| contrast(0, kind)).chain((1..quantities.len()).map(of_factor)).collect();
        Self { table, language, metric, whole: total(metric.sides.iter().copied()), contrasts, units: None }
    }

    /// Up to `most` segments that stand out from chance, the most telling first, each with its p-value.
    pub fn segments(&self, most: usize) -> Result<Vec<(Segment, f64)>> {
        let mut path = self.forward(most)?;
        if path.len() > 1 {
            for at in 0..path.len() {
                path[at] = self.refitted(&path[at], &self.table.partition(&segments_of(&path), Some(at)))?;
            }
        }
        let weakest = |path: &[Tested]| (0..path.len()).min_by(|&a, &b| path[a].margin.total_cmp(&path[b].margin));
        while let Some(at) = weakest(&path).filter(|&at| path[at].margin < 0.0) {
            path.remove(at);
            let segments = segments_of(&path);
            for (at, own) in path.iter_mut().enumerate() {
                *own = self.tested(own.segment.clone(), own.search, &self.table.partition(&segments, Some(at)))?;
            }
        }
        Ok(path.into_iter().map(|own| (own.segment, p_value(own.margin))).collect())
    }

    /// The p-value that the segment at `position` would have had, had the search found it.
    pub fn p_value(&self, segments: &[Segment], position: usize) -> Result<f64> {
        let partition = self.table.partition(segments, Some(position));
        let by = |contrast: usize| self.tested(segments[position].clone(), (contrast, Scale::Additive), &partition);
        (0..self.contrasts.len()).try_fold(1.0, |least, contrast| Ok(p_value(by(contrast)?.margin).min(least)))
    }

    /// The first segments of the greedy path, as far as their margins together are greatest.
    fn forward(&self, most: usize) -> Result<Vec<Tested>> {
        let ([control, test], mut path, mut gained, mut best) = (self.whole, Vec::new(), 0.0, (0.0, 0));
        let change = if self.metric.kind == Kind::Ratio { test.y / test.n - control.y / control.n } else { 0.0 };
        let mut least = (LEAST_SHARE * change.abs()).max(0.0);
        while path.len() < most
            && let Some(next) = self.next(&self.table.partition(&segments_of(&path), None), least)?
            // In a few cells, the segments that are still to come can be most of the noise.
            && (next.margin > 0.0 || next.explained > FAR_SMALLER)
        {
            (gained, least) = (gained + next.margin, least.max(LEAST_SHARE * FAR_SMALLER * next.surprise.abs()));
            path.push(next);
            best = if gained > best.0 { (gained, path.len()) } else { best };
        }
        path.truncate(best.1);
        Ok(path)
    }

    /// The best further segment. Unless it is by a factor, its surprise is at least `least`.
    fn next(&self, partition: &Partition, least: f64) -> Result<Option<Tested>> {
        let scales = |(at, contrast): (usize, &Contrast)| {
            Scale::all_for(contrast.kind, &contrast.total_of(&partition.pool)).iter().map(move |&scale| (at, scale))
        };
        let searches = Vec::from_iter(self.contrasts.iter().enumerate().flat_map(scales));
        let finalists: Result<Vec<_>> =
            searches.into_par_iter().map(|search| self.finalists(search, partition, least)).collect();
        let mut finalists = finalists?.concat();
        finalists.sort_by(|a, b| (a.search.0, &a.segment).cmp(&(b.search.0, &b.segment)));
        finalists.dedup_by(|a, b| (a.search.0, &a.segment) == (b.search.0, &b.segment));
        let test =
            |own: Tested| Ok(Tested { explained: own.explained, ..self.tested(own.segment, own.search, partition)? });
        let mut tested = finalists.into_par_iter().map(test).collect::<Result<Vec<_>>>()?;

        // The clearest difference may be one that does little to the metric.
        let significant = tested.iter().filter(|own| own.margin > 0.0 && self.is_of_metric(own.search.0));
        let greatest = significant.map(|own| own.surprise.abs()).fold(0.0, f64::max);
        tested.retain(|own| !self.is_of_metric(own.search.0) || own.surprise.abs() >= FAR_SMALLER * greatest);
        let criterion =
            |own: &Tested| own.margin.min(Cost::of(&own.segment, self.table.dimensions).kept * own.margin) as f32;
        Ok(tested.into_iter().reduce(|best, own| if criterion(&own) > criterion(&best) { own } else { best }))
    }

    fn is_of_metric(&self, contrast: usize) -> bool {
        self.contrasts[contrast].quantity == self.metric.quantity
    }

    fn search<'s>(&'s self, (contrast, scale): (usize, Scale), partition: &'s Partition) -> Search<'s> {
        let scores = Scores::new(&self.contrasts[contrast], scale, &partition.pool, &partition.groups());
        Search::new(&self.table, self.language, &partition.pool, scores)
    }

    /// The best few of one search, which are yet to be tested.
    fn finalists(&self, way @ (position, _): (usize, Scale), partition: &Partition, least: f64) -> Result<Vec<Tested>> {
        let (contrast, search) = (&self.contrasts[position], self.search(way, partition));
        let mut candidates = search.candidates();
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
        let finalist = |segment: Segment, chi_square: f64| {
            let (surprise, explained) =
                (self.surprise(&self.table.split(&segment, &partition.pool)), search.scores.explained(chi_square));
            let matters = self.language.direction.map_or(surprise.abs(), |sign| sign * surprise) >= least;
            (matters || !self.is_of_metric(position)).then_some(Tested {
                segment,
                search: way,
                margin: 0.0,
                surprise,
                explained,
            })
        };
        let by_name = |Candidate { segment, chi_square, .. }: &Candidate| {
            finalist(named(&self.table, self.language, contrast, segment.clone(), &partition.pool)?, *chi_square)
        };
        Ok(candidates.iter().filter_map(by_name).take(FINALISTS).collect())
    }

    /// `found`, or what it can be refined to once the other segments are known.
    fn refitted(&self, found: &Tested, partition: &Partition) -> Result<Tested> {
        let (contrast, search) = (&self.contrasts[found.search.0], self.search(found.search, partition));
        let refined = search.refined(search.weigh(found.segment.clone())).segment;
        let refined =
            named(&self.table, self.language, contrast, refined, &partition.pool).filter(|own| *own != found.segment);
        let same = self.tested(found.segment.clone(), found.search, partition)?;
        let criterion = |own: &Tested| (Cost::of(&own.segment, self.table.dimensions).kept * own.margin) as f32;
        let other = refined.map(|segment| self.tested(segment, found.search, partition)).transpose()?;
        Ok(other.filter(|other| criterion(other) > criterion(&same)).unwrap_or(same))
    }

    fn tested(&self, segment: Segment, search: (usize, Scale), partition: &Partition) -> Result<Tested> {
        let (contrast, parts) = (&self.contrasts[search.0], self.table.split(&segment, &partition.pool));
        let test = |contrast: &Contrast| significance::test(contrast, [&parts[0], &parts[1]], &partition.groups());
        let penalty =
            Cost::of(&segment, self.table.dimensions).penalty + 2.0 * (self.contrasts.len() as f64 / ALPHA).ln();
        let signed = test(contrast);
        let mut evidence = signed.abs();
        // A change in a part of the metric counts only if it shows in the metric.
        let is_whole =
            contrast.kind == self.metric.kind || (self.metric.kind, contrast.kind) == (Kind::Ratio, Kind::Rate);
        if self.is_of_metric(search.0) && !is_whole {
            let whole = test(&self.metric);
            let shows = whole.abs() > -2.0 * ALPHA.ln() && (!self.metric.kind.is_sum() || whole * signed > 0.0);
            evidence = if shows { evidence } else { 0.0 };
        }
        if let Some(units) = self.units {
            let sums = units(contrast.quantity, partition.taken, std::slice::from_ref(&segment))?;
            evidence = sums.iter().map(|sums| units::test(contrast.kind, sums)).fold(evidence, f64::min);
        }
        Ok(Tested { segment, search, margin: evidence - penalty, surprise: self.surprise(&parts), explained: 0.0 })
    }

    /// What the first of two `parts` does to the metric, beyond what it would have had it changed as the second did.
    fn surprise(&self, parts: &[Vec<u32>; 2]) -> f64 {
        let [own, rest] = parts.each_ref().map(|cells| self.metric.total_of(cells));
        let of_side = |side: usize| match self.metric.kind.is_sum() {
            true if rest[0].magnitude + rest[1].magnitude == 0.0 => own[side].y,
            true => own[side].y * rest[1 - side].magnitude / rest[0].magnitude.max(rest[1].magnitude),
            false => quotient(own[side].y - quotient(rest[side].y, rest[side].n) * own[side].n, self.whole[side].n),
        };
        of_side(1) - of_side(0)
    }
}

fn p_value(margin: f64) -> f64 {
    (ALPHA * (-margin / 2.0).exp()).min(1.0)
}
