//! `contribution`: a region's Aumann-Shapley share of the population's change in a metric.

use datafusion::common::Result;
use mra_stats::mix_rate::{ROUNDING, change};

use super::{float_columns, floats};
use crate::transformations::*;

const COLUMNS: [&str; 6] =
    ["control_value", "test_value", "difference", "contribution", "contribution_share", "unexpected_difference"];

#[derive(Debug)]
pub(super) struct Contribution;

impl SliceTransformation for Contribution {
    fn name(&self) -> &str {
        "contribution"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("metric", ParameterKind::Formula),
            Parameter::required("is_test", ParameterKind::Condition),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel { formula: arguments.formula("metric")?, is_test: arguments.input("is_test")? }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/contribution.md")
    }
}

#[derive(Clone, Debug)]
struct Kernel {
    formula: Formula,

    is_test: Input,
}

/// The population's part in every contribution.
struct Attribution {
    control: f64,
    test: f64,
    /// NaN if it is only rounding, or if a side has no rows.
    change: f64,
    /// What a unit of change in each sum contributes. NaN where the path meets a pole.
    slopes: Vec<f64>,
}

impl Kernel {
    /// The sums on one side, slice after slice.
    fn points(&self, slices: &FeatureBatch, side: bool) -> Result<Vec<f64>> {
        self.formula.points(slices, &self.is_test, side)
    }

    fn attribution(&self, population: &FeatureBatch) -> Result<Attribution> {
        let (control, test) = (self.points(population, false)?, self.points(population, true)?);
        let slopes = self.formula.mean_gradient(&control, &test);
        let (control, test) = (self.formula.value(&control), self.formula.value(&test));
        let change = if has_both_sides(population, &self.is_test)? {
            change(control, test, rounding(&self.formula))
        } else {
            f64::NAN
        };
        Ok(Attribution { control, test, change, slopes })
    }
}

/// Whether the population has rows on both sides.
pub(super) fn has_both_sides(population: &FeatureBatch, is_test: &Input) -> Result<bool> {
    Ok(population.side(is_test, false)?.true_count() > 0 && population.side(is_test, true)?.true_count() > 0)
}

/// The share of a metric within which a change is only rounding. Whole numbers and decimals add up exactly.
pub(super) fn rounding(metric: &Formula) -> f64 {
    if metric.sums().iter().any(|sum| sum.field().data_type().is_floating()) { ROUNDING } else { 4.0 * f64::EPSILON }
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        float_columns(COLUMNS)
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let whole = self.attribution(args.population()?)?;
        let (controls, tests) = (self.points(args.slices(), false)?, self.points(args.slices(), true)?);
        let [own_controls, own_tests] =
            [false, true].map(|side| self.formula.values(args.slices(), &self.is_test, side));
        let own = own_controls?.into_iter().zip(own_tests?);
        let is_plain_sum = self.formula.is_sum();
        let rows: Vec<[f64; 6]> = (controls
            .chunks_exact(self.formula.sums().len())
            .zip(tests.chunks_exact(self.formula.sums().len())))
        .zip(own)
        .map(|((from, to), (own_control, own_test))| {
            let (control, test) = (self.formula.value(from), self.formula.value(to));
            let contribution: f64 =
                whole.slopes.iter().zip(from).zip(to).map(|((slope, from), to)| slope * (to - from)).sum();
            let has_rest = is_plain_sum && whole.control != control;
            let expected = if has_rest { control * (whole.test - test) / (whole.control - control) } else { f64::NAN };
            // Adding zero turns -0 into 0.
            [
                own_control,
                own_test,
                own_test - own_control,
                contribution + 0.0,
                contribution / whole.change + 0.0,
                test - expected,
            ]
        })
        .collect();
        FeatureBatch::one_row_each(
            (0..COLUMNS.len()).map(|column| floats(rows.iter().map(|row| row[column]))).collect(),
        )
    }

    fn needs_population(&self) -> bool {
        true
    }

    fn bound(&self, column: usize) -> Option<OutputBound> {
        let is_share = match COLUMNS[column] {
            "contribution" => false,
            "contribution_share" => true,
            _ => return None,
        };
        let totals = self
            .formula
            .sums()
            .iter()
            .flat_map(|input| [false, true].map(|side| Total::of_side(input, &self.is_test, side)));
        let kernel = self.clone();
        let prepare = move |population: Option<&FeatureBatch>| {
            let whole = population.map(|population| kernel.attribution(population)).transpose()?;
            let slopes = whole.iter().flat_map(|whole| {
                whole.slopes.iter().map(|slope| if is_share { slope / whole.change } else { *slope })
            });
            Ok(slopes.flat_map(|slope| [-slope, slope]).collect())
        };
        Some(OutputBound::linear(totals.collect(), prepare))
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
