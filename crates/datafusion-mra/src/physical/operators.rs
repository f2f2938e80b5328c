//! The list of all operators. Being in it is what makes a [`UnaryExec`] an [`ExecutionPlan`].

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{OrderingRequirements, PhysicalExpr};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements};
use datafusion::physical_plan::{PlanProperties, SendableRecordBatchStream};

use super::crawl::top_k::FusedStage;
use super::stage::Stage;
use super::unary::{Base, UnaryExec, display};
use crate::logical::Operator;

macro_rules! operators {
    ($($variant:ident: $file:ident::$name:ident),* $(,)?) => {
        /// One of MRA's execution plans. Matches on it name every variant, so a new operator must be given a case in each.
        #[derive(Clone, Copy)]
        pub(crate) enum Exec<'a> {
            $($variant(&'a super::$file::$name)),*
        }

        impl<'a> Exec<'a> {
            /// `None` for a plan that is not MRA's.
            pub fn of(plan: &'a dyn ExecutionPlan) -> Option<Self> {
                None$(.or_else(|| plan.downcast_ref().map(Self::$variant)))*
            }

            pub fn gathers(self) -> bool {
                match self {
                    $(Self::$variant(exec) => exec.gathers()),*
                }
            }

            pub fn base(self) -> &'a Base {
                match self {
                    $(Self::$variant(exec) => &exec.base),*
                }
            }
        }

        $(impl DisplayAs for super::$file::$name {
            fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
                display(self.name(), self.details(), format, f)
            }
        }

        impl ExecutionPlan for super::$file::$name {
            fn name(&self) -> &str {
                stringify!($name)
            }

            fn properties(&self) -> &Arc<PlanProperties> {
                self.base.properties(self)
            }

            fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
                vec![&self.base.input]
            }

            fn input_distribution_requirements(&self) -> InputDistributionRequirements {
                InputDistributionRequirements::new(vec![self.input_distribution()])
            }

            fn maintains_input_order(&self) -> Vec<bool> {
                vec![self.keeps_order()]
            }

            fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
                vec![self.input_ordering()]
            }

            /// Stages spread their batches over the cores by themselves. A repartition would first pile up
            /// thousands of slices, however large each is.
            fn benefits_from_input_partitioning(&self) -> Vec<bool> {
                vec![self.gathers() || self.input_ordering().is_some()]
            }

            /// The expressions are over feature tables, and mean nothing to a rule that works on the input's columns.
            fn apply_expressions(
                &self,
                _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
            ) -> Result<TreeNodeRecursion> {
                Ok(TreeNodeRecursion::Continue)
            }

            fn with_new_children(
                self: Arc<Self>,
                inputs: Vec<Arc<dyn ExecutionPlan>>,
            ) -> Result<Arc<dyn ExecutionPlan>> {
                let Ok([input]) = <[_; 1]>::try_from(inputs) else {
                    return internal_err!("{} has one input", self.name());
                };
                let mut exec = Arc::unwrap_or_clone(self);
                exec.base = exec.base.with_input(input);
                Ok(Arc::new(exec))
            }

            fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
                self.reset();
                let mut exec = Arc::unwrap_or_clone(self);
                exec.base = exec.base.with_input(Arc::clone(&exec.base.input));
                Ok(Arc::new(exec))
            }

            fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
                self.base.execute((Arc::new(self.clone()), self.name()), partition, context)
            }

            fn metrics(&self) -> Option<MetricsSet> {
                Some(self.base.metrics.clone_inner())
            }
        })*
    };
}

operators! {
    Crawl: crawl_exec::CrawlExec,
    CrawlScan: crawl_scan_exec::CrawlScanExec,
    CrawlScatter: crawl_scatter_exec::CrawlScatterExec,
    CrawlSurvey: crawl_survey_exec::CrawlSurveyExec,
    Declare: declare_exec::DeclareExec,
    ExplainChange: explain_change_exec::ExplainChangeExec,
    Flatten: flatten_exec::FlattenExec,
    GroupTotal: group_total_exec::GroupTotalExec,
    Materialize: materialize_exec::MaterializeExec,
    PartialSums: partial_sums_exec::PartialSumsExec,
    PartitionByRegion: partition_by_region_exec::PartitionByRegionExec,
    Population: population_exec::PopulationExec,
    Redundancy: redundancy_exec::RedundancyExec,
    RegionKey: region_key_exec::RegionKeyExec,
    Relation: relation_exec::RelationExec,
    Incidents: incidents_exec::IncidentsExec,
    RootCauses: root_causes_exec::RootCausesExec,
    RouteToRegions: route_to_regions_exec::RouteToRegionsExec,
    Share: share_exec::ShareExec,
    SliceInternal: slice_internal_exec::SliceInternalExec,
    SliceProject: slice_project_exec::SliceProjectExec,
    SliceSelect: slice_select_exec::SliceSelectExec,
    SliceTransform: slice_transform_exec::SliceTransformExec,
}

impl Exec<'_> {
    /// The operator as a stage that a top-k search can run, if it is one.
    pub fn stage(self) -> Option<FusedStage> {
        let (operator, stage): (Operator, Arc<dyn Stage>) = match self {
            Self::Flatten(exec) => (exec.node.clone().into(), Arc::new(exec.clone())),
            Self::RegionKey(exec) => (exec.node.clone().into(), Arc::new(exec.clone())),
            Self::Relation(exec) => (exec.node.clone().into(), Arc::new(exec.clone())),
            Self::SliceInternal(exec) => (exec.node.clone().into(), Arc::new(exec.clone())),
            Self::SliceProject(exec) => (exec.node.clone().into(), Arc::new(exec.clone())),
            Self::SliceSelect(exec) => (exec.node.clone().into(), Arc::new(exec.clone())),
            Self::SliceTransform(exec) => (exec.node.clone().into(), Arc::new(exec.clone())),
            Self::Crawl(_)
            | Self::CrawlScan(_)
            | Self::CrawlScatter(_)
            | Self::CrawlSurvey(_)
            | Self::Declare(_)
            | Self::ExplainChange(_)
            | Self::GroupTotal(_)
            | Self::Materialize(_)
            | Self::PartialSums(_)
            | Self::PartitionByRegion(_)
            | Self::Population(_)
            | Self::Redundancy(_)
            | Self::Incidents(_)
            | Self::RootCauses(_)
            | Self::RouteToRegions(_)
            | Self::Share(_) => return None,
        };
        Some(FusedStage { operator, stage, schema: Arc::clone(&self.base().schema) })
    }
}
