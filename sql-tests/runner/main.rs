//! Runs the `.slt` files, and the SQL examples in the README and the docs. Then runs them again on two workers.
//!
//! `cargo test --test sql -- NAME` runs the files whose path has NAME in it, and
//! `cargo test --test sql -- --complete` rewrites their results with what the engine gives.

mod cluster;
mod examples;
mod reference;
mod slt;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use datafusion::arrow::array::RecordBatch;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};
use sqllogictest::harness::{Arguments, Trial};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Local,
    /// Rewrites the results.
    Complete,
    /// Skips `EXPLAIN`, whose plans are those of one machine.
    OnWorkers,
}

impl Mode {
    async fn collect(self, frame: DataFrame) -> datafusion::common::Result<Vec<RecordBatch>> {
        if self == Self::OnWorkers { cluster::collect_distributed(frame).await } else { frame.collect().await }
    }
}

/// The folders of data files that SQL can name, by their path from the repository's root.
const DATA: [&str; 2] = ["docs/examples", "sql-tests/fixtures"];

/// The folders of `.slt` and Markdown files.
const SOURCES: [&str; 3] = ["sql-tests/slt", "docs", "crates/datafusion-mra/src/builtin/docs"];

/// Its examples run where they are written, in the last of the sources.
const REFERENCE: &str = "docs/transformations.md";

fn main() -> Outcome<ExitCode> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().ok_or("the tests have no repository")?;
    let completes = std::env::args().any(|argument| argument == "--complete");
    let arguments = Arguments::from_iter(std::env::args().filter(|argument| argument != "--complete"));

    let _scratch = enter_scratch(root)?;

    let reference = root.join(REFERENCE);
    let mut trials = vec![Trial::test("reference", move || Ok(reference::run(&reference, completes)?))];
    let folders = SOURCES.iter().map(|folder| files(&root.join(folder))).collect::<Outcome<Vec<_>>>()?;
    let mut on_workers = Vec::new();
    for file in folders.concat().into_iter().chain([root.join("README.md")]).filter(|file| !file.ends_with(REFERENCE)) {
        let run = match file.extension().and_then(|extension| extension.to_str()) {
            Some("slt") => slt::run,
            Some("md") if examples::has_any(&file)? => examples::run,
            _ => continue,
        };
        let (name, copy) = (file.strip_prefix(root)?.display().to_string(), file.clone());
        on_workers.push(Trial::test(format!("workers/{name}"), move || Ok(run(&copy, Mode::OnWorkers)?)));
        let mode = if completes { Mode::Complete } else { Mode::Local };
        trials.push(Trial::test(name, move || Ok(run(&file, mode)?)));
    }
    let local = sqllogictest::harness::run(&arguments, trials);
    if local.has_failed() || completes {
        return Ok(local.exit_code());
    }
    let _scratch = enter_scratch(root)?;
    Ok(sqllogictest::harness::run(&arguments, on_workers).exit_code())
}

/// SQL runs in a scratch copy, so that `COPY` leaves nothing in the checkout.
fn enter_scratch(root: &Path) -> Outcome<tempfile::TempDir> {
    let scratch = tempfile::tempdir()?;
    for folder in DATA {
        std::fs::create_dir_all(scratch.path().join(folder))?;
        for file in files(&root.join(folder))? {
            std::fs::copy(&file, scratch.path().join(file.strip_prefix(root)?))?;
        }
    }
    std::env::set_current_dir(&scratch)?;
    Ok(scratch)
}

fn files(folder: &Path) -> Outcome<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(folder).into_iter().flatten() {
        let path = entry?.path();
        found.extend(if path.is_dir() { files(&path)? } else { vec![path] });
    }
    found.sort();
    Ok(found)
}

/// A fixed number of partitions keeps plans the same on every machine.
async fn context(mode: Mode) -> datafusion::common::Result<SessionContext> {
    let config = SessionConfig::new().with_target_partitions(4).with_information_schema(true);
    let context = SessionContext::new_with_config(config).enable_url_table();
    datafusion_mra::install(&context);
    if mode == Mode::OnWorkers {
        cluster::start(&context).await?;
    }
    Ok(context)
}
