//! The type of a slice relation.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{Result, plan_err};
use itertools::Itertools;
use mra_cube::Family;

use super::{Attribute, Schemas, bookkeeping_fields, check_name, fields_of, named, names};

/// The type of one feature table.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Feature {
    pub name: String,
    pub columns: Vec<Attribute>,
}

impl Feature {
    /// A feature table that is named after its attributes.
    pub fn unnamed(columns: Vec<Attribute>) -> Self {
        let name = names(&columns).join("_");
        Self { name, columns }
    }

    pub fn dimensions(&self) -> impl Iterator<Item = &Attribute> + Clone {
        self.columns.iter().filter(|column| column.is_dimension())
    }

    pub fn has_dimensions(&self) -> bool {
        self.dimensions().next().is_some()
    }

    pub fn column(&self, name: &str) -> Option<&Attribute> {
        named(&self.columns, name)
    }

    pub fn field(&self) -> FieldRef {
        Arc::new(Field::new(&self.name, table_type(fields_of(&self.columns)), false))
    }

    /// The hidden column in which every slice carries the population's copy of this table.
    /// It is a dictionary of one value, so it costs little and survives any filter or repartition.
    pub fn population_field(&self) -> FieldRef {
        let data_type = DataType::Dictionary(Box::new(DataType::Int32), Box::new(table_type(fields_of(&self.columns))));
        Arc::new(Field::new(population_column(&self.name), data_type, false))
    }
}

impl fmt::Display for Feature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: [{}]", self.name, names(&self.columns).join(", "))
    }
}

pub(crate) fn population_column(feature: &str) -> String {
    format!("__population_{feature}")
}

/// The type of a column of feature tables.
pub(crate) fn table_type(fields: Fields) -> DataType {
    DataType::new_list(DataType::Struct(fields), true)
}

/// The attributes of a column of feature tables, or of the population's.
pub(crate) fn table_fields(data_type: &DataType) -> Option<&Fields> {
    match data_type {
        DataType::Dictionary(_, values) => table_fields(values),
        DataType::List(item) => match item.data_type() {
            DataType::Struct(fields) => Some(fields),
            _ => None,
        },
        _ => None,
    }
}

/// Regions, each with the same feature tables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slices {
    /// The region attributes.
    pub attributes: Vec<Attribute>,
    /// The region schemas, over positions in `attributes`.
    pub family: Family,
    pub features: Vec<Feature>,
    /// A new column of one of these names is a dimension.
    pub dimensions: Vec<String>,
}

impl Slices {
    pub(super) fn fields(&self) -> Vec<FieldRef> {
        let attributes = self.attributes.iter().map(|attribute| Arc::clone(&attribute.field));
        bookkeeping_fields(true).into_iter().chain(attributes).chain(self.features.iter().map(Feature::field)).collect()
    }

    pub fn regions(&self) -> Schemas {
        Schemas { attributes: names(&self.attributes).map(Into::into).collect(), family: self.family.clone() }
    }

    pub fn feature(&self, name: &str) -> Option<&Feature> {
        self.features.iter().find(|feature| feature.name == name)
    }

    pub fn with_features(&self, features: Vec<Feature>) -> Self {
        Self { features, ..self.clone() }
    }

    /// Refuses what the paper calls an illegitimate schema, and names that clash.
    pub fn check(&self) -> Result<()> {
        Schemas::check_names(&names(&self.attributes).collect_vec())?;
        for feature in &self.features {
            names(&feature.columns).chain([feature.name.as_str()]).try_for_each(check_name)?;
            if let Some(name) = names(&feature.columns).find(|name| named(&self.attributes, name).is_some()) {
                return plan_err!(
                    "{name} is both a region attribute and a column of the feature table {feature}; leave it out of one"
                );
            }
            if let Some(name) = names(&feature.columns).duplicates().next() {
                return plan_err!("the feature table {feature} has {name} twice");
            }
        }
        if let Some(name) = self.features.iter().map(|feature| &feature.name).duplicates().next() {
            return plan_err!("two feature tables are named {name}; give one another name, an alias or a prefix");
        }
        Ok(())
    }
}
