//! `relation_space(table, …, dimensions => […])` and `union_all(space)`

use std::sync::Arc;

use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit};
use itertools::Itertools;
use mra_cube::Family;

use super::Function;
use crate::error::Within;
use crate::logical::{Declare, stacked};
use crate::names::{Word, column, unused};
use crate::sql::{Binder, Call, Term};
use crate::types::{Attribute, BOOKKEEPING, Relations, SCHEMA, Schemas, Space, Value, common_type, named, names};

pub(super) const RELATION_SPACE: Function = Function {
    name: "relation_space",
    summary: "Makes a space of tables as they are",
    parameters: &[Call::REST, "dimensions"],
    build,
};

pub(super) const UNION_ALL: Function = Function {
    name: "union_all",
    summary: "Stacks the relations of a space into a plain table",
    parameters: &["space"],
    build: union_all,
};

fn union_all(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, space) = call.required("space", |term| binder.space(term))?;
    LogicalPlanBuilder::from(input).project(space.attributes().map(|attribute| column(attribute.name())))?.build()
}

struct Table {
    name: String,
    plan: LogicalPlan,
    /// Each column, and what it is in the space.
    columns: Vec<(Expr, Attribute)>,
}

impl Table {
    fn new(name: String, plan: LogicalPlan, dimensions: &[Word]) -> Result<Self> {
        let column_names = || plan.schema().fields().iter().map(|field| field.name().as_str());
        if let Some(twice) = column_names().duplicates().next() {
            return plan_err!("it has two columns named {twice}; rename one");
        }
        let attribute = |(table, field): (_, &datafusion::arrow::datatypes::FieldRef)| {
            let attribute =
                match dimensions.iter().find(|word| word.find_leniently(column_names()) == Some(field.name())) {
                    Some(word) => Attribute::dimension(field).renamed(&word.text),
                    None => Attribute { is_additive: field.data_type().is_numeric(), ..Attribute::value(field) },
                };
            (Expr::Column((table, field).into()), attribute)
        };
        let columns = plan
            .schema()
            .iter()
            .filter(|(_, field)| !BOOKKEEPING.contains(&field.name().as_str()))
            .map(attribute)
            .collect();
        Ok(Self { name, plan, columns })
    }

    fn attributes(&self) -> impl Iterator<Item = &Attribute> {
        self.columns.iter().map(|(_, attribute)| attribute)
    }
}

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let words = call
        .optional("dimensions", Term::names)?
        .unwrap_or_default()
        .into_iter()
        .unique_by(|word| word.text.clone())
        .collect_vec();
    let mut tables: Vec<Table> = Vec::new();
    for (name, term) in call.rest() {
        let wanted =
            name.clone().or_else(|| term.table_name()).unwrap_or_else(|| format!("table_{}", tables.len() + 1));
        let name = unused(&wanted, |name| tables.iter().any(|table| table.name == name));
        tables.push(binder.table(term).and_then(|plan| Table::new(name, plan, &words)).within(&wanted)?);
    }
    if tables.is_empty() {
        return plan_err!("at least one table is needed");
    }
    let dimensions: Vec<Attribute> =
        words.iter().map(|word| dimension(word, &tables)).collect::<Result<_>>().within("dimensions")?;
    Schemas::check_names(&names(&dimensions).collect_vec())?;
    let values = name_values(&mut tables);

    let mut space = Space { dimensions, values, relations: Vec::new(), has_regions: false };
    let mut padded = Vec::new();
    for table in &tables {
        let schema = names(&space.dimensions)
            .positions(|name| table.attributes().any(|attribute| attribute.name() == name))
            .collect_vec();
        let label = schema.iter().map(|&dimension| space.dimensions[dimension].name()).collect_vec();
        if let Some(twin) = space.relations.iter().find(|relation| relation.family.contains(&schema)) {
            let (twin, label) = (twin.name.as_deref().unwrap_or_default(), label.join(", "));
            return plan_err!(
                "{twin} and {} both have the dimensions [{label}]; list one that tells them apart in dimensions",
                table.name
            );
        }
        let pad = |attribute: &Attribute| {
            let values = match table.columns.iter().find(|(_, found)| found.name() == attribute.name()) {
                Some((values, found)) if found.data_type() == attribute.data_type() => values.clone(),
                Some((values, _)) => cast(values.clone(), attribute.data_type().clone()),
                None => lit(ScalarValue::try_from(attribute.data_type())?),
            };
            Ok(values.alias(attribute.name()))
        };
        let columns: Vec<Expr> = std::iter::once(Ok(lit(label.join(",")).alias(SCHEMA)))
            .chain(space.attributes().map(pad))
            .collect::<Result<_>>()?;
        padded.push(LogicalPlanBuilder::from(table.plan.clone()).project(columns)?.build()?);
        let values = table
            .attributes()
            .filter(|attribute| !attribute.is_dimension())
            .map(|attribute| attribute.name().into())
            .collect();
        space.relations.push(Relations { family: Family::single(&schema), values, name: Some(table.name.clone()) });
    }
    let details = vec![("relations", format!("[{}]", tables.iter().map(|table| &table.name).join(", ")))];
    Declare { name: "RelationSpace", details }.over(stacked(padded)?, Value::Space(space))
}

fn uses<'a>(tables: &'a [Table], name: &'a str) -> impl Iterator<Item = &'a Attribute> {
    tables.iter().flat_map(Table::attributes).filter(move |attribute| attribute.name() == name)
}

/// One attribute for all the tables' columns of this name, if their types agree.
fn merged(tables: &[Table], name: &str) -> Option<Attribute> {
    let data_type = common_type(&uses(tables, name).map(|attribute| attribute.data_type().clone()).collect_vec())?;
    let first = uses(tables, name).next()?;
    Some(Attribute { field: Arc::new(first.field.as_ref().clone().with_data_type(data_type)), ..first.clone() })
}

fn dimension(word: &Word, tables: &[Table]) -> Result<Attribute> {
    if uses(tables, &word.text).next().is_none() {
        return Err(word.unknown("column", tables.iter().flat_map(Table::attributes).map(Attribute::name)));
    }
    let types = || uses(tables, &word.text).map(Attribute::data_type).unique().join(" and ");
    merged(tables, &word.text)
        .map_or_else(|| plan_err!("{word} is {} in different tables; cast them to one type", types()), Ok)
}

/// Values of one name share a column. If their types do not agree, each becomes `<table>_<column>`.
fn name_values(tables: &mut [Table]) -> Vec<Attribute> {
    let all = tables.iter().flat_map(Table::attributes).map(|attribute| attribute.name().to_owned()).collect_vec();
    let shared = all.iter().unique().filter_map(|name| merged(tables, name)).collect_vec();
    let mut values: Vec<Attribute> = Vec::new();
    for Table { name: table, columns, .. } in tables {
        for (_, attribute) in columns.iter_mut().filter(|(_, attribute)| !attribute.is_dimension()) {
            let is_taken = |name: &str| all.iter().any(|taken| taken == name) || named(&values, name).is_some();
            let value = named(&shared, attribute.name())
                .cloned()
                .unwrap_or_else(|| attribute.renamed(&unused(&format!("{table}_{}", attribute.name()), is_taken)));
            *attribute = attribute.renamed(value.name());
            values.extend(named(&values, value.name()).is_none().then_some(value));
        }
    }
    values
}
