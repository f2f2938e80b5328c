//! Resolves predicates: which names are a region's own, and which are read from its feature tables.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit};
use itertools::Itertools;

use super::scope::Scope;
use super::{Binder, NamedPlans, Term};
use crate::expr::coerced_fields;
use crate::expr::{aggregates_in, field_of, has_subquery, replace, spelling, substitute};
use crate::logical::{Predicate, Reading};
use crate::names::column;
use crate::types::SliceTable;
use crate::types::{Attribute, Feature, bookkeeping_fields, fields_of, named};

/// What a predicate can see of a slice.
pub(super) struct Visible<'a> {
    pub attributes: &'a [Attribute],
    pub features: &'a [Feature],
    /// Tables that are looked in only for a name that `features` lack: a crawl's whole-region measures.
    pub fallbacks: &'a [Feature],
}

/// The name under which `feature.column` is in scope.
fn dotted(feature: &Feature, column: &str) -> String {
    format!("{}.{column}", feature.name)
}

/// The column of `feature` that a bare or dotted name means.
pub(super) fn column_named<'a>(feature: &'a Feature, name: &str) -> Option<&'a Attribute> {
    feature.column(name).or_else(|| feature.column(name.strip_prefix(&feature.name)?.strip_prefix('.')?))
}

/// The region's `own` attributes, then the tables' columns by bare and dotted names. The first of a name counts.
pub(super) fn feature_scope(
    region_columns: &[Attribute],
    features: &[Feature],
    fallbacks: &[Feature],
) -> Result<Scope> {
    let tables = features.iter().chain(fallbacks).sorted_by_key(|feature| feature.has_dimensions());
    let bare = tables.flat_map(|feature| feature.columns.iter().cloned());
    let qualified = features
        .iter()
        .flat_map(|feature| feature.columns.iter().map(|field| field.renamed(&dotted(feature, field.name()))));
    let all =
        region_columns.iter().cloned().chain(bare).chain(qualified).unique_by(|attribute| attribute.name().to_owned());
    Scope::of("attribute or measure", &all.collect_vec())
}

pub(super) fn check_condition(expr: &Expr, scope: &Scope) -> Result<()> {
    // A subquery is checked with the plan that it ends up in, where its outer columns are known.
    let data_type = if has_subquery(expr) {
        expr.get_type(&scope.schema)?
    } else {
        field_of(expr, &scope.schema)?.data_type().clone()
    };
    match data_type {
        DataType::Boolean | DataType::Null => Ok(()),
        other => plan_err!("{} is {other}, not true or false", spelling(expr)),
    }
}

/// The names of the columns that the subqueries in `expr` read from around them.
fn outer_columns(expr: &Expr) -> Vec<String> {
    let mut names = Vec::new();
    // The closure never fails.
    let _ = expr.apply(|part| {
        let subquery = match part {
            Expr::ScalarSubquery(subquery) => Some(subquery),
            Expr::Exists(exists) => Some(&exists.subquery),
            Expr::InSubquery(within) => Some(&within.subquery),
            Expr::SetComparison(comparison) => Some(&comparison.subquery),
            _ => None,
        };
        for outer in subquery.iter().flat_map(|subquery| &subquery.outer_ref_columns) {
            names.extend(if let Expr::OuterReferenceColumn(_, column) = outer {
                Some(column.name.clone())
            } else {
                None
            });
        }
        Ok(TreeNodeRecursion::Continue)
    });
    names
}

/// The names of all the columns that `expr` reads, through subqueries too.
pub(super) fn columns_of(expr: &Expr) -> Vec<String> {
    expr.column_refs()
        .into_iter()
        .map(|column| column.name.clone())
        .chain(outer_columns(expr))
        .sorted()
        .dedup()
        .collect()
}

