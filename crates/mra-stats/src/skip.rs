//! Why a statistic has no value.

/// Why a slice was passed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// The method needs more points than there are.
    TooFewPoints,
    /// The method needs values that vary.
    Flat,
}

impl Skip {
    /// The text of a `skip_reason` column.
    pub fn reason(self) -> &'static str {
        match self {
            Self::TooFewPoints => "too few points",
            Self::Flat => "no variation",
        }
    }
}
