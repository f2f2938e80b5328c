//! All that it takes to read a file, here or on a worker.

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use crate::change::changed;
use crate::column::Spelling;
use crate::csv::Layout;
use crate::error::Result;
use crate::source::{Input, Origin, Stop};
use crate::{Options, workbook};

/// How to read one file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Form {
    pub(crate) origin: Origin,
    pub(crate) length: u64,
    pub(crate) encoding: String,
    pub(crate) options: Options,
    #[serde(with = "schema_as_bytes")]
    pub(crate) schema: SchemaRef,
    /// `None` for a column that Arrow's JSON reader gives as it is.
    pub(crate) spellings: Vec<Option<Spelling>>,
    /// `None` for JSON.
    pub(crate) layout: Option<Layout>,
    /// The checksum of the file, if it is a workbook.
    pub(crate) workbook: Option<u32>,
    #[serde(skip)]
    pub(crate) input: Option<Input>,
}

impl Form {
    /// Where the file is.
    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    /// The columns' names and types.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub(crate) fn input(&self, stop: &Stop) -> Result<Input> {
        if self.origin.path.metadata()?.len() != self.length {
            return changed();
        }
        match (&self.input, self.workbook) {
            (Some(input), _) => Ok(input.clone()),
            (None, Some(checksum)) => {
                let grid = workbook::read(&self.origin.path, &self.options, stop)?;
                if grid.checksum == checksum { Ok(Input::Sheet(grid)) } else { changed() }
            }
            (None, None) => Ok(Input::File(self.origin.clone())),
        }
    }
}

/// Serde's `with` for a schema, by way of Arrow's stream format.
pub mod schema_as_bytes {
    use arrow::datatypes::SchemaRef;
    use arrow::ipc::reader::StreamReader;
    use arrow::ipc::writer::StreamWriter;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    /// Writes a stream that has no batches.
    pub fn serialize<S: Serializer>(schema: &SchemaRef, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes = StreamWriter::try_new(Vec::new(), schema).and_then(StreamWriter::into_inner);
        bytes.map_err(ser::Error::custom)?.serialize(serializer)
    }

    /// Reads such a stream.
    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<SchemaRef, D::Error> {
        let bytes = Vec::<u8>::deserialize(deserializer)?;
        Ok(StreamReader::try_new(&bytes[..], None).map_err(de::Error::custom)?.schema())
    }
}
