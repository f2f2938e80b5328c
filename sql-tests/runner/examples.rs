//! The SQL in Markdown files. A page's `sql` blocks run in order in one session. A `text` block
//! that comes straight after one must be what the shell prints for its last statement.

use std::path::Path;

use datafusion::arrow::util::display::FormatOptions;
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::DFParser;

use crate::{Mode, Outcome, cluster};

const SQL: &str = "```sql\n";
const OUTPUT: &str = "\n\n```text\n";
const END: &str = "```";

pub fn has_any(file: &Path) -> Outcome<bool> {
    Ok(std::fs::read_to_string(file)?.contains(SQL))
}

pub fn run(file: &Path, mode: Mode) -> Outcome {
    let (runtime, completes) = (tokio::runtime::Runtime::new()?, mode == Mode::Complete);
    let context = runtime.block_on(crate::context(mode))?;
    let page = std::fs::read_to_string(file)?;
    let (mut rest, mut completed) = (page.as_str(), String::new());
    while let Some((prose, block)) = rest.split_once(SQL) {
        let (sql, after) = block.split_once(END).ok_or("a block of SQL does not end")?;
        completed.extend([prose, SQL, sql, END]);
        let printed = runtime.block_on(print(&context, sql, mode));
        rest = after;
        let Some((shown, after)) = after.strip_prefix(OUTPUT).and_then(|output| output.split_once(END)) else {
            printed.map_err(|error| format!("{sql}\n{error}"))?;
            continue;
        };
        // An example may show an error, but only one that it already starts to show.
        let printed = match printed {
            Err(error) if shown.starts_with("Error") => error.strip_backtrace() + "\n",
            other => other.map_err(|error| format!("{sql}\n{error}"))?,
        };
        if printed != shown && !completes && !(mode == Mode::OnWorkers && cluster::is_explain(sql)) {
            return Err(format!("{sql}\nshows\n{shown}\nbut prints\n{printed}").into());
        }
        completed.extend([OUTPUT, &printed, END]);
        rest = after;
    }
    if completes {
        std::fs::write(file, completed + rest)?;
    }
    Ok(())
}

async fn print(context: &SessionContext, sql: &str, mode: Mode) -> Result<String> {
    let mut batches = Vec::new();
    for statement in DFParser::parse_sql(sql)? {
        let plan = context.state().statement_to_plan(statement).await?;
        batches = mode.collect(context.execute_logical_plan(plan).await?).await?;
    }
    Ok(format!("{}\n", pretty_format_batches_with_options(&batches, &FormatOptions::new().with_null("NULL"))?))
}
