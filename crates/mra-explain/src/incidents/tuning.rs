//! Every constant that the incidents depend on, each with its reason.

/// The seasons that are only learnt from. Three are the fewest whose median sets an odd one aside, and the first has no errors.
pub const LEARNT_SEASONS: usize = 4;

/// The seasons that a profile and a variance remember, and after which an incident is the new normal.
pub const REMEMBERED_SEASONS: usize = 8;

/// The steps that are also tested together, so that a small lasting change adds up. With no season, so many count as one.
pub const WINDOW: usize = 7;

/// The seasons that the steady level remembers, so that no few odd steps move it far.
pub const STEADY_SEASONS: usize = 2;

/// The gains of the other levels, for a series that wanders slowly and one that wanders fast.
pub const GAINS: [f64; 2] = [0.3, 0.7];

/// What a faster gain must add to twice the log-likelihood: Akaike's 2 for each of its level and slope.
pub const GAIN_PENALTY: f64 = 4.0;

/// A value counts as no further than so many standard deviations from what was expected. Normal noise is seldom further.
pub const OUTLIER: f64 = 4.0;

/// The least and the most degrees of freedom that the other regions lend to one's variance. Regions overlap, so there are never many.
pub const LENT_FREEDOM: [f64; 2] = [2.0, 200.0];

/// Regions with this share of the whole have a threshold of their own, since smaller ones are many and have longer tails.
pub const LARGE_SHARE: f64 = 0.01;

/// A tail is fitted to at most so many steps, the upper half of eight weeks. Among more steps they are further out, where it matters.
pub const TAIL_STEPS: usize = REMEMBERED_SEASONS * WINDOW / 2;

/// A region with under this share of the whole is not watched, since it cannot move the whole.
pub const LEAST_SHARE: f64 = 0.0005;

/// That share is raised until the watched regions have about so many values in the seasons that are learnt from.
pub const MOST_VALUES: f64 = (1 << 24) as f64;

/// Each attribute keeps this share of a region's deviance, so that a parent is named where a child is nearly all of it.
pub const SIMPLICITY: f64 = 0.9;

/// A parent or a child of a significant region may be named in its place if it is so many standard deviations out.
pub const NEAR: f64 = 3.0;

/// A region must be at least this share as far from its usual value as from its share of the step's total. Otherwise it has only stood
/// still while others moved.
pub const OWN_MOVE: f64 = 0.5;

/// So many regions are fitted before any is kept, since each would look like unevenness while another is tested.
pub const LOOKAHEAD: usize = 5;

/// An incident closes once the steps since its last are this many times as likely without it.
pub const CLOSING_ODDS: f64 = 100.0;

/// It is the new normal a season after the baseline's own 95% interval, of so many standard deviations, has widened to cover it.
pub const WANDERED: f64 = 1.96;

/// The last step looks unfinished with under this share of each of the last few like it.
pub const UNFINISHED: f64 = 0.75;
