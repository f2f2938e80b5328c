//! What is known to reach a worker intact. Anything else stays with the coordinator.
//!
//! DataFusion's encoding drops parts of some nodes without an error, and Arrow Flight changes some
//! types. So a node must be of a listed kind, its columns of listed types, and its decoded twin the same.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::memory::DataSourceExec;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, not_impl_datafusion_err, not_impl_err};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::placeholder_row::PlaceholderRowExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, WindowExpr, displayable};
use datafusion_mra::cluster;

use crate::scans::Scan;
use crate::shape::{is_merge, is_shuffle};

type Plan = Arc<dyn ExecutionPlan>;

/// Fails, with the reason, unless a worker can run a node of this kind and send its rows.
pub(crate) fn check_node(node: &Plan) -> Result<()> {
    macro_rules! is_one_of {
        ($($kind:ty),*) => { $(node.is::<$kind>())||* };
    }
    let is_known = is_one_of!(
        AggregateExec,
        BoundedWindowAggExec,
        CoalescePartitionsExec,
        CooperativeExec,
        CrossJoinExec,
        EmptyExec,
        FilterExec,
        GlobalLimitExec,
        HashJoinExec,
        InterleaveExec,
        LazyMemoryExec,
        LocalLimitExec,
        NestedLoopJoinExec,
        PlaceholderRowExec,
        ProjectionExec,
        RepartitionExec,
        SortExec,
        SortMergeJoinExec,
        SortPreservingMergeExec,
        UnionExec,
        UnnestExec,
        WindowAggExec
    );
    match Scan::of(node.as_ref()) {
        Some(scan) => scan.check()?,
        None if (is_known || cluster::role(node.as_ref()).is_some()) && !node.boundedness().is_unbounded() => {}
        None => return not_impl_err!("{} runs only where it was planned", node.name()),
    }
    match node.schema().fields().iter().find(|field| !travels(field.data_type())) {
        Some(field) => not_impl_err!("the column {} is {}, which cannot be sent", field.name(), field.data_type()),
        None => Ok(()),
    }
}

fn travels(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Null | Boolean | Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => true,
        List(item) | FixedSizeList(item, _) | Map(item, _) => travels(item.data_type()),
        Struct(fields) => fields.iter().all(|field| travels(field.data_type())),
        Dictionary(_, values) => travels(values),
        other => other.is_primitive(),
    }
}

/// Fails, with the reason, unless `decoded` does just what `plan` does.
pub(crate) fn check_decoded(plan: &Plan, decoded: &Plan) -> Result<()> {
    let (children, decoded_children) = (plan.children(), decoded.children());
    children.iter().zip(&decoded_children).try_for_each(|(child, decoded)| check_decoded(child, decoded))?;
    let differs = |(a, b): &(&Arc<dyn WindowExpr>, &Arc<dyn WindowExpr>)| flags(a.as_ref()) != flags(b.as_ref());
    if let Some((window, _)) = windows(plan).iter().zip(windows(decoded)).find(differs) {
        return not_impl_err!("the window {} would not reach a worker unchanged", window.name());
    }
    let is_same = children.len() == decoded_children.len()
        && plan.schema().fields() == decoded.schema().fields()
        && description(plan)? == description(decoded)?;
    if is_same { Ok(()) } else { not_impl_err!("{} would not reach a worker unchanged", plan.name()) }
}

/// Fails, with the reason, if a node counts on an order or a constant from below a network boundary, of which its worker is not told.
/// Returns `plan` with an input that claims nothing at each boundary.
pub(crate) fn check_stages(plan: &Plan) -> Result<Plan> {
    let unknown = |input: &Plan| -> Plan {
        Arc::new(EmptyExec::new(input.schema()).with_partitions(input.output_partitioning().partition_count()))
    };
    let children: Vec<Plan> = plan.children().into_iter().map(check_stages).collect::<Result<_>>()?;
    let uninformed =
        || not_impl_datafusion_err!("{} counts on an order that its worker would not know of", plan.name());
    let known = replace_children_if_necessary(Arc::clone(plan), children.clone()).map_err(|_| uninformed())?;
    for (child, order) in children.iter().zip(known.required_input_ordering()) {
        if let Some(order) = order
            && !child.equivalence_properties().ordering_satisfy_requirement(order.into_single())?
        {
            return Err(uninformed());
        }
    }
    match (is_shuffle(plan), is_merge(plan)) {
        (true, _) => Ok(unknown(plan)),
        (_, true) => replace_children_if_necessary(known, children.iter().map(unknown).collect()),
        _ => Ok(known),
    }
}

/// What a window's encoding can lose. These fields are private, and show only in its `Debug` form.
fn flags(window: &dyn WindowExpr) -> [usize; 4] {
    let fields = format!("{window:?}");
    ["filter: Some(", "ignore_nulls: true", "is_distinct: true", "is_reversed: true"]
        .map(|flag| fields.matches(flag).count())
}

fn windows(plan: &Plan) -> &[Arc<dyn WindowExpr>] {
    let bounded = plan.downcast_ref().map(BoundedWindowAggExec::window_expr);
    bounded.or_else(|| plan.downcast_ref().map(WindowAggExec::window_expr)).unwrap_or_default()
}

/// All that a node tells of what it does. MRA's operators have been checked as they were encoded.
fn description(node: &Plan) -> Result<Vec<String>> {
    let mut parts = vec![format!("{:?}", node.fetch())];
    node.apply_expressions(&mut |expr| {
        parts.push(expr.to_string());
        Ok(TreeNodeRecursion::Continue)
    })?;
    // A scan shows estimates too, which do not travel.
    if !node.is::<DataSourceExec>() && cluster::role(node.as_ref()).is_none() {
        parts.push(displayable(node.as_ref()).one_line().to_string());
    }
    Ok(parts)
}
