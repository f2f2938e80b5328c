//! What `mra-distributed` needs of this crate's insides. It is not part of the public API, and may
//! change in any release.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, not_impl_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;
pub use mra_cube::array_bytes;

use crate::builtin;
use crate::config::{MraOptions, Notices};
use crate::physical::{Exec, Phase, exchange, plan_phase};
pub use crate::physical::{InsideSlices, Task};
pub use crate::proto::Codec;
use crate::proto::{Context, Definition, from_bytes, to_bytes};
use crate::threads::ThreadLimit;
use crate::transformations::Registry;
use crate::types::SliceTable;

/// How one of MRA's execution plans bears being run as several tasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Each task can run it on the rows that it has.
    RowWise,
    /// Each task can run it on the rows that it has, and it can take long on few rows.
    Transform,
    /// Needs all its input in one task, unless it is [`split`].
    Crawl,
    /// One phase of a crawl among this many parts.
    Phase(usize),
    /// Needs all its input in one task, and hands each slice what a transformation needs of them all.
    Population,
    /// Reads all its input's partitions by itself, so they must be in one task.
    Gather,
    /// Needs its input as its distribution says, which for most is all in one task.
    Other,
}

/// `None` for a plan that is not MRA's.
pub fn role(plan: &dyn ExecutionPlan) -> Option<Role> {
    use Exec::*;
    Some(match Exec::of(plan)? {
        Crawl(exec) => exec.distributed.as_ref().map_or(Role::Crawl, |crawl| Role::Phase(crawl.parts())),
        CrawlScan(exec) => Role::Phase(exec.distributed.parts()),
        CrawlSurvey(exec) => Role::Phase(exec.distributed.parts()),
        CrawlScatter(exec) => Role::Phase(exec.distributed.parts()),
        exec if exec.gathers() => Role::Gather,
        SliceTransform(_) => Role::Transform,
        Population(_) => Role::Population,
        Declare(_) | Flatten(_) | PartialSums(_) | RegionKey(_) | Relation(_) | RouteToRegions(_) => Role::RowWise,
        SliceInternal(_) | SliceProject(_) | SliceSelect(_) => Role::RowWise,
        ExplainChange(_) | GroupTotal(_) | Incidents(_) | Materialize(_) | PartitionByRegion(_) | Redundancy(_)
        | RootCauses(_) | Share(_) => Role::Other,
    })
}

/// Tells the planner that the session has workers.
pub fn expect_workers(config: &mut SessionConfig) {
    config.options_mut().extensions.get_mut::<MraOptions>().into_iter().for_each(|options| options.has_workers = true);
}

/// Passes `notice` to the session's [listener](crate::on_notice), if it has one.
pub fn notify(config: &SessionConfig, notice: &str) {
    Notices::send(config, notice);
}

/// A crawl as its phases, for `parts` tasks each, with a hash repartition between one and the next.
pub fn split(crawl: &dyn ExecutionPlan, parts: usize, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(Exec::Crawl(whole)) = Exec::of(crawl) else { return not_impl_err!("{} has no phases", crawl.name()) };
    Phase::ALL.into_iter().try_fold(Arc::clone(crawl.children()[0]), |input, phase| {
        plan_phase(whole, (phase, parts), if phase == Phase::Scan { input } else { exchange(input)? }, session)
    })
}

/// Encodes an operator, which keeps the bytes for [`encoded`]. Fails for one that cannot leave its session.
pub fn encode(plan: &dyn ExecutionPlan, session: &SessionState, codec: &dyn Codec) -> Result<()> {
    let Some(exec) = Exec::of(plan).filter(|exec| exec.base().encoded.get().is_none()) else { return Ok(()) };
    let started = session.execution_props().query_execution_start_time;
    let bytes = to_bytes(&(Definition::of(exec)?, started), Context { session, codec })?;
    exec.base().encoded.get_or_init(|| bytes);
    Ok(())
}

/// The bytes of an operator that has been through [`encode`].
pub fn encoded(plan: &dyn ExecutionPlan) -> Option<&[u8]> {
    Exec::of(plan)?.base().encoded.get().map(Vec::as_slice)
}

/// The operator that `bytes` stand for, over `input`.
pub fn decode(
    bytes: &[u8],
    input: Arc<dyn ExecutionPlan>,
    session: &SessionState,
    codec: &dyn Codec,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (definition, started): (Definition, _) = from_bytes(bytes, Context { session, codec })?;
    // `now()` is one time for the whole query.
    let mut session = session.clone();
    session.execution_props_mut().query_execution_start_time = started;
    definition.plan(input, &session)
}

/// The bytes of a table that a query over slices reads. Fails for any other.
pub fn encode_table(table: &dyn TableProvider, session: &SessionState, codec: &dyn Codec) -> Result<Vec<u8>> {
    table.downcast_ref::<SliceTable>().map_or_else(
        || not_impl_err!("a query over slices that reads another table runs only where it was planned"),
        |table| to_bytes(table, Context { session, codec }),
    )
}

/// The inverse of [`encode_table`].
pub fn decode_table(bytes: &[u8], session: &SessionState, codec: &dyn Codec) -> Result<Arc<dyn TableProvider>> {
    Ok(Arc::new(from_bytes::<SliceTable>(bytes, Context { session, codec })?))
}

/// A session in which to decode plans: the functions and transformations of `host`, under `config` with `settings`.
pub fn decoding_session(
    host: &SessionState,
    mut config: SessionConfig,
    settings: &[(String, String)],
) -> Result<SessionState> {
    config.set_extension(
        host.config().get_extension::<Registry>().unwrap_or_else(|| Arc::new(Registry::new(builtin::all()))),
    );
    config.set_extension(ThreadLimit::of(host.config()));
    config.options_mut().extensions.insert(MraOptions::default());
    settings.iter().try_for_each(|(key, value)| config.options_mut().set(key, value))?;
    // A new default catalog would replace the host's, since the two share their list.
    let config = config.with_create_default_catalog_and_schema(false);
    let mut session = SessionStateBuilder::new_from_existing(host.clone()).with_config(config).build();
    crate::expr::register_private_functions(&mut session)?;
    crate::functions::dates::add_to(&mut session)?;
    session.mark_start_execution();
    Ok(session)
}

/// Whether each of the plan's scalar subqueries gives the same as a join.
pub fn scalars_can_be_joined(plan: &LogicalPlan) -> bool {
    crate::physical::has_only_single_row_scalars(plan)
}
