//! Runs the `.slt` files, and the SQL examples in the README and the docs.
//!
//! `cargo test --test sql -- NAME` runs the files whose path has NAME in it, and
//! `cargo test --test sql -- --complete` rewrites their results with what the engine gives.

mod examples;
mod reference;
mod slt;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use datafusion::prelude::{SessionConfig, SessionContext};
use sqllogictest::harness::{Arguments, Trial};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// The folders of data files that SQL can name, by their path from the repository's root.
const DATA: [&str; 2] = ["docs/examples", "sql-tests/fixtures"];

/// The folders of `.slt` and Markdown files.
const SOURCES: [&str; 3] = ["sql-tests/slt", "docs", "crates/datafusion-mra/src/transformations/builtin/docs"];

/// Its examples run where they are written, in the last of the sources.
const REFERENCE: &str = "docs/transformations.md";

fn main() -> Outcome<ExitCode> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().ok_or("the tests have no repository")?;
    let completes = std::env::args().any(|argument| argument == "--complete");
    let arguments = Arguments::from_iter(std::env::args().filter(|argument| argument != "--complete"));

    // SQL runs in a scratch copy, so that `COPY` leaves nothing in the checkout.
    let scratch = tempfile::tempdir()?;
    for folder in DATA {
        std::fs::create_dir_all(scratch.path().join(folder))?;
        for file in files(&root.join(folder))? {
            std::fs::copy(&file, scratch.path().join(file.strip_prefix(root)?))?;
        }
    }
    std::env::set_current_dir(&scratch)?;

    let reference = root.join(REFERENCE);
    let mut trials = vec![Trial::test("reference", move || Ok(reference::run(&reference, completes)?))];
    let folders = SOURCES.iter().map(|folder| files(&root.join(folder))).collect::<Outcome<Vec<_>>>()?;
    for file in folders.concat().into_iter().chain([root.join("README.md")]).filter(|file| !file.ends_with(REFERENCE)) {
        let run = match file.extension().and_then(|extension| extension.to_str()) {
            Some("slt") => slt::run,
            Some("md") if examples::has_any(&file)? => examples::run,
            _ => continue,
        };
        trials.push(Trial::test(file.strip_prefix(root)?.display().to_string(), move || Ok(run(&file, completes)?)));
    }
    Ok(sqllogictest::harness::run(&arguments, trials).exit_code())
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
fn context() -> SessionContext {
    let config = SessionConfig::new().with_target_partitions(4).with_information_schema(true);
    let context = SessionContext::new_with_config(config).enable_url_table();
    datafusion_mra::install(&context);
    context
}
