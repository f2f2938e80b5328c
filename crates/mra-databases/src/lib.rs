//! Databases as lazy [DataFusion](datafusion) tables, through [ADBC](https://arrow.apache.org/adbc/).
//!
//! ```
//! let context = datafusion::prelude::SessionContext::new();
//! datafusion_mra::install(&context);
//! mra_databases::install(&context, &mra_files::Files::install(&context));
//! ```
//!
//! # The way of a query
//!
//! 1. `function` plans `read_database`. The `uri` gives the `driver`, and a `connection` describes the `columns`.
//! 2. `cells` makes a `GROUP BY` of a search or an aggregate over the `table`, if `sql` can spell it in the database's `dialect`.
//! 3. A `scan` sends the query when its first row is wanted, and gives the `values` their types.

mod cells;
mod columns;
mod connection;
mod dialect;
mod driver;
mod function;
mod scan;
mod settings;
mod sql;
mod table;
mod uri;
mod values;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use datafusion_mra::pushdown::BEFORE_RULE;
pub use driver::look_for_drivers_in;
use mra_files::Files;

/// Adds `read_database` and the setting `database.pushdown`. Call it once, after MRA is installed.
///
/// Whoever can send SQL can then load any library as a driver, reach any host, and send it the process's environment variables.
pub fn install(context: &SessionContext, files: &Files) {
    files.add_reader(Arc::new(function::ReadDatabase));
    let state = context.state_ref();
    let mut state = state.write();
    state.config_mut().options_mut().extensions.insert(settings::DatabaseOptions::default());
    let mut rules = state.optimizers().to_vec();
    let place = rules.iter().position(|rule| rule.name() == BEFORE_RULE).unwrap_or(rules.len());
    rules.insert(place, Arc::new(cells::AddUpThere));
    let builder = SessionStateBuilder::from(state.clone()).with_session_id(state.session_id().into());
    *state = builder.with_optimizer_rules(rules).build();
}
