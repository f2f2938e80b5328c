//! What there is to explain.

use arrow::array::AsArray;
use mra_cube::{Block, CodedRows, Host, Stopped};

/// Receives the counts of regions evaluated and pruned since the last call.
pub type Progress<'a> = dyn Fn(u64, u64) -> std::result::Result<(), Stopped> + Sync + 'a;

/// What one row adds to the metric: its denominator, and the two signs of its numerator as magnitudes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Term {
    Denominator,
    Positive,
    Negative,
}

impl Term {
    /// The inputs of a [`Change`], each as the terms that it is the product of. The first counts the rows.
    pub const PRODUCTS: [&[Self]; 9] = {
        use Term::*;
        [
            &[],
            &[Denominator],
            &[Denominator, Denominator],
            &[Positive],
            &[Positive, Positive],
            &[Positive, Denominator],
            &[Negative],
            &[Negative, Negative],
            &[Negative, Denominator],
        ]
    };
}

/// The form of a metric, or of a factor of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Metric {
    /// A sum or a count.
    Sum,
    /// One over another.
    Ratio,
    /// `percentile_cont` at the share from 0 to 1 that has these bits.
    Quantile(u64),
}

/// The rows on both sides of a change. Where a metric's level is explained, all are on the test side.
pub struct Change<'a> {
    /// Its inputs are the [products](Term::PRODUCTS) of the metric and then of each factor. For a quantile it has only the first.
    /// Its first dimensions are those that can explain the change.
    pub rows: CodedRows<'a>,
    /// How many those are. The next dimension is true on the test side.
    pub dimensions: usize,
    /// What has changed.
    pub metric: Metric,
    /// The sums and ratios whose product is the metric, if it is split.
    pub factors: Vec<Metric>,
    /// The ordered dimension that has each row's group of units.
    pub unit: Option<usize>,
    /// For the numerator and the denominator, the dimension whose distinct values it counts, if it does. For a quantile the first
    /// has the values. They are not ordered.
    pub values: [Option<usize>; 2],
    /// The most cells that are weighed, which is [`MOST_CELLS`](Self::MOST_CELLS) but in tests.
    pub most_cells: usize,
    /// Loads the searches of the lattice.
    pub host: &'a dyn Host,
    /// Is told of the regions that they evaluate, and can stop them.
    pub progress: &'a Progress<'a>,
    /// Is told of a dimension's value that seems to be the total of its others.
    pub on_total: &'a (dyn Fn(usize, &str) + Sync),
}

impl Change<'_> {
    /// The most cells that are weighed.
    pub const MOST_CELLS: usize = crate::method::tuning::MOST_CELLS;

    /// Each row's side, which is 1 for the test side, or `None` for neither.
    pub(crate) fn sides_of(&self, block: &Block) -> Vec<Option<u8>> {
        let sides =
            Vec::from_iter(self.rows.values[self.dimensions].as_boolean().iter().map(|flag| flag.map(u8::from)));
        block.positions(self.dimensions).into_iter().map(|at| sides[at as usize]).collect()
    }
}
