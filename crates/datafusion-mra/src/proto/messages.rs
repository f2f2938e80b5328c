//! The message of each logical operator, and of all that it holds.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields as ArrowFields, SchemaRef};
use datafusion::common::{Result, exec_datafusion_err, not_impl_err};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator as Comparison, binary_expr, lit};
use mra_cube::{Family, MAX_DIMENSIONS};
use mra_explain::{Direction, Metric};

use super::convert::{Context, Proto, convert, malformed, message, one_of, pairs, via};
use crate::logical::*;
use crate::transformations::{Argument, Arguments, FeatureQuery, Input, Registry, Rows, SliceTransformation};
use crate::types::{Attribute, Feature, Schemas, SliceTable};

// Materialized and shared rows are kept in one process, and a space is lowered before it runs.
one_of!(Operator {
    Crawl(node: Crawl),
    Declare(node: Declare),
    Flatten(node: Flatten),
    Population(node: Population),
    Redundancy(node: Redundancy),
    RegionKey(node: RegionKey),
    Relation(node: Relation),
    Represent(node: Represent),
    RootCauses(node: RootCauses),
    SliceInternal(node: SliceInternal),
    SliceProject(node: SliceProject),
    SliceSelect(node: SliceSelect),
    SliceTransform(node: SliceTransform),
    TopK(node: TopK),
    ExplainChange(node: ExplainChange),
    GroupTotal(node: GroupTotal),
    PartialSums(node: PartialSums),
    Incidents(node: Incidents),
} except Materialize, Share, CreateRelationSpace);

message!(Attribute { field: FieldRef, dimension: Option<String>, is_additive: bool, is_computed: bool });
message!(Feature { name: String, columns: Vec<Attribute> });
message!(Rename { from: String, to: String });
message!(Schemas { attributes: Vec<String>, family: Family });
message!(SliceTable { name: String, schema: SchemaRef, is_shared: bool });
via!(
    Family => (Vec<u32>, u32),
    |family| (family.to_parts().0.concat(), family.to_parts().1),
    |(nodes, root)| Family::from_parts(nodes.as_chunks().0, root, MAX_DIMENSIONS).ok()
);

message!(Crawl {
    regions: Schemas,
    features: Vec<CrawlFeature>,
    totals_empty_input: bool,
    pruning: Vec<Pruning>,
    unpruned: Vec<String>,
    values: Vec<ValueFilter>,
    ranking: Option<BoundedExpr>,
});
message!(CrawlFeature { name: String, keys: Vec<Rename>, measures: Vec<(String, Expr)> });
one_of!(Pruning {
    Compare(bounded: BoundedExpr, limit: Box<Limit>),
    All(parts: Vec<Pruning>),
    Any(parts: Vec<Pruning>),
});
one_of!(BoundedExpr { Aggregate(call: Expr), Derived(inputs: Vec<BoundedExpr>, function: RangeFunction) });
one_of!(RangeFunction {
    Constant(value: Expr),
    Times(factor: Expr),
    Plus,
    Abs,
    Round(places: Expr),
    Ratio,
    OfOneRow(keys: usize),
    Output(call: Box<TransformCall>, column: usize),
});
message!(Limit { name: String, comparison: Comparison, constant: Expr });
via!(Comparison => Expr, |comparison| binary_expr(lit(0), *comparison, lit(0)), |example| match example {
    Expr::BinaryExpr(BinaryExpr { op, .. }) => Some(op),
    _ => None,
});
message!(ValueFilter { attribute: String, condition: Expr, is_in_scan: bool });
message!(TopK { count: usize, score: Predicate, is_descending: bool, nulls_first: bool, keeps_ties: bool });

