//! `root_causes`: regions that changed unlike the rest.

use std::sync::Arc;

use mra_cube::{BestRegions, Family};
use mra_stats::causes::{self, Region, Scoring, are_nested, covers};
use mra_stats::formula::{Formula, Operation, mean_gradient};
use mra_stats::mix_rate::{ROUNDING, change};
use mra_stats::segments::screen::narrow;

use crate::change::{Cells, Change, Parts, plus, totals};
use crate::own_totals::OwnTotals;
use crate::screen::keep;
use crate::{Error, Result};

/// A count of one is a cause only if it is this share of the change.
const LEAST_SHARE_OF_ONE: f64 = 0.05;

/// A region that explains some of a change.
pub struct Cause {
    /// Its dimensions in rising order, each with the position of its value.
    pub region: Region,
    /// Its metric on each side, and its share of the change. NaN where there is none.
    pub figures: [f64; 3],
}

impl Change<'_> {
    /// Up to `most` regions of `family`, the strongest first.
    pub fn root_causes(&self, family: &Family, most: usize) -> Result<Vec<Cause>> {
        let Some(whole) = self.whole()? else { return Ok(Vec::new()) };
        let mut recodings = Vec::from_iter((0..self.dimensions).map(|dimension| self.rows.whole(dimension)));
        let cardinalities = Vec::from_iter(recodings.iter().map(|recoding| recoding.codes.len()));
        // For each dimension, the position that each code stands for.
        let mut positions = Vec::from_iter(recodings.iter().map(|recoding| recoding.codes.clone()));
        let Cells { codes, parts } = match self.cells(&recodings, self.most_cells)? {
            Some(cells) => cells,
            None => {
                let sizes = Vec::from_iter(cardinalities.iter().map(|&count| (count as u32, false)));
                for (at, kept) in
                    narrow(&self.telling(&recodings, &whole)?, &sizes, self.most_cells / 4).into_iter().enumerate()
                {
                    keep(&mut recodings[at], kept).into_iter().for_each(|kept| positions[at] = kept);
                }
                self.cells(&recodings, usize::MAX)?.ok_or(Error::Stopped)?
            }
        };
        let named = Vec::from_iter(positions.iter().map(|positions| positions.len() as u32));
        let family = (0..self.dimensions)
            .filter(|&at| named[at] == 0)
            .try_fold(family.clone(), |family, at| family.lacking(at))?;
        let is_merged = named.iter().zip(&cardinalities).any(|(&named, &all)| (named as usize) < all);
        let propose = |scoring: &Scoring, count: usize| {
            let formula = scoring.formula;
            let search = BestRegions {
                codes: &codes,
                columns: &scoring.columns,
                score: &|degree, totals| formula.score(degree, totals),
                ceiling: Arc::new(move |totals| formula.ceiling(totals)),
                progress: self.progress,
            };
            let best = search
                .best(family.clone(), if is_merged { 4 * count } else { count }, &self.rows.threads)?
                .ok_or(Error::Stopped)?;
            let has_names = |region: &Region| region.iter().all(|&(at, code)| code < named[at]);
            Result::Ok(best.into_iter().filter(has_names).take(count).collect())
        };

        let mut found: Vec<causes::Cause> = Vec::new();
        for part in (0..2).filter(|&part| whole[part].iter().any(|sums| sums.y > 0.0)) {
            let sides = parts.iter().map(|parts| parts[part]).collect();
            let cells = causes::Cells {
                codes: &codes,
                cardinalities: &cardinalities,
                named: &named,
                sides,
                is_ratio: self.is_ratio,
            };
            found.extend(causes::root_causes(&cells, most, &propose)?);
        }
        found.sort_by(|a, b| b.evidence.total_cmp(&a.evidence));
        let mut regions: Vec<Region> = Vec::new();
        for causes::Cause { region, .. } in found {
            if regions.len() < most && regions.iter().all(|known| !are_nested(known, &region)) {
                regions.push(region);
            }
        }

        let ratio = Formula::combine(Operation::Divide, Formula::Variable(0), Formula::Variable(1));
        let (formula, whole @ [control, test]) =
            (if self.is_ratio { ratio } else { Formula::Variable(0) }, totals(&whole));
        let slopes = mean_gradient(&formula, &control, &test).unwrap_or_else(|| vec![f64::NAN; 2]);
        let own_totals = OwnTotals::new(self, whole)?;
        let describe = |region: Region| {
            let members = parts.iter().enumerate().filter(|(cell, _)| covers(&region, &codes, *cell));
            let shares @ [from, to] = totals(&members.fold(Parts::default(), |all, (_, cell)| plus(all, cell)));
            let contribution: f64 = slopes.iter().enumerate().map(|(at, slope)| slope * (to[at] - from[at])).sum();
            let [from, to] =
                own_totals.of(shares, &recodings, |code| region.iter().all(|&(at, own)| code(at) == own))?;
            let share = contribution / change(formula.value(&control), formula.value(&test), ROUNDING);
            let region = region.iter().map(|&(at, code)| (at, positions[at][code as usize])).collect();
            // Where nothing else moved there is no noise, and any one row would stand out.
            let is_trifle = share.abs() < LEAST_SHARE_OF_ONE
                && from[0].abs() + to[0].abs() <= 1.0 + 1e-9
                && from[0].fract() + to[0].fract() == 0.0;
            Ok((!is_trifle).then(|| Cause { region, figures: [formula.value(&from), formula.value(&to), share] }))
        };
        regions.into_iter().map(describe).filter_map(Result::transpose).collect()
    }
}