impl Visible<'_> {
    pub fn predicates(&self, binder: &mut Binder, term: &Term) -> Result<Vec<Predicate>> {
        let region_columns = bookkeeping_fields(true)
            .iter()
            .map(|field| Attribute::value(field))
            .chain(self.attributes.iter().cloned())
            .collect_vec();
        let (scope, tables) = (
            feature_scope(&region_columns, self.features, self.fallbacks)?,
            tables_and_region(self.features, self.attributes)?,
        );
        let predicate = |term: &Term| {
            let expr = binder.expr_with_tables(term, &scope, tables.clone())?;
            check_condition(&expr, &scope)?;
            let mut predicate = self.predicate(expr, &region_columns)?;
            if has_subquery(&predicate.expr) {
                let query = self.query(&predicate, &region_columns)?;
                coerced_fields(&query, &binder.options)?;
                predicate.query = Some(query);
            }
            Ok(predicate)
        };
        term.items()?.iter().map(predicate).collect()
    }

    /// The predicate as the `WHERE` of a table whose one row has what it reads of a slice.
    fn query(&self, predicate: &Predicate, region_columns: &[Attribute]) -> Result<LogicalPlan> {
        let mut columns =
            predicate.attributes.iter().filter_map(|name| named(region_columns, name).cloned()).collect_vec();
        for Reading { name, feature, expr } in &predicate.readings {
            let table = self.features.iter().chain(self.fallbacks).find(|table| table.name == *feature);
            let field = field_of(expr, &Scope::of("column", table.map_or(&[], |table| &table.columns))?.schema)?;
            columns.push(Attribute::value(&field).renamed(name));
        }
        let region = SliceTable::new(SliceTable::OPERANDS, fields_of(&columns)).scan()?;
        LogicalPlanBuilder::from(region).filter(predicate.expr.clone())?.project([lit(true)])?.build()
    }

    fn predicate(&self, expr: Expr, region_columns: &[Attribute]) -> Result<Predicate> {
        let outer = outer_columns(&expr).into_iter().unique().filter(|name| named(region_columns, name).is_none());
        let mut readings: Vec<Reading> = outer.map(|name| self.single(&name)).try_collect()?;
        let expr = replace(expr, |part| {
            let reading = match part {
                Expr::Column(column) if named(region_columns, &column.name).is_none() => self.single(&column.name)?,
                Expr::AggregateFunction(_) => self.aggregate(part)?,
                _ => return Ok(None),
            };
            let twin =
                readings.iter().find(|known: &&Reading| known.feature == reading.feature && known.expr == reading.expr);
            let is_taken =
                |name: &str| readings.iter().any(|known| known.name == name) || named(region_columns, name).is_some();
            let name = twin.map_or_else(|| crate::names::unused(&reading.name, is_taken), |twin| twin.name.clone());
            readings.extend(twin.is_none().then(|| Reading { name: name.clone(), ..reading }));
            Ok(Some(column(name)))
        })?;
        let attributes = columns_of(&expr).into_iter().filter(|name| named(region_columns, name).is_some()).collect();
        Ok(Predicate { expr, readings, attributes, query: None })
    }

    /// A bare name: a column of a table that has no dimensions.
    fn single(&self, name: &str) -> Result<Reading> {
        for features in [self.features, self.fallbacks] {
            let found = features
                .iter()
                .filter(|f| !f.has_dimensions())
                .filter_map(|f| Some((f, column_named(f, name)?)))
                .collect_vec();
            match found[..] {
                [] => {}
                [(first, _), (second, _), ..] if found.iter().any(|(_, attribute)| attribute.is_computed) => {
                    return ambiguous(name, first, second);
                }
                [(feature, attribute), ..] => {
                    return Ok(Reading {
                        name: name.into(),
                        feature: feature.name.clone(),
                        expr: column(attribute.name()),
                    });
                }
            }
        }
        plan_err!("{name} has many rows in each slice; use an aggregate such as max({name}) or bool_or({name} …)")
    }

    /// An aggregate over the one table that has all its columns.
    fn aggregate(&self, aggregate: &Expr) -> Result<Reading> {
        let (name, names) =
            (spelling(aggregate), aggregate.column_refs().into_iter().map(|c| c.name.as_str()).sorted().collect_vec());
        if let Expr::AggregateFunction(call) = aggregate
            && call.params.args.iter().chain(call.params.filter.as_deref()).any(|part| !aggregates_in(part).is_empty())
        {
            return plan_err!("{name} has an aggregate inside an aggregate");
        }
        if names.is_empty() && !self.features.iter().any(Feature::has_dimensions) {
            return plan_err!(
                "{name} would count a feature table's rows, not the region's; use a measure, as in {{n: count(*)}} and n > 10"
            );
        }
        let holds = |feature: &&Feature| {
            names.iter().all(|name| column_named(feature, name).is_some())
                && (!names.is_empty() || feature.has_dimensions())
        };
        for features in [self.features, self.fallbacks] {
            match features.iter().filter(holds).collect_vec()[..] {
                [] => {}
                [feature] => {
                    let expr = substitute(aggregate.clone(), |name| Some(column(column_named(feature, name)?.name())))?;
                    field_of(&expr, &Scope::of("column", &feature.columns)?.schema)?;
                    return Ok(Reading { name, feature: feature.name.clone(), expr });
                }
                [first, second, ..] => {
                    return ambiguous(names.first().copied().unwrap_or(first.columns[0].name()), first, second);
                }
            }
        }
        plan_err!("no one feature table has all the columns of {name}; they are {}", self.features.iter().join(", "))
    }
}

fn ambiguous<T>(name: &str, first: &Feature, second: &Feature) -> Result<T> {
    plan_err!(
        "it is unclear whether {} or {} is meant; name the table, as in {}",
        first.name,
        second.name,
        dotted(first, name)
    )
}

/// The feature tables, as a subquery reads them.
pub(super) fn tables(features: &[Feature]) -> Result<NamedPlans> {
    features
        .iter()
        .map(|feature| Ok((feature.name.clone(), SliceTable::new(&feature.name, fields_of(&feature.columns)).scan()?)))
        .collect()
}

/// The table of a slice's region, as a subquery reads it.
pub(super) fn region_table(attributes: &[Attribute]) -> Result<(String, LogicalPlan)> {
    let fields = [&bookkeeping_fields(true)[..], &fields_of(attributes)].concat();
    Ok(("slice_region".into(), SliceTable::new(SliceTable::REGION, fields.into()).scan()?))
}

/// What a predicate's subquery can read. A feature table of the same name hides the region's.
pub(super) fn tables_and_region(features: &[Feature], attributes: &[Attribute]) -> Result<NamedPlans> {
    Ok([tables(features)?, vec![region_table(attributes)?]].concat())
}
