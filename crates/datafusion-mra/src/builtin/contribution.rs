//! `contribution`: a region's Aumann-Shapley share of the population's change in a metric.

use datafusion::common::Result;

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
    /// What a unit of change in each sum contributes. NaN where the path meets a pole.
    slopes: Vec<f64>,
}

impl Attribution {
    /// A share of no change is unknown.
    fn change(&self) -> f64 {
        if self.test == self.control { f64::NAN } else { self.test - self.control }
    }
}

impl Kernel {
    /// The sums on one side, slice after slice.
    fn points(&self, slices: &FeatureBatch, side: bool) -> Result<Vec<f64>> {
        self.formula.points(slices, &self.is_test, side)
    }

    fn attribution(&self, population: &FeatureBatch) -> Result<Attribution> {
        let (control, test) = (self.points(population, false)?, self.points(population, true)?);
        let slopes = self.formula.mean_gradient(&control, &test);
        Ok(Attribution { control: self.formula.value(&control), test: self.formula.value(&test), slopes })
    }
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
        let is_plain_sum = self.formula.is_sum();
        let rows: Vec<[f64; 6]> = (controls
            .chunks_exact(self.formula.sums().len())
            .zip(tests.chunks_exact(self.formula.sums().len())))
        .map(|(from, to)| {
            let (control, test) = (self.formula.value(from), self.formula.value(to));
            let contribution: f64 =
                whole.slopes.iter().zip(from).zip(to).map(|((slope, from), to)| slope * (to - from)).sum();
            let has_rest = is_plain_sum && whole.control != control;
            let expected = if has_rest { control * (whole.test - test) / (whole.control - control) } else { f64::NAN };
            // Adding zero turns -0 into 0.
            [control, test, test - control, contribution + 0.0, contribution / whole.change() + 0.0, test - expected]
        })
        .collect();
        FeatureBatch::one_row_each(
            (0..COLUMNS.len()).map(|column| floats(rows.iter().map(|row| row[column]))).collect(),
        )
    }

    fn needs_population(&self) -> bool {
        true
    }

    /// A contribution is linear in the sums, so it is bounded by the best that each can do.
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
                whole.slopes.iter().map(|slope| if is_share { slope / whole.change() } else { *slope })
            });
            let weights: Vec<f64> = slopes.flat_map(|slope| [-slope, slope]).collect();
            Ok(move |totals: &[Interval]| {
                totals
                    .iter()
                    .zip(&weights)
                    .fold(Interval::new(0.0, 0.0), |sum, (total, &weight)| sum.plus(total.scaled(weight)))
            })
        };
        Some(OutputBound::derived(totals.collect(), prepare).signed())
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
