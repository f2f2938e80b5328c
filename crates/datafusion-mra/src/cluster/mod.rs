//! What `mra-distributed` needs of this crate's insides. It is not part of the public API, and may
//! change in any release.

mod operators;
mod wire;

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, not_impl_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;
pub use mra_cube::array_bytes;
use wire::Context;
pub(crate) use wire::{from_bytes, to_bytes};

use crate::config::MraOptions;
pub use crate::exec::Task;
use crate::exec::{CrawlRecipe, MraExec, Phase, Recipe, exchange, is_stage};
use crate::logical::{Operator, SliceTable};
use crate::transformations::Registry;

/// Turns DataFusion's own expressions and plans into bytes, and back.
pub trait Codec {
    /// Fails for one that would not come back the same.
    fn encode_expr(&self, expr: &Expr) -> Result<Vec<u8>>;
    /// The inverse.
    fn decode_expr(&self, bytes: &[u8]) -> Result<Expr>;
    /// Fails for one that would not come back the same.
    fn encode_plan(&self, plan: &LogicalPlan) -> Result<Vec<u8>>;
    /// The inverse.
    fn decode_plan(&self, bytes: &[u8]) -> Result<LogicalPlan>;
}

/// How one of MRA's execution plans bears being run as several tasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Each task can run it on the rows that it has.
    RowWise,
    /// The same, and it can take long on few rows.
    Transform,
    /// It needs all its input in one task, unless it is [`split`].
    Crawl,
    /// One phase of a crawl among this many parts.
    Phase(usize),
    /// It needs all its input in one task, and hands each slice what a transformation needs of them all.
    Population,
    /// It needs its input as its distribution says, which for most is all in one task.
    Other,
}

/// `None` for a plan that is not MRA's.
pub fn role(plan: &dyn ExecutionPlan) -> Option<Role> {
    Some(match &plan.downcast_ref::<MraExec>()?.core.recipe {
        Some(Recipe::Crawl(crawl)) => crawl.phase.map_or(Role::Crawl, |(_, parts)| Role::Phase(parts)),
        Some(Recipe::Operator(Operator::SliceTransform(_))) => Role::Transform,
        Some(Recipe::Operator(Operator::Population(_))) => Role::Population,
        Some(Recipe::Operator(Operator::Declare(_)) | Recipe::Route(..)) => Role::RowWise,
        Some(Recipe::Operator(operator)) if is_stage(operator) => Role::RowWise,
        _ => Role::Other,
    })
}

/// A crawl as its phases, for `parts` tasks each, with a hash repartition between one and the next.
pub fn split(crawl: &dyn ExecutionPlan, parts: usize, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(Recipe::Crawl(whole)) = Recipe::of(crawl) else { return not_impl_err!("{} has no phases", crawl.name()) };
    Phase::ALL.into_iter().try_fold(Arc::clone(crawl.children()[0]), |input, phase| {
        let input = if phase == Phase::Scan { input } else { exchange(input)? };
        let recipe = Recipe::Crawl(Box::new(CrawlRecipe { phase: Some((phase, parts)), ..*whole.clone() }));
        recipe.plan(input, phase.schema(crawl.schema()), session)
    })
}

/// Encodes an operator, which keeps the bytes for [`encoded`]. Fails for one that cannot leave its session.
pub fn encode(plan: &dyn ExecutionPlan, session: &SessionState, codec: &dyn Codec) -> Result<()> {
    let Some((exec, recipe)) = plan.downcast_ref::<MraExec>().zip(Recipe::of(plan)) else {
        return not_impl_err!("{} runs only where it was planned", plan.name());
    };
    if exec.core.encoded.get().is_none() {
        let started = session.execution_props().query_execution_start_time;
        let bytes = to_bytes(&((recipe.clone(), plan.schema()), started), Some(Context { session, codec }))?;
        exec.core.encoded.get_or_init(|| bytes);
    }
    Ok(())
}

/// The bytes of an operator that has been through [`encode`].
pub fn encoded(plan: &dyn ExecutionPlan) -> Option<&[u8]> {
    plan.downcast_ref::<MraExec>()?.core.encoded.get().map(Vec::as_slice)
}

/// The operator that `bytes` stand for, over `input`.
pub fn decode(
    bytes: &[u8],
    input: Arc<dyn ExecutionPlan>,
    session: &SessionState,
    codec: &dyn Codec,
) -> Result<Arc<dyn ExecutionPlan>> {
    let ((recipe, schema), started): ((Recipe, SchemaRef), _) = from_bytes(bytes, Some(Context { session, codec }))?;
    // `now()` is one time for the whole query.
    let mut session = session.clone();
    session.execution_props_mut().query_execution_start_time = started;
    recipe.plan(input, schema, &session)
}

/// The bytes of a table that a query over slices reads. Fails for any other.
pub fn encode_table(table: &dyn TableProvider) -> Result<Vec<u8>> {
    table.downcast_ref::<SliceTable>().map_or_else(
        || not_impl_err!("a query over slices that reads another table runs only where it was planned"),
        |table| to_bytes(table, None),
    )
}

/// The inverse of [`encode_table`].
pub fn decode_table(bytes: &[u8]) -> Result<Arc<dyn TableProvider>> {
    Ok(Arc::new(from_bytes::<SliceTable>(bytes, None)?))
}

/// A session in which to decode plans: the functions and transformations of `host`, under `config` with `settings`.
pub fn decoding_session(
    host: &SessionState,
    mut config: SessionConfig,
    settings: &[(String, String)],
) -> Result<SessionState> {
    config.set_extension(host.config().get_extension::<Registry>().unwrap_or_default());
    config.options_mut().extensions.insert(MraOptions::default());
    settings.iter().try_for_each(|(key, value)| config.options_mut().set(key, value))?;
    // A new default catalog would replace the host's, since the two share their list.
    let config = config.with_create_default_catalog_and_schema(false);
    let mut session = SessionStateBuilder::new_from_existing(host.clone()).with_config(config).build();
    crate::expressions::register_private_functions(&mut session)?;
    session.mark_start_execution();
    Ok(session)
}

/// Marks the config of a query that runs inside slices, which must stay where they are.
#[derive(Debug)]
pub struct InsideSlices;

/// Whether each of the plan's scalar subqueries gives the same as a join.
pub fn scalars_can_be_joined(plan: &LogicalPlan) -> bool {
    crate::exec::has_only_single_row_scalars(plan)
}
