//! Tests that rule out a region together with all its subregions.

use std::fmt;
use std::sync::Arc;

use crate::{Aggregate, Interval};

type RangeFunction = dyn Fn(&[Interval]) -> Interval + Send + Sync;

/// A function from the ranges of some quantities to the range of another.
#[derive(Clone)]
pub struct Derive {
    pub(crate) function: Arc<RangeFunction>,
    /// A narrower range for the region itself, from the same inputs.
    pub(crate) own: Option<Arc<RangeFunction>>,
    pub(crate) form: Form,
}

/// What the search knows of a [`Derive`], and so can bound more tightly than from the ranges of its inputs.
#[derive(Clone, PartialEq)]
pub(crate) enum Form {
    Opaque,
    Linear(Arc<[f64]>),
    ZScore { mean: f64, deviation: f64 },
    Ratio,
    OfOneCell,
}

impl Derive {
    /// Wraps `function`, which runs once for each region that is evaluated.
    pub fn new(function: impl Fn(&[Interval]) -> Interval + Send + Sync + 'static) -> Self {
        Self { function: Arc::new(function), own: None, form: Form::Opaque }
    }

    /// Says that the quantity is the sum of its inputs times `weights`, and is NULL only if that is NaN. The search can then
    /// bound it more tightly.
    pub fn linear(self, weights: Vec<f64>) -> Self {
        Self { form: Form::Linear(weights.into()), ..self }
    }

    /// For inputs that are a sum and its count: their ratio less `mean`, over `deviation`, times the root of the count.
    pub fn z_score(mean: f64, deviation: f64) -> Self {
        Self { form: Form::ZScore { mean, deviation }, ..Self::new(|_| Interval::UNKNOWN) }
    }

    /// The first input over the second. Both are sums or counts, and the goal must set a lower limit on the second.
    pub fn ratio() -> Self {
        Self { form: Form::Ratio, ..Self::new(|_| Interval::UNKNOWN) }
    }

    /// The one input, as any single cell of the region has it.
    pub fn of_one_cell() -> Self {
        Self { form: Form::OfOneCell, ..Self::new(|inputs| inputs[0]) }
    }
}

impl fmt::Debug for Derive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Derive")
    }
}

/// A number that each region has, and whose range over all subregions follows from the region's aggregates.
///
/// The planner uses the same tree, with expressions in place of the aggregates `A` and the functions `F`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Quantity<A = Aggregate, F = Derive> {
    /// An aggregate, which must be among the [`Spec::bounded`](crate::Spec::bounded).
    Aggregate(A),
    /// A function of other quantities.
    Derived(Vec<Self>, F),
}

impl<A, F> Quantity<A, F> {
    /// This quantity and all those inside it.
    pub fn parts(&self) -> Vec<&Self> {
        match self {
            Self::Aggregate(_) => vec![self],
            Self::Derived(inputs, _) => inputs.iter().flat_map(Self::parts).chain([self]).collect(),
        }
    }

    /// The same tree, with each aggregate and each function converted.
    pub fn try_map<B, G, E>(
        &self,
        aggregate: &mut dyn FnMut(&A) -> Result<B, E>,
        function: &mut dyn FnMut(&F) -> Result<G, E>,
    ) -> Result<Quantity<B, G>, E> {
        Ok(match self {
            Self::Aggregate(leaf) => Quantity::Aggregate(aggregate(leaf)?),
            Self::Derived(inputs, derive) => {
                let inputs = inputs.iter().map(|input| input.try_map(aggregate, function)).collect::<Result<_, E>>()?;
                Quantity::Derived(inputs, function(derive)?)
            }
        })
    }
}

impl<A> Quantity<A> {
    /// Whether some part of it is known better for a region than for its subregions.
    pub(crate) fn has_own_range(&self) -> bool {
        self.parts().iter().any(|part| matches!(part, Self::Derived(_, Derive { own: Some(_), .. })))
    }

    /// Whether some part of it is taken over one cell, and not the whole region.
    pub(crate) fn reads_cells(&self) -> bool {
        self.parts().iter().any(|part| matches!(part, Self::Derived(_, Derive { form: Form::OfOneCell, .. })))
    }
}

/// A comparison with a constant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Threshold {
    /// `>=`
    AtLeast(f64),
    /// `>`
    Above(f64),
    /// `<=`
    AtMost(f64),
    /// `<`
    Below(f64),
}

impl Threshold {
    /// Whether no value in `range` passes the threshold. NaN on either side rules nothing out.
    #[inline]
    pub(crate) fn rules_out(self, range: Interval) -> bool {
        match self {
            Self::AtLeast(limit) => range.high < limit,
            Self::Above(limit) => range.high <= limit,
            Self::AtMost(limit) => range.low > limit,
            Self::Below(limit) => range.low >= limit,
        }
    }
}

/// A condition that a wanted region must meet. The search skips a region once neither it nor any
/// subregion can; it may still give regions that fail, so the caller applies the exact predicate.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Bound<Q = Quantity, T = Threshold> {
    /// The quantity must pass the threshold.
    Compare(Q, T),
    /// Every one must hold. With none, nothing is pruned.
    All(Vec<Self>),
    /// At least one must hold.
    Any(Vec<Self>),
}

impl<Q> Bound<Q> {
    /// Whether it can hold, given the `range` of each quantity.
    pub(crate) fn admits(&self, range: &mut impl FnMut(&Q) -> Interval) -> bool {
        match self {
            Self::Compare(quantity, threshold) => !threshold.rules_out(range(quantity)),
            Self::All(parts) => parts.iter().all(|part| part.admits(range)),
            Self::Any(parts) => parts.iter().any(|part| part.admits(range)),
        }
    }
}

impl<Q, T> Bound<Q, T> {
    /// The quantities that the bound compares.
    pub fn quantities(&self) -> Vec<&Q> {
        match self {
            Self::Compare(quantity, _) => vec![quantity],
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::quantities).collect(),
        }
    }

    /// The comparisons that must hold, whatever the others do.
    pub fn required(&self) -> Vec<(&Q, &T)> {
        match self {
            Self::Compare(quantity, threshold) => vec![(quantity, threshold)],
            Self::All(parts) => parts.iter().flat_map(Self::required).collect(),
            Self::Any(_) => Vec::new(),
        }
    }

    /// The same condition, with each comparison replaced. A list of one becomes its only part.
    pub fn try_map<R, U, E>(
        &self,
        compare: &mut impl FnMut(&Q, &T) -> Result<Bound<R, U>, E>,
    ) -> Result<Bound<R, U>, E> {
        let mut each = |parts: &[Self]| parts.iter().map(|part| part.try_map(compare)).collect::<Result<_, E>>();
        match self {
            Self::All(parts) | Self::Any(parts) if parts.len() == 1 => parts[0].try_map(compare),
            Self::All(parts) => each(parts).map(Bound::All),
            Self::Any(parts) => each(parts).map(Bound::Any),
            Self::Compare(quantity, threshold) => compare(quantity, threshold),
        }
    }
}
