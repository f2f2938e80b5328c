//! `slice_internal_join(slices, feature_schemas, join_conditions, join_type, alias)`

use datafusion::common::{Column, Result, TableReference, plan_err};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    BinaryExpr, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, lit,
};
use itertools::Itertools;

use super::Function;
use super::features::features;
use crate::expr::coerced_fields;
use crate::expr::{aggregates_in, has_subquery, replace};
use crate::logical::SliceInternal;
use crate::names::unused;
use crate::sql::predicates::{check_condition, column_named, feature_scope, tables};
use crate::sql::{Binder, Call, Term};
use crate::types::{Attribute, Feature, named};

pub(super) const SLICE_INTERNAL_JOIN: Function = Function {
    name: "slice_internal_join",
    summary: "Joins feature tables within each slice",
    parameters: &["slices", "feature_schemas", "join_conditions", "join_type", "alias"],
    build,
};

const JOIN_TYPES: [(&str, JoinType); 4] =
    [("inner", JoinType::Inner), ("left", JoinType::Left), ("right", JoinType::Right), ("full", JoinType::Full)];

/// A column of one of the joined tables.
#[derive(Clone, Copy, PartialEq)]
struct Place<'a> {
    table: &'a Feature,
    attribute: &'a Attribute,
}

impl Place<'_> {
    fn column(&self) -> Expr {
        Expr::Column(Column::new(Some(TableReference::bare(self.table.name.as_str())), self.attribute.name()))
    }
}

struct Join<'a> {
    tables: &'a [Feature],
    /// Each condition, and the position of the last table that it reads.
    conditions: Vec<(usize, Expr)>,
    equated: Vec<[Place<'a>; 2]>,
}

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, slices) = call.required("slices", |term| binder.slices(term))?;
    let joined = features(call, &slices)?.into_iter().cloned().collect_vec();
    if joined.len() < 2 {
        return plan_err!(
            "feature_schemas: a join needs at least two feature tables; the slices have {}",
            slices.features.iter().join(", ")
        );
    }
    let join_type = call.optional("join_type", |term| term.choice(&JOIN_TYPES))?.unwrap_or(JoinType::Inner);
    let mut join = Join { tables: &joined, conditions: Vec::new(), equated: Vec::new() };
    if call.optional("join_conditions", |term| join.add_conditions(binder, term))?.is_none() {
        join.equate_dimensions();
    }

    let mut scans = tables(&joined)?.into_iter().map(|(_, scan)| scan);
    let mut rows = LogicalPlanBuilder::from(scans.next().unwrap_or_default());
    for (scan, position) in scans.zip(1..) {
        let conditions = join
            .conditions
            .iter()
            .filter(|(last, _)| (*last).max(1) == position)
            .map(|(_, condition)| condition.clone());
        rows = rows.join_on(scan, join_type, conditions.reduce(Expr::and).or(Some(lit(true))))?;
    }
    let (columns, values): (Vec<Attribute>, Vec<Expr>) = join.columns().into_iter().unzip();
    let query = rows.project(values)?.build()?;
    let typed = |(attribute, field): (Attribute, &datafusion::arrow::datatypes::FieldRef)| Attribute {
        field: Attribute::value(field).field,
        ..attribute
    };
    let mut output =
        Feature::unnamed(columns.into_iter().zip(coerced_fields(&query, &binder.options)?.iter()).map(typed).collect());
    output.name = call.optional("alias", Term::new_name)?.unwrap_or(output.name);

    let mut result = slices.clone();
    let first = slices.features.iter().position(|feature| joined.contains(feature)).unwrap_or_default();
    result.features.retain(|feature| !joined.contains(feature));
    result.features.insert(first, output.clone());
    result.dimensions =
        result.dimensions.into_iter().chain(output.dimensions().map(|column| column.name().into())).unique().collect();
    SliceInternal { name: "SliceInternalJoin", queries: vec![(output, query)] }.over(input, result)
}

/// The first of `places` that has a row.
fn first_of<'a>(places: impl Iterator<Item = &'a Place<'a>>) -> Option<Expr> {
    match places.map(Place::column).at_most_one() {
        Ok(only) => only,
        Err(several) => Some(coalesce(several.collect())),
    }
}

