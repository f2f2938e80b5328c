//! `mra test`: runs sqllogictest files.

mod values;

use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::prelude::SessionConfig;
use mra_engine::{Engine, Params};
use sqllogictest::{DB, DBOutput, DefaultColumnType, Record, Runner};
use tokio::runtime::Handle;
pub use values::output;
use walkdir::WalkDir;

use crate::args::TestArgs;
use crate::script::cannot;
use crate::shell::Stop;
use crate::signals::Watch;

/// Goes on after a file that fails.
pub(crate) fn run(args: &TestArgs, runtime: &Handle) -> Result<(), Stop> {
    let files = files(&args.paths)?;
    let signals = runtime.block_on(async { Watch::start(false, None) })?;
    // Without this, `--complete` would record a worker that is down as the result of every query.
    runtime.block_on(engine(args))?;
    let mut failures = 0;
    for file in &files {
        match run_file(file, args, &signals, runtime) {
            Ok(()) => println!("{}: {}", file.display(), if args.complete { "completed" } else { "ok" }),
            Err(report) => {
                println!("{}: FAILED\n{}\n", file.display(), report.trim_end());
                failures += 1;
            }
        }
    }
    if failures > 0 {
        return Err(Stop::Failed(format!("{failures} of {} failed", count(files.len()))));
    }
    println!("{} {}", count(files.len()), if args.complete { "completed" } else { "passed" });
    Ok(())
}

fn count(files: usize) -> String {
    if files == 1 { "1 file".into() } else { format!("{files} files") }
}

/// A folder with none is an error, so that a mistyped path cannot pass.
fn files(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for path in paths {
        let known = found.len();
        for entry in WalkDir::new(path).follow_links(true).sort_by_file_name() {
            let entry = entry.map_err(|error| {
                let place = error.path().unwrap_or(path).to_owned();
                cannot(
                    "read",
                    &place,
                    &error.into_io_error().unwrap_or_else(|| std::io::Error::other("a link leads in a circle")),
                )
            })?;
            if entry.file_type().is_file()
                && (entry.depth() == 0 || entry.path().extension().is_some_and(|end| end == "slt"))
            {
                found.push(entry.into_path());
            }
        }
        if found.len() == known {
            return exec_err!("{} has no .slt file", path.display());
        }
    }
    Ok(found)
}

async fn engine(args: &TestArgs) -> Result<Engine> {
    let engine = Engine::new(SessionConfig::from_env()?, args.limits.runtime().build_arc()?).await?;
    match engine.connect(&args.workers).await? {
        // Their absence is no result for `--complete` to record.
        (0, missing) if !missing.is_empty() => exec_err!("no worker is up: {}", missing.join("; ")),
        _ => Ok(engine),
    }
}

/// The error is the report of the first record that failed.
fn run_file(file: &Path, args: &TestArgs, signals: &Watch, runtime: &Handle) -> Result<(), String> {
    // sqllogictest panics on a file that it cannot read, and when it completes one of a few bytes.
    std::fs::read_to_string(file).map_err(|error| cannot("read", file, &error).message().into_owned())?;
    let records = sqllogictest::parse_file(file).map_err(|error| error.to_string())?;
    let has_sql = records.iter().any(|record| matches!(record, Record::Query { .. } | Record::Statement { .. }));
    let mut runner = Runner::new(|| {
        let connection = runtime.block_on(engine(args)).map(|engine| Connection { engine, signals, runtime });
        std::future::ready(connection)
    });
    runner.add_label("mra");
    if args.complete && has_sql {
        let (same_rows, normalise) = (sqllogictest::default_validator, sqllogictest::default_normalizer);
        let same_width = |found: &Vec<_>, shown: &Vec<_>| found.len() == shown.len();
        let update = runner.update_test_file(file, " ", same_rows, normalise, same_width);
        futures::executor::block_on(update).map_err(|error| error.to_string())
    } else {
        runner.run_multi(records).map_err(|error| error.display(false).to_string())
    }
}

struct Connection<'a> {
    engine: Engine,
    signals: &'a Watch,
    runtime: &'a Handle,
}

impl Connection<'_> {
    /// The result of the last statement in `sql`.
    async fn output(&self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        let mut last = DBOutput::StatementComplete(0);
        for statement in self.engine.split(sql)? {
            let rows = self.engine.run(&statement, &Params::new()).await?.collect(usize::MAX).await?;
            last = output(&rows.schema, &rows.batches)?;
        }
        Ok(last)
    }
}

impl DB for Connection<'_> {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>> {
        self.signals.protect(&self.engine);
        self.runtime.block_on(async {
            match self.signals.unless_signalled(async { Ok(self.output(sql).await) }).await {
                Ok(outcome) => outcome,
                // The watch ends the process. An error would be taken for the statement's result.
                Err(_) => std::future::pending().await,
            }
        })
    }
}
