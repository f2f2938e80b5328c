//! `flatten` and `slice_rows`: feature tables, joined and moved out of their slices.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use mra_cube::Family;

use super::{Details, Needs, Node, Operation, Rename};
use crate::names::unused;
use crate::types::{Attribute, BOOKKEEPING, Feature, Relations, Schemas, Slices, Space, Value};
use crate::types::{bookkeeping_fields, common_type, fields_of, named, names};

/// Feature tables that are joined on the dimensions they share.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct JoinedFeatures {
    /// Each table, and the output's name for each of its columns.
    pub tables: Vec<(Feature, Vec<Rename>)>,
    /// The dimensions, each with a type that all the tables' columns for it fit in.
    pub keys: Vec<(String, DataType)>,
}

impl JoinedFeatures {
    /// The output's names for the tables' columns that are, or are not, dimensions.
    pub fn outputs(&self, dimensions: bool) -> impl Iterator<Item = &str> {
        let columns = self.tables.iter().flat_map(|(feature, renames)| feature.columns.iter().zip(renames));
        columns
            .filter(move |(column, _)| column.is_dimension() == dimensions)
            .map(|(_, rename)| rename.to.as_str())
            .unique()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Flatten {
    pub regions: Schemas,
    /// Each gives its own rows.
    pub joins: Vec<JoinedFeatures>,
    /// The order of `_schema` in the space. `None` for `slice_rows`, which keeps the region's.
    pub dimensions: Option<Vec<String>>,
}

impl Flatten {
    /// `flatten` of `slices`, which `input` gives. `order` puts some dimensions first.
    pub fn to_space(input: LogicalPlan, slices: &Slices, order: &[String]) -> Result<LogicalPlan> {
        let shared = |feature: &Feature| {
            feature.dimensions().filter_map(|column| column.dimension.clone()).sorted().dedup().collect_vec()
        };
        let classes = slices.features.iter().map(shared).unique();
        let mut classes = classes
            .map(|class| slices.features.iter().filter(|feature| shared(feature) == class).collect_vec())
            .collect_vec();
        if classes.is_empty() {
            classes.push(Vec::new());
        }
        let (joins, columns) = name_columns(slices, &classes)?;
        let (mut dimensions, values): (Vec<_>, Vec<_>) =
            slices.attributes.iter().cloned().chain(columns).partition(Attribute::is_dimension);
        dimensions
            .sort_by_key(|dimension| order.iter().position(|name| name == dimension.name()).unwrap_or(usize::MAX));
        Schemas::check_names(&names(&dimensions).collect_vec())?;
        let relations = relations(slices, &joins, &dimensions)?;
        let flatten =
            Self { regions: slices.regions(), joins, dimensions: Some(names(&dimensions).map(Into::into).collect()) };
        Ok(Node::value(flatten, input, Value::Space(Space { dimensions, values, relations, has_regions: true }))?
            .into_plan())
    }

    /// `slice_rows` of `slices`, which `input` gives.
    pub fn to_rows(input: LogicalPlan, slices: &Slices) -> Result<LogicalPlan> {
        let (joins, columns) = name_columns(slices, &[slices.features.iter().collect()])?;
        let fields = [&bookkeeping_fields(true)[..], &fields_of(&slices.attributes), &fields_of(&columns)].concat();
        Ok(Node::table(Self { regions: slices.regions(), joins, dimensions: None }, input, Schema::new(fields))?
            .into_plan())
    }

    /// Whether an output column is the region's, and not a feature table's.
    pub fn is_of_region(&self, name: &str) -> bool {
        self.regions.names().chain(BOOKKEEPING).contains(&name)
    }

    /// Whether the rows of `join` have their region's `_schema`.
    pub fn keeps_labels(&self, join: &JoinedFeatures) -> bool {
        self.dimensions.as_ref().is_none_or(|dimensions| {
            let attributes = dimensions.iter().filter(|name| self.regions.attributes.contains(name));
            join.outputs(true).next().is_none() && attributes.eq(&self.regions.attributes)
        })
    }
}

/// Names the output columns. The same value at the same dimensions appears once; values that
/// clash in a join, or in type across joins, become `<feature>_<column>`.
fn name_columns(slices: &Slices, classes: &[Vec<&Feature>]) -> Result<(Vec<JoinedFeatures>, Vec<Attribute>)> {
    let dimensions = |feature: &Feature| feature.dimensions().map(Attribute::name).sorted().join(",");
    let is_taken = |name: &str| {
        slices.features.iter().any(|feature| feature.column(name).is_some())
            || named(&slices.attributes, name).is_some()
    };
    let mut columns: Vec<Attribute> = Vec::new();
    let mut joins = Vec::new();
    for class in classes {
        let mut tables = Vec::new();
        for &feature in class {
            let mut renames = Vec::new();
            for column in &feature.columns {
                let clashes = |other: &Feature| {
                    let Some(twin) = other.column(column.name()).filter(|_| other.name != feature.name) else {
                        return false;
                    };
                    let is_same = !column.is_computed && !twin.is_computed && dimensions(other) == dimensions(feature);
                    twin.is_dimension()
                        || twin.data_type() != column.data_type()
                        || (class.contains(&other) && !is_same)
                };
                let name = if !column.is_dimension() && slices.features.iter().any(clashes) {
                    let wanted = format!("{}_{}", feature.name, column.name());
                    unused(&wanted, |name| {
                        is_taken(name) || named(&columns, name).is_some() || BOOKKEEPING.contains(&name)
                    })
                } else {
                    column.name().to_owned()
                };
                add_column(&mut columns, column.renamed(&name))?;
                renames.push(Rename::new(column.name(), name));
            }
            tables.push((feature.clone(), renames));
        }
        let mut keys = Vec::new();
        for column in class.iter().flat_map(|feature| feature.dimensions()) {
            add_column(&mut keys, column.renamed(column.dimension.as_deref().unwrap_or_default()))?;
        }
        joins.push(JoinedFeatures {
            tables,
            keys: keys.iter().map(|key| (key.name().into(), key.data_type().clone())).collect(),
        });
    }
    Ok((joins, columns))
}

/// Adds `column`, or merges it with the one that has its name.
fn add_column(columns: &mut Vec<Attribute>, column: Attribute) -> Result<()> {
    let Some(twin) = columns.iter_mut().find(|twin| twin.name() == column.name()) else {
        columns.push(Attribute { is_computed: false, ..column });
        return Ok(());
    };
    twin.is_additive &= column.is_additive;
    if twin.data_type() != column.data_type() {
        let Some(both) = common_type(&[twin.data_type().clone(), column.data_type().clone()]) else {
            return plan_err!(
                "the dimension {} is {} in one feature table and {} in another",
                column.name(),
                twin.data_type(),
                column.data_type()
            );
        };
        twin.field = Arc::new(twin.field.as_ref().clone().with_data_type(both));
    }
    Ok(())
}

/// Region attributes that are values can be listed only this far, as each combination is its own kind of relation.
const MAX_VALUE_COMBINATIONS: u128 = 4096;

fn relations(slices: &Slices, joins: &[JoinedFeatures], dimensions: &[Attribute]) -> Result<Vec<Relations>> {
    let position = |name: &str| names(dimensions).position(|dimension| dimension == name);
    let numbers = names(&slices.attributes).map(position).collect_vec();
    let only_values =
        numbers.iter().enumerate().map(|(attribute, number)| number.is_none().then_some(attribute)).collect_vec();
    let combinations = slices.family.renumber(&only_values)?;
    if combinations.count() > MAX_VALUE_COMBINATIONS {
        return plan_err!(
            "region attributes that are not dimensions form over {MAX_VALUE_COMBINATIONS} combinations; list them in dimensions"
        );
    }
    let any_dimensions = Family::subsets(&numbers.iter().positions(Option::is_some).collect_vec());
    let (mut relations, mut seen) = (Vec::new(), Family::none());
    for (join, values) in joins.iter().cartesian_product(&combinations.schemas().collect_vec()) {
        let regions = slices.family.intersection(&Family::single(values).product(&any_dimensions)?)?;
        let family = regions
            .renumber(&numbers)?
            .product(&Family::single(&join.outputs(true).filter_map(position).collect_vec()))?;
        if let Some(schema) = seen.intersection(&family)?.schemas().next() {
            let shared = schema.iter().map(|&dimension| dimensions[dimension].name()).join(", ");
            let values = only_values.iter().flatten().map(|&attribute| slices.attributes[attribute].name()).join(", ");
            return plan_err!(
                "two relations would have the dimensions [{shared}]; add {values} to dimensions to tell them apart"
            );
        }
        seen = seen.union(&family)?;
        let values = values.iter().map(|&attribute| slices.attributes[attribute].name()).chain(join.outputs(false));
        relations.push(Relations { family, values: values.map(Into::into).collect(), name: None });
    }
    Ok(relations)
}

impl Operation for Flatten {
    fn name(&self) -> &'static str {
        if self.dimensions.is_some() { "Flatten" } else { "SliceRows" }
    }

    fn details(&self) -> Details {
        let join =
            |join: &JoinedFeatures| format!("[{}]", join.tables.iter().map(|(feature, _)| &feature.name).join(", "));
        vec![("features", self.joins.iter().map(join).join(" and "))]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let is_output = |name: &str| output.index_of(name).is_ok();
        let mut needs = Needs::default();
        self.regions.names().chain(BOOKKEEPING).filter(|name| is_output(name)).for_each(|name| needs.add(name));
        for join in &self.joins {
            for (feature, renames) in &join.tables {
                let is_key = |column: &Attribute| column.is_dimension() && join.tables.len() > 1;
                let read = feature
                    .columns
                    .iter()
                    .zip(renames)
                    .filter(|(column, rename)| is_key(column) || is_output(&rename.to));
                needs.add_table(&feature.name, read.map(|(column, _)| column.name()));
            }
        }
        needs
    }
}
