//! The one method under `explain_change`, `root_causes` and `explain_metric`: forward selection of segments under a quasi-likelihood.
//!
//! It is nearest to the model-based recursive partitioning of Zeileis, Hothorn and Hornik (2008): fit one change to a pool of cells,
//! test the cells' scores for a part with a change of its own, allowing for the search, and take that part out.
//!
//! | Step | File | After |
//! |---|---|---|
//! | What is compared | [`contrast`] | |
//! | Each cell's residual, and the variance of its rows | [`residuals`] | White (1980); Bühlmann and Straub (1970) |
//! | The further variance between cells | [`noise`] | Davidian and Carroll (1987) |
//! | Weights, and scores that add up | [`score`] | Wedderburn (1974) |
//! | The best segments, less a penalty | [`search`], [`condition`] | Breiman and others (1984); Chen and Chen (2008) |
//! | Their tests | [`significance`], [`units`] | Satterthwaite (1946); Kish (1965); Liang and Zeger (1986) |
//! | Which are kept, and by what name | [`question`], [`step`], [`select`], [`naming`] | |
//!
//! `docs/explaining-a-change.md` lists the departures, and [`tuning`] has every constant.

mod condition;
mod contrast;
mod movers;
mod naming;
mod noise;
mod partition;
mod question;
mod residuals;
mod score;
mod search;
mod select;
mod significance;
mod step;
mod sums;
#[cfg(test)]
mod tests;
pub mod tuning;
mod units;

pub use condition::{Condition, Dimension, Segment, Test};
pub use contrast::Kind;
pub use partition::{Table, Taken};
pub use question::Question;
pub use score::{Score, row_scores};
pub use search::Language;
pub use sums::{Sides, Sums, quotient, total};
pub use units::ByUnit;
