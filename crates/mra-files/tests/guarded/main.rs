//! Parquet and Arrow files that are damaged, or that change under their tables.

mod changed;
mod damaged;

use datafusion::arrow::util::display::array_value_to_string;
use datafusion::prelude::{SessionConfig, SessionContext};

fn context() -> SessionContext {
    let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(2));
    datafusion_mra::install(&context);
    mra_files::Files::install(&context);
    context
}

/// The last statement's values with commas between them, or else the first error.
async fn run(context: &SessionContext, statements: &str) -> Result<String, String> {
    let mut batches = Vec::new();
    for sql in statements.split(';') {
        batches = async { context.sql(sql).await?.collect().await }.await.map_err(|error| error.to_string())?;
    }
    let mut values = Vec::new();
    for batch in &batches {
        for row in 0..batch.num_rows() {
            values.extend(batch.columns().iter().map(|column| array_value_to_string(column, row).unwrap_or_default()));
        }
    }
    Ok(values.join(","))
}
