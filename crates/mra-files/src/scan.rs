//! Reads files of text and workbooks, in parallel by their parts.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, exec_datafusion_err, internal_datafusion_err};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan, Partitioning};
use mra_formats::{Form, Part, Stop, Wanted};
use serde::{Deserialize, Serialize};

use crate::copies::LocalCopy;
use crate::fault::of_file;

/// Fewer rows than this are not worth a partition, and stay in order.
const LEAST_ROWS: usize = 50_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FileRead {
    /// What messages call the file.
    pub name: String,
    pub form: Form,
    pub wanted: Vec<Wanted>,
    /// Keeps the copy of a remote file for as long as the scan lasts.
    #[serde(skip)]
    pub copy: Option<Arc<LocalCopy>>,
}

/// A part, with the position of its file.
type Piece = (usize, Part);

/// The scan of files whose form has been detected. It is public for `mra-distributed`, which sends it to workers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DetectedScan {
    name: String,
    #[serde(with = "mra_formats::schema_as_bytes")]
    schema: SchemaRef,
    files: Vec<FileRead>,
    partitions: Vec<Vec<Piece>>,
}

/// `count` runs of about as many rows.
fn runs(pieces: Vec<Piece>, count: usize) -> Vec<Vec<Piece>> {
    let (all, mut before, mut runs) = (rows(&pieces) + 1, 0, vec![Vec::new(); count]);
    for (file, part) in pieces {
        let middle = before + part.rows() / 2;
        before += part.rows();
        runs[middle * count / all].push((file, part));
    }
    runs
}

fn rows(pieces: &[Piece]) -> usize {
    pieces.iter().map(|(_, part)| part.rows()).sum()
}

impl DetectedScan {
    pub(crate) fn new(name: String, schema: SchemaRef, files: Vec<(FileRead, Vec<Part>)>, partitions: usize) -> Self {
        let (files, parts): (Vec<_>, Vec<_>) = files.into_iter().unzip();
        let pieces = Vec::from_iter(
            parts.into_iter().enumerate().flat_map(|(file, parts)| parts.into_iter().map(move |part| (file, part))),
        );
        let count = (rows(&pieces) / LEAST_ROWS).min(pieces.len()).clamp(1, partitions.max(1));
        Self { name, schema, files, partitions: runs(pieces, count) }
    }

    /// The scan that `plan` is, if it is one.
    pub fn of(plan: &dyn ExecutionPlan) -> Option<&Self> {
        plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
    }

    /// The node that runs it.
    pub fn into_plan(self) -> Arc<dyn ExecutionPlan> {
        DataSourceExec::from_data_source(self)
    }

    /// Whether it reads copies of remote files, which only this process has.
    pub fn reads_copies(&self) -> bool {
        self.files.iter().any(|file| file.copy.is_some())
    }

    /// How many rows it gives.
    pub fn rows(&self) -> usize {
        self.partitions.iter().map(|pieces| rows(pieces)).sum()
    }

    /// A share for each of `tasks`, each with as many partitions as the whole.
    pub fn shares(&self, tasks: usize) -> Vec<Self> {
        let runs = runs(self.partitions.concat(), tasks * self.partitions.len());
        let share =
            |task: usize| Self { partitions: runs.iter().skip(task).step_by(tasks).cloned().collect(), ..self.clone() };
        (0..tasks).map(share).collect()
    }

    /// Its bytes, for a worker that has the same files at the same paths.
    pub fn encode(&self) -> Result<Vec<u8>> {
        serde_json::to_vec(self)
            .map_err(|error| exec_datafusion_err!("the scan of '{}' cannot be sent: {error}", self.name))
    }

    /// The scan of these bytes.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        serde_json::from_slice(bytes).map_err(|error| internal_datafusion_err!("a scan is damaged: {error}"))
    }
}

impl DataSource for DetectedScan {
    fn open(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut stream = RecordBatchReceiverStream::builder(Arc::clone(&self.schema), 2);
        let pieces = Vec::from_iter(
            self.partitions[partition].iter().map(|(file, part)| (self.files[*file].clone(), part.clone())),
        );
        let (sender, schema, size) = (stream.tx(), Arc::clone(&self.schema), context.session_config().batch_size());
        stream.spawn_blocking(move || {
            for (FileRead { name, form, wanted, .. }, part) in &pieces {
                let named = |error| of_file(exec_datafusion_err!("cannot read '{name}': {error}"));
                for batch in form.batches(part, wanted, Arc::clone(&schema), size, &Stop::default()).map_err(named)? {
                    // The receiver goes when the query has enough rows or is cancelled.
                    if sender.blocking_send(Ok(batch.map_err(named)?)).is_err() {
                        return Ok(());
                    }
                }
            }
            Ok(())
        });
        Ok(stream.build())
    }

    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let (files, parts) = (self.files.len(), self.partitions.iter().map(Vec::len).sum::<usize>());
        let columns = Vec::from_iter(self.schema.fields().iter().map(|field| field.name().as_str())).join(", ");
        match format {
            DisplayFormatType::TreeRender => writeln!(f, "files={files}\nformat=detected\nrows={}", self.rows()),
            _ => write!(
                f,
                "path={}, files={files}, parts={parts}, projection=[{columns}], file_type=detected",
                self.name
            ),
        }
    }

    fn output_partitioning(&self) -> Partitioning {
        Partitioning::UnknownPartitioning(self.partitions.len())
    }

    fn eq_properties(&self) -> EquivalenceProperties {
        EquivalenceProperties::new(Arc::clone(&self.schema))
    }

    fn partition_statistics(&self, partition: Option<usize>) -> Result<Arc<Statistics>> {
        let rows = partition
            .and_then(|partition| self.partitions.get(partition))
            .map_or_else(|| self.rows(), |pieces| rows(pieces));
        Ok(Arc::new(Statistics::new_unknown(&self.schema).with_num_rows(Precision::Exact(rows))))
    }

    fn with_fetch(&self, _: Option<usize>) -> Option<Arc<dyn DataSource>> {
        None
    }

    fn fetch(&self) -> Option<usize> {
        None
    }

    fn try_swapping_with_projection(&self, _: &ProjectionExprs) -> Result<Option<Arc<dyn DataSource>>> {
        Ok(None)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }
}
