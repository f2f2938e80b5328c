//! What a transformation takes.

/// How the planner reads an argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ParameterKind {
    /// A numeric measure, or an expression of measures. Read it with [`input`](super::Arguments::input).
    Number,
    /// A list of those. Read it with [`inputs`](super::Arguments::inputs).
    Numbers,
    /// A dimension, such as a time. Over a plain table it may be any expression of a row.
    Dimension,
    /// A dimension whose values in all the slices are wanted too, as [`all_times`](super::KernelArgs::all_times).
    Time,
    /// A list of dimensions.
    Dimensions,
    /// A boolean dimension, such as `is_test`.
    Condition,
    /// A measure, an expression of measures or a dimension, of any type; or a list of those.
    Attributes,
    /// A differentiable function of sums and counts. Read it with [`formula`](super::Arguments::formula).
    ///
    /// If the call has a [`Condition`](Self::Condition), a distinct count is a sum too: on each side, a value's 1 is shared equally among its rows.
    Formula,
    /// A [`Number`](Self::Number) that counts rows. If it is left out, it is `count(*)` wherever the table is at hand.
    RowCount,
    /// A formula where the argument is one, and else a number. Where [`formula`](super::Arguments::formula) fails, read it with [`input`](super::Arguments::input).
    Metric,
    /// A mean or a ratio, as its moments. The first of its [`inputs`](super::Arguments::inputs) holds [`Moments`](super::Moments).
    /// For a mean, its values' count follows.
    ///
    /// Stored measures have no moments. The inputs are then the mean, if the call also gives `count` or `variance`, and else a ratio's two sums.
    Moments,
    /// The same, and after a mean's count come its values' sum and maximum, for a [bound](super::SliceKernel::bound).
    MomentsWithTotals,
    /// A second mean or ratio, whose variables join those of the [`Moments`](Self::Moments) argument. It has no inputs.
    Covariate,
    /// An expression of a row. The [`Moments`](Self::Moments) argument is then of the totals of the rows that share its value.
    ///
    /// If the kernel needs the population, it has one input: second moments of those totals followed by the same units'
    /// totals in the population, since a unit can have rows both in a region and outside it.
    Unit,
    /// A whole feature table. [`inputs`](super::Arguments::inputs) gives its columns.
    Feature,
    /// A `(SELECT …)` over the `feature` argument, which must come before it. Read it with [`query`](super::Arguments::query).
    Query,
    /// A constant or a placeholder. Read it with [`constant`](super::Arguments::constant) or its kin.
    Constant,
    /// A constant that shapes the output, and so cannot be a placeholder.
    Literal,
    /// A name for a new column, bare or in quotes. Read it with [`text`](super::Arguments::text).
    Name,
    /// A number. If it is an `avg` or is divided by a sum, the second of its [`inputs`](super::Arguments::inputs) is that denominator.
    Weighted,
    /// A list of dates, or a `(SELECT …)` of them. [`SeriesArguments`](super::SeriesArguments) reads the one named `holidays`.
    Dates,
    /// Names, each with a [`Formula`](Self::Formula), as in `{volume: sum(units)}`. Read them with [`formulas`](super::Arguments::formulas).
    Formulas,
    /// As [`Moments`](Self::Moments), or else a median or a percentile. Its first input is then a list of floats for each row, with the order
    /// statistics that `ab_test` reads, in no stable layout. With a [`Unit`](Self::Unit), the moments of the units follow.
    MomentsOrPercentile,
    /// The dimension that names an experiment's arms. If the call leaves it out, a [`Condition`](Self::Condition) may be of any type.
    Arm,
    /// A [`Dimension`](Self::Dimension) that may also be an attribute of the regions, where the table is at hand.
    Stratum,
    /// A condition that picks the reference rows. With a [`Unit`](Self::Unit) it has no input, and is as a
    /// [`Covariate`](Self::Covariate) that is the metric of those rows.
    Reference,
}

/// One parameter of a [`SliceTransformation`](super::SliceTransformation).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parameter {
    pub(crate) name: String,
    pub(crate) kind: ParameterKind,
    pub(crate) is_required: bool,
}

impl Parameter {
    /// A parameter that every call must give.
    pub fn required(name: impl Into<String>, kind: ParameterKind) -> Self {
        Self { name: name.into(), kind, is_required: true }
    }

    /// A parameter that a call may leave out.
    pub fn optional(name: impl Into<String>, kind: ParameterKind) -> Self {
        Self { name: name.into(), kind, is_required: false }
    }
}
