//! Which columns of a node's output something reads.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::logical_expr::Expr;

use crate::types::{table_fields, table_type};

/// Columns by name. For a column of feature tables, `Some` lists the attributes that are read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Needs(HashMap<String, Option<HashSet<String>>>);

impl Needs {
    /// What a node reads if it only hands on these columns.
    pub fn passing(output: &Schema) -> Self {
        let mut needs = Self::default();
        output.fields().iter().for_each(|field| needs.add_as(field.name(), field));
        needs
    }

    pub fn has(&self, column: &str) -> bool {
        self.0.contains_key(column)
    }

    pub fn add(&mut self, column: &str) {
        self.0.insert(column.into(), None);
    }

    pub fn add_columns_of(&mut self, expr: &Expr) {
        expr.column_refs().into_iter().for_each(|column| self.add(&column.name));
    }

    /// Needs `column` in order to make `output` of it.
    pub fn add_as(&mut self, column: &str, output: &Field) {
        match table_fields(output.data_type()) {
            Some(fields) => self.add_table(column, fields.iter().map(|field| field.name().as_str())),
            None => self.add(column),
        }
    }

    pub fn add_table<'a>(&mut self, column: &str, attributes: impl IntoIterator<Item = &'a str>) {
        if let Some(read) = self.0.entry(column.into()).or_insert_with(|| Some(HashSet::new())) {
            read.extend(attributes.into_iter().map(Into::into));
        }
    }

    pub fn remove(&mut self, column: &str) {
        self.0.remove(column);
    }

    /// `schema` without what is not read.
    pub fn narrow(&self, schema: &Schema) -> Schema {
        let narrow = |field: &FieldRef| {
            let (Some(read), Some(fields)) = (self.0.get(field.name())?, table_fields(field.data_type())) else {
                return Some(Arc::clone(field));
            };
            if fields.iter().all(|field| read.contains(field.name())) {
                return Some(Arc::clone(field));
            }
            let table = table_type(fields.iter().filter(|field| read.contains(field.name())).cloned().collect());
            let data_type = match field.data_type() {
                DataType::Dictionary(keys, _) => DataType::Dictionary(keys.clone(), Box::new(table)),
                _ => table,
            };
            Some(Arc::new(field.as_ref().clone().with_data_type(data_type)))
        };
        Schema::new(schema.fields().iter().filter_map(narrow).collect::<Vec<_>>())
    }
}
