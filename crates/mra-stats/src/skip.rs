//! Why a statistic has no value.

/// Why a slice was passed over, or what is wrong with its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// The method needs more points than there are.
    TooFewPoints,
    /// The method needs values that vary.
    Flat,
    /// The test or the control side has too few rows.
    OneSided,
    /// Too few rows are outside the region to compare it with.
    NoRest,
    /// A ratio's denominator is zero.
    ZeroDenominator,
    /// A value is NaN or infinite, or the arithmetic overflowed.
    NotFinite,
    /// The series has too few points before the intervention.
    TooFewBefore,
    /// The series has no point from the intervention on.
    NothingAfter,
    /// The series has several rows for one time.
    RepeatedTime,
    /// A ratio is not one of whole numbers of successes and trials.
    NotCounts,
    /// A p-value takes points to be independent, and these are not.
    Dependent,
    /// A proportional scale was asked for, and values are negative or often 0.
    NoLogarithm,
    /// The series never has a value at this time of the week.
    Closed,
    /// No stratum has rows on both sides.
    NoStratum,
    /// Some strata have rows on one side only.
    OneSidedStrata,
    /// Some units have rows on several sides.
    SharedUnits,
    /// Some units have rows on several sides or in several strata.
    UnitsAcrossStrata,
    /// Too few rows lie beyond a quantile to give both ends of its interval.
    FewBeyond,
    /// Many values tie with a quantile, whose test then finds little.
    Ties,
    /// A control is constant or mostly missing.
    ControlLeftOut,
    /// The region has just the rows of the reference.
    IsReference,
    /// No row is of the reference.
    NoReference,
    /// The region has no row of the arm that is the control.
    NoControl,
    /// The whole table has under two arms.
    OneArm,
}

impl Skip {
    /// The text of a `skip_reason` column.
    pub fn reason(self) -> &'static str {
        match self {
            Self::TooFewPoints => "too few points",
            Self::Flat => "no variation",
            Self::OneSided => "too few rows on one side",
            Self::NoRest => "too few rows outside the region",
            Self::ZeroDenominator => "zero denominator",
            Self::NotFinite => "values that are not finite",
            Self::TooFewBefore => "too few points before the intervention",
            Self::NothingAfter => "no points after the intervention",
            Self::RepeatedTime => "several rows for one time",
            Self::NoLogarithm => "zeros or negative values on a proportional scale",
            Self::Closed => "closed at this time of the week",
            Self::NotCounts => "not whole numbers of successes out of trials",
            Self::NoStratum => "no stratum has both sides",
            Self::OneSidedStrata => "strata that have only one side are left out",
            Self::SharedUnits => "some units are on both sides; if they are pairs, give them as strata",
            Self::UnitsAcrossStrata => "some units are on both sides or in several strata, so p_value may be too small",
            Self::FewBeyond => "too few rows beyond the percentile for a whole interval",
            Self::Ties => "values tie, so p_value errs high; test the share of the rows above some value too",
            Self::ControlLeftOut => "a control is constant or mostly missing, and is left out",
            Self::IsReference => "the region is the reference",
            Self::NoReference => "no rows of the reference",
            Self::NoControl => "no rows of the control arm",
            Self::OneArm => "fewer than two arms",
            Self::Dependent => {
                "neighbouring points are alike, so p_value is too small; use adjusted_p_value, from details => true"
            }
        }
    }
}

impl From<Skip> for &'static str {
    fn from(skip: Skip) -> Self {
        skip.reason()
    }
}
