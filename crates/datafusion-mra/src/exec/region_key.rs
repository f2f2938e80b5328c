//! Runs [`RegionKey`].

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::take_record_batch;
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::Family;

use super::batch::{assemble, column, conform};
use super::labels::{RowSchemas, region_keys};
use super::plan::Run;
use super::stage::Stage;
use crate::logical::RegionKey;

impl Stage for RegionKey {
    fn apply(&self, batch: RecordBatch, run: &Run) -> Result<Vec<RecordBatch>> {
        let (rows, keys) = RowSchemas::of(&batch, &self.regions)?.expand(|schema| {
            let shared = self.shared.iter().positions(|(position, _)| schema.contains(position)).collect_vec();
            Ok(match self.includes_coarser {
                true => Family::subsets(&shared).intersection(&self.keys)?.schemas().collect(),
                false => Some(shared)
                    .filter(|shared| shared.len() == schema.len() && self.keys.contains(shared))
                    .into_iter()
                    .collect(),
            })
        })?;
        let rows = take_record_batch(&batch, &rows)?;
        let attribute = |(key, (position, data_type)): (usize, &(usize, _))| {
            keys.masked(key, &conform(column(&rows, &self.regions.attributes[*position])?.clone(), data_type)?)
        };
        let attributes: Vec<ArrayRef> = self.shared.iter().enumerate().map(attribute).try_collect()?;
        // The two sides may name their attributes differently, so the key numbers them.
        let key = region_keys(
            &keys.schema_labels(&(0..self.shared.len()).map(|key| key.to_string()).collect_vec())?,
            &attributes,
        )?;
        Ok(vec![assemble(&run.schema, rows.num_rows(), |field| {
            if field.name() == Self::COLUMN { Ok(key.clone()) } else { column(&rows, field.name()).cloned() }
        })?])
    }
}
