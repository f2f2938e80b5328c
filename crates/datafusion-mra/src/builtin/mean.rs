//! The moments behind a mean or a ratio, which `ab_test` and `divergence` both test.

use datafusion::arrow::array::BooleanArray;
use datafusion::common::{Result, plan_err};
use itertools::{Itertools, izip};
use mra_stats::moments::Moments;

use crate::transformations::{Arguments, FeatureBatch, Input, Parameter, ParameterKind};

#[derive(Clone, Debug)]
pub(super) enum Mean {
    /// The planner's own aggregate. For a plain mean, its values' count, sum and maximum follow.
    Computed {
        moments: Input,
        totals: Vec<Input>,
    },
    Stored {
        mean: Input,
        count: Input,
        variance: Input,
    },
}

impl Mean {
    /// The parameters that name stored moments.
    pub fn stored_parameters() -> [Parameter; 2] {
        ["count", "variance"].map(|name| Parameter::optional(name, ParameterKind::Number))
    }

    pub fn new(arguments: &Arguments) -> Result<Self> {
        match (arguments.inputs("metric"), arguments.inputs("count"), arguments.inputs("variance")) {
            ([mean], [count], [variance]) => {
                Ok(Self::Stored { mean: mean.clone(), count: count.clone(), variance: variance.clone() })
            }
            ([moments, totals @ ..], [], []) => {
                Ok(Self::Computed { moments: moments.clone(), totals: totals.to_vec() })
            }
            _ => plan_err!("count and variance go together; name both"),
        }
    }

    /// Each slice's moments, over the rows in `chosen` or over all.
    pub fn of(&self, slices: &FeatureBatch, chosen: Option<&BooleanArray>) -> Result<Vec<Moments>> {
        let rows = match self {
            Self::Computed { moments, .. } => slices
                .moments(moments)?
                .iter()
                .map(|found| {
                    Moments::from_parts([
                        found.count,
                        found.origin[0],
                        found.origin[1],
                        found.sums[0],
                        found.sums[1],
                        found.products[0],
                        found.products[1],
                        found.products[2],
                    ])
                })
                .collect_vec(),
            Self::Stored { mean, count, variance } => {
                let (means, counts, variances) =
                    (slices.numbers(mean)?, slices.numbers(count)?, slices.numbers(variance)?);
                izip!(&counts, &means, &variances)
                    .map(|(&count, &mean, &variance)| Moments::of_summary(count, mean, variance))
                    .collect()
            }
        };
        let counts = |row: &usize| chosen.is_none_or(|chosen| chosen.value(*row));
        Ok(slices
            .ranges()
            .map(|range| range.filter(counts).map(|row| rows[row]).fold(Moments::default(), Moments::merged))
            .collect())
    }
}
