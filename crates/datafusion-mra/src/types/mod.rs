//! The types of the algebra's values, and how each is laid out as a SQL table.

mod cells;
mod origin;
mod schemas;
mod slice_table;
mod slices;
mod space;

use std::sync::Arc;

pub(crate) use cells::{Cells, State, StateKind};
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::type_coercion::binary::type_union_resolution;
use itertools::Itertools;
use mra_cube::plain_type;
pub(crate) use origin::origin;
pub(crate) use schemas::Schemas;
pub(crate) use slice_table::SliceTable;
pub(crate) use slices::{Feature, Slices, population_column, table_fields, table_type};
pub(crate) use space::{Relations, Space};

/// The names of a row's dimensions.
pub(crate) const SCHEMA: &str = "_schema";
/// A region as people read it.
pub(crate) const REGION: &str = "_region";
/// How many attributes a region has.
pub(crate) const DEGREE: &str = "_degree";
pub(crate) const BOOKKEEPING: [&str; 3] = [SCHEMA, REGION, DEGREE];

/// A value that is more than a plain table.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Value {
    Space(Space),
    Slices(Slices),
    Cells(Cells),
}

impl Value {
    pub fn fields(&self) -> Vec<FieldRef> {
        match self {
            Self::Space(space) => space.fields(),
            Self::Slices(slices) => slices.fields(),
            Self::Cells(cells) => cells.fields(),
        }
    }
}

/// `_schema`, and for a value made of regions `_region` and `_degree`.
pub(crate) fn bookkeeping_fields(has_regions: bool) -> Vec<FieldRef> {
    let fields = [(SCHEMA, DataType::Utf8), (REGION, DataType::Utf8), (DEGREE, DataType::Int64)];
    let count = if has_regions { fields.len() } else { 1 };
    fields.into_iter().take(count).map(|(name, data_type)| Arc::new(Field::new(name, data_type, false))).collect()
}

/// A column of a relation, a region or a feature table.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Attribute {
    /// Always nullable, since any attribute can be padded.
    pub field: FieldRef,
    /// Which dimension it is, if any: its own name, except that `date_l` and `date_r` are both `date`.
    pub dimension: Option<String>,
    /// Whether it is a sum or a count, so that its values add up across rows.
    pub is_additive: bool,
    /// Whether it was made by a transformation, and so differs from any other column of its name.
    pub is_computed: bool,
}

impl Attribute {
    pub fn value(field: &Field) -> Self {
        let field = Arc::new(field.clone().with_nullable(true));
        Self { field, dimension: None, is_additive: false, is_computed: false }
    }

    pub fn dimension(field: &Field) -> Self {
        Self { dimension: Some(field.name().clone()), ..Self::value(field) }
    }

    pub fn name(&self) -> &str {
        self.field.name()
    }

    pub fn data_type(&self) -> &DataType {
        self.field.data_type()
    }

    pub fn is_dimension(&self) -> bool {
        self.dimension.is_some()
    }

    pub fn renamed(&self, name: &str) -> Self {
        let dimension =
            self.dimension.as_ref().map(|shared| if shared == self.name() { name } else { shared }.to_owned());
        Self { field: Arc::new(self.field.as_ref().clone().with_name(name)), dimension, ..self.clone() }
    }
}

pub(crate) fn names(attributes: &[Attribute]) -> impl Iterator<Item = &str> + Clone {
    attributes.iter().map(Attribute::name)
}

pub(crate) fn named<'a>(attributes: &'a [Attribute], name: &str) -> Option<&'a Attribute> {
    attributes.iter().find(|attribute| attribute.name() == name)
}

pub(crate) fn fields_of(attributes: &[Attribute]) -> Fields {
    attributes.iter().map(|attribute| Arc::clone(&attribute.field)).collect()
}

/// Refuses the names of the bookkeeping columns.
pub(crate) fn check_name(name: &str) -> Result<()> {
    if BOOKKEEPING.contains(&name) {
        return plan_err!("{name} is bookkeeping and cannot be an attribute; give the column another name");
    }
    Ok(())
}

/// A type that all of `types` fit in without a change of meaning, such as text to number.
pub(crate) fn common_type(types: &[DataType]) -> Option<DataType> {
    let known = types.iter().filter(|data_type| !data_type.is_null()).map(plain_type).cloned().collect_vec();
    let all = |is_kind: fn(&DataType) -> bool| known.iter().all(is_kind);
    match types.iter().all_equal_value() {
        Ok(same) => Some(same.clone()),
        Err(_) if known.iter().all_equal() => known.first().cloned(),
        Err(_) => type_union_resolution(&known)
            .filter(|_| all(DataType::is_numeric) || all(DataType::is_string) || all(DataType::is_temporal)),
    }
}

/// A cast in which a value that does not fit is an error, not NULL.
pub(crate) fn strict_cast(column: &ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(column, data_type, &CastOptions { safe: false, ..CastOptions::default() })?)
}
