//! Talks to a database on a thread of its own, since every call of a driver blocks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use adbc_core::options::{OptionConnection, OptionDatabase};
use adbc_core::{CancelHandle, Connection as _, Database as _, Driver as _, Optionable, Statement as _};
use adbc_driver_manager::{ManagedConnection, ManagedStatement};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err, plan_err};
use futures::{Stream, stream};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tokio::sync::mpsc;

use crate::dialect::Dialect;
use crate::driver;
use crate::uri::Uri;

/// A request to cancel is lost if it overtakes its query, so it is repeated this often.
const CANCEL_EVERY: Duration = Duration::from_millis(250);
/// What SQLite's URIs take as more than a part of a path.
const IN_PATHS: &AsciiSet = &CONTROLS.add(b'#').add(b'%').add(b'?');

#[derive(Clone, Debug)]
pub(crate) struct Database {
    pub uri: Uri,
    driver: String,
    pub dialect: Dialect,
}

/// A connection that only reads.
pub(crate) struct Connection<'a> {
    database: &'a Database,
    inner: ManagedConnection,
    running: &'a Running,
}

/// What a thread that talks to a database shares with its caller.
#[derive(Default)]
struct Running {
    statement: Mutex<Option<Arc<dyn CancelHandle>>>,
    is_cancelled: AtomicBool,
    has_ended: AtomicBool,
}

/// Cancels the remote query when its rows are dropped.
struct CancelOnDrop(Arc<Running>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        let (running, (sent, first)) = (Arc::clone(&self.0), std::sync::mpsc::channel());
        running.is_cancelled.store(true, Ordering::SeqCst);
        if running.has_ended.load(Ordering::SeqCst) {
            return;
        }
        let cancel = move || {
            while !running.has_ended.load(Ordering::SeqCst) {
                let statement = running.statement.lock().clone();
                if statement.is_none_or(|statement| statement.try_cancel().is_err()) {
                    return;
                }
                let _ = sent.send(());
                std::thread::sleep(CANCEL_EVERY);
            }
        };
        // The process may be about to end, but a server that is out of reach must not hold it.
        if std::thread::Builder::new().spawn(cancel).is_ok() {
            let _ = first.recv_timeout(2 * CANCEL_EVERY);
        }
    }
}

impl Database {
    pub fn new(uri: Uri, driver: Option<&str>) -> Result<Self> {
        let Some(driver) = driver.map(String::from).or_else(|| uri.scheme().map(driver::of_scheme)) else {
            return plan_err!(
                "'{uri}' names no driver; write a URI such as 'postgresql://host/name' or 'sqlite:shop.db'"
            );
        };
        Ok(Self { dialect: Dialect::of(&driver), uri, driver })
    }

    /// What `work` sends. It gets a new connection, and a way to send that says whether anyone still waits.
    pub fn stream<T: Send + 'static, W>(&self, work: W) -> impl Stream<Item = Result<T>> + Send + use<T, W>
    where
        W: FnOnce(&mut Connection, &mut dyn FnMut(T) -> bool) -> Result<()> + Send + 'static,
    {
        let (database, running, (sender, receiver)) = (self.clone(), Arc::<Running>::default(), mpsc::channel(2));
        let guard = CancelOnDrop(Arc::clone(&running));
        // Its end is sent too, so that a thread that has died does not look like the end of the rows.
        let talk = move || {
            let mut send = |item: T| sender.blocking_send(Ok(Some(item))).is_ok();
            let outcome = database.connect(&running).and_then(|mut connection| work(&mut connection, &mut send));
            running.has_ended.store(true, Ordering::SeqCst);
            let _ = sender.blocking_send(outcome.map(|()| None));
        };
        let _ = std::thread::Builder::new().name("mra-database".into()).spawn(talk);
        stream::try_unfold((receiver, guard), |(mut receiver, guard)| async move {
            let next = receiver.recv().await.unwrap_or_else(|| exec_err!("the database's driver has stopped"))?;
            Ok(next.map(|item| (item, (receiver, guard))))
        })
    }

