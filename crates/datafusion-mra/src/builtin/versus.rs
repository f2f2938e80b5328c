//! `versus`: whether a region's mean or ratio differs from that of some reference rows.

use datafusion::common::Result;
use itertools::{Itertools, izip};
use mra_stats::Skip;
use mra_stats::experiment::{Versus as Compared, difference, value};
use mra_stats::moments::Joint;

use super::experiment::lift;
use super::mean::{Mean, Sample};
use super::{float_columns, floats, probability, skip_reason_column, skip_reasons, statistic};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct Versus;

impl SliceTransformation for Versus {
    fn name(&self) -> &str {
        "versus"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("metric", ParameterKind::Moments),
            Parameter::required("reference", ParameterKind::Reference),
            Parameter::optional("level", ParameterKind::Constant),
            Parameter::optional("unit", ParameterKind::Unit),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let reference = arguments.inputs("reference").first().cloned();
        Ok(Box::new(Kernel { metric: Mean::new(arguments)?, reference, level: probability(arguments, "level", 0.95)? }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/versus.md")
    }
}

#[derive(Debug)]
struct Kernel {
    metric: Mean,
    /// `None` with units, whose moments have the reference's too.
    reference: Option<Input>,
    level: f64,
}

/// A region's value, the reference's, and their difference.
type Estimates = [f64; 3];

impl Kernel {
    fn of_rows(&self, args: &KernelArgs, reference: &Input) -> Result<Vec<(Estimates, Result<Compared, Skip>)>> {
        let (slices, population) = (args.slices(), args.population()?);
        let whole = &self.metric.of(population, Some(&population.side(reference, true)?))?[0];
        let chosen = slices.side(reference, true)?;
        let others = datafusion::arrow::compute::not(&chosen)?;
        let compare = |(region, both, alone): (Sample, Sample, Sample)| {
            let estimates = [value(&region), value(whole), difference(&region, whole)];
            let result = Compared::of_rows(&alone, &both, &whole.without(&both)?);
            Ok((estimates, if whole.count() == 0.0 { Err(Skip::NoReference) } else { result }))
        };
        let of = |chosen| self.metric.of(slices, chosen);
        izip!(of(None)?, of(Some(&chosen))?, of(Some(&others))?).map(compare).collect()
    }

    fn of_units(&self, args: &KernelArgs) -> Result<Vec<(Estimates, Result<Compared, Skip>)>> {
        let whole = &self.metric.of(args.population()?, None)?[0];
        let reference = if whole.mean(3) == 0.0 { f64::NAN } else { whole.mean(2) / whole.mean(3) };
        let compare = |(region, overlap): (Sample, Sample)| {
            let result = Compared::of_units(&region, whole, &overlap);
            let gap = if matches!(result, Err(Skip::IsReference)) { 0.0 } else { value(&region) - reference };
            ([value(&region), reference, gap], result)
        };
        Ok(izip!(self.metric.of(args.slices(), None)?, self.metric.overlaps(args.slices())?).map(compare).collect())
    }
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let numbers = float_columns(["value", "reference_value", "difference", "lower", "upper", "lift", "p_value"]);
        [numbers, vec![skip_reason_column()]].concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let each = self.reference.as_ref().map_or_else(|| self.of_units(args), |rows| self.of_rows(args, rows))?;
        let (estimates, results): (Vec<_>, Vec<_>) = each.into_iter().unzip();
        let intervals = results.iter().map(|result| result.map(|found| found.interval(self.level))).collect_vec();
        let mut columns = (0..3).map(|at| floats(estimates.iter().map(|own| own[at]))).collect_vec();
        columns.extend([
            statistic(&intervals, |(lower, _)| *lower),
            statistic(&intervals, |(_, upper)| *upper),
            floats(estimates.iter().map(|&[_, reference, gap]| lift(gap, reference))),
            statistic(&results, Compared::p_value),
            skip_reasons(&results),
        ]);
        FeatureBatch::one_row_each(columns)
    }

    fn needs_population(&self) -> bool {
        true
    }
}
