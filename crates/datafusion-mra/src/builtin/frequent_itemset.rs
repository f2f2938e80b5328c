//! `frequent_itemset`: a region's share of the population's count.

use datafusion::common::Result;

use super::{float_columns, floats};
use crate::transformations::*;

#[derive(Debug)]
pub(super) struct FrequentItemset;

impl SliceTransformation for FrequentItemset {
    fn name(&self) -> &str {
        "frequent_itemset"
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![Parameter::required("count", ParameterKind::Number)]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(Kernel { count: arguments.input("count")? }))
    }

    fn documentation(&self) -> &str {
        include_str!("docs/frequent_itemset.md")
    }
}

#[derive(Debug)]
struct Kernel {
    count: Input,
}

/// A share of nothing is unknown.
fn whole(population: &FeatureBatch, count: &Input) -> Result<f64> {
    Ok(population.sums(count)?.into_iter().find(|&whole| whole != 0.0).unwrap_or(f64::NAN))
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        float_columns(["support"])
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let whole = whole(args.population()?, &self.count)?;
        FeatureBatch::one_row_each(vec![floats(args.slices().sums(&self.count)?.into_iter().map(|part| part / whole))])
    }

    fn needs_population(&self) -> bool {
        true
    }

    fn bound(&self, _column: usize) -> Option<OutputBound> {
        let count = self.count.clone();
        Some(OutputBound::derived(vec![Total::of(&count)], move |population| {
            let whole = population.map_or(Ok(f64::NAN), |population| whole(population, &count))?;
            Ok(move |counts: &[Interval]| counts[0].scaled(whole.recip()))
        }))
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
