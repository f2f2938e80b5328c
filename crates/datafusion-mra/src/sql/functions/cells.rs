//! `cells(table, dimensions, aggregations)`
//!
//! It is planned as a space of one relation, whose measures are the states.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;
use mra_cube::plain_type;

use super::Function;
use crate::error::Within;
use crate::expr::{CellMeasures, Wanted, field_of, merged_state, substitute};
use crate::logical::{CreateRelationSpace, Declare};
use crate::names::{column, unused};
use crate::sql::cells::{measure_sql, open, over_arguments, scope_of};
use crate::sql::family::{Bins, Spelt};
use crate::sql::source::Definitions;
use crate::sql::{Binder, Call};
use crate::types::{Attribute, Cells, Schemas, State, StateKind, Value, names};

pub(super) const CELLS: Function = Function {
    name: "cells",
    summary: "Adds a table up by some dimensions, in a form that can be stored, stacked and crawled",
    parameters: &["table", "dimensions", "aggregations"],
    build,
};

/// The column that counts each cell's rows.
const ROWS: &str = "_rows";

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let definitions = Definitions::of_call(binder, call)?;
    let spelt =
        call.required("dimensions", |term| Spelt::dimensions(binder, term, &definitions.choices())?.not_empty())?;
    if let Some((position, _)) = spelt.bins.iter().find(|(_, bins)| matches!(bins, Bins::AtMost(_))) {
        let name = &spelt.sources[*position];
        return plan_err!(
            "dimensions: ranges of equal size would differ from one day's cells to the next; list the cuts, as in bins({name}, [10, 100])"
        );
    }
    let values = definitions.attributes_of(&spelt).within("dimensions")?;
    let dimensions = spelt.schemas.attributes.iter().cloned().zip(values).collect_vec();
    match definitions.cells() {
        Some(_) => coarser(definitions, spelt.schemas, dimensions),
        None => of_rows(binder, definitions, spelt.schemas, dimensions).within("aggregations"),
    }
}

fn of_rows(
    binder: &Binder,
    definitions: Definitions,
    schemas: Schemas,
    dimensions: Vec<(String, Expr)>,
) -> Result<LogicalPlan> {
    let (given, table, mut arguments) = (definitions.all_measures().to_vec(), definitions.into_table(), Vec::new());
    let schema = Arc::clone(table.schema());
    let mut measures = Vec::new();
    for (name, measure) in &given {
        if schemas.names().contains(&name.as_str()) {
            return plan_err!("{name} is both a dimension and a measure; rename one");
        }
        measures.push((
            name.clone(),
            over_arguments(binder, measure, (&schema, &dimensions), &mut arguments).within(name)?,
        ));
    }
    let attribute = |(name, value): &(String, Expr)| {
        Ok(Attribute::dimension(&field_of(value, &schema)?.as_ref().clone().with_name(name)))
    };
    let attributes: Vec<Attribute> = dimensions.iter().map(attribute).collect::<Result<_>>()?;
    let types = arguments.iter().map(|argument| (argument.name.clone(), argument.data_type.clone())).collect_vec();
    let spelt = measures
        .iter()
        .map(|(name, measure)| measure_sql(measure).within(name).map(|sql| (name.clone(), sql)))
        .try_collect()?;
    let measures = CellMeasures { scope: scope_of(&attributes, &types)?, measures };

    let mut states: Vec<(String, Wanted)> = Vec::new();
    let mut add = |name: String, wanted: Wanted| {
        let is_taken = |name: &str| schemas.names().contains(&name) || states.iter().any(|(taken, _)| taken == name);
        let name = unused(&name, is_taken);
        states.extend(states.iter().all(|(_, known)| *known != wanted).then_some((name, wanted)));
    };
    add(ROWS.into(), (StateKind::Count, Vec::new()));
    for measure @ (name, _) in &measures.measures {
        for wanted @ (kind, of) in &measures.wanted(measure).within(name)? {
            let is_plain = of.iter().flat_map(|name| name.chars()).all(|own| own.is_alphanumeric() || own == '_');
            let stem = if is_plain { of.join("_") } else { name.clone() };
            add(format!("{stem}_{}", kind.name()), wanted.clone());
        }
    }
    let value_of =
        |name: &str| arguments.iter().find(|argument| argument.name == name).map(|argument| argument.value.clone());
    let state =
        |(name, wanted): (String, Wanted)| Ok((name, substitute(measures.of_rows(&wanted)?, value_of)?, wanted));
    let states = states.into_iter().map(state).collect::<Result<_>>()?;
    let (plan, cells) = declared(table, (schemas, dimensions), states, (types, spelt))?;

    // A measure is planned from its SQL whenever the cells are read, so that must give it back.
    let opened = open(binder, cells)?;
    for ((name, given), (_, read)) in given.iter().zip(&opened.measures.measures) {
        let (given, read) =
            (field_of(given, &schema)?, field_of(&opened.of_states(read.clone()).within(name)?, plan.schema())?);
        let [given, read] = [&given, &read].map(|field| plain_type(field.data_type()));
        if given != read && !(given.is_string() && read.is_string()) {
            return plan_err!("{name}: it is {given}, and from its cells it would be {read}; cast it");
        }
    }
    Ok(plan)
}

