//! Opens the object store of a `CREATE EXTERNAL TABLE` or a `COPY`, with its `OPTIONS`.
//!
//! datafusion-cli knows how, but does it only in the course of running a statement from its text. So it is given a
//! statement, and a session that runs another plan in place of the one that it makes.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::config::ExtensionOptions;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_cli::cli_context::CliSessionContext;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::object_storage::AwsOptions;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use itertools::Itertools;
use mra_files::Files;
use object_store::ObjectStore;
use url::Url;

use crate::stores;

/// Opens the store that `plan` copies to, if it names one.
pub(crate) async fn open(context: &SessionContext, plan: &LogicalPlan) -> Result<()> {
    match plan {
        LogicalPlan::Copy(copy) if open_endpoint(context, &copy.output_url, &copy.options).await? => Ok(()),
        LogicalPlan::Copy(copy) if copy.output_url.contains("://") => {
            let text = |text: &str| format!("'{}'", text.replace('\'', "''"));
            let mut sql =
                format!("COPY (SELECT 1) TO {} STORED AS {}", text(&copy.output_url), copy.file_type.get_ext());
            if !copy.options.is_empty() {
                let options = copy.options.iter().map(|(key, value)| format!("{} {}", text(key), text(value)));
                sql += &format!(" OPTIONS ({})", options.format(", "));
            }
            run(&Proxy { context, plan: None }, sql).await
        }
        _ => Ok(()),
    }
}

/// Runs the `plan` of a `CREATE EXTERNAL TABLE`, whose text is `sql`.
pub(crate) async fn create_table(context: &SessionContext, sql: &str, plan: LogicalPlan) -> Result<DataFrame> {
    if let LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) = &plan {
        let mut are_open = true;
        for location in &table.locations {
            are_open &= open_endpoint(context, location, &table.options).await?;
        }
        if are_open {
            return Files::execute(context, plan).await;
        }
    }
    run(&Proxy { context, plan: Some(plan) }, sql.into()).await?;
    nothing(context)
}

/// Opens the store of `location` if it is S3 at an endpoint that is not AWS's, and says whether it was. datafusion-cli would ask
/// AWS for the bucket's region, when none is set and after any error.
async fn open_endpoint(context: &SessionContext, location: &str, options: &HashMap<String, String>) -> Result<bool> {
    let Some(url) = Url::parse(location).ok().filter(|url| url.scheme() == "s3") else { return Ok(false) };
    let mut aws = AwsOptions::default();
    options.iter().filter(|(key, _)| key.starts_with("aws.")).try_for_each(|(key, value)| aws.set(key, value))?;
    if !stores::has_own_endpoint(&aws) {
        return Ok(false);
    }
    context.register_table_options_extension_from_scheme("s3");
    context.register_object_store(&url, stores::s3(&url, aws).await?);
    Ok(true)
}

fn nothing(context: &SessionContext) -> Result<DataFrame> {
    Ok(DataFrame::new(context.state(), LogicalPlanBuilder::empty(false).build()?))
}

async fn run(proxy: &Proxy<'_>, sql: String) -> Result<()> {
    let silent = PrintOptions {
        format: PrintFormat::Table,
        quiet: true,
        maxrows: MaxRows::Limited(0),
        color: false,
        instrumented_registry: Arc::default(),
    };
    exec_from_commands(proxy, vec![sql], &silent).await
}

struct Proxy<'a> {
    context: &'a SessionContext,
    plan: Option<LogicalPlan>,
}

#[async_trait]
impl CliSessionContext for Proxy<'_> {
    fn task_ctx(&self) -> Arc<TaskContext> {
        self.context.task_ctx()
    }

    fn session_state(&self) -> SessionState {
        self.context.state()
    }

    fn register_object_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.context.register_object_store(url, store)
    }

    fn register_table_options_extension_from_scheme(&self, scheme: &str) {
        self.context.register_table_options_extension_from_scheme(scheme)
    }

    async fn execute_logical_plan(&self, theirs: LogicalPlan) -> Result<DataFrame> {
        use DdlStatement::CreateExternalTable;
        match (self.plan.clone(), theirs) {
            (Some(LogicalPlan::Ddl(CreateExternalTable(mut table))), LogicalPlan::Ddl(CreateExternalTable(theirs))) => {
                // Standard input has been given a URL there.
                table.locations = theirs.locations;
                Files::execute(self.context, LogicalPlan::Ddl(CreateExternalTable(table))).await
            }
            _ => nothing(self.context),
        }
    }
}
