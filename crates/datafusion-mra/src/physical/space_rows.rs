//! Some rows of a space, grouped by their relation and their values of the region attributes.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{concat_batches, filter_record_batch, take};
use datafusion::arrow::datatypes::{Field, UInt32Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::Result;
use datafusion::common::cast::as_dictionary_array;
use datafusion::physical_plan::SendableRecordBatchStream;
use futures::TryStreamExt;
use futures::stream::Fuse;
use itertools::Itertools;
use mra_cube::{Family, GroupedRows, Grouper, RowSchemas, Runs, decoded};

use super::batch::{batch_of, column};
use super::labels::row_schemas;
use super::run::Run;
use super::size::batch_bytes;
use crate::logical::{Block, Represent};
use crate::types::{SCHEMA, Schemas};

/// The column with the length of each run.
pub(super) const ROWS: &str = "__rows";

pub(super) struct SpaceRows {
    pub grouped: GroupedRows,
    /// The columns that tell the groups apart, as dictionaries with a row for each group.
    pub keys: RecordBatch,
    /// The other columns, in one batch or more.
    pub values: Vec<RecordBatch>,
}

/// [`SpaceRows`] whose keys are coded, and not yet grouped.
pub(super) struct CodedRows {
    grouper: Grouper,
    keys: Vec<String>,
    values: Vec<RecordBatch>,
    /// About the most that they take, until they have become runs.
    pub bytes: usize,
}

impl CodedRows {
    /// Reads batches until they have `enough` rows, or more bytes than `fit`. `None` at the end of the input.
    pub async fn read(
        input: &mut Fuse<SendableRecordBatchStream>,
        [keys, values]: [Vec<&str>; 2],
        (enough, mut fit): (usize, impl FnMut(usize) -> bool),
        run: &Run,
    ) -> Result<Option<Self>> {
        let schema = input.get_ref().schema();
        let positions = |names: &[&str]| names.iter().map(|name| schema.index_of(name)).try_collect::<_, Vec<_>, _>();
        let (names, keys, values) =
            (keys.iter().map(ToString::to_string).collect(), positions(&keys)?, positions(&values)?);
        let (mut grouper, mut batches) =
            (Grouper::new(keys.iter().map(|&at| schema.field(at).data_type())), Vec::new());
        let mut bytes = 0;
        while (grouper.rows() == 0 || (fit(bytes) && grouper.rows() < enough))
            && let Some(batch) = input.try_next().await?
        {
            let _timer = run.baseline.elapsed_compute().timer();
            grouper.push(batch.project(&keys)?.columns())?;
            let values = batch.project(&values)?;
            // The values are copied to be joined and to be put in order. A row has a code for each key, a group and a place.
            bytes += 3 * batch_bytes(&values) + 4 * (keys.len() + 4) * batch.num_rows();
            batches.push(values);
        }
        Ok((grouper.rows() > 0).then_some(Self { grouper, keys: names, values: batches, bytes }))
    }

    pub fn grouped(self) -> Result<SpaceRows> {
        let (grouped, columns) = self.grouper.finish()?;
        let keys = batch_of(grouped.groups, self.keys.iter().map(String::as_str).zip(columns).collect())?;
        Ok(SpaceRows { grouped, keys, values: self.values })
    }
}

impl SpaceRows {
    /// Each group's relation.
    pub fn relations(&self, all: &Schemas) -> Result<RowSchemas> {
        let labels = as_dictionary_array::<UInt32Type>(column(&self.keys, SCHEMA)?)?;
        let entries = batch_of(labels.values().len(), vec![(SCHEMA, Arc::clone(labels.values()))])?;
        let RowSchemas { distinct, ids } = row_schemas(&entries, all)?;
        Ok(RowSchemas { distinct, ids: take(&ids, labels.keys(), None)?.as_primitive().clone() })
    }

    /// The rows of the `wanted` groups.
    pub fn filter(&self, wanted: &[bool]) -> Result<Self> {
        let ((mask, grouped), mut start) = (self.grouped.filter(wanted), 0);
        let filtered = |batch: &RecordBatch| {
            start += batch.num_rows();
            filter_record_batch(batch, &mask.slice(start - batch.num_rows(), batch.num_rows()))
        };
        Ok(Self { grouped, keys: self.keys.clone(), values: self.values.iter().map(filtered).try_collect()? })
    }

    pub fn all_values(&self) -> Result<RecordBatch> {
        Ok(concat_batches(&self.values[0].schema(), &self.values)?)
    }

    /// A row for each run of at most `longest` rows of a group: its keys, its values as lists, and [`ROWS`].
    pub fn into_runs(self, longest: usize) -> Result<RecordBatch> {
        let (Runs { order, lengths, groups }, values) = (self.grouped.runs(longest), self.all_values()?);
        drop(self.values);
        let offsets = OffsetBuffer::from_lengths(lengths.iter().copied());
        let listed = |values: &ArrayRef| {
            let item = Arc::new(Field::new_list_field(values.data_type().clone(), true));
            Ok(Arc::new(ListArray::try_new(item, offsets.clone(), take(values, &order, None)?, None)?) as ArrayRef)
        };
        let counts = Arc::new(UInt32Array::from_iter_values(lengths.iter().map(|&length| length as u32))) as ArrayRef;
        let keys = self.keys.columns().iter().map(|keys| decoded(&take(keys, &groups, None)?));
        let columns: Vec<_> = keys.chain(values.columns().iter().map(listed)).chain([Ok(counts)]).try_collect()?;
        let fields = self.keys.schema_ref().fields().iter().chain(values.schema_ref().fields());
        batch_of(lengths.len(), fields.map(|field| field.name().as_str()).chain([ROWS]).zip(columns).collect())
    }
}

/// The regions for which one block reads some rows of a space.
pub(super) struct Destinations {
    /// A row is here once for each region that it goes to.
    pub rows: UInt32Array,
    pub schemas: RowSchemas,
    pub attributes: Vec<ArrayRef>,
}

impl Destinations {
    /// `relations` are those of the rows of `batch`.
    pub fn new(node: &Represent, block: &Block, batch: &RecordBatch, relations: &RowSchemas) -> Result<Self> {
        let (rows, schemas) = relations.expand(&|relation| region_schemas(node, relation, block))?;
        let attribute = |(attribute, source): (usize, &String)| {
            Result::<_>::Ok(schemas.masked(attribute, &take(column(batch, source)?, &rows, None)?)?)
        };
        let attributes = node.sources.iter().enumerate().map(attribute).try_collect()?;
        Ok(Self { rows, schemas, attributes })
    }
}

/// The region schemas for which `block` is read from the relation with these dimensions.
fn region_schemas(node: &Represent, relation: &[usize], block: &Block) -> Result<Vec<Vec<usize>>, ArrowError> {
    let of_block = node.dimensions_of(block);
    let dimensions = node.sources.iter().map(|source| node.dimension(source)).collect_vec();
    let rest = relation.iter().filter(|dimension| !of_block.contains(dimension));
    let attributes: Option<Vec<usize>> =
        rest.map(|&dimension| dimensions.iter().position(|&known| known == Some(dimension))).collect();
    let Some(attributes) = attributes.filter(|_| of_block.iter().all(|dimension| relation.contains(dimension))) else {
        return Ok(Vec::new());
    };
    let values = Family::subsets(&dimensions.iter().positions(Option::is_none).collect_vec());
    Ok(Family::single(&attributes).product(&values)?.intersection(&node.regions.family)?.schemas().collect())
}
