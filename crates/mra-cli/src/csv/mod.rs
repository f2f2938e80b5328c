//! CSV files as people save them: by path, and through `read_csv`.

mod by_path;
mod function;
mod options;
mod sniffer;
mod stream;

use std::sync::Arc;

use datafusion::catalog::DynamicFileCatalog;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;

/// Makes a path name its file. Call it before `enable_url_table`, which then gets the paths that this declines.
pub fn enable_paths(context: &SessionContext) {
    let catalogs = Arc::clone(context.state().catalog_list());
    context.register_catalog_list(Arc::new(DynamicFileCatalog::new(catalogs, Arc::new(by_path::Files::default()))));
}

/// Adds `read_csv`. Call it after MRA is installed.
pub fn install_function(context: &SessionContext) {
    let state = context.state_ref();
    let mut state = state.write();
    // MRA suggests a misspelt function's name only when there is one planner, so this one wraps it.
    let planner = function::ReadCsv { sniffer: Default::default(), others: state.relation_planners().to_vec() };
    *state = SessionStateBuilder::from(state.clone())
        .with_session_id(state.session_id().into())
        .with_relation_planners(vec![Arc::new(planner)])
        .build();
}
