//! `diff`: MacroBase's measures of how much more common a region is among the test rows.

use datafusion::common::Result;
use itertools::{Itertools, izip};

use super::{float_columns, floats, sum_type, summed};

use crate::transformations::ParameterKind::{Condition, Metric, Number};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Diff;

impl SliceTransformation for Diff {
    fn name(&self) -> &str {
        "diff"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("count", Number),
            Parameter::required("is_test", Condition),
            Parameter::optional("metric", Metric),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let (formula, metric) = (arguments.formula("metric").ok(), arguments.inputs("metric").to_vec());
        Ok(Box::new(Kernel { count: arguments.input("count")?, is_test: arguments.input("is_test")?, metric, formula }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/diff.md")
    }
}

#[derive(Clone, Debug)]
struct Kernel {
    count: Input,
    is_test: Input,
    /// The sums of `formula`, or else the metric itself if there is one.
    metric: Vec<Input>,
    formula: Option<Formula>,
}

impl Kernel {
    fn counts(&self, slices: &FeatureBatch, side: bool) -> Result<Vec<f64>> {
        slices.sums_where(&self.count, &self.is_test, side)
    }

    /// A metric that is no function of sums has a value only for a side of one row.
    fn metric(&self, slices: &FeatureBatch, side: bool) -> Result<Vec<f64>> {
        if let Some(formula) = &self.formula {
            return Ok(formula
                .points(slices, &self.is_test, side)?
                .chunks_exact(self.metric.len())
                .map(|sums| formula.value(sums))
                .collect());
        }
        let (values, side) = (slices.numbers(&self.metric[0])?, slices.side(&self.is_test, side)?);
        Ok(slices
            .ranges()
            .map(|rows| rows.filter(|&row| side.value(row)).exactly_one().map_or(f64::NAN, |row| values[row]))
            .collect())
    }
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let counts =
            ["test_count", "control_count"].map(|name| OutputColumn::added(name, sum_type(&self.count))).into();
        let shift = if self.metric.is_empty() { Vec::new() } else { float_columns(["mean_shift"]) };
        [counts, float_columns(["support", "global_ratio", "risk_ratio", "odds_ratio"]), shift].concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let (slices, population) = (args.slices(), args.population()?);
        let (tests, controls) = (self.counts(slices, true)?, self.counts(slices, false)?);
        let (all_test, all_control) = (self.counts(population, true)?[0], self.counts(population, false)?[0]);
        let ratios = |(&test, &control): (&f64, &f64)| {
            let (other_test, other_control) = (all_test - test, all_control - control);
            let risk = test / (test + control);
            let against = [all_test / (all_test + all_control), other_test / (other_test + other_control)];
            [test / all_test, risk / against[0], risk / against[1], (test / control) / (other_test / other_control)]
        };
        let ratios = tests.iter().zip(&controls).map(ratios).collect_vec();
        let mut columns: Vec<_> =
            [tests, controls].into_iter().map(|counts| summed(counts, &self.count)).try_collect()?;
        columns.extend((0..4).map(|column| floats(ratios.iter().map(|row| row[column]))));
        if !self.metric.is_empty() {
            columns.push(floats(
                izip!(self.metric(slices, true)?, self.metric(slices, false)?).map(|(test, control)| test / control),
            ));
        }
        FeatureBatch::one_row_each(columns)
    }

    fn needs_population(&self) -> bool {
        true
    }

    fn bound(&self, column: usize) -> Option<OutputBound> {
        let (side, kernel) = (|side| Total::of_side(&self.count, &self.is_test, side), self.clone());
        let support = move |population: Option<&FeatureBatch>| {
            let all_test = population
                .map(|population| kernel.counts(population, true))
                .transpose()?
                .map_or(f64::NAN, |counts| counts[0]);
            Ok(move |counts: &[Interval]| counts[0].scaled(all_test.recip()))
        };
        match column {
            0 | 1 => Some(OutputBound::same_as(side(column == 0))),
            2 => Some(OutputBound::derived(vec![side(true)], support)),
            _ => None,
        }
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