    fn connect<'a>(&'a self, running: &'a Running) -> Result<Connection<'a>> {
        let (mut driver, failed) =
            (driver::load(&self.driver)?, |error: adbc_core::error::Error| self.failed(&error.message));
        let database =
            driver.new_database_with_opts([(OptionDatabase::Uri, self.address()?.into())]).map_err(failed)?;
        let mut connection = Connection { database: self, inner: database.new_connection().map_err(failed)?, running };
        match self.dialect {
            Dialect::Postgres => drop(connection.statement("BEGIN READ ONLY")?.execute_update().map_err(failed)?),
            Dialect::Sqlite => {}
            // Not every driver has it, and the query is a subquery in any case.
            Dialect::Other(_) => drop(connection.inner.set_option(OptionConnection::ReadOnly, "true".into())),
        }
        Ok(connection)
    }

    /// The URI as the driver takes it.
    fn address(&self) -> Result<String> {
        let uri = self.uri.with_secrets();
        let rest = self.uri.scheme().map_or(uri, |scheme| &uri[scheme.len() + 1..]);
        Ok(match self.dialect {
            Dialect::Postgres if self.uri.scheme().is_some_and(|scheme| scheme.contains('+')) => {
                format!("postgresql:{rest}")
            }
            Dialect::Sqlite => {
                let path = rest.split_once('?').filter(|_| uri.starts_with("file:")).map_or(rest, |(path, _)| path);
                let path = path.strip_prefix("//").unwrap_or(path);
                // After three slashes SQLAlchemy has a relative path, and others have an absolute one.
                let found = [path, path.strip_prefix('/').unwrap_or(path)]
                    .into_iter()
                    .find(|own| std::path::Path::new(own).is_file());
                let Some(path) = found else { return Err(self.failed("there is no such file")) };
                format!(
                    "file:{}?mode=ro",
                    utf8_percent_encode(&std::fs::canonicalize(path)?.to_string_lossy(), IN_PATHS)
                )
            }
            _ => uri.into(),
        })
    }

    pub fn failed(&self, message: &str) -> DataFusionError {
        // libpq's driver adds the query, which has parts that the user did not write.
        let message = message.split("Query was:").next().unwrap_or(message);
        let noise = ["[libpq] ", "[SQLite] ", "C Data interface error: ", "Failed to prepare query: ", "ERROR:  "];
        let message = noise.iter().fold(self.uri.scrubbed(message), |message, noise| message.replace(noise, ""));
        mra_files::of_file(exec_datafusion_err!("cannot read '{}': {}", self.uri, message.trim()))
    }
}

impl Connection<'_> {
    fn statement(&mut self, sql: &str) -> Result<ManagedStatement> {
        let mut statement = self.inner.new_statement().map_err(|error| self.database.failed(&error.message))?;
        statement.set_sql_query(sql).map_err(|error| self.database.failed(&error.message))?;
        *self.running.statement.lock() = Some(statement.get_cancel_handle().into());
        if self.running.is_cancelled.load(Ordering::SeqCst) {
            exec_err!("the query was cancelled")
        } else {
            Ok(statement)
        }
    }

    /// The columns of all the rows of `relation`, which is not run.
    pub fn schema(&mut self, relation: &str) -> Result<Schema> {
        let mut statement = self.statement(&format!("SELECT * FROM {relation} WHERE 1 = 0"))?;
        let rows = statement.execute().map_err(|error| self.database.failed(&error.message))?;
        Ok(rows.schema().as_ref().clone())
    }

    /// Passes the rows of `sql` to `take`, for as long as that gives true.
    pub fn read(&mut self, sql: &str, mut take: impl FnMut(RecordBatch) -> Result<bool>) -> Result<()> {
        let mut statement = self.statement(sql)?;
        for batch in statement.execute().map_err(|error| self.database.failed(&error.message))? {
            if !take(batch.map_err(|error| self.database.failed(&error.to_string()))?)? {
                break;
            }
        }
        Ok(())
    }

    /// The result of a query that has one row.
    pub fn row(&mut self, sql: &str) -> Result<RecordBatch> {
        let mut batches = Vec::new();
        self.read(sql, |batch| {
            batches.push(batch);
            Ok(true)
        })?;
        let rows = batches.first().map(|first| concat_batches(&first.schema(), &batches)).transpose()?;
        rows.filter(|rows| rows.num_rows() == 1).ok_or_else(|| self.database.failed("it did not describe its columns"))
    }
}
