//! The region schema of each row of a batch, and the labels that are made from it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, DictionaryArray, Int64Array, StringArray, UInt32Array};
use arrow::compute::{SortOptions, take};
use arrow::row::{RowConverter, SortField};
use hashbrown::HashMap;

use crate::{Result, canonical, decoded, region_labels, take_or_null, value_labels};

/// Some schemas, each as the positions of its attributes.
type Schemas = Vec<Vec<usize>>;

/// The labels that occur, and each row's position among those. It is quickest where equal labels are neighbours.
pub fn distinct_labels(labels: &StringArray) -> (Vec<Option<&str>>, UInt32Array) {
    let (mut distinct, mut known, mut last) = (Vec::new(), HashMap::new(), 0);
    let id = |label| {
        if distinct.get(last) != Some(&label) {
            last = *known.entry(label).or_insert(distinct.len());
            distinct.extend((last == distinct.len()).then_some(label));
        }
        last as u32
    };
    let ids = UInt32Array::from_iter_values(labels.iter().map(id));
    (distinct, ids)
}

/// The schema of each row of a batch.
pub struct RowSchemas {
    /// The schemas that occur.
    pub distinct: Vec<Vec<usize>>,
    /// For each row, a position in `distinct`.
    pub ids: UInt32Array,
}

impl RowSchemas {
    /// The same rows, with each schema's attributes given new numbers or left out, and `added` put in.
    pub fn renumbered(&self, number: impl Fn(usize) -> Option<usize>, added: &[usize]) -> Self {
        let renumber = |schema: &Vec<usize>| {
            let mut schema =
                Vec::from_iter(schema.iter().filter_map(|&attribute| number(attribute)).chain(added.iter().copied()));
            schema.sort_unstable();
            schema
        };
        Self { distinct: self.distinct.iter().map(renumber).collect(), ids: self.ids.clone() }
    }

    /// Replaces each row by one for each schema that `schemas_of` gives for its schema. Returns the old rows' positions too.
    pub fn expand(&self, schemas_of: &dyn Fn(&[usize]) -> Result<Schemas>) -> Result<(UInt32Array, Self)> {
        let (mut distinct, mut new_ids) = (Vec::new(), Vec::new());
        for schema in &self.distinct {
            let first = distinct.len() as u32;
            distinct.extend(schemas_of(schema)?);
            new_ids.push(first..distinct.len() as u32);
        }
        let pairs = self
            .ids
            .values()
            .iter()
            .zip(0..)
            .flat_map(|(&id, row)| new_ids[id as usize].clone().map(move |id| (row, id)));
        let (rows, ids): (Vec<u32>, Vec<u32>) = pairs.unzip();
        Ok((rows.into(), Self { distinct, ids: ids.into() }))
    }

    /// An attribute's `values`, and NULL where a row's schema lacks it.
    pub fn masked(&self, attribute: usize, values: &ArrayRef) -> Result<ArrayRef> {
        let present = self.mask(|schema| schema.contains(&attribute))?.into_parts().0;
        let rows = UInt32Array::new((0..values.len() as u32).collect(), Some(present.into()));
        Ok(canonical(&take_or_null(values, &rows)?))
    }

    /// Which rows have a schema that passes `test`.
    pub fn mask(&self, test: impl Fn(&[usize]) -> bool) -> Result<BooleanArray> {
        let passes: BooleanArray = self.distinct.iter().map(|schema| Some(test(schema))).collect();
        Ok(take(&passes, &self.ids, None)?.as_boolean().clone())
    }

    /// The `_schema` column, given the names of the attributes.
    pub fn schema_labels(&self, names: &[String]) -> Result<ArrayRef> {
        take(&self.distinct_labels(names), &self.ids, None)
    }

    /// The same as a dictionary.
    pub fn coded_schema_labels(&self, names: &[String]) -> Result<ArrayRef> {
        Ok(Arc::new(DictionaryArray::try_new(self.ids.clone(), Arc::new(self.distinct_labels(names)))?))
    }

    fn distinct_labels(&self, names: &[String]) -> StringArray {
        let label = |schema: &Vec<usize>| Vec::from_iter(schema.iter().map(|&at| names[at].as_str())).join(",");
        StringArray::from_iter_values(self.distinct.iter().map(label))
    }

    /// The `_region` column, given the names of the attributes and their columns.
    pub fn region_labels(&self, names: &[String], values: &[ArrayRef]) -> Result<ArrayRef> {
        let values = &values.iter().map(|column| value_labels(column)).collect::<Result<Vec<_>>>()?;
        let regions = self.ids.values().iter().enumerate().map(|(row, &id)| {
            self.distinct[id as usize].iter().map(move |&at| (names[at].as_str(), values[at].value(row)))
        });
        Ok(Arc::new(region_labels(regions)))
    }

    /// The `_degree` column.
    pub fn degrees(&self) -> Result<ArrayRef> {
        take(&Int64Array::from_iter_values(self.distinct.iter().map(|schema| schema.len() as i64)), &self.ids, None)
    }
}

/// Bytes that are equal exactly when two rows' regions are. `attributes` are NULL where the region lacks them.
pub fn region_keys(labels: &ArrayRef, attributes: &[ArrayRef]) -> Result<ArrayRef> {
    let columns = std::iter::once(labels).chain(attributes).map(|column| Ok(canonical(&decoded(column)?)));
    let columns: Vec<ArrayRef> = columns.collect::<Result<_>>()?;
    let options = SortOptions { descending: false, nulls_first: false };
    let fields = columns.iter().map(|column| SortField::new_with_options(column.data_type().clone(), options));
    Ok(Arc::new(RowConverter::new(fields.collect())?.convert_columns(&columns)?.try_into_binary()?))
}
