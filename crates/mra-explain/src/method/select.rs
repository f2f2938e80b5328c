//! Forward selection of segments, then backfitting and backward elimination.

use std::ops::Range;

use rayon::prelude::*;

use super::condition::Segment;
use super::contrast::Kind;
use super::partition::parent_of;
use super::question::{Question, Tested};
use super::tuning::{FAR_SMALLER, LEAST_SHARE};
use crate::Result;

fn segments_of(path: &[Tested]) -> Vec<Segment> {
    path.iter().map(|own| own.segment.clone()).collect()
}

impl Question<'_> {
    /// Up to `most` segments that stand out from chance, the most telling first, each with its p-value.
    pub fn segments(&self, most: usize) -> Result<Vec<(Segment, f64)>> {
        let mut path = self.forward(most)?;
        let found = segments_of(&path);
        for at in 0..path.len() {
            let segments = segments_of(&path);
            // The last was fitted with all the others known, unless one has been put before it since.
            if at + 1 < path.len() || segments != found || self.metric.kind == Kind::Level {
                path[at] = self.refitted(&path[at], &self.table.partition(&segments, Some(at)))?;
            }
        }
        while path.iter().any(|own| own.margin < 0.0) {
            path = self.shortened(&path)?;
        }
        Ok(path.iter().map(|own| (own.segment.clone(), own.p_value())).collect())
    }

    /// The first segments of the greedy path, as far as their margins together are greatest.
    fn forward(&self, most: usize) -> Result<Vec<Tested>> {
        let (mut path, mut gained, mut best) = (Vec::new(), 0.0, (0.0, Vec::new()));
        let mut least =
            if self.metric.kind == Kind::Ratio { (LEAST_SHARE * self.change().abs()).max(0.0) } else { 0.0 };
        while path.len() < most
            && let Some((place, (next, explained))) = self.next_anywhere(&segments_of(&path), least)?
            // In a few cells, the segments that are still to come can be most of the noise.
            && (next.margin > 0.0 || explained > FAR_SMALLER)
        {
            (gained, least) = (gained + next.margin, least.max(LEAST_SHARE * FAR_SMALLER * next.surprise.abs()));
            path.insert(place, next);
            best = if gained > best.0 { (gained, path.clone()) } else { best };
        }
        Ok(best.1)
    }

    /// The best further segment, and its place among `segments`. Levels differ within any large segment, so a part of one can go before it.
    fn next_anywhere(&self, segments: &[Segment], least: f64) -> Result<Option<(usize, (Tested, f64))>> {
        let mut best = self.next(&self.table.partition(segments, None), least)?.map(|own| (segments.len(), own));
        let can_split =
            |&at: &usize| self.metric.kind == Kind::Level && segments[at].len() < self.language.most_conditions;
        for at in (0..segments.len()).filter(can_split) {
            let twice = [&segments[..=at], &segments[at..]].concat();
            let found = self.next(&self.table.partition(&twice, Some(at)), least)?;
            if let Some(own) = found
                .filter(|(own, _)| best.as_ref().is_none_or(|(_, (best, _))| own.margin as f32 > best.margin as f32))
            {
                best = Some((at, own));
            }
        }
        Ok(best)
    }

    /// `path` without one segment, or without its last few, whichever leaves the most worth.
    fn shortened(&self, path: &[Tested]) -> Result<Vec<Tested>> {
        let without = |dropped: Range<usize>| {
            let left = [&path[..dropped.start], &path[dropped.end..]].concat();
            let segments = segments_of(&left);
            let again = |(at, own): (usize, Tested)| {
                self.tested(own.segment, own.search, &self.table.partition(&segments, Some(at)))
            };
            left.into_iter().enumerate().map(again).collect::<Result<Vec<_>>>()
        };
        let worth = |path: &[Tested]| path.iter().map(|own| self.worth(own)).sum::<f64>() as f32;
        // A part that is like the rest of its parent joins it, though it alone may be the clearer.
        let segments = segments_of(path);
        let is_needless = |&at: &usize| {
            path[at].margin < 0.0
                && parent_of(&segments, at).is_some_and(|parent| {
                    path[parent].margin > 0.0 && path[at].surprise.abs() < path[parent].surprise.abs()
                })
        };
        if let Some(at) = (0..path.len()).find(is_needless) {
            return without(at..at + 1);
        }
        let dropped = (0..path.len()).map(|at| at..at + 1).chain((1..path.len() - 1).map(|at| at..path.len()));
        // Without its parent a part is held against the rest, and so gains the parent's evidence while the parent's other rows are lost.
        let leaves_parents = |dropped: &Range<usize>| {
            let mut parents = (0..dropped.start).filter_map(|at| parent_of(&segments, at));
            self.metric.kind != Kind::Level || !parents.any(|at| dropped.contains(&at) && path[at].margin > 0.0)
        };
        let shorter =
            Vec::from_iter(dropped.filter(leaves_parents)).into_par_iter().map(without).collect::<Result<Vec<_>>>()?;
        Ok(shorter
            .into_iter()
            .reduce(|best, own| if worth(&own) >= worth(&best) { own } else { best })
            .unwrap_or_default())
    }
}
