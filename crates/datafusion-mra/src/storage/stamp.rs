//! The stored form of a value's type: JSON in the metadata of its `_schema` column.
//!
//! `docs/storage.md` defines it. Data types are left out: they come from the columns themselves,
//! since a file format may change them on the way (Parquet gives text back as `Utf8View`).

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use itertools::Itertools;
use mra_cube::Family;
use serde::{Deserialize, Serialize};

use crate::types::{
    Attribute, BOOKKEEPING, Cells, Feature, REGION, Relations, SCHEMA, Schemas, Slices, Space, State, StateKind, Value,
    names, table_fields,
};

const KEY: &str = "datafusion_mra";
const VERSION: u64 = 1;
const UNREADABLE: &str = "unreadable: ";
const UNSTACKABLE: &str = "unstackable: ";

#[derive(Serialize, Deserialize)]
struct Header {
    version: u64,
    /// The table's columns. Metadata leaks through queries, so a table with others is a plain one.
    columns: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Stamp {
    #[serde(flatten)]
    header: Header,
    #[serde(flatten)]
    body: Body,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Body {
    Space {
        dimensions: Vec<StoredAttribute>,
        values: Vec<StoredAttribute>,
        relations: Vec<StoredRelations>,
    },
    Slices {
        attributes: Vec<StoredAttribute>,
        schemas: StoredFamily,
        features: Vec<StoredFeature>,
        dimensions: Vec<String>,
    },
    Cells {
        dimensions: Vec<String>,
        arguments: Vec<StoredArgument>,
        measures: Vec<StoredMeasure>,
        states: Vec<StoredState>,
    },
}

#[derive(Serialize, Deserialize)]
struct StoredArgument {
    name: String,
    #[serde(rename = "type")]
    data_type: String,
}

#[derive(Serialize, Deserialize)]
struct StoredMeasure {
    name: String,
    sql: String,
}

#[derive(Serialize, Deserialize)]
struct StoredState {
    column: String,
    kind: StateKind,
    of: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct StoredAttribute {
    name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    dimension: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    additive: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    computed: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredRelations {
    schemas: StoredFamily,
    values: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    name: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct StoredFeature {
    name: String,
    columns: Vec<StoredAttribute>,
}

#[derive(Serialize, Deserialize)]
struct StoredFamily {
    nodes: Vec<[u32; 3]>,
    root: u32,
}

/// `field` with `stamp` in its metadata.
pub(crate) fn stamped(field: &Field, stamp: String) -> FieldRef {
    let mut field = field.clone();
    field.metadata_mut().insert(KEY.into(), stamp);
    Arc::new(field)
}

/// `field` without a stamp.
pub(crate) fn unstamped(field: &Field) -> FieldRef {
    let mut field = field.clone();
    field.metadata_mut().remove(KEY);
    Arc::new(field)
}

/// The stamp that a table with these columns carries, still unread.
pub(crate) fn find(fields: &Fields) -> Option<&str> {
    fields.first().filter(|field| field.name() == SCHEMA)?.metadata().get(KEY).map(String::as_str)
}

/// Whether these columns carry a stamp that was made for just them.
pub(crate) fn fits(fields: &Fields) -> bool {
    let header = find(fields).and_then(|text| serde_json::from_str::<Header>(text).ok());
    header.is_some_and(|header| header.columns.iter().eq(fields.iter().map(|field| field.name())))
}

/// A stamp that gives `cause` as an error once the table is used as a value, and not before.
pub(crate) fn unreadable(cause: &str) -> String {
    format!("{UNREADABLE}{cause}")
}

/// Likewise for files that have these names and `stamps`, which differ.
pub(crate) fn of_mixed_files(stamps: &[(String, Option<String>)]) -> String {
    let stamped = stamps.iter().filter_map(|(file, stamp)| Some((file, stamp.as_deref()?)));
    let mut pairs = stamped.unique_by(|(_, stamp)| *stamp).tuple_windows();
    match pairs.find_map(|((one, own), (other, theirs))| Some((difference([own, theirs])?, one, other))) {
        Some((difference, one, other)) => format!("{UNSTACKABLE}{difference} (compare {one} and {other})"),
        None => unreadable("its files were not written together"),
    }
}

/// Whether these columns have the stamp of cells, whether or not it still fits them.
pub(crate) fn is_of_cells(fields: &Fields) -> bool {
    let mut stamps = fields.iter().filter_map(|field| serde_json::from_str(field.metadata().get(KEY)?).ok());
    stamps.any(|Stamp { body, .. }| matches!(body, Body::Cells { .. }))
}

/// The columns of a table that holds `value`, the first of which carries the stamp.
pub(crate) fn schema_of(value: &Value) -> Result<Schema> {
    let mut fields = value.fields();
    if let Some(name) = fields.iter().map(|field| field.name()).duplicates().next() {
        return plan_err!("two columns of the result would be named {name}; rename one");
    }
    fields[0] = stamped(&fields[0], write(value)?);
    Ok(Schema::new(fields))
}

fn write(value: &Value) -> Result<String> {
    let attributes = |attributes: &[Attribute]| {
        let store = |attribute: &Attribute| StoredAttribute {
            name: attribute.name().into(),
            dimension: attribute.dimension.clone(),
            additive: attribute.is_additive,
            computed: attribute.is_computed,
        };
        attributes.iter().map(store).collect()
    };
    let family = |family: &Family| {
        let (nodes, root) = family.to_parts();
        StoredFamily { nodes, root }
    };
    let body = match value {
        Value::Space(space) => Body::Space {
            dimensions: attributes(&space.dimensions),
            values: attributes(&space.values),
            relations: (space.relations.iter().cloned())
                .map(|Relations { family: of, values, name }| StoredRelations { schemas: family(&of), values, name })
                .collect(),
        },
        Value::Slices(slices) => Body::Slices {
            attributes: attributes(&slices.attributes),
            schemas: family(&slices.family),
            features: (slices.features.iter())
                .map(|feature| StoredFeature { name: feature.name.clone(), columns: attributes(&feature.columns) })
                .collect(),
            dimensions: slices.dimensions.clone(),
        },
        Value::Cells(cells) => Body::Cells {
            dimensions: names(&cells.dimensions).map(String::from).collect(),
            arguments: (cells.arguments.iter())
                .map(|(name, data_type)| StoredArgument { name: name.clone(), data_type: data_type.to_string() })
                .collect(),
            measures: cells.measures.iter().cloned().map(|(name, sql)| StoredMeasure { name, sql }).collect(),
            states: (cells.states.iter().cloned())
                .map(|State { field, kind, of }| StoredState { column: field.name().clone(), kind, of })
                .collect(),
        },
    };
    let header =
        Header { version: VERSION, columns: value.fields().iter().map(|field| field.name().clone()).collect() };
    serde_json::to_string(&Stamp { header, body }).map_err(|error| DataFusionError::External(error.into()))
}

/// The value that a table with these columns holds, or `None` for a plain table.
pub(crate) fn read(fields: &Fields) -> Result<Option<Value>> {
    let Some(text) = find(fields) else { return Ok(None) };
    if let Some(cause) = text.strip_prefix(UNREADABLE) {
        return Err(damaged(cause));
    }
    if let Some(difference) = text.strip_prefix(UNSTACKABLE) {
        return Err(unstackable(difference));
    }
    let json: serde_json::Value = serde_json::from_str(text).map_err(damaged)?;
    if let Some(version) = json["version"].as_u64().filter(|&version| version > VERSION) {
        return plan_err!(
            "this space or slices was stored in format version {version}, and this release reads up to version {VERSION}; upgrade datafusion-mra"
        );
    }
    let Stamp { header: Header { columns, .. }, body } = serde_json::from_value(json).map_err(damaged)?;
    if !columns.iter().eq(fields.iter().map(|field| field.name())) {
        return Ok(None);
    }
    let value = restore(body, fields).map_err(|error| damaged(error.message()))?;
    let is_bookkeeping = |field: &FieldRef| field.data_type().is_string() || field.data_type() == &DataType::Int64;
    if !value.fields().iter().map(|field| field.name()).eq(&columns)
        || !fields.iter().filter(|field| BOOKKEEPING.contains(&field.name().as_str())).all(is_bookkeeping)
    {
        return Err(damaged("it does not fit the columns"));
    }
    Ok(Some(value))
}

fn damaged(cause: impl std::fmt::Display) -> DataFusionError {
    plan_datafusion_err!("the description of this stored space or slices is damaged ({cause}); store it again")
}

fn restore(body: Body, fields: &Fields) -> Result<Value> {
    let attributes = |stored: Vec<StoredAttribute>, fields: &Fields| -> Result<Vec<Attribute>> {
        let restore = |StoredAttribute { name, dimension, additive, computed }| match fields.find(&name) {
            Some((_, field)) => {
                Ok(Attribute { dimension, is_additive: additive, is_computed: computed, ..Attribute::value(field) })
            }
            None => plan_err!("there is no column {name}"),
        };
        stored.into_iter().map(restore).collect()
    };
    let family = |stored: StoredFamily, attributes: usize| Family::from_parts(&stored.nodes, stored.root, attributes);
    match body {
        Body::Space { dimensions, values, relations } => {
            let (dimensions, values) = (attributes(dimensions, fields)?, attributes(values, fields)?);
            Schemas::check_names(&names(&dimensions).collect_vec())?;
            if !dimensions.iter().all(Attribute::is_dimension) || values.iter().any(Attribute::is_dimension) {
                return plan_err!("dimensions and values are mixed up");
            }
            let restore = |stored: StoredRelations| {
                if let Some(name) = stored.values.iter().find(|name| !names(&values).contains(&name.as_str())) {
                    return plan_err!("there is no value {name}");
                }
                Ok(Relations {
                    family: family(stored.schemas, dimensions.len())?,
                    values: stored.values,
                    name: stored.name,
                })
            };
            let relations = relations.into_iter().map(restore).collect::<Result<_>>()?;
            Ok(Value::Space(Space { dimensions, values, relations, has_regions: fields.find(REGION).is_some() }))
        }
        Body::Slices { attributes: stored, schemas, features, dimensions } => {
            let restore = |StoredFeature { name, columns }| match fields
                .find(&name)
                .and_then(|(_, f)| table_fields(f.data_type()))
            {
                Some(fields) => Ok(Feature { columns: attributes(columns, fields)?, name }),
                None => plan_err!("{name} is not a column of feature tables"),
            };
            let features = features.into_iter().map(restore).collect::<Result<_>>()?;
            let slices = Slices {
                family: family(schemas, stored.len())?,
                attributes: attributes(stored, fields)?,
                features,
                dimensions,
            };
            slices.check()?;
            Ok(Value::Slices(slices))
        }
        Body::Cells { dimensions, arguments, measures, states } => {
            let field = |name: &str| {
                fields
                    .find(name)
                    .map(|(_, field)| field)
                    .ok_or_else(|| plan_datafusion_err!("there is no column {name}"))
            };
            let argument = |stored: StoredArgument| Ok((stored.name, stored.data_type.parse::<DataType>()?));
            let state = |StoredState { column, kind, of }| {
                Ok(State { field: Attribute::value(field(&column)?).field, kind, of })
            };
            let cells = Cells {
                dimensions: dimensions
                    .iter()
                    .map(|name| field(name).map(|field| Attribute::dimension(field)))
                    .try_collect()?,
                arguments: arguments.into_iter().map(argument).collect::<Result<_>>()?,
                measures: measures.into_iter().map(|StoredMeasure { name, sql }| (name, sql)).collect(),
                states: states.into_iter().map(state).collect::<Result<_>>()?,
            };
            match cells.states.iter().any(|state| state.kind == StateKind::Count && state.of.is_empty()) {
                true => Ok(Value::Cells(cells)),
                false => plan_err!("no column counts the rows"),
            }
        }
    }
}

/// Why the cells that have these two stamps cannot be stacked. `None` if they can, or either is not of cells.
pub(crate) fn difference(stamps: [&str; 2]) -> Option<String> {
    let cells = |text: &str| {
        let Stamp { header, body } = serde_json::from_str(text).ok()?;
        let fields = header.columns.iter().map(|name| Field::new(name, DataType::Null, true)).collect();
        if let Value::Cells(cells) = restore(body, &fields).ok()? { Some(cells) } else { None }
    };
    cells(stamps[0])?.difference(&cells(stamps[1])?)
}

/// The error for cells that have this `difference`.
pub(crate) fn unstackable(difference: &str) -> DataFusionError {
    plan_datafusion_err!("these cells cannot be stacked: {difference}")
}
