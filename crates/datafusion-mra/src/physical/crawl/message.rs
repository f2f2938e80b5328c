//! What the phases send each other: a *message* is some Arrow arrays for one part, as one row.
//!
//! A stream has one schema, while each job's rows have their own columns, each as narrow as its
//! values allow. So the arrays are written in Arrow's IPC format, into a binary view. Views are
//! never copied as they pass through a repartition.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    ArrayRef, AsArray, BinaryViewBuilder, ByteView, LargeListArray, RecordBatch, UInt32Array,
};
use datafusion::arrow::buffer::{Buffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use datafusion::arrow::ipc::reader::StreamDecoder;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{Partitioning, PhysicalExpr};
use datafusion::physical_plan::execution_plan::Boundedness;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::repartition::{BatchPartitioner, RepartitionExec};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::array_bytes;

use crate::physical::batch::batch_of;
use crate::physical::run::Run;

/// What the phases claim to be. A repartition holds a bounded input back until it has thousands of rows, and here a row is megabytes.
pub const UNBUFFERED: Boundedness = Boundedness::Unbounded { requires_infinite_memory: false };

const ADDRESS: &str = "part";

pub fn schema() -> SchemaRef {
    static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
        let fields = [(ADDRESS, DataType::UInt32), ("kind", DataType::UInt32), ("arrays", DataType::BinaryView)];
        Arc::new(Schema::new(fields.map(|(name, data_type)| Field::new(name, data_type, false)).to_vec()))
    });
    Arc::clone(&SCHEMA)
}

fn address() -> Vec<Arc<dyn PhysicalExpr>> {
    vec![Arc::new(Column::new(ADDRESS, 0))]
}

/// Takes each of the messages that `phase` gives to the task that has its part.
pub(crate) fn exchange(phase: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    Ok(Arc::new(RepartitionExec::try_new(phase, Partitioning::Hash(address(), 1))?))
}

/// What a message holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MessageKind {
    /// Coded rows of the input.
    LocalRows,
    ValueStates,
    /// Rows of the empty region.
    Population,
    ValueStatistics,
    Totals,
    Wholes,
    /// Rows of the job that has this number.
    Job(usize),
}

impl MessageKind {
    const FIXED: [Self; 6] =
        [Self::LocalRows, Self::ValueStates, Self::Population, Self::ValueStatistics, Self::Totals, Self::Wholes];

    fn number(self) -> u32 {
        match self {
            Self::Job(job) => (Self::FIXED.len() + job) as u32,
            fixed => Self::FIXED.iter().take_while(|&&kind| kind != fixed).count() as u32,
        }
    }

    fn of(number: usize) -> Self {
        Self::FIXED.get(number).copied().unwrap_or_else(|| Self::Job(number - Self::FIXED.len()))
    }
}

/// Addresses and makes messages.
#[derive(Debug)]
pub(crate) struct Router {
    /// For each part, a number that DataFusion hashes to the task of that index when there is a task for each.
    addresses: Vec<u32>,
}

impl Router {
    pub fn new(parts: usize) -> Result<Self> {
        let mut partitioner = BatchPartitioner::new_hash_partitioner(address(), parts, Time::new())?;
        let numbers = Arc::new(UInt32Array::from_iter_values(0..64 * parts as u32));
        // A part that no number hashes to shares a task with another, which is only slower.
        let mut addresses = vec![0; parts];
        partitioner.partition(batch_of(numbers.len(), vec![(ADDRESS, numbers)])?, |part, numbers| {
            addresses[part] = numbers.column(0).as_primitive::<UInt32Type>().value(0);
            Ok(())
        })?;
        Ok(Self { addresses })
    }

    pub fn parts(&self) -> usize {
        self.addresses.len()
    }

    pub fn message(&self, part: usize, kind: MessageKind, arrays: Vec<ArrayRef>) -> Result<RecordBatch> {
        // The writer adds a validity bit for every value, which may be of one byte.
        let size = arrays.iter().map(|array| array_bytes(array) * 9 / 8 + 2048).sum();
        // As lists of one row, arrays of any lengths make a batch.
        let list = |array: ArrayRef| {
            let item = Arc::new(Field::new_list_field(array.data_type().clone(), true));
            let offsets = OffsetBuffer::from_lengths([array.len()]);
            Result::<_>::Ok(("", Arc::new(LargeListArray::try_new(item, offsets, array, None)?) as ArrayRef))
        };
        let lists = batch_of(1, arrays.into_iter().map(list).try_collect()?)?;
        let mut writer = StreamWriter::try_new(Vec::with_capacity(size), &lists.schema())?;
        writer.write(&lists)?;
        let (bytes, mut views) = (writer.into_inner()?, BinaryViewBuilder::with_capacity(1));
        let length = i32::try_from(bytes.len())
            .map_err(|_| exec_datafusion_err!("a feature table of over 2 GB cannot be sent"))?;
        let block = views.append_block(Buffer::from_vec(bytes));
        views.try_append_view(block, 0, length as u32)?;
        self.addressed(part, kind, Arc::new(views.finish()))
    }

    /// The arrays of `message` as another, without a copy of them.
    pub fn forwarded(&self, part: usize, kind: MessageKind, message: &ShuffleMessage) -> Result<RecordBatch> {
        self.addressed(part, kind, Arc::clone(message.0.column(2)))
    }

    fn addressed(&self, part: usize, kind: MessageKind, arrays: ArrayRef) -> Result<RecordBatch> {
        let number = |number: u32| Arc::new(UInt32Array::from(vec![number]));
        Ok(RecordBatch::try_new(schema(), vec![number(self.addresses[part]), number(kind.number()), arrays])?)
    }
}

/// A batch of one row of [`schema`].
pub(crate) struct ShuffleMessage(pub RecordBatch);

impl ShuffleMessage {
    /// The messages that come to a task.
    pub fn all_for(run: &Run) -> Result<BoxStream<'static, Result<Self>>> {
        let rows =
            |batch: RecordBatch| stream::iter((0..batch.num_rows()).map(move |row| Ok(Self(batch.slice(row, 1)))));
        Ok(execute_stream(Arc::clone(&run.input), Arc::clone(&run.context))?.map_ok(rows).try_flatten().boxed())
    }

    pub fn kind(&self) -> MessageKind {
        MessageKind::of(self.0.column(1).as_primitive::<UInt32Type>().value(0) as usize)
    }

    pub fn open(&self) -> Result<Vec<ArrayRef>> {
        let views = self.0.column(2).as_binary_view();
        let ByteView { length, buffer_index, offset, .. } = views.views()[0].into();
        let mut bytes = views.data_buffers()[buffer_index as usize].slice_with_length(offset as usize, length as usize);
        let lists =
            StreamDecoder::new().decode(&mut bytes)?.ok_or_else(|| exec_datafusion_err!("a message is cut short"))?;
        Ok(lists.columns().iter().map(|list| Arc::clone(list.as_list::<i64>().values())).collect())
    }
}
