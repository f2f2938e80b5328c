//! MRA's operators, and the expressions and queries inside them, as bytes.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, TableReference, internal_err, not_impl_datafusion_err, not_impl_err};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_mra::cluster;
use datafusion_proto::bytes::{
    Serializeable, logical_plan_from_bytes_with_extension_codec, logical_plan_to_bytes_with_extension_codec,
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use mra_files::DetectedScan;

use crate::intact;

/// The session that a task's plan is decoded in. An operator needs more of it than a `TaskContext` has.
#[derive(Clone, Debug)]
pub(crate) struct Decoder {
    session: Arc<SessionState>,
    context: Arc<TaskContext>,
}

impl Decoder {
    /// A copy of `session`, whose tasks can decode plans. That must have come from [`cluster::decoding_session`].
    pub fn added_to(session: SessionState) -> SessionState {
        let mut outer = session.clone();
        outer.config_mut().set_extension(Arc::new(Self { context: session.task_ctx(), session: Arc::new(session) }));
        outer
    }

    fn of(context: &TaskContext) -> Result<Arc<Self>> {
        context.session_config().get_extension().map_or_else(|| internal_err!("this session is not a worker's"), Ok)
    }
}

/// Encodes the operators of `plan`, and then does what a worker would, to be sure that it can.
///
/// `worker` stands in for a worker's session, and comes from [`Decoder::added_to`].
pub(crate) fn prepare(plan: &Arc<dyn ExecutionPlan>, session: &SessionState, worker: &TaskContext) -> Result<()> {
    let decoder = Decoder::of(worker)?;
    plan.apply(|node| {
        if cluster::role(node.as_ref()).is_some() {
            cluster::encode(node.as_ref(), session, decoder.as_ref())?;
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let bytes = physical_plan_to_bytes_with_extension_codec(Arc::clone(plan), &OperatorCodec)?;
    let decoded = physical_plan_from_bytes_with_extension_codec(&bytes, worker, &OperatorCodec)?;
    intact::check_decoded(plan, &decoded)?;
    intact::check_stages(&decoded).map(drop)
}

fn unchanged(is_same: bool, what: &str) -> Result<()> {
    if is_same { Ok(()) } else { not_impl_err!("{what} would not reach a worker unchanged") }
}

impl cluster::Codec for Decoder {
    fn encode_expr(&self, expr: &Expr) -> Result<Vec<u8>> {
        let bytes = expr.to_bytes()?;
        unchanged(self.decode_expr(&bytes)? == *expr, &expr.to_string()).map(|()| bytes.into())
    }

    fn decode_expr(&self, bytes: &[u8]) -> Result<Expr> {
        Expr::from_bytes_with_ctx(bytes, &self.context)
    }

    fn encode_plan(&self, plan: &LogicalPlan) -> Result<Vec<u8>> {
        let bytes = logical_plan_to_bytes_with_extension_codec(plan, &SliceTableCodec(self.clone())).map_err(|_| {
            not_impl_datafusion_err!("a query over slices reads another table, or has a part that cannot be encoded")
        })?;
        unchanged(self.decode_plan(&bytes)? == *plan, "a query over slices").map(|()| bytes.into())
    }

    fn decode_plan(&self, bytes: &[u8]) -> Result<LogicalPlan> {
        logical_plan_from_bytes_with_extension_codec(bytes, &self.context, &SliceTableCodec(self.clone()))
    }
}

/// For plans that have been through [`prepare`].
#[derive(Debug)]
pub(crate) struct OperatorCodec;

impl PhysicalExtensionCodec for OperatorCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if inputs.is_empty() {
            return DetectedScan::decode(bytes).map(DetectedScan::into_plan);
        }
        let ([input], decoder) = (inputs, Decoder::of(context)?) else {
            return internal_err!("an operator has one input");
        };
        cluster::decode(bytes, Arc::clone(input), &decoder.session, decoder.as_ref())
    }

    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        bytes: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some(scan) = DetectedScan::of(plan.as_ref()) {
            return scan.encode().map(|encoded| bytes.extend(encoded));
        }
        let encoded = cluster::encoded(plan.as_ref());
        bytes.extend(encoded.ok_or_else(|| not_impl_datafusion_err!("{} cannot be sent to a worker", plan.name()))?);
        Ok(())
    }
}

/// For the tables that a query over slices reads.
#[derive(Debug)]
struct SliceTableCodec(Decoder);

impl LogicalExtensionCodec for SliceTableCodec {
    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> Result<Extension> {
        not_impl_err!("a query over slices has no extension nodes")
    }

    fn try_encode(&self, extension: &Extension, _: &mut Vec<u8>) -> Result<()> {
        not_impl_err!("{} inside a query over slices cannot be sent to a worker", extension.node.name())
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        _: &TableReference,
        _: SchemaRef,
        _: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        cluster::decode_table(bytes, &self.0.session, &self.0)
    }

    fn try_encode_table_provider(
        &self,
        _: &TableReference,
        table: Arc<dyn TableProvider>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        cluster::encode_table(table.as_ref(), &self.0.session, &self.0).map(|encoded| bytes.extend(encoded))
    }
}
