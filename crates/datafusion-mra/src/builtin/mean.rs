//! The mean or ratio that a transformation tests, and the method that it is tested by.

use std::borrow::Cow;

use datafusion::arrow::array::BooleanArray;
use datafusion::common::{Result, exec_err, plan_err};
use itertools::{Itertools, izip};
use mra_stats::Skip;
use mra_stats::experiment::{self, Comparison};
use mra_stats::moments::Joint;

use crate::transformations::{Arguments, FeatureBatch, Input, Moments, Parameter, ParameterKind, Total};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    Auto,
    Welch,
    Binomial,
}

#[derive(Clone, Debug)]
enum Source {
    Moments(Input),
    Summary {
        mean: Input,
        count: Input,
        variance: Input,
    },
    /// Stored successes and trials.
    Sums([Input; 2]),
}

#[derive(Clone, Debug)]
pub(super) struct Mean {
    source: Source,
    pub method: Method,
    /// The count of a plain mean's values and any further totals, unless it is stored.
    pub totals: Vec<Input>,
    has_unit: bool,
    /// The moments that tell how a region's units overlap with the rest's.
    overlap: Option<Input>,
}

/// Some rows of one slice.
#[derive(Clone, Debug)]
pub(super) struct Sample {
    moments: Moments,
    /// Their numerator and denominator.
    pub totals: [f64; 2],
}

impl Mean {
    /// The parameters that say how it is tested.
    pub fn parameters() -> [Parameter; 4] {
        use ParameterKind::{Constant, Number, Unit};
        [("count", Number), ("variance", Number), ("method", Constant), ("unit", Unit)]
            .map(|(name, kind)| Parameter::optional(name, kind))
    }

    pub fn new(arguments: &Arguments) -> Result<Self> {
        let method = arguments
            .choice("method", &[("auto", Method::Auto), ("welch", Method::Welch), ("binomial", Method::Binomial)])?;
        let (source, totals) = match (
            arguments.inputs("metric"),
            arguments.inputs("count"),
            arguments.inputs("variance"),
        ) {
            ([mean], [count], [variance]) => {
                (Source::Summary { mean: mean.clone(), count: count.clone(), variance: variance.clone() }, &[][..])
            }
            ([moments, totals @ ..], [], []) if !moments.field().data_type().is_numeric() => {
                (Source::Moments(moments.clone()), totals)
            }
            ([x, y], [], [])
                if method == Method::Binomial || arguments.constant("method").is_none() && arguments.has("method") =>
            {
                (Source::Sums([x.clone(), y.clone()]), &[][..])
            }
            ([_, _], [], []) => {
                return plan_err!(
                    "metric: a stored ratio has no spread; test it on the rows, or add method => 'binomial' if it is successes over trials"
                );
            }

            _ => return plan_err!("count and variance go together; name both"),
        };
        match (["unit", "covariate"].into_iter().find(|name| arguments.has(name)), &source) {
            (Some(name), _) if method == Method::Binomial => {
                plan_err!("method => 'binomial' takes every trial to be independent, and so takes no {name}")
            }
            (Some(name), Source::Summary { .. } | Source::Sums(_)) => {
                plan_err!("{name} needs the table's rows, and not stored measures")
            }
            _ => Ok(Self {
                source,
                method,
                totals: totals.to_vec(),
                has_unit: arguments.has("unit"),
                overlap: arguments.inputs("unit").first().cloned(),
            }),
        }
    }

    /// Whether the metric is a ratio of sums, and not an `avg`.
    pub fn is_ratio(&self) -> bool {
        self.totals.is_empty() && !matches!(self.source, Source::Summary { .. })
    }

    /// A sample for each row of the slices' feature tables.
    pub fn rows(&self, slices: &FeatureBatch) -> Result<Vec<Sample>> {
        Ok(match &self.source {
            Source::Moments(moments) => Sample::each(slices, moments)?,
            Source::Summary { mean, count, variance } => {
                izip!(&slices.numbers(count)?, &slices.numbers(mean)?, &slices.numbers(variance)?)
                    .map(|(&count, &mean, &variance)| Sample::new(Moments::of_summary(count, mean, variance)))
                    .collect()
            }
            Source::Sums([x, y]) => izip!(&slices.numbers(x)?, &slices.numbers(y)?)
                .map(|(&x, &y)| [x, y].map(|sum| if sum.is_nan() { 0.0 } else { sum }))
                .map(|totals| Sample { moments: Moments::of_summary(totals[1], totals[0] / totals[1], 0.0), totals })
                .collect(),
        })
    }

    /// Each slice's rows in `chosen`, or all of them.
    pub fn of(&self, slices: &FeatureBatch, chosen: Option<&BooleanArray>) -> Result<Vec<Sample>> {
        self.by_slice(&self.rows(slices)?, slices, chosen)
    }

