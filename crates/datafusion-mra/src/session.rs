//! Installing MRA into a session.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableFunction;
use datafusion::common::config::{ConfigNonZeroUsize, SqlParserOptions};
use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::{SessionConfig, SessionContext};

use crate::config::{MraOptions, Notices};
use crate::physical::MraQueryPlanner;
use crate::sql::{MraRelationPlanner, PARSER_DEPTH, SessionFunction};
use crate::threads::ThreadLimit;
use crate::transformations::{Registry, SliceTransformation};
use crate::{builtin, physical_rules, rules};

/// Adds MRA to a [`SessionStateBuilder`].
pub trait SessionStateBuilderExt {
    /// Adds the SQL functions, the `mra.*` settings, and the optimizer rules, and wraps the query planner.
    ///
    /// Call it after `with_config`, `with_optimizer_rules` and `with_query_planner`, which would replace what it adds.
    /// A second call does nothing.
    #[must_use]
    fn with_mra(self) -> Self;
}

impl SessionStateBuilderExt for SessionStateBuilder {
    fn with_mra(mut self) -> Self {
        if self.table_functions().as_ref().is_some_and(is_installed) {
            return self;
        }
        let registry = configure(self.config().get_or_insert_default());
        self.relation_planners().get_or_insert_default().push(Arc::new(MraRelationPlanner { registry }));
        let function = TableFunction::new(SessionFunction::NAME.into(), Arc::new(SessionFunction));
        self.table_functions().get_or_insert_default().insert(SessionFunction::NAME.into(), Arc::new(function));
        crate::functions::add_to(&mut self);
        let optimizer = self.optimizer().get_or_insert_with(Optimizer::new);
        optimizer.rules = [rules::early(), std::mem::take(&mut optimizer.rules), rules::late()].concat();
        physical_rules::add_to(self.physical_optimizers().get_or_insert_with(PhysicalOptimizer::new));
        let planner = MraQueryPlanner::around(self.query_planner().take());
        self.with_analyzer_rule(Arc::new(rules::CheckInsert))
            .with_analyzer_rule(Arc::new(rules::Unstamp))
            .with_analyzer_rule(Arc::new(rules::DecodeDictionaries))
            .with_query_planner(Arc::new(planner))
    }
}

/// The config cannot tell, since it may have been copied from another session.
fn is_installed(table_functions: &HashMap<String, Arc<TableFunction>>) -> bool {
    table_functions.contains_key(SessionFunction::NAME)
}

/// Gives `config` a registry of its own, and the settings that MRA needs. What a copied config has of either stays.
fn configure(config: &mut SessionConfig) -> Arc<Registry> {
    let registry = Arc::new(
        config.get_extension::<Registry>().as_deref().cloned().unwrap_or_else(|| Registry::new(builtin::all())),
    );
    config.set_extension(Arc::clone(&registry));
    config.set_extension(config.get_extension::<ThreadLimit>().unwrap_or_default());
    let options = config.options_mut();
    let settings = MraOptions::of(options);
    options.extensions.insert(settings);
    // A union of two stamped inputs has one stamp when it is planned and another when it runs, which fails this check.
    options.execution.skip_physical_aggregate_schema_check = true;
    if options.sql_parser.recursion_limit == SqlParserOptions::default().recursion_limit {
        options.sql_parser.recursion_limit =
            ConfigNonZeroUsize::try_new(PARSER_DEPTH).unwrap_or(options.sql_parser.recursion_limit);
    }
    registry
}

/// Adds MRA to a context, as [`with_mra`](SessionStateBuilderExt::with_mra) does to a builder.
///
/// Tables, functions and settings stay. Prepared statements do not, so install before `PREPARE`.
pub fn install(context: &SessionContext) {
    let state = context.state_ref();
    let mut state = state.write();
    if !is_installed(state.table_functions()) {
        *state = SessionStateBuilder::from(state.clone()).with_session_id(state.session_id().into()).with_mra().build();
    }
}

/// Makes a transformation callable from SQL by its name, and installs MRA if it is not yet.
///
/// Returns the transformation that had that name before.
pub fn register_transformation(
    context: &SessionContext,
    transformation: Arc<dyn SliceTransformation>,
) -> Option<Arc<dyn SliceTransformation>> {
    install(context);
    context.copied_config().get_extension::<Registry>()?.register(transformation)
}

/// Has `tell` receive what a user should know of a result, such as that the two sides of a change are periods of different lengths.
/// It is called while the query runs. Without it, notices are dropped.
pub fn on_notice(context: &SessionContext, tell: impl Fn(&str) + Send + Sync + 'static) {
    context.state_ref().write().config_mut().set_extension(Arc::new(Notices(Box::new(tell))));
}