message!(Flatten { regions: Schemas, joins: Vec<JoinedFeatures>, dimensions: Option<Vec<String>> });
message!(JoinedFeatures { tables: Vec<(Feature, Vec<Rename>)>, keys: Vec<(String, DataType)> });
message!(GroupTotal { keys: Vec<String>, weight: String, total: String });
message!(Population { features: Vec<String>, times: Vec<Times>, keeps_empty_region: bool });
message!(Times { name: String, feature: String, columns: Vec<String> });
message!(Redundancy { regions: Schemas, row_count: Option<(String, String)> });
message!(RegionKey { regions: Schemas, shared: Vec<(usize, DataType)>, keys: Family, includes_coarser: bool });
message!(Relation { relations: Schemas, schema: Vec<usize>, columns: Vec<Rename> });
message!(Represent { relations: Schemas, regions: Schemas, sources: Vec<String>, blocks: Vec<Block> });
message!(Block { name: String, columns: Vec<Rename>, is_required: bool });
message!(Change { dimensions: Vec<String>, metric: String, form: Metric, factors: Vec<Metric>, has_squares: bool, further: Vec<String> });
one_of!(Metric { Sum, Ratio, Quantile(share: u64) });
message!(PartialSums { change: Change });
message!(RootCauses { change: Change, regions: Schemas, max_causes: usize });
message!(ExplainChange {
    change: Change,
    columns: Vec<String>,
    min_segments: usize,
    max_segments: usize,
    direction: Option<Direction>,
    figures: Vec<String>,
});
message!(Incidents { change: Change, max_degree: usize, alpha: u64, min_impact: u64, direction: Direction, every: Option<Expr>, season: Option<usize> });
one_of!(Direction { High, Low, Both });
message!(SliceProject {
    input_regions: Schemas,
    regions: Schemas,
    sources: Vec<usize>,
    features: Vec<Rename>,
    columns: Vec<(String, Rename)>,
});
message!(SliceSelect { predicates: Vec<Predicate> });
message!(Reading { name: String, feature: String, expr: Expr });

// What only `EXPLAIN` shows stays behind, since the coordinator prints that.
via!(Declare => bool, |declare| declare.keeps_order(), |keeps_order| {
    Some(Declare { name: if keeps_order { Declare::PLAIN_TABLE } else { "Declare" }, details: Vec::new() })
});
via!(SliceInternal => Vec<(Feature, LogicalPlan)>, |internal| internal.queries, |queries| {
    Some(SliceInternal { name: "SliceInternal", queries })
});
// With a query, the expression is only for show, and holds subqueries that cannot be encoded.
via!(
    Predicate => ((Expr, Vec<Reading>), (Vec<String>, Option<LogicalPlan>)),
    |predicate| {
        let Predicate { expr, readings, attributes, query } = predicate.clone();
        ((if query.is_some() { lit(true) } else { expr }, readings), (attributes, query))
    },
    |((expr, readings), (attributes, query))| Some(Predicate { expr, readings, attributes, query })
);

message!(SliceTransform { calls: Vec<TransformCall> });
message!(TransformCall {
    transformation: Arc<dyn SliceTransformation>,
    arguments: Arguments,
    feature: String,
    table: SchemaRef,
    inputs: Vec<Expr>,
    needs_population: bool,
    time: Option<usize>,
    output: Feature,
    rows: Rows,
    is_cheap: bool,
});
message!(Arguments { given: Vec<(String, Argument)> });
one_of!(Argument {
    Inputs(inputs: Vec<Input>),
    Formula(expr: Expr, sums: Vec<Input>),
    Constant(value: Expr),
    Query(query: Box<FeatureQuery>),
});
message!(Input { position: usize, attribute: Attribute });
one_of!(Rows { Any, One, AsInput });
via!(
    FeatureQuery => (LogicalPlan, (ArrowFields, Vec<Input>)),
    |query| (query.plan.clone(), (query.fields.clone(), query.inputs.clone())),
    |(plan, (fields, inputs))| Some(FeatureQuery { plan, fields, inputs, prepared: None })
);
// Only a transformation's name travels.
impl Proto for Arc<dyn SliceTransformation> {
    type Message = String;

    fn to_proto(&self, _context: Context) -> Result<String> {
        if self.is_local() {
            return datafusion::common::not_impl_err!("{} runs only where it was registered", self.name());
        }
        Ok(self.name().into())
    }

    fn from_proto(name: String, context: Context) -> Result<Self> {
        let known = context.session.config().get_extension::<Registry>().and_then(|registry| registry.get(&name));
        known.ok_or_else(|| {
            exec_datafusion_err!(
                "it has no transformation named {name}; register it on every worker as on the coordinator"
            )
        })
    }
}