    /// For each row, its units' totals and their totals in the population. It is empty unless there are units.
    pub fn overlap_rows(&self, slices: &FeatureBatch) -> Result<Vec<Sample>> {
        self.overlap.as_ref().map_or(Ok(Vec::new()), |overlap| Sample::each(slices, overlap))
    }

    /// The same for each slice.
    pub fn overlaps(&self, slices: &FeatureBatch) -> Result<Vec<Sample>> {
        if self.overlap.is_some() { self.by_slice(&self.overlap_rows(slices)?, slices, None) } else { Ok(Vec::new()) }
    }

    fn by_slice(&self, rows: &[Sample], slices: &FeatureBatch, chosen: Option<&BooleanArray>) -> Result<Vec<Sample>> {
        let is_chosen = |row: &usize| chosen.is_none_or(|chosen| chosen.value(*row));
        slices
            .ranges()
            .map(|range| Ok(self.merged(range.filter(is_chosen).map(|row| &rows[row]))?.into_owned()))
            .collect()
    }

    /// The rows of all these samples.
    pub fn merged<'a>(&self, mut samples: impl Iterator<Item = &'a Sample>) -> Result<Cow<'a, Sample>> {
        let first =
            samples.next().map_or_else(|| Cow::Owned(Sample::new(Moments::of_summary(0.0, 0.0, 0.0))), Cow::Borrowed);
        samples.try_fold(first, |all, row| match self.has_unit {
            true => {
                exec_err!("unit: the feature table would split a unit among its rows; leave its other dimensions out")
            }
            false => Ok(Cow::Owned(Sample {
                moments: all.moments.merged(&row.moments)?,
                totals: [0, 1].map(|at| all.totals[at] + row.totals[at]),
            })),
        })
    }

    /// Compares the test side and the control side of each of the `strata`.
    pub fn compare_within(&self, strata: &[[&Sample; 2]]) -> Result<Comparison, Skip> {
        match self.method {
            Method::Binomial => {
                Comparison::binomial_within(&strata.iter().map(|sides| sides.map(|own| own.totals)).collect_vec())
            }
            method => Comparison::within(strata, method == Method::Auto),
        }
    }

    pub fn compare(&self, test: &Sample, control: &Sample) -> Result<Comparison, Skip> {
        match self.method {
            Method::Auto => Comparison::auto(test, control),
            Method::Welch => Comparison::welch(test, control),
            Method::Binomial => Comparison::binomial(test.totals, control.totals),
        }
    }

    /// A total that is no less than the [size](Self::size) of one `side` of `condition`.
    pub fn size_limit(&self, condition: &Input, side: bool) -> Option<Total> {
        match (&self.source, self.totals.first()) {
            (Source::Moments(_), Some(count)) => Some(Total::of_side(count, condition, side)),
            (Source::Moments(moments), None) if self.method != Method::Binomial => {
                Some(Total::rows_of_side(moments, condition, side))
            }
            _ => None,
        }
    }

    /// How many independent things a sample has: rows, units or trials.
    pub fn size(&self, sample: &Sample) -> usize {
        (if self.method == Method::Binomial { sample.totals[1].round() } else { sample.count() }) as usize
    }
}

impl Sample {
    fn new(moments: Moments) -> Self {
        let mut sample = Self { moments, totals: [0.0; 2] };
        sample.totals = experiment::totals(&sample);
        sample
    }

    /// One for each row of an `input` that holds moments.
    pub fn each(slices: &FeatureBatch, input: &Input) -> Result<Vec<Self>> {
        Ok(slices.moments(input)?.into_iter().map(Self::new).collect())
    }

    pub fn has_shared_units(&self) -> bool {
        self.moments.has_shared_units()
    }

    /// The rows that are not in `part`.
    pub fn without(&self, part: &Self) -> Result<Self> {
        let moments = if part.count() == 0.0 || self.count() == 0.0 {
            self.moments.clone()
        } else {
            self.moments.without(&part.moments)?
        };
        Ok(Self { moments, totals: [0, 1].map(|at| self.totals[at] - part.totals[at]) })
    }
}

impl Joint for Sample {
    fn count(&self) -> f64 {
        self.moments.count()
    }

    fn variables(&self) -> usize {
        self.moments.variables()
    }

    fn mean(&self, variable: usize) -> f64 {
        self.moments.mean(variable)
    }

    fn mean_minus(&self, other: &Self, variable: usize) -> f64 {
        self.moments.mean_minus(&other.moments, variable)
    }

    fn central(&self, weights: &[f64], order: usize) -> f64 {
        self.moments.central(weights, order)
    }
}
