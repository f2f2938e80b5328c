//! `mix_rate`: a region's part in a change, split into its size and its own rate.

use datafusion::common::{Result, plan_err};
use itertools::Itertools;
use mra_stats::mix_rate::{Figures, Linear, Population, Sides};

use super::contribution::{has_both_sides, rounding};
use super::{float_columns, floats};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct MixRate;

impl SliceTransformation for MixRate {
    fn name(&self) -> &str {
        "mix_rate"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("metric", ParameterKind::Formula),
            Parameter::required("is_test", ParameterKind::Condition),
            Parameter::optional("count", ParameterKind::RowCount),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let formula = arguments.formula("metric")?;
        let Some((above, below)) = formula.fraction() else {
            return plan_err!(
                "metric must be a sum, a count, an avg or a ratio of sums; contribution takes any other function of sums"
            );
        };
        let rows = arguments.inputs("count").first().cloned();
        Ok(Box::new(Kernel { formula, above, below, rows, is_test: arguments.input("is_test")? }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/mix_rate.md")
    }
}

#[derive(Clone, Debug)]
struct Kernel {
    formula: Formula,
    /// The weights of its sums in the numerator, and in any denominator.
    above: Vec<f64>,
    below: Option<Vec<f64>>,
    rows: Option<Input>,
    is_test: Input,
}

impl Kernel {
    fn totals(&self, slices: &FeatureBatch) -> Result<Vec<Sides>> {
        let side = |side: bool| -> Result<Vec<[f64; 2]>> {
            let points = self.formula.points(slices, &self.is_test, side)?;
            let weighted = |weights: &[f64]| {
                let total = |point: &[f64]| {
                    point
                        .iter()
                        .zip(weights)
                        .filter(|(_, weight)| **weight != 0.0)
                        .map(|(sum, weight)| sum * weight)
                        .sum()
                };
                points.chunks_exact(weights.len()).map(total).collect_vec()
            };
            let below = match (&self.below, &self.rows) {
                (Some(weights), _) => weighted(weights),
                (None, Some(rows)) => slices.sums_where(rows, &self.is_test, side)?,
                (None, None) => vec![f64::NAN; slices.len()],
            };
            Ok(weighted(&self.above).into_iter().zip(below).map(Into::into).collect())
        };
        Ok(side(false)?.into_iter().zip(side(true)?).map(Into::into).collect())
    }

    fn population(&self, population: &FeatureBatch) -> Result<Population> {
        let sides =
            self.totals(population)?.pop().filter(|_| has_both_sides(population, &self.is_test).unwrap_or(false));
        Ok(Population {
            sides: sides.unwrap_or([[f64::NAN; 2]; 2]),
            is_ratio: self.below.is_some(),
            rounding: rounding(&self.formula),
        })
    }
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        float_columns(Figures::COLUMNS)
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let whole = self.population(args.population()?)?;
        let rows = self.totals(args.slices())?.into_iter().map(|totals| whole.figures(totals).columns()).collect_vec();
        let own = |side: bool| self.formula.values(args.slices(), &self.is_test, side).map(floats);
        let others = (2..Figures::COLUMNS.len()).map(|column| floats(rows.iter().map(|row| row[column])));
        FeatureBatch::one_row_each([own(false)?, own(true)?].into_iter().chain(others).collect())
    }

    fn needs_population(&self) -> bool {
        true
    }

    fn bound(&self, column: usize) -> Option<OutputBound> {
        let column = match Figures::COLUMNS[column] {
            "effect" => Linear::Effect,
            "share" => Linear::Share,
            "surprise" => Linear::Surprise,
            _ => return None,
        };
        let totals = self
            .formula
            .sums()
            .iter()
            .flat_map(|sum| [false, true].map(|side| Total::of_side(sum, &self.is_test, side)));
        let kernel = self.clone();
        let weights = move |population: Option<&FeatureBatch>| {
            let whole = population.map(|population| kernel.population(population)).transpose()?;
            let sides = whole.map_or([[f64::NAN; 2]; 2], |whole| whole.weights(column));
            let of_sum = |at: usize| {
                sides.map(|[y, n]| y * kernel.above[at] + kernel.below.as_ref().map_or(0.0, |below| n * below[at]))
            };
            Ok((0..kernel.above.len()).flat_map(of_sum).collect())
        };
        Some(OutputBound::linear(totals.collect(), weights))
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
