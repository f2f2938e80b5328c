//! The session and the statement runner behind the `mra` shell, `mra test` and the Python package. The API is internal.
//!
//! # The way of a statement
//!
//! 1. [`Engine::new`] has made a DataFusion session with MRA, files by path, Delta, Iceberg, databases and the analysts' SQL.
//! 2. [`Engine::split`] cuts the user's text into statements.
//! 3. [`Engine::plan`] resolves one's names and gives its parameters their values.
//! 4. [`Engine::execute`] opens its object store if it names one, and gives its [`Rows`], which stream.
//! 5. [`Engine::failure`] makes of any error on the way what the user is to read.

mod changes;
mod default_pool;
mod depth;
mod external;
mod failure;
mod limits;
mod prepared;
mod progress;
mod rows;
mod session;
mod statements;
mod stores;
mod underline;
mod unsupported;
mod workers;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::prelude::SessionContext;
use datafusion_mra::analyst;
use mra_files::Files;

pub use depth::STACK_BYTES;
pub use failure::{Failure, Fault};
pub use limits::{Limits, bytes, remove_spill_files};
pub use mra_databases::look_for_drivers_in;
pub use mra_files::without_passwords;
pub use progress::Progress;
pub use rows::{Collected, Rows};
pub use statements::Typed;
pub use stores::store_with;
pub use workers::token;

/// The value of each `$name` or `$1`, under its name without the `$`.
pub type Params = HashMap<String, ScalarValue>;

/// A session. Its clones share its tables and settings.
#[derive(Clone)]
pub struct Engine {
    context: SessionContext,
    files: Files,
    prepared: Arc<prepared::Untyped>,
}

impl Engine {
    /// The session's tables, functions and settings.
    pub fn context(&self) -> &SessionContext {
        &self.context
    }

    /// Its way in for files.
    pub fn files(&self) -> &Files {
        &self.files
    }

    /// Splits `input` into statements, so that a syntax error anywhere is found before anything runs.
    pub fn split<'a>(&self, input: &'a str) -> Result<Vec<Typed<'a>>> {
        statements::split(input, &self.context.copied_config().options().sql_parser)
    }

    /// Plans a statement and starts it.
    pub async fn run(&self, statement: &Typed<'_>, params: &Params) -> Result<Rows> {
        self.execute(statement, self.plan(statement, params).await?).await
    }

    /// Plans a statement, and runs nothing.
    pub async fn plan(&self, statement: &Typed<'_>, params: &Params) -> Result<LogicalPlan> {
        depth::check(&statement.statement)?;
        let plan = analyst::plan_with_params(&self.context, statement.text, params).await?;
        self.prepared.with_exact_arguments(&self.context, plan).await
    }

    /// Starts `plan`, which is that of `statement` or made from it. A definition or a setting has taken effect on return.
    pub async fn execute(&self, statement: &Typed<'_>, mut plan: LogicalPlan) -> Result<Rows> {
        // `SHOW CREATE TABLE` and `information_schema` show it.
        if let LogicalPlan::Ddl(DdlStatement::CreateView(view)) = &mut plan {
            view.definition = view.definition.as_deref().map(|sql| without_passwords(sql, sql));
        }
        external::open(&self.context, &plan).await?;
        let frame = match plan {
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(_)) => {
                external::create_table(&self.context, statement.text, plan).await?
            }
            plan => {
                let change = prepared::Change::of(statement, &plan);
                let frame = Files::execute(&self.context, plan).await?;
                self.prepared.apply(change);
                frame
            }
        };
        let frame = changes::guarded(frame).await?;
        Ok(Rows { task: Arc::new(frame.task_ctx()), plan: frame.create_physical_plan().await? })
    }
}
