//! `explain_change`: segments that do not overlap, and add up to the change.

use mra_cube::Recoding;
use mra_stats::causes::{Region, without_huge_rows};
use mra_stats::mix_rate::{Figures, Population, ROUNDING};
use mra_stats::segments::screen::narrow;
use mra_stats::segments::{self, Condition, Segment, Table, Test, owner};

use crate::change::{Cells, Change, Parts, plus, signed, totals};
use crate::columns::{Column, Meaning, View};
use crate::conditions::{Speller, Spelt};
use crate::own_totals::OwnTotals;
use crate::screen::keep;
use crate::{Error, Result};

/// How many of the lattice's regions each round of the search weighs.
const PROPOSALS: usize = 40;

/// The whole, a segment or the rest.
pub struct Explained {
    /// Its conditions, for people.
    pub segment: String,
    /// SQL that is true for just its rows.
    pub condition: String,
    /// Its part in the change.
    pub figures: Figures,
}

fn zero_if_known(figure: f64) -> f64 {
    if figure.is_finite() { 0.0 } else { f64::NAN }
}

impl Change<'_> {
    /// The whole, up to `most` segments, and the rest. Nothing if there are no rows.
    pub fn segments(&self, columns: &[Column], most: usize) -> Result<Vec<Explained>> {
        let Some(whole) = self.whole()? else { return Ok(Vec::new()) };
        let mut views = Vec::new();
        for (source, column) in columns.iter().enumerate() {
            views.extend(View::all_of(&self.rows, source, column.ranges)?);
        }
        let (Cells { codes, parts }, proposals, least_excess) = self.cells_and_proposals(&mut views, &whole)?;
        let (dimensions, sides) =
            (Vec::from_iter(views.iter().map(View::dimension)), Vec::from_iter(parts.iter().map(signed)));
        let table = Table {
            dimensions: &dimensions,
            codes: &codes,
            sides: &sides,
            is_ratio: self.is_ratio,
            is_plain: false,
            least_excess,
        };
        let explain = |table: &Table| segments::explain(table, &proposals, most);
        let mut found = explain(&table);
        if let Some(sides) = found.is_empty().then(|| without_huge_rows(&sides)).flatten() {
            found = explain(&Table { sides: &sides, ..table });
        }
        let found = Vec::from_iter(found.into_iter().map(|(segment, _)| segment));

        let mut sums = vec![Parts::default(); found.len() + 1];
        for (cell, parts) in parts.iter().enumerate() {
            let sum = &mut sums[owner(&found, |dimension| codes[dimension][cell])];
            *sum = plus(*sum, parts);
        }
        let population = Population { sides: totals(&whole), is_ratio: self.is_ratio, rounding: ROUNDING };
        let recodings = Vec::from_iter(views.iter().map(|view| view.recoding.clone()));
        let own_totals = OwnTotals::new(self, population.sides)?;
        let row = |own: Option<usize>, Spelt { text, sql }: Spelt| {
            let shares = own.map_or(population.sides, |own| totals(&sums[own]));
            let totals = match own.filter(|_| !found.is_empty()) {
                Some(own) => own_totals.of(shares, &recodings, |code| owner(&found, code) == own)?,
                None => own_totals.whole,
            };
            let mut figures = Figures { values: population.values(totals), ..population.figures(shares) };
            if own.is_none() || found.is_empty() {
                // The whole is what a surprise is measured from.
                figures.surprise = zero_if_known(figures.surprise);
                // With no share, its change is only rounding, whose sign depends on the order of the rows.
                if figures.share.is_nan() {
                    figures.effect = zero_if_known(figures.effect);
                }
            }
            Ok(Explained { segment: text, condition: sql, figures })
        };
        let spelt =
            self.spell(&found, &views, columns)?.into_iter().enumerate().map(|(own, spelt)| row(Some(own), spelt));
        std::iter::once(row(None, Spelt { text: "(all)".into(), sql: "true".into() })).chain(spelt).collect()
    }

    /// The cells by `views`, of which some may have to merge values for that, the lattice's regions in their codes, and the excess
    /// noise that the merged values had.
    fn cells_and_proposals(&self, views: &mut [View], whole: &Parts) -> Result<(Cells, Vec<Segment>, f64)> {
        let coarse = |view: &View| {
            // A column of few values is searched by those alone.
            let step = if matches!(view.meaning, Meaning::Ranges(_)) && view.recoding.codes.len() <= 12 {
                u32::MAX
            } else {
                view.coarseness()
            };
            Recoding { codes: view.recoding.codes.iter().map(|code| code / step).collect(), ..view.recoding }
        };
        let mut telling = self.telling(&Vec::from_iter(views.iter().map(coarse)), whole)?;
        let has_name = |&(at, code): &(usize, u32)| match &views[at].meaning {
            Meaning::Values(named) => (code as usize) < named.len(),
            Meaning::Ranges(cuts) => ((code * views[at].coarseness()) as usize) < cuts.len(),
        };
        telling.retain(|region| region.iter().all(has_name));
        let mut excess = 1.0_f64;
        for view in views.iter_mut().enumerate() {
            excess = excess.max(self.pool_rare_values(view, &mut telling, whole)?);
        }

        let recodings = |views: &[View]| Vec::from_iter(views.iter().map(|view| view.recoding.clone()));
        let mut kept_codes = vec![None; views.len()];
        let cells = match self.cells(&recodings(views), self.most_cells)? {
            Some(cells) => cells,
            None => {
                let sizes = Vec::from_iter(
                    views.iter().map(|view| (view.dimension().codes, matches!(view.meaning, Meaning::Ranges(_)))),
                );
                for ((view, kept), codes) in
                    views.iter_mut().zip(narrow(&telling, &sizes, self.most_cells)).zip(&mut kept_codes)
                {
                    *codes = keep(&mut view.recoding, kept);
                    match (&mut view.meaning, &codes) {
                        (Meaning::Values(named), Some(codes)) => {
                            *named = codes.iter().map(|&code| named[code as usize]).collect()
                        }
                        (meaning, Some(_)) => *meaning = Meaning::Values(Vec::new()),
                        _ => {}
                    }
                }
                self.cells(&recodings(views), usize::MAX)?.ok_or(Error::Stopped)?
            }
        };
        let condition = |&(dimension, code): &(usize, u32)| {
            let (view, step) = (&views[dimension], views[dimension].coarseness());
            let test = match (&view.meaning, &kept_codes[dimension]) {
                (Meaning::Ranges(cuts), _) => Test::Range(code * step, ((code + 1) * step).min(cuts.len() as u32)),
                (_, None) => Test::Among(vec![code]),
                (_, Some(kept)) => Test::Among(vec![kept.binary_search(&code).ok()? as u32]),
            };
            Some(Condition { dimension, test })
        };
        let proposals = telling.iter().filter_map(|region: &Region| region.iter().map(condition).collect());
        Ok((cells, proposals.take(PROPOSALS).collect(), excess))
    }

    /// Each segment, and then the rest. A row belongs to the first that it fits, so the SQL rules out the earlier ones.
    fn spell(&self, found: &[Segment], views: &[View], columns: &[Column]) -> Result<Vec<Spelt>> {
        let condition = |Condition { dimension, test }: &Condition| {
            let View { meaning, recoding: Recoding { source, .. }, .. } = &views[*dimension];
            Speller { column: &columns[*source], values: &self.rows.values[*source] }.condition(meaning, test)
        };
        let mut own = Vec::new();
        for segment in found {
            let each = segment.iter().map(condition).collect::<Result<Vec<_>>>()?;
            let joined = |part: fn(&Spelt) -> &str, between: &str| Vec::from_iter(each.iter().map(part)).join(between);
            own.push(Spelt { text: joined(|spelt| &spelt.text, ", "), sql: joined(|spelt| &spelt.sql, " AND ") });
        }
        let exclude = |a: &Condition, b: &Condition| {
            a.dimension == b.dimension
                && !views[a.dimension].recoding.codes.iter().any(|&code| a.test.holds(code) && b.test.holds(code))
        };
        let spelt = |at: usize| {
            let are_apart = |earlier: &usize| {
                found
                    .get(at)
                    .is_some_and(|segment| segment.iter().any(|a| found[*earlier].iter().any(|b| exclude(a, b))))
            };
            let earlier =
                (0..at).filter(|earlier| !are_apart(earlier)).map(|earlier| format!("NOT ({})", own[earlier].sql));
            let parts = Vec::from_iter(own.get(at).map(|own| own.sql.clone()).into_iter().chain(earlier));
            Spelt {
                text: own.get(at).map_or("(rest)".into(), |own| own.text.clone()),
                sql: if parts.is_empty() { "true".into() } else { parts.join(" AND ") },
            }
        };
        Ok((0..=found.len()).map(spelt).collect())
    }
}
