//! What `\h` says of MRA.

use datafusion::prelude::SessionContext;

/// The reference for one transformation.
pub fn page(context: &SessionContext, name: &str) -> Option<String> {
    let name = name.trim_end_matches(';');
    datafusion_mra::transformation_pages(context)
        .into_iter()
        .find(|(own, _)| own.eq_ignore_ascii_case(name))
        .map(|(_, page)| page)
}
