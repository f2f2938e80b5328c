//! A family of schemas over named attributes.

use std::fmt;

use datafusion::common::{Result, exec_datafusion_err, plan_err};
use itertools::Itertools;
use mra_cube::{Family, MAX_DIMENSIONS};

use super::check_name;
use crate::names::listing;

/// Families up to this size are spelt out in plans.
const SPELT_OUT: u128 = 6;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Schemas {
    /// In the order that `_schema` lists them.
    pub attributes: Vec<String>,
    /// Over positions in `attributes`.
    pub family: Family,
}

impl Schemas {
    /// Refuses names that would make `_schema` ambiguous.
    pub fn check_names(names: &[&str]) -> Result<()> {
        if names.len() > MAX_DIMENSIONS {
            return plan_err!("{} dimensions are past the limit of {MAX_DIMENSIONS}", names.len());
        }
        for name in names {
            check_name(name)?;
            if name.is_empty() || name.match_indices(',').any(|(comma, _)| names.contains(&&name[..comma])) {
                return plan_err!("a dimension named \"{name}\" cannot be told apart in _schema; rename it");
            }
        }
        Ok(())
    }

    /// The family over positions in `names`. Attributes that `names` lacks are taken out of their schemas.
    pub fn over<'a>(&self, names: impl IntoIterator<Item = &'a str> + Clone) -> Result<Family> {
        let position = |attribute: &String| names.clone().into_iter().position(|name| name == attribute);
        Ok(self.family.renumber(&self.attributes.iter().map(position).collect_vec())?)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.attributes.iter().map(String::as_str)
    }

    pub fn with_family(&self, family: Family) -> Self {
        Self { attributes: self.attributes.clone(), family }
    }

    pub fn has_empty(&self) -> bool {
        self.family.contains(&[])
    }

    /// A schema as a query spells it.
    pub fn spelling(&self, schema: &[usize]) -> String {
        format!("[{}]", schema.iter().map(|&attribute| &self.attributes[attribute]).join(", "))
    }

    /// The schema that a `_schema` value stands for, if it is in the family.
    pub fn parse(&self, mut label: &str) -> Option<Vec<usize>> {
        let mut schema = Vec::new();
        for (position, name) in self.attributes.iter().enumerate() {
            if let Some(rest) =
                label.strip_prefix(name).and_then(|rest| rest.strip_prefix(',').or(rest.is_empty().then_some("")))
            {
                schema.push(position);
                label = rest;
            }
        }
        (label.is_empty() && self.family.contains(&schema)).then_some(schema)
    }

    /// Like [`parse`](Self::parse), for a row that must be in the family.
    pub fn parse_stored(&self, label: Option<&str>) -> Result<Vec<usize>> {
        label.and_then(|label| self.parse(label)).ok_or_else(|| {
            let label = label.unwrap_or("NULL");
            exec_datafusion_err!(
                "a row has _schema = '{label}', which is not among {self}; the stored value is damaged"
            )
        })
    }

    /// The first few schemas, for an error message.
    pub fn listing(&self) -> String {
        listing(self.family.schemas().take(1000).sorted_by_key(Vec::len).map(|schema| self.spelling(&schema)))
    }
}

impl fmt::Display for Schemas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.family.count() {
            0..=SPELT_OUT => write!(f, "[{}]", self.listing()),
            count => {
                let (degree, names) = (self.family.max_degree(), self.spelling(&self.family.attributes()));
                let more = if count == u128::MAX { "over " } else { "" };
                write!(f, "{more}{count} schemas of up to {degree} of {names}")
            }
        }
    }
}
