//! A file whose every row has been checked.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arrow::datatypes::{Field, Schema, SchemaRef};
use encoding_rs::Encoding;

use crate::column::{self, Column};
use crate::encoding::{self, Text};
use crate::error::{Result, fail};
use crate::layout::Layout;
use crate::profile::Profile;
use crate::records::Records;
use crate::rows::RowReader;
use crate::source::Source;
use crate::{Batches, Options};

/// How to read one file.
#[derive(Debug)]
pub struct CsvFile {
    path: PathBuf,
    encoding: &'static Encoding,
    layout: Layout,
    schema: SchemaRef,
    is_plain: bool,
    pub(crate) columns: Vec<Column>,
    pub(crate) options: Options,
}

/// All that Arrow's reader needs, beside the schema, for a file that has nothing unusual in it.
#[derive(Clone, Copy, Debug)]
pub struct Plain {
    /// The character between fields.
    pub delimiter: u8,
    /// Whether the first line is a header.
    pub has_header: bool,
}

impl CsvFile {
    /// Reads the file through to learn its form. Setting `stop` makes it give up.
    pub fn sniff(path: &Path, options: Options, stop: &Arc<AtomicBool>) -> Result<Self> {
        if options.delimiter.is_some_and(|byte| !byte.is_ascii() || b"\"\r\n".contains(&byte)) {
            return fail!("delimiter must be an ASCII character other than a quote or a line end");
        }
        let encoding = match &options.encoding {
            Some(label) => encoding::named(label)?,
            None => encoding::detect(Source::open(path, stop)?)?,
        };
        let open = |delimiter| records(path, encoding, delimiter, &options, stop);
        let layout = Layout::detect(open, &options)?;
        let mut rows = RowReader::new(open(layout.delimiter)?, &layout, &options)?;
        let mut profiles = vec![Profile::default(); layout.names.len()];
        while let Some(row) = rows.read()? {
            profiles.iter_mut().zip(row.fields()).for_each(|(profile, text)| profile.add(text, row.line, &options));
        }
        // A delimiter at the end of each line does not make a column.
        let used =
            profiles.iter().rposition(|profile| profile.has_values || profile.has_missing).map_or(0, |last| last + 1);
        profiles.truncate(used.max(layout.required).max(1));
        let columns = column::choose(&profiles, &layout, &options)?;
        let is_plain = rows.is_plain()
            && options.nulls.is_none()
            && columns.len() == layout.names.len()
            && columns.iter().all(|column| column.is_plain);
        let fields =
            layout.names.iter().zip(&columns).map(|(name, column)| Field::new(name, column.data_type.clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Ok(Self { path: path.into(), encoding, layout, schema, is_plain, columns, options })
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The columns' names and types.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Set if Arrow's reader gives the same rows, from any line on.
    pub fn plain(&self) -> Option<Plain> {
        let delimiter = self.layout.delimiter.filter(|_| self.is_plain)?;
        Some(Plain { delimiter, has_header: self.layout.has_header })
    }

    /// Streams the columns that `projection` lists, at most `batch_size` rows at a time.
    pub fn batches(self: &Arc<Self>, projection: Vec<usize>, batch_size: usize) -> Result<Batches> {
        let records = records(&self.path, self.encoding, self.layout.delimiter, &self.options, &Arc::default())?;
        Batches::new(Arc::clone(self), RowReader::new(records, &self.layout, &self.options)?, projection, batch_size)
    }
}

fn records(
    path: &Path,
    encoding: &'static Encoding,
    delimiter: Option<u8>,
    options: &Options,
    stop: &Arc<AtomicBool>,
) -> Result<Records> {
    Ok(Records::new(Text::new(Source::open(path, stop)?, encoding), delimiter, !options.ignore_quotes))
}
