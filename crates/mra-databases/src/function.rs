//! `read_database(uri, table => 'name' or query => 'SELECT …', driver => …)`

use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, internal_err, plan_err};
use futures::TryStreamExt;
use mra_files::{Call, Files, Reader};

use crate::columns::describe;
use crate::connection::Database;
use crate::table::DatabaseTable;
use crate::uri::Uri;

#[derive(Debug)]
pub(crate) struct ReadDatabase;

#[async_trait]
impl Reader for ReadDatabase {
    fn name(&self) -> &'static str {
        "read_database"
    }

    fn options(&self) -> &'static [&'static str] {
        &["table", "query", "driver"]
    }

    async fn table(&self, _: &Files, call: &Call) -> Result<Arc<dyn TableProvider>> {
        let database = Database::new(Uri::new(&call.source)?, call.text("driver"))?;
        let dialect = database.dialect;
        let relation = match (call.text("table"), call.text("query")) {
            (Some(name), None) => dialect.table(name),
            // As a subquery it can only read. Its last line may be a comment.
            (None, Some(query)) => {
                let query = query.trim().trim_end_matches(';');
                format!("({query}{}) source", if query.contains("--") { "\n" } else { "" })
            }
            _ => return plan_err!("read_database: give either table => 'name' or query => 'SELECT …'"),
        };
        let own = relation.clone();
        let described = database.stream(move |connection, send| {
            send(describe(connection, dialect, &own)?);
            Ok(())
        });
        let mut described: Vec<_> = pin!(described).try_collect().await?;
        let Some(description) = described.pop() else { return internal_err!("a table was not described") };
        Ok(Arc::new(DatabaseTable::new(database, relation, description)?))
    }
}
