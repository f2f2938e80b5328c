//! `cells`.

use datafusion::common::Result;
use datafusion::dataframe::DataFrame;
use datafusion::logical_expr::Expr;

use super::{call, measures, names};

/// A row for each combination of `dimensions` in `table`, with the mergeable state of each measure.
///
/// The result can be stored, filtered by its dimensions and stacked with [`DataFrame::union`]. It is then an input of a
/// [`Crawl`](super::Crawl), a [`Change`](super::Change) or a [`Space`](super::Space), with no aggregations. If `table` is itself
/// cells, give none here either.
pub fn cells(
    table: DataFrame,
    dimensions: impl IntoIterator<Item = impl Into<String>>,
    aggregations: impl IntoIterator<Item = (impl Into<String>, Expr)>,
) -> Result<DataFrame> {
    call("cells", table, [("dimensions", names(dimensions)), ("aggregations", measures(aggregations))])
}
