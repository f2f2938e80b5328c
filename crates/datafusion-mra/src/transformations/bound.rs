//! What a transformation promises about its output in subregions, so that the search can prune.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;

use super::{FeatureBatch, Input, Interval};

/// A measure taken over all of a region's rows, or over one side of a condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Total {
    pub(crate) input: Input,
    pub(crate) side: Option<(Input, bool)>,
    pub(crate) kind: TotalKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TotalKind {
    Sum,
    Extreme,
    Rows,
}

impl Total {
    /// What [`FeatureBatch::sums`] gives for this input.
    pub fn of(input: &Input) -> Self {
        Self { input: input.clone(), side: None, kind: TotalKind::Sum }
    }

    /// What [`FeatureBatch::sums_where`] gives for these arguments.
    pub fn of_side(input: &Input, condition: &Input, side: bool) -> Self {
        Self { input: input.clone(), side: Some((condition.clone(), side)), kind: TotalKind::Sum }
    }

    /// A minimum or a maximum in a table of one row. Only its own end of the range is known.
    pub fn extreme(input: &Input) -> Self {
        Self { kind: TotalKind::Extreme, ..Self::of(input) }
    }

    /// How many of the table's rows on one side went into an input of moments or order statistics, or a number above that.
    pub fn rows_of_side(input: &Input, condition: &Input, side: bool) -> Self {
        Self { kind: TotalKind::Rows, ..Self::of_side(input, condition, side) }
    }
}

pub(crate) type Range = Arc<dyn Fn(&[Interval]) -> Interval + Send + Sync>;
type Prepare = dyn Fn(Option<&FeatureBatch>) -> Result<Prepared> + Send + Sync;

/// How a column follows from its totals, once the population is known.
pub(crate) enum Prepared {
    /// The range, and the totals' weights if the column is their weighted sum.
    Range(Range, Option<Vec<f64>>),
    ZScore {
        mean: f64,
        deviation: f64,
    },
}

#[derive(Clone)]
pub(crate) enum BoundKind {
    SameAs(Total),
    Ratio([Total; 2]),
    Derived { totals: Vec<Total>, prepare: Arc<Prepare>, is_signed: bool },
}

/// The range that an output column can take in any subregion of a region, the region itself included.
///
/// It must never be too narrow, or rows are lost. The planner allows for rounding, and ignores the
/// bound where it cannot work out the totals.
#[derive(Clone)]
pub struct OutputBound(pub(crate) BoundKind);

impl OutputBound {
    /// The column is this total.
    pub fn same_as(total: Total) -> Self {
        Self(BoundKind::SameAs(total))
    }

    /// The column is one total over another. It prunes beside a lower limit on the second, or on any count if that is one.
    pub fn ratio(numerator: Total, denominator: Total) -> Self {
        Self(BoundKind::Ratio([numerator, denominator]))
    }

    /// The column's range follows from the ranges of `totals`.
    ///
    /// `prepare` runs once, with the population if the kernel needs it. The function it returns
    /// runs for each region, with the range of each total over that region's subregions. If
    /// the column can be NULL in some of them while it is not in all, it says so with [`Interval::or_null`].
    pub fn derived<F>(
        totals: Vec<Total>,
        prepare: impl Fn(Option<&FeatureBatch>) -> Result<F> + Send + Sync + 'static,
    ) -> Self
    where
        F: Fn(&[Interval]) -> Interval + Send + Sync + 'static,
    {
        let prepare = Arc::new(move |population: Option<&FeatureBatch>| {
            Ok(Prepared::Range(Arc::new(prepare(population)?), None))
        });
        Self(BoundKind::Derived { totals, prepare, is_signed: false })
    }

    /// The column is the sum of `totals`, each times a weight, and is NULL only where that is NaN. It prunes at both ends, and
    /// far better than the same sum given to [`derived`](Self::derived).
    ///
    /// `weights` runs once, with the population if the kernel needs it.
    pub fn linear(
        totals: Vec<Total>,
        weights: impl Fn(Option<&FeatureBatch>) -> Result<Vec<f64>> + Send + Sync + 'static,
    ) -> Self {
        let prepare = Arc::new(move |population: Option<&FeatureBatch>| {
            let weights = weights(population)?;
            let factors = weights.clone();
            let range = move |totals: &[Interval]| {
                let terms = totals.iter().zip(&factors).map(|(total, &factor)| total.scaled(factor));
                terms.fold(Interval::new(0.0, 0.0), Interval::plus)
            };
            Ok(Prepared::Range(Arc::new(range), Some(weights)))
        });
        Self(BoundKind::Derived { totals, prepare, is_signed: true })
    }

    /// The column is `sum / count` less a mean, over a standard deviation, times the root of `count`. It prunes at both ends.
    ///
    /// `standard` gives that mean and deviation. It runs once, with the population if the kernel needs it.
    pub fn z_score(
        sum: Total,
        count: Total,
        standard: impl Fn(Option<&FeatureBatch>) -> Result<(f64, f64)> + Send + Sync + 'static,
    ) -> Self {
        let prepare = Arc::new(move |population: Option<&FeatureBatch>| {
            standard(population).map(|(mean, deviation)| Prepared::ZScore { mean, deviation })
        });
        Self(BoundKind::Derived { totals: vec![sum, count], prepare, is_signed: true })
    }

    /// Says that the low end of a derived range is telling too, so that `column < constant` prunes.
    pub fn signed(mut self) -> Self {
        if let BoundKind::Derived { is_signed, .. } = &mut self.0 {
            *is_signed = true;
        }
        self
    }
}

impl fmt::Debug for OutputBound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            BoundKind::SameAs(total) => f.debug_tuple("SameAs").field(total).finish(),
            BoundKind::Ratio(totals) => f.debug_tuple("Ratio").field(totals).finish(),
            BoundKind::Derived { totals, .. } => f.debug_tuple("Derived").field(totals).finish(),
        }
    }
}
