//! `profile`.

use datafusion::common::Result;
use datafusion::dataframe::DataFrame;

/// A row for each column of `table`, with a note on what would mislead a sum or a search.
pub fn profile(table: DataFrame) -> Result<DataFrame> {
    super::call("profile", table, [])
}
