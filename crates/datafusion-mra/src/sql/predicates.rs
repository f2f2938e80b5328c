//! Resolves predicates: which names are a region's own, and which are read from its feature tables.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::binder::Scope;
use super::{Binder, Term};
use crate::expressions::{aggregates_in, field_of, has_subquery, replace, spelling, substitute};
use crate::logical::{Predicate, Reading};
use crate::names::column;
use crate::value::{Attribute, Feature, bookkeeping_fields, named};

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
fn column_named<'a>(feature: &'a Feature, name: &str) -> Option<&'a Attribute> {
    feature.column(name).or_else(|| feature.column(name.strip_prefix(&feature.name)?.strip_prefix('.')?))
}

impl Visible<'_> {
    pub fn predicates(&self, binder: &mut Binder, term: &Term) -> Result<Vec<Predicate>> {
        let scope = self.scope()?;
        term.items()?.iter().map(|term| self.predicate(binder.expr(term, &scope)?, &scope)).collect()
    }

    fn own(&self) -> Vec<Attribute> {
        bookkeeping_fields(true)
            .iter()
            .map(|field| Attribute::value(field))
            .chain(self.attributes.iter().cloned())
            .collect()
    }

    fn scope(&self) -> Result<Scope> {
        let tables = self.features.iter().chain(self.fallbacks).sorted_by_key(|feature| feature.has_dimensions());
        let bare = tables.flat_map(|feature| feature.columns.iter().cloned());
        let qualified = self
            .features
            .iter()
            .flat_map(|feature| feature.columns.iter().map(|own| own.renamed(&dotted(feature, own.name()))));
        let all =
            self.own().into_iter().chain(bare).chain(qualified).unique_by(|attribute| attribute.name().to_owned());
        Scope::of("attribute or measure", &all.collect_vec())
    }

    fn predicate(&self, expr: Expr, scope: &Scope) -> Result<Predicate> {
        if has_subquery(&expr) {
            return plan_err!("subqueries are not supported in predicates");
        }
        match field_of(&expr, &scope.schema)?.data_type() {
            DataType::Boolean | DataType::Null => {}
            other => return plan_err!("{} is {other}, not true or false", spelling(&expr)),
        }
        let (own, mut readings) = (self.own(), Vec::new());
        let expr = replace(expr, |part| {
            let reading = match part {
                Expr::Column(column) if named(&own, &column.name).is_none() => self.single(&column.name)?,
                Expr::AggregateFunction(_) => self.aggregate(part)?,
                _ => return Ok(None),
            };
            let twin =
                readings.iter().find(|known: &&Reading| known.feature == reading.feature && known.expr == reading.expr);
            let is_taken = |name: &str| readings.iter().any(|known| known.name == name) || named(&own, name).is_some();
            let name = twin.map_or_else(|| crate::names::unused(&reading.name, is_taken), |twin| twin.name.clone());
            readings.extend(twin.is_none().then(|| Reading { name: name.clone(), ..reading }));
            Ok(Some(column(name)))
        })?;
        Ok(Predicate { expr, readings })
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
                [(first, _), (second, _), ..] if found.iter().any(|(_, own)| own.is_computed) => {
                    return ambiguous(name, first, second);
                }
                [(feature, own), ..] => {
                    return Ok(Reading { name: name.into(), feature: feature.name.clone(), expr: column(own.name()) });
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
                    field_of(&expr, &Arc::clone(&Scope::of("column", &feature.columns)?.schema))?;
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
