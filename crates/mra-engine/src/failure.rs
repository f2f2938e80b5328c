//! An error, as the user is to read it.

use std::error::Error;

use datafusion::arrow::error::ArrowError;
use datafusion::common::DataFusionError;
use datafusion::sql::sqlparser::dialect::dialect_from_str;

use crate::{Engine, underline, unsupported, without_passwords};

/// Where to look for the cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// In the statement: its syntax, a name, a type, a setting, or a value that it cannot work on.
    Query,
    /// In a file or a store, which cannot be read or written.
    File,
    /// In a limit on memory, disk or the size of a search.
    Limit,
    /// Elsewhere, as in a worker that is gone.
    Other,
}

/// Why a statement has failed.
#[derive(Debug)]
pub struct Failure {
    /// Its kind.
    pub fault: Fault,
    /// The message, with the place in the statement underlined.
    pub message: String,
}

impl Engine {
    /// What to say of an error in `sql`, which starts on `line` of the input.
    pub fn failure(&self, error: DataFusionError, sql: &str, line: usize) -> Failure {
        let (fault, error) = (Fault::of(&error), self.files.explain(error, sql));
        let error = match error.find_root() {
            DataFusionError::NotImplemented(message) | DataFusionError::Plan(message) => {
                unsupported::without_tree(message).map_or(error, DataFusionError::Plan)
            }
            _ => error,
        };
        let mut message = match dialect_from_str(self.context.copied_config().options().sql_parser.dialect) {
            Some(dialect) => underline::explain(&error, &without_passwords(sql, sql), line, dialect.as_ref()),
            None => error.strip_backtrace(),
        };
        message.extend(unsupported::advice_on_months(&message).map(|advice| format!("\n{advice}")));
        Failure { fault, message: without_passwords(&message, sql) }
    }
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self { fault: Fault::of(&error), message: error.strip_backtrace() }
    }
}

impl Fault {
    fn of(error: &DataFusionError) -> Self {
        use DataFusionError as E;
        let mut causes = std::iter::successors(Some(error as &(dyn Error + 'static)), |&error| error.source());
        match error.find_root() {
            E::ResourcesExhausted(_) => Self::Limit,
            _ if mra_files::is_of_file(error) || causes.any(is_of_file) => Self::File,
            E::SQL(..) | E::Plan(_) | E::SchemaError(..) | E::NotImplemented(_) | E::Configuration(_) => Self::Query,
            E::Execution(_) | E::ArrowError(..) | E::Collection(_) => Self::Query,
            _ => Self::Other,
        }
    }
}

fn is_of_file(cause: &(dyn Error + 'static)) -> bool {
    use ArrowError::{CsvError, IoError, IpcError, JsonError, ParquetError};
    use DataFusionError as E;
    matches!(cause.downcast_ref(), Some(E::IoError(_) | E::ObjectStore(_) | E::ParquetError(_)))
        || matches!(
            cause.downcast_ref(),
            Some(CsvError(_) | IoError(..) | IpcError(_) | JsonError(_) | ParquetError(_))
        )
}
