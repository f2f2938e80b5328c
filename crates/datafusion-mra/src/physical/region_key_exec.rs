//! Runs [`RegionKey`].

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::{Family, region_keys};

use super::batch::{assemble, column, conform};
use super::labels::row_schemas;
use super::run::Run;
use super::stage::Stage;
use super::unary::Base;
use crate::logical::{Details, Operation, RegionKey};

#[derive(Clone, Debug)]
pub(crate) struct RegionKeyExec {
    pub base: Base,
    pub node: RegionKey,
}

impl Stage for RegionKeyExec {
    fn node_details(&self) -> Details {
        self.node.details()
    }

    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let (rows, keys) = row_schemas(&batch, &self.node.regions)?.expand(&|schema| {
            let shared = self.node.shared.iter().positions(|(position, _)| schema.contains(position)).collect_vec();
            Ok(match self.node.includes_coarser {
                true => Family::subsets(&shared).intersection(&self.node.keys)?.schemas().collect(),
                false => Some(shared)
                    .filter(|shared| shared.len() == schema.len() && self.node.keys.contains(shared))
                    .into_iter()
                    .collect(),
            })
        })?;
        let rows = take_record_batch(&batch, &rows)?;
        let attribute =
            |(key, (position, data_type)): (usize, &(usize, _))| {
                Result::<_>::Ok(keys.masked(
                    key,
                    &conform(column(&rows, &self.node.regions.attributes[*position])?.clone(), data_type)?,
                )?)
            };
        let attributes: Vec<ArrayRef> = self.node.shared.iter().enumerate().map(attribute).try_collect()?;
        // The two sides may name their attributes differently, so the key numbers them.
        let key = region_keys(
            &keys.schema_labels(&(0..self.node.shared.len()).map(|key| key.to_string()).collect_vec())?,
            &attributes,
        )?;
        Ok(vec![assemble(&run.schema, rows.num_rows(), |field| {
            if field.name() == RegionKey::COLUMN { Ok(key.clone()) } else { column(&rows, field.name()).cloned() }
        })?])
    }
}
