//! The type of a relation space.

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::Family;

use super::{Attribute, Schemas, bookkeeping_fields, named, names};
use crate::names::listing;

/// Relations that have the same values.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Relations {
    /// The dimensions of each, as positions in the space's.
    pub family: Family,
    pub values: Vec<String>,
    /// A relation that was a table keeps the table's name.
    pub name: Option<String>,
}

/// Relations that are told apart by their dimensions.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Space {
    pub dimensions: Vec<Attribute>,
    pub values: Vec<Attribute>,
    /// No two of these share a schema.
    pub relations: Vec<Relations>,
    /// Whether rows carry `_region` and `_degree`, as they do out of `flatten`.
    pub has_regions: bool,
}

impl Space {
    pub(super) fn fields(&self) -> Vec<FieldRef> {
        bookkeeping_fields(self.has_regions).into_iter().chain(self.attributes().map(|a| a.field.clone())).collect()
    }

    pub fn attributes(&self) -> impl Iterator<Item = &Attribute> + Clone {
        self.dimensions.iter().chain(&self.values)
    }

    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        named(&self.dimensions, name).or_else(|| named(&self.values, name))
    }

    /// The dimensions of the relations that have all of `values`.
    pub fn schemas_with(&self, values: &[&str]) -> Result<Schemas> {
        let has_all =
            |relations: &&Relations| values.iter().all(|value| relations.values.iter().any(|known| known == value));
        let families = self.relations.iter().filter(has_all).map(|relations| relations.family.clone()).collect_vec();
        Ok(Schemas {
            attributes: names(&self.dimensions).map(Into::into).collect(),
            family: Family::any_of(&families)?,
        })
    }

    /// The first few relations with their attributes, for an error message.
    pub fn listing(&self) -> String {
        listing(self.relations.iter().flat_map(|relations| {
            relations.family.schemas().map(|schema| {
                let dimensions = schema.iter().map(|&dimension| self.dimensions[dimension].name());
                format!("[{}]", dimensions.chain(relations.values.iter().map(String::as_str)).join(", "))
            })
        }))
    }
}