impl<'a> Join<'a> {
    fn places(&self) -> Vec<Place<'a>> {
        self.tables
            .iter()
            .flat_map(|table| table.columns.iter().map(move |attribute| Place { table, attribute }))
            .collect()
    }

    fn position(&self, place: &Place) -> usize {
        self.tables.iter().position(|table| table == place.table).unwrap_or_default()
    }

    /// The default: each dimension equals the same one in the earlier tables.
    fn equate_dimensions(&mut self) {
        let places = self.places();
        for place in places.iter().filter(|place| place.attribute.is_dimension()) {
            let is_earlier = |other: &&Place| {
                other.attribute.dimension == place.attribute.dimension && self.position(other) < self.position(place)
            };
            let earlier = places.iter().filter(is_earlier).copied().collect_vec();
            self.conditions.extend(
                first_of(earlier.iter())
                    .map(|key| (self.position(place), binary_expr(key, Operator::IsNotDistinctFrom, place.column()))),
            );
            self.equated.extend(earlier.into_iter().map(|other| [other, *place]));
        }
    }

    fn add_conditions(&mut self, binder: &mut Binder, term: &Term) -> Result<()> {
        let scope = feature_scope(&[], self.tables, &[])?;
        for term in term.items()? {
            let condition = binder.expr(&term, &scope)?;
            if has_subquery(&condition) || !aggregates_in(&condition).is_empty() {
                return plan_err!(
                    "{term} has a subquery or an aggregate; a join condition compares the columns of rows"
                );
            }
            check_condition(&condition, &scope)?;
            split_conjunction_owned(condition).into_iter().try_for_each(|part| self.add_condition(part))?;
        }
        Ok(())
    }

    fn add_condition(&mut self, mut condition: Expr) -> Result<()> {
        if let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right }) =
            &mut condition
            && let (Some(left), Some(right)) = (left.try_as_col(), right.try_as_col())
        {
            let pair = [self.place(&left.name)?, self.place(&right.name)?];
            // NULL is a dimension value like any other, and joins with itself.
            if pair.iter().all(|place| place.attribute.is_dimension()) {
                *op = Operator::IsNotDistinctFrom;
            }
            self.equated.push(pair);
        }
        let mut last = 0;
        let condition = replace(condition, |part| {
            let place = part.try_as_col().map(|column| self.place(&column.name)).transpose()?;
            last = place.iter().map(|place| self.position(place)).fold(last, usize::max);
            Ok(place.map(|place| place.column()))
        })?;
        self.conditions.push((last, condition));
        Ok(())
    }

    fn place(&self, name: &str) -> Result<Place<'a>> {
        match self
            .tables
            .iter()
            .filter_map(|table| Some(Place { table, attribute: column_named(table, name)? }))
            .collect_vec()[..]
        {
            [only] => Ok(only),
            _ => plan_err!("several tables have {name}; say which, as in {}.{name}", self.tables[0].name),
        }
    }

    /// Whether a chain of conditions makes the two equal.
    fn are_equated(&self, from: &Place<'a>, to: &Place<'a>) -> bool {
        let mut reached = vec![*from];
        while let Some(next) = self.equated.iter().find_map(|[a, b]| match (reached.contains(a), reached.contains(b)) {
            (true, false) => Some(*b),
            (false, true) => Some(*a),
            _ => None,
        }) {
            reached.push(next);
        }
        reached.contains(to)
    }

    /// Whether two columns of one name hold the same: they are equated, or are one value at equated dimensions.
    fn are_one(&self, a: &Place<'a>, b: &Place<'a>) -> bool {
        let matches = |from: &'a Feature, to: &'a Feature| {
            let is_equated = |attribute| {
                to.dimensions().any(|other| {
                    self.are_equated(&Place { table: from, attribute }, &Place { table: to, attribute: other })
                })
            };
            from.dimensions().all(is_equated)
        };
        let is_stored = |place: &Place| !place.attribute.is_computed && !place.attribute.is_dimension();
        self.are_equated(a, b)
            || (is_stored(a) && is_stored(b) && matches(a.table, b.table) && matches(b.table, a.table))
    }

    /// The output's attributes with their values. Clashing ones become `<feature>_<column>`.
    fn columns(&self) -> Vec<(Attribute, Expr)> {
        let places = self.places();
        let mut columns: Vec<Attribute> = Vec::new();
        let mut values = Vec::new();
        for place in &places {
            let namesakes =
                places.iter().filter(|other| other.attribute.name() == place.attribute.name()).collect_vec();
            let same =
                namesakes.iter().copied().filter(|other| self.are_one(place, other) || *other == place).collect_vec();
            if same[0] != place {
                continue;
            }
            let is_taken = |name: &str| {
                places.iter().any(|other| other.attribute.name() == name) || named(&columns, name).is_some()
            };
            let name = match same.len() == namesakes.len() {
                true => place.attribute.name().to_owned(),
                false => unused(&format!("{}_{}", place.table.name, place.attribute.name()), is_taken),
            };
            // A value that repeats beside another table's finer rows no longer adds up.
            let is_keyed = |other: &Place<'a>| {
                place
                    .table
                    .dimensions()
                    .any(|attribute| self.are_equated(other, &Place { table: place.table, attribute }))
            };
            let repeats = !places.iter().filter(|other| other.attribute.is_dimension()).all(is_keyed);
            let attribute = place.attribute.renamed(&name);
            columns.push(Attribute {
                is_additive: attribute.is_additive && !repeats,
                is_computed: attribute.is_computed || repeats,
                ..attribute
            });
            values.extend(first_of(same.into_iter()).map(|value| value.alias(name)));
        }
        columns.into_iter().zip(values).collect()
    }
}
