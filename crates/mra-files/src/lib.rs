//! Files, folders and globs as [DataFusion](datafusion) tables, read as people save them.
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! # let folder = std::env::temp_dir().join(format!("mra-files-{}", std::process::id()));
//! # std::fs::create_dir_all(&folder)?;
//! # std::env::set_current_dir(&folder)?;
//! std::fs::write("sales.csv", "Shop;Sales\na;1.000,5\nb;2,5\nTotal;1.003,0\n")?;
//!
//! let context = datafusion::prelude::SessionContext::new();
//! mra_files::Files::install(&context).on_notice(|notice| println!("{notice}"));
//! assert_eq!(context.sql("SELECT * FROM '*.csv'").await?.count().await?, 2);
//! # Ok(std::fs::remove_dir_all(folder)?)
//! # }
//! ```
//!
//! # The way of that query
//!
//! 1. `catalog` gets the name that no table has, and `listing` finds its files. Of `remote` text, `copies` are made.
//! 2. `checks` has `mra-formats` read each file of text through, and `columnar` reads the others' footers.
//! 3. `survey` matches their columns by name and widens their types. That is the schema of a `table`.
//! 4. A `scan` reads the parts of the files of text in parallel, and DataFusion's own readers, `guarded`, read the rest.

mod archives;
mod catalog;
mod checks;
mod columnar;
mod copies;
mod fault;
mod function;
mod guarded;
mod lakes;
mod listing;
mod messages;
mod options;
mod parquet;
mod partitions;
mod readers;
mod remote;
mod scan;
mod secrets;
mod skipping;
mod stores;
mod survey;
mod table;
mod waiting;

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use datafusion::catalog::DynamicFileCatalog;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SessionContext};
#[doc(hidden)]
pub use fault::{is_of_file, of_file};
#[doc(hidden)]
pub use guarded::{deleted_rows_field, deleted_rows_value, with_guarded_scans};
#[doc(hidden)]
pub use lakes::iceberg_version;
use mra_formats::Stop;
use parking_lot::{Mutex, RwLock};
#[doc(hidden)]
pub use parquet::Parquet;
#[doc(hidden)]
pub use readers::{Call, Reader};
#[doc(hidden)]
pub use scan::DetectedScan;
#[doc(hidden)]
pub use secrets::{passwords_in, without_passwords};
#[doc(hidden)]
pub use stores::{OpenStore, Place, store_error};

/// A session's way in for files.
#[derive(Clone, Debug)]
pub struct Files(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    state: Weak<RwLock<SessionState>>,
    readers: Mutex<Vec<Arc<dyn Reader>>>,
    opener: Mutex<Option<Arc<dyn OpenStore>>>,
    copies: copies::Copies,
    checks: checks::Checks,
    messages: messages::Messages,
    columns: Mutex<BTreeSet<String>>,
    /// What `cancel` sets.
    stop: Mutex<Stop>,
}

impl Files {
    /// Makes a path or a URL name a table, and adds `read_csv` and `read_xlsx`. Call it once, after MRA is installed and
    /// in place of `enable_url_table`. Whoever can send SQL can then read any file that the process can.
    ///
    /// It also guards the session's readers of Parquet, Arrow and Avro, so that a file that is damaged, or has changed under its
    /// table, gives an error with its name. Their panics become errors, which the process's panic hook is kept from printing.
    pub fn install(context: &SessionContext) -> Self {
        let files = Self(Arc::new(Shared { state: context.state_weak_ref(), ..Shared::default() }));
        let (catalogs, paths) =
            (Arc::clone(context.state().catalog_list()), catalog::Paths::new(files.clone(), context));
        context.register_catalog_list(Arc::new(DynamicFileCatalog::new(catalogs, Arc::new(paths))));
        let state = context.state_ref();
        let mut state = state.write();
        // MRA suggests a misspelt function's name only when there is one planner, so this one wraps it.
        let planner = function::ReadFiles { files: files.clone(), others: state.relation_planners().to_vec() };
        *state = guarded::added_to(SessionStateBuilder::from(state.clone()))
            .with_session_id(state.session_id().into())
            .with_relation_planners(vec![Arc::new(planner)])
            .build();
        files
    }

    /// Adds a function such as `read_delta`.
    #[doc(hidden)]
    pub fn add_reader(&self, reader: Arc<dyn Reader>) {
        self.0.readers.lock().push(reader);
    }

    fn reader(&self, name: &str) -> Option<Arc<dyn Reader>> {
        self.0.readers.lock().iter().rfind(|reader| reader.name() == name).cloned()
    }

    /// Has `opener` open the store of a URL. Without one, only the stores that are registered can be read.
    #[doc(hidden)]
    pub fn open_stores_with(&self, opener: Arc<dyn OpenStore>) {
        *self.0.opener.lock() = Some(opener);
    }

    /// The session as it is now.
    #[doc(hidden)]
    pub fn state(&self) -> Result<SessionState> {
        Ok(self.0.state.upgrade().ok_or_else(|| plan_datafusion_err!("the session has ended"))?.read().clone())
    }

    /// Like `execute_logical_plan`, which refuses to create a table or a view that has the name of a folder.
    pub async fn execute(context: &SessionContext, plan: LogicalPlan) -> Result<DataFrame> {
        catalog::ONLY_TABLES.scope((), context.execute_logical_plan(plan)).await
    }

    /// Sends the notices of what was left out or made NULL to `tell`, and not to standard error. Each is given once.
    pub fn on_notice(&self, tell: impl Fn(&str) + Send + Sync + 'static) {
        self.0.messages.send_to(Arc::new(tell));
    }

    /// Sends another's notice the same way.
    pub fn notify(&self, notice: &str) {
        self.0.messages.send(notice);
    }

    /// `error`, with the line and the value that made a column text, if that may be why `sql` failed.
    pub fn explain(&self, error: DataFusionError, sql: &str) -> DataFusionError {
        self.0.messages.explain(error, sql)
    }

    /// The names of the columns of the files that have been read, for completion.
    pub fn column_names(&self) -> Vec<String> {
        self.0.columns.lock().iter().cloned().collect()
    }

    /// Makes the checks of files that are under way fail. Planning blocks on those that a function's argument names, so
    /// dropping the query does not stop them.
    pub fn cancel(&self) {
        std::mem::take(&mut *self.0.stop.lock()).set();
    }
}
