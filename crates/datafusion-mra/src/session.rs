//! Installing MRA into a session.

use std::sync::Arc;

use datafusion::catalog::TableFunction;
use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::Optimizer;
use datafusion::prelude::SessionContext;

use crate::config::MraOptions;
use crate::exec::MraQueryPlanner;
use crate::rules;
use crate::sql::{MraRelationPlanner, SessionFunction};
use crate::transformations::{Registry, SliceTransformation};

/// Adds MRA to a [`SessionStateBuilder`].
pub trait SessionStateBuilderExt {
    /// Adds the SQL functions, the `mra.*` settings, the optimizer rules and the query planner.
    ///
    /// Call it after `with_config` and `with_optimizer_rules`, which would replace what it adds.
    /// A second call does nothing.
    #[must_use]
    fn with_mra(self) -> Self;
}

impl SessionStateBuilderExt for SessionStateBuilder {
    fn with_mra(mut self) -> Self {
        let config = self.config().get_or_insert_default();
        if config.get_extension::<Registry>().is_some() {
            return self;
        }
        let registry = Arc::new(Registry::default());
        config.set_extension(Arc::clone(&registry));
        config.options_mut().extensions.insert(MraOptions::default());
        self.relation_planners().get_or_insert_default().push(Arc::new(MraRelationPlanner { registry }));
        let function = TableFunction::new(SessionFunction::NAME.into(), Arc::new(SessionFunction));
        self.table_functions().get_or_insert_default().insert(SessionFunction::NAME.into(), Arc::new(function));
        crate::functions::add_to(&mut self);
        let optimizer = self.optimizer().get_or_insert_with(Optimizer::new);
        optimizer.rules = [rules::early(), std::mem::take(&mut optimizer.rules), rules::late()].concat();
        self.with_analyzer_rule(Arc::new(rules::Unstamp)).with_query_planner(Arc::new(MraQueryPlanner))
    }
}

/// Adds MRA to a context, as [`with_mra`](SessionStateBuilderExt::with_mra) does to a builder.
///
/// Tables, functions and settings stay. Prepared statements do not, so install before `PREPARE`.
pub fn install(context: &SessionContext) {
    let state = context.state_ref();
    let mut state = state.write();
    if state.config().get_extension::<Registry>().is_none() {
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
