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
//! `docs/why-did-it-change.md` describes the steps, and [`tuning`] has every constant. The method departs from its sources in these
//! ways.
//!
//! - It takes segments out one by one, and grows no tree. Only `explain_metric` looks inside a segment.
//! - Among significant segments it prefers those that account for more of the change. A further condition or value must explain 15%
//!   more, and a segment of a ratio must account for 5% of its change.
//! - Cells that scatter over 30 times as much as their rows explain are taken to differ really. A segment with between a quarter
//!   and three quarters of the rows also passes with a design effect (Kish, 1965) of 3.5 to 8.5, if it shows against its own
//!   dispersion at 5% with no allowance for the search. So group bookings elsewhere do not hide it. Where rows move together more
//!   than that, give `unit`.
//! - Units are hashed into 256 groups. A dimension of over 100 values that are mostly on one side only, such as the users of an
//!   experiment, is taken as the unit if none is given, and only its values with 1% of the whole can be named.
//! - For a percentile, segments are chosen by their share of the rows beyond it (Firpo, Fortin and Lemieux, 2009), with each side's
//!   own percentile. Their effects are their parts in the area between the sides' distribution functions, from one percentile to
//!   the other, scaled to add up. If the two are equal, all effects are 0.
//! - A distinct value's 1 is shared among its rows, in a factor too, so that segments add up.
//! - If there would be over 262,144 cells, one search of the lattice first picks the values and ranges that are kept apart. The
//!   figures stay exact.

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
