//! `divergence`: how far a region's mean is from the population's.

use datafusion::common::{Result, plan_err};
use itertools::Itertools;
use mra_stats::Skip;
use mra_stats::experiment::{Comparison, Overlap, difference, value};
use mra_stats::moments::Joint;

use super::mean::{Mean, Method, Sample};
use super::{count_column, counts, float_columns, floats, skip_reason_column, skip_reasons, statistic};
use crate::transformations::*;

const ROW_COUNT: usize = 0;
const REGION_MEAN: usize = 1;
const SCORE: usize = 6;
const Z_SCORE: usize = 8;

#[derive(Debug)]
pub(super) struct Divergence;

impl SliceTransformation for Divergence {
    fn name(&self) -> &str {
        "divergence"
    }

    fn parameters(&self) -> Vec<Parameter> {
        let first = [
            Parameter::required("metric", ParameterKind::MomentsWithTotals),
            Parameter::optional("alpha", ParameterKind::Constant),
        ];
        first
            .into_iter()
            .chain(Mean::parameters())
            .chain([Parameter::optional("details", ParameterKind::Literal)])
            .collect()
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let has_details = arguments.flag("details")?.unwrap_or(false);
        if has_details && arguments.has("unit") {
            return plan_err!(
                "details gives z_score, which takes rows to be independent; with a unit, rank by p_value"
            );
        }
        match (Mean::new(arguments)?, arguments.number("alpha")?.unwrap_or(0.95)) {
            (metric, _) if metric.is_ratio() && metric.method != Method::Binomial => {
                plan_err!("metric must be an avg, not a ratio, unless method is 'binomial'")
            }
            (metric, alpha @ 0.0..=1.0) => Ok(Box::new(Kernel { metric, alpha, has_details })),
            (_, alpha) => plan_err!("alpha must be from 0 to 1, not {alpha}"),
        }
    }

    fn documentation(&self) -> &str {
        include_str!("docs/divergence.md")
    }
}

#[derive(Clone, Debug)]
struct Kernel {
    metric: Mean,
    alpha: f64,
    has_details: bool,
}

impl Kernel {
    /// The standard deviation of one row of the population, or of one trial. NaN if it has none.
    fn deviation(&self, whole: &Sample) -> f64 {
        let variance = match self.metric.is_ratio() {
            true => value(whole) * (1.0 - value(whole)),
            false => whole.central(&[1.0], 2),
        };
        if variance > 0.0 { variance.sqrt() } else { f64::NAN }
    }
}

/// SliceLine's score of `count` rows with this mean.
fn score(alpha: f64, mean: f64, count: f64, [whole_mean, whole_count]: [f64; 2]) -> f64 {
    let relative = if whole_mean == 0.0 { f64::NAN } else { mean / whole_mean };
    alpha * (relative - 1.0) - (1.0 - alpha) * (whole_count / count - 1.0)
}

/// The highest score of some of `count` rows, whose positive values sum to `sum` and reach `largest`.
///
/// It rises with the rows taken while all can be `largest`, and is monotone from there on, so the
/// best is at that point or at the end (Sagadeeva and Boehm, 2021).
fn best_score(alpha: f64, [count, sum, largest]: [f64; 3], whole: [f64; 2]) -> f64 {
    let taking = |rows: f64| score(alpha, largest.min(sum / rows), rows, whole);
    match count {
        0.0 => f64::NEG_INFINITY,
        _ if whole[0] > 0.0 && !(sum + largest).is_nan() => {
            taking((sum / largest).max(1.0).min(count)).max(taking(count))
        }
        _ => f64::NAN,
    }
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        let numbers =
            float_columns(["region_mean", "population_mean", "divergence", "effect_size", "p_value", "score"]);
        let details = if self.has_details { float_columns(["z_score"]) } else { Vec::new() };
        [vec![count_column("row_count")], numbers, vec![skip_reason_column()], details].concat()
    }

    fn rows(&self) -> Rows {
        Rows::One
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let (regions, whole) = (self.metric.of(args.slices(), None)?, &self.metric.of(args.population()?, None)?[0]);
        let overlaps = self.metric.overlaps(args.slices())?;
        let compare = |(at, region): (usize, &Sample)| {
            let result = match overlaps.get(at).and_then(|overlap| Overlap::new(whole, overlap)) {
                Some(overlap) => Comparison::with_overlap(region, overlap, self.metric.method == Method::Auto),
                None => self.metric.compare(region, &whole.without(region)?),
            };
            let one_sided = if region.count() < 2.0 { Skip::TooFewPoints } else { Skip::NoRest };
            Ok(result.map_err(|skip| if skip == Skip::OneSided { one_sided } else { skip }))
        };
        let results: Vec<_> = regions.iter().enumerate().map(compare).collect::<Result<_>>()?;
        let mut columns = vec![
            counts(regions.iter().map(|region| region.totals[1].round() as usize)),
            floats(regions.iter().map(value)),
            floats(regions.iter().map(|_| value(whole))),
            floats(regions.iter().map(|region| difference(region, whole))),
            statistic(&results, Comparison::effect_size),
            statistic(&results, Comparison::p_value),
            floats(regions.iter().map(|region| {
                score(self.alpha, value(region), region.totals[1].round(), [value(whole), whole.totals[1].round()])
            })),
            skip_reasons(&results),
        ];
        if self.has_details {
            let deviation = self.deviation(whole);
            let z_score = |region: &Sample| difference(region, whole) / deviation * region.totals[1].sqrt();
            columns.push(floats(regions.iter().map(z_score)));
        }
        FeatureBatch::one_row_each(columns)
    }

    fn needs_population(&self) -> bool {
        true
    }

    fn bound(&self, column: usize) -> Option<OutputBound> {
        let ([count, sum, largest], kernel) = (self.metric.totals.iter().collect_array()?, self.clone());
        if column == Z_SCORE {
            let standard = move |population: Option<&FeatureBatch>| {
                let whole = population.map(|population| kernel.metric.of(population, None)).transpose()?;
                let whole = whole.iter().flatten().next();
                Ok(whole.map_or((f64::NAN, f64::NAN), |whole| (value(whole), kernel.deviation(whole))))
            };
            return Some(OutputBound::z_score(Total::of(sum), Total::of(count), standard));
        }
        let best = move |population: Option<&FeatureBatch>| {
            let whole = population
                .map(|population| kernel.metric.of(population, None))
                .transpose()?
                .and_then(|all| all.first().map(|whole| [value(whole), whole.totals[1].round()]))
                .unwrap_or([f64::NAN; 2]);
            let alpha = kernel.alpha;
            // The score is a difference of terms near 1, so its rounding does not shrink with it.
            Ok(move |totals: &[Interval]| {
                Interval::new(f64::NAN, best_score(alpha, [0, 1, 2].map(|total| totals[total].high), whole) + 1e-9)
                    .or_null(totals[0].low == 0.0)
            })
        };
        match column {
            ROW_COUNT => Some(OutputBound::same_as(Total::of(count))),
            REGION_MEAN => Some(OutputBound::ratio(Total::of(sum), Total::of(count))),
            SCORE => Some(OutputBound::derived(vec![Total::of(count), Total::of(sum), Total::extreme(largest)], best)),
            _ => None,
        }
    }

    fn is_cheap(&self) -> bool {
        true
    }
}
