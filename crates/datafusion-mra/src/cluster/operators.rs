//! How each operator travels.

use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator as Comparison, binary_expr, lit};

use super::wire::{Reader, Wire, Writer, malformed, wire_as, wire_enum, wire_struct};
use crate::exec::{CrawlRecipe, Phase, Recipe};
use crate::logical::*;
use crate::transformations::{Argument, Arguments, FeatureQuery, Input, Registry, Rows, SliceTransformation};
use crate::value::{Attribute, Feature, Schemas};

wire_enum!(Recipe { Operator(operator), Route(represent, slices), Crawl(crawl) });
wire_struct!(CrawlRecipe { crawl, table, slices, stages, top, phase });
wire_enum!(Phase { Scan, Survey, Scatter, Search });

// Materialized and shared rows are kept in one process. The other three have become something else by the time they run.
wire_enum!(Operator {
    Declare(own), Flatten(own), Population(own), Redundancy(own), RegionKey(own), Relation(own), Represent(own),
    RootCauses(own), SliceInternal(own), SliceProject(own), SliceSelect(own), SliceTransform(own)
} except Materialize, Share, Crawl, CreateRelationSpace, TopK);

wire_struct!(Attribute { field, dimension, is_additive, is_computed });
wire_struct!(Feature { name, columns });
wire_struct!(Rename { from, to });
wire_struct!(Schemas { attributes, family });
wire_struct!(SliceTable { name, schema, is_shared });

wire_struct!(Crawl { regions, features, totals_empty_input, pruning, unpruned, values, ranking });
wire_struct!(CrawlFeature { name, keys, measures });
wire_enum!(Pruning { Compare { name, reach, comparison, constant }, All(parts), Any(parts) });
wire_enum!(Reach {
    Aggregate(call), Output { call, column, inputs }, Constant(value), Scaled(inner, factor), Sum(terms), Abs(inner)
});
wire_struct!(ValueFilter { attribute, condition, is_in_scan });
wire_struct!(TopK { count, score, is_descending, nulls_first, keeps_ties });
wire_as!(Comparison, Expr, |&comparison| binary_expr(lit(0), comparison, lit(0)), |example| match example {
    Expr::BinaryExpr(BinaryExpr { op, .. }) => Some(op),
    _ => None,
});

wire_struct!(Flatten { regions, joins, dimensions });
wire_struct!(JoinedFeatures { tables, keys });
wire_struct!(Population { features, times, keeps_empty_region });
wire_struct!(Times { name, feature, columns });
wire_struct!(Redundancy { regions, row_count });
wire_struct!(RegionKey { regions, shared, keys, includes_coarser });
wire_struct!(Relation { relations, schema, columns });
wire_struct!(Represent { relations, regions, sources, blocks });
wire_struct!(Block { name, columns, is_required });
wire_struct!(RootCauses { regions, metric, is_ratio, max_causes });
wire_struct!(SliceProject { input_regions, regions, sources, features, columns });
wire_struct!(SliceSelect { predicates });
wire_struct!(Reading { name, feature, expr });

// What only `EXPLAIN` shows stays behind, since that is the coordinator's.
wire_as!(Declare, bool, |declare| declare.keeps_order(), |keeps_order| {
    Some(Declare { name: if keeps_order { Declare::PLAIN_TABLE } else { "Declare" }, details: Vec::new() })
});
wire_as!(SliceInternal, Vec<(Feature, LogicalPlan)>, |internal| internal.queries.clone(), |queries| {
    Some(SliceInternal { name: "SliceInternal", queries })
});

impl Wire for Predicate {
    fn write(&self, to: &mut Writer) -> Result<()> {
        let Self { expr, readings, attributes, query } = self;
        // With a query, the expression is only for show, and holds subqueries that cannot be encoded.
        if query.is_some() { lit(true).write(to) } else { expr.write(to) }?;
        readings.write(to).and_then(|()| attributes.write(to)).and_then(|()| query.write(to))
    }

    fn read(from: &mut Reader) -> Result<Self> {
        let ((expr, readings), (attributes, query)) = Wire::read(from)?;
        Ok(Self { expr, readings, attributes, query })
    }
}

wire_struct!(SliceTransform { calls });
wire_struct!(TransformCall {
    transformation,
    arguments,
    feature,
    table,
    inputs,
    needs_population,
    time,
    output,
    rows,
    is_cheap
});
wire_struct!(Arguments { given });
wire_enum!(Argument { Inputs(inputs), Formula { expr, sums }, Constant(value), Query(query) });
wire_struct!(Input { position, attribute });
wire_enum!(Rows { Any, One, AsInput });

impl Wire for FeatureQuery {
    fn write(&self, to: &mut Writer) -> Result<()> {
        self.plan.write(to).and_then(|()| self.fields.write(to)).and_then(|()| self.inputs.write(to))
    }

    fn read(from: &mut Reader) -> Result<Self> {
        let (plan, (fields, inputs)) = Wire::read(from)?;
        Ok(Self { plan, fields, inputs, prepared: None })
    }
}

/// Only its name travels.
impl Wire for Arc<dyn SliceTransformation> {
    fn write(&self, to: &mut Writer) -> Result<()> {
        self.name().to_owned().write(to)
    }

    fn read(from: &mut Reader) -> Result<Self> {
        let (name, registry) = (String::read(from)?, from.context()?.session.config().get_extension::<Registry>());
        registry.and_then(|registry| registry.get(&name)).ok_or_else(|| {
            exec_datafusion_err!(
                "it has no transformation named {name}; register it on every worker as on the coordinator"
            )
        })
    }
}
