//! `explain_change`: segments that do not overlap, and add up to the change.

use std::ops::RangeInclusive;

use mra_stats::factors::{factor_effects, products};
use mra_stats::mix_rate::{Figures, ROUNDING, change};

use crate::cells::Cells;
use crate::change::{Change, Metric};
use crate::columns::Column;
use crate::conditions::{Spelt, spelt};
use crate::method::tuning::MOST_CONDITIONS;
use crate::method::{Language, Segment, Sides, Table};
use crate::own_values::{OwnValues, totals};
use crate::reader::Reader;
use crate::{Error, Result};

/// The last of a segment's figures in an account of a change.
pub const DETAIL_COLUMNS: [&str; 3] = ["p_value", "control_rows", "test_rows"];

/// The whole, a segment or the rest.
pub struct Explained {
    /// Its conditions, for people.
    pub segment: String,
    /// SQL that is true for just its rows.
    pub condition: String,
    /// NaN where there is none.
    pub figures: Vec<f64>,
}

fn zero_if_known(figure: f64) -> f64 {
    if figure.is_finite() { 0.0 } else { f64::NAN }
}

impl Change<'_> {
    /// The whole, so many segments, and the rest. Nothing if there are no rows. The figures are [`Figures::COLUMNS`], each factor's
    /// effect and [`DETAIL_COLUMNS`].
    pub fn segments(&self, columns: &[Column], count: RangeInclusive<usize>) -> Result<Vec<Explained>> {
        let Some(reader) = Reader::new(self, false)? else { return Ok(Vec::new()) };
        self.check_product(&reader.whole)?;
        let cells = Cells::new(reader, columns.iter().map(|column| column.ranges))?;
        cells.tell_of_totals();
        let (reader, language) =
            (&cells.reader, Language { most_conditions: MOST_CONDITIONS, is_plain: false, direction: None });
        let (segments, p_values) = cells.ask(language, |question| {
            let (mut segments, mut p_values): (Vec<Segment>, Vec<f64>) =
                question.segments(*count.end())?.into_iter().unzip();
            let (found, sides) = (segments.len(), &cells.sides[reader.of_effects()]);
            question.table.add_movers(&mut segments, *count.start(), sides, |sums| reader.figures(sums).effect);
            for at in found..segments.len() {
                p_values.push(question.p_value(&segments, at)?);
            }
            question.table.trim_ranges(&mut segments);
            Ok((segments, p_values))
        })?;

        let (own_values, sums) = (OwnValues::new(&cells)?, cells.sums_of(&segments));
        let mut whole = Figures { values: own_values.whole, ..reader.figures(reader.whole[reader.of_effects()]) };
        // The whole is what a surprise is measured from.
        whole.surprise = zero_if_known(whole.surprise);
        // With no share, its change is only rounding, whose sign depends on the order of the rows.
        if whole.share.is_nan() {
            whole.effect = zero_if_known(whole.effect);
        }
        let row = |figures: Figures, factors: &[f64], p_value: Option<&f64>, [control, test]: Sides| {
            [&figures.columns(), factors, &[p_value.copied().unwrap_or(f64::NAN), control.rows, test.rows]].concat()
        };
        let (mut rows, mut all_factors) = (Vec::new(), vec![0.0; self.factors.len()]);
        for (at, (sums, values)) in sums.iter().zip(own_values.of(&segments, &sums)?).enumerate() {
            let figures = if segments.is_empty() {
                whole
            } else {
                Figures { values, ..reader.figures(sums[reader.of_effects()]) }
            };
            let factors = self.factor_effects(sums, &figures);
            all_factors.iter_mut().zip(&factors).for_each(|(all, own)| *all += own);
            rows.push(row(figures, &factors, p_values.get(at), sums[0]));
        }
        rows.insert(0, row(whole, &all_factors, None, reader.whole[0]));
        cells.explained(&segments, columns, rows)
    }

    /// Each factor's value on each side, given the sums of every quantity.
    fn factor_values(&self, sums: &[Sides]) -> Vec<[f64; 2]> {
        self.factors.iter().zip(&sums[1..]).map(|(factor, &sides)| factor.values(sides)).collect()
    }

    fn check_product(&self, whole: &[Sides]) -> Result<()> {
        let both = products(&self.factor_values(whole)).into_iter().zip(self.metric.values(whole[0]));
        // The rounding of a sum grows with the magnitudes in it, which may have cancelled.
        let scales = self.metric.values(whole[0].map(|sums| crate::method::Sums { y: sums.magnitude, ..sums }));
        let differs =
            |((product, metric), scale): &((f64, f64), f64)| (product - metric).abs() > ROUNDING.sqrt() * scale;
        match both.zip(scales).zip(["control", "test"]).find(|(values, _)| !self.factors.is_empty() && differs(values))
        {
            Some((((product, metric), _), side)) => Err(Error::Input(format!(
                "factors: their product must be the metric, but on the {side} side it is {} and the metric is {}",
                product as f32, metric as f32
            ))),
            None => Ok(()),
        }
    }

    /// Those of a segment. They add up to the effect of a sum, and to the rate effect of a ratio.
    fn factor_effects(&self, sums: &[Sides], figures: &Figures) -> Vec<f64> {
        let (weight, all) = match self.metric {
            Metric::Sum => (1.0, figures.effect),
            _ => (figures.weights[0].midpoint(figures.weights[1]), figures.rate_effect),
        };
        let mut effects =
            Vec::from_iter(factor_effects(&self.factor_values(sums)).into_iter().map(|effect| weight * effect));
        // The product misses what a lacking factor would have had, such as revenue without an order.
        let missed = change(effects.iter().sum(), all, ROUNDING.sqrt());
        effects.iter_mut().take(usize::from(!missed.is_nan())).for_each(|first| *first += missed);
        effects
    }
}

