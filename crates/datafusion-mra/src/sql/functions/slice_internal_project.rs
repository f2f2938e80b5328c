//! `slice_internal_project(slices, projection_list)`

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use itertools::Itertools;

use super::Function;
use super::features::{feature, named};
use crate::logical::{SliceInternal, stacked};
use crate::names::column;
use crate::sql::{Binder, Call, Term};
use crate::types::SliceTable;
use crate::types::{Attribute, Feature, Slices, common_type, fields_of, names};

pub(super) const SLICE_INTERNAL_PROJECT: Function = Function {
    name: "slice_internal_project",
    summary: "Chooses the columns of feature tables",
    parameters: &["slices", "projection_list"],
    build,
};

/// A table, and the attributes that are kept of it.
type Projection<'a> = (&'a Feature, Vec<Attribute>);

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, slices) = call.required("slices", |term| binder.slices(term))?;
    let projections = call.required("projection_list", |term| projections(term, &slices))?;
    let schema = |(_, columns): &Projection| names(columns).sorted().map(String::from).collect_vec();
    let (mut features, mut queries) = (Vec::new(), Vec::new());
    for attributes in projections.iter().map(schema).unique() {
        let equal = projections.iter().filter(|projection| schema(projection) == attributes).collect_vec();
        let (first, columns) = equal[0];
        let output = Feature {
            name: first.name.clone(),
            columns: columns.iter().map(|column| merged(column, &equal)).try_collect()?,
        };
        let project = |(table, _): &&Projection| {
            let scan = SliceTable::new(&table.name, fields_of(&table.columns)).scan()?;
            LogicalPlanBuilder::from(scan).project(names(columns).map(column))?.build()
        };
        let rows = LogicalPlanBuilder::from(stacked(equal.iter().map(project).try_collect()?)?);
        if equal.len() > 1 || output != **first {
            queries.push((output.clone(), if equal.len() > 1 { rows.distinct()? } else { rows }.build()?));
        }
        features.push(output);
    }
    SliceInternal { name: "SliceInternalProject", queries }.over(input, slices.with_features(features))
}

/// One attribute for the columns of this name in tables that are merged.
fn merged(column: &Attribute, equal: &[&Projection]) -> Result<Attribute> {
    let all = equal.iter().filter_map(|(table, _)| table.column(column.name())).collect_vec();
    let Some(data_type) = common_type(&all.iter().map(|attribute| attribute.data_type().clone()).collect_vec()) else {
        return plan_err!(
            "tables with equal attributes are merged, but their columns {} differ in type",
            column.name()
        );
    };
    let field = column.field.as_ref().clone().with_data_type(data_type).into();
    // Rows from two tables neither add up nor are the same value as either.
    Ok(Attribute {
        field,
        is_additive: column.is_additive && all.len() == 1,
        is_computed: column.is_computed || all.len() > 1,
        ..column.clone()
    })
}

fn projections<'a>(term: &Term, slices: &'a Slices) -> Result<Vec<Projection<'a>>> {
    let kept = |table: &'a Feature, term: &Term| {
        if term.is_star()? {
            return Ok((table, table.columns.clone()));
        }
        let attribute =
            |word: &crate::names::Word| Ok(table.column(word.resolve("attribute", names(&table.columns))?).cloned());
        match term
            .names()?
            .iter()
            .map(attribute)
            .flatten_ok()
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .unique()
            .collect_vec()
        {
            columns if columns.is_empty() => {
                plan_err!("{} would have no attributes; leave it out to drop it", table.name)
            }
            columns => Ok((table, columns)),
        }
    };
    if let Some(entries) = term.entries()? {
        return entries.iter().map(|(name, term)| kept(named(slices, name)?, term)).collect();
    }
    let pair = |pair: &Term| match &pair.items()?[..] {
        [table, attributes] => kept(feature(slices, table)?, attributes),
        _ => plan_err!("expected tables and their attributes, as in {{daily: [date], total: '*'}}, not {term}"),
    };
    term.items()?.iter().map(pair).collect()
}