/// The cells of some of the dimensions of other cells, or of the same ones with each combination once.
fn coarser(definitions: Definitions, schemas: Schemas, dimensions: Vec<(String, Expr)>) -> Result<LogicalPlan> {
    let Some(finer) = definitions.cells().map(|open| Arc::clone(&open.cells)) else {
        return plan_err!("expected cells");
    };
    for (name, value) in &dimensions {
        let is_other = value.try_as_col().is_none_or(|read| read.name != *name);
        if is_other && finer.arguments.iter().any(|(argument, _)| argument == name) {
            return plan_err!("dimensions: the measures aggregate {name}, so its ranges need another name");
        }
    }
    let state = |State { field, kind, of }: &State| {
        Ok((field.name().clone(), merged_state(*kind, column(field.name()), field.data_type())?, (*kind, of.clone())))
    };
    let states = finer.states.iter().map(state).collect::<Result<_>>()?;
    Ok(declared(
        definitions.into_table(),
        (schemas, dimensions),
        states,
        (finer.arguments.clone(), finer.measures.clone()),
    )?
    .0)
}

type Named<T> = Vec<(String, T)>;

/// The cells of `table` that have these `states`, each with its column's name and the aggregate that makes it.
fn declared(
    table: LogicalPlan,
    (grouping_sets, dimensions): (Schemas, Vec<(String, Expr)>),
    states: Vec<(String, Expr, Wanted)>,
    (arguments, measures): (Named<DataType>, Named<String>),
) -> Result<(LogicalPlan, Cells)> {
    let aggregates = states.iter().map(|(name, aggregate, _)| (name.clone(), aggregate.clone())).collect();
    let (names_of_dimensions, dimensions): (Vec<_>, Vec<_>) = dimensions.into_iter().unzip();
    let space = CreateRelationSpace { grouping_sets, dimensions, measures: aggregates, cache: None, cells: None }
        .over(table)?;
    let field = |name: &str| space.schema().field_with_unqualified_name(name).cloned();
    let dimensions: Vec<Attribute> =
        names_of_dimensions.iter().map(|name| field(name).map(|own| Attribute::dimension(&own))).try_collect()?;
    let states = states
        .into_iter()
        .map(|(name, _, (kind, of))| field(&name).map(|field| State { field, kind, of }))
        .try_collect()?;
    let details = vec![("dimensions", format!("[{}]", names(&dimensions).join(", ")))];
    let cells = Cells { dimensions, arguments, measures, states };
    Ok((Declare { name: "Cells", details }.over(space, Value::Cells(cells.clone()))?, cells))
}