impl Reader<'_, '_> {
    /// The part in the change of the rows that have these `sums` of [that quantity](Self::of_effects).
    pub fn figures(&self, sums: Sides) -> Figures {
        let population = self.change.metric.population(self.whole[self.of_effects()]);
        let own = population.figures(totals(sums));
        let Some([from, to]) = self.quantiles.as_ref().map(|quantiles| quantiles.values) else { return own };
        let [before, after] = population.values(population.sides);
        let scale = (to - from) / (after - before);
        let [mix_effect, rate_effect, effect, surprise] =
            [own.mix_effect, own.rate_effect, own.effect, own.surprise].map(|figure| scale * figure);
        Figures { mix_effect, rate_effect, effect, surprise, share: effect / change(from, to, ROUNDING), ..own }
    }
}

impl Cells<'_, '_> {
    /// The whole, `segments` and the rest, each with its `figures`.
    pub fn explained(
        &self,
        segments: &[Segment],
        columns: &[Column],
        figures: Vec<Vec<f64>>,
    ) -> Result<Vec<Explained>> {
        let all = spelt(segments, &self.views, columns, &self.reader.change.rows.values)?.into_iter().zip(figures);
        let mut all = Vec::from_iter(all.map(|(Spelt { text, sql }, figures)| Explained {
            segment: text,
            condition: sql,
            figures,
        }));
        for (at, own) in all[1..=segments.len()].iter_mut().enumerate() {
            own.segment += &exceptions(&self.table(), &segments[..=at]);
        }
        Ok(all)
    }
}

/// The ranks of those earlier `segments` that have taken rows of the last. Without them, its figures would be read as those of all the
/// rows that fit its conditions.
fn exceptions(table: &Table, segments: &[Segment]) -> String {
    let Some((last, earlier)) = segments.split_last() else { return String::new() };
    let taken = table.partition(earlier, None).members;
    let overlapping = taken.iter().zip(1..).filter(|(cells, _)| !table.members(last, cells).is_empty());
    match &Vec::from_iter(overlapping.map(|(_, rank): (_, usize)| rank.to_string()))[..] {
        [] => String::new(),
        [only] => format!(" (except segment {only})"),
        several => format!(" (except segments {})", several.join(", ")),
    }
}
