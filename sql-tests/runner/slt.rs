//! sqllogictest files.

use std::path::Path;

use async_trait::async_trait;
use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Record, Runner};

use crate::{Mode, Outcome, cluster};

pub fn run(file: &Path, mode: Mode) -> Outcome {
    let mut runner = Runner::new(|| async move { Ok(Session(crate::context(mode).await?, mode)) });
    tokio::runtime::Runtime::new()?.block_on(async {
        if mode == Mode::Complete {
            let (same_rows, normalise) = (sqllogictest::default_validator, sqllogictest::default_normalizer);
            runner.update_test_file(file, " ", same_rows, normalise, sqllogictest::strict_column_validator).await
        } else {
            let mut records = sqllogictest::parse_file(file)?;
            let is_explain =
                |record: &Record<_>| matches!(record, Record::Query { sql, .. } if cluster::is_explain(sql));
            records.retain(|record| mode == Mode::Local || !is_explain(record));
            Ok(runner.run_multi_async(records).await.map_err(|error| error.display(false).to_string())?)
        }
    })
}

struct Session(SessionContext, Mode);

#[async_trait]
impl AsyncDB for Session {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let frame = self.0.sql(sql).await?;
        let schema = frame.schema().as_arrow().clone();
        mra_cli::slt::output(&schema, &self.1.collect(frame).await?)
    }

    async fn shutdown(&mut self) {}
}
