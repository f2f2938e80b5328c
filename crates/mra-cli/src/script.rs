//! Files of SQL.

use std::path::{Path, PathBuf};

use datafusion::error::{DataFusionError, Result};

/// The text of each file, without a byte-order mark or a `#!` line.
pub fn open(files: &[PathBuf]) -> Result<Vec<String>> {
    let read = |file: &PathBuf| {
        let text = std::fs::read_to_string(file).map_err(|error| cannot("read", file, &error))?;
        let text = text.trim_start_matches('\u{feff}');
        // As a comment the line keeps its place, so errors give the file's own line numbers.
        Ok(text.strip_prefix("#!").map_or_else(|| text.to_owned(), |rest| format!("--{rest}")))
    };
    files.iter().map(read).collect()
}

pub fn cannot(action: &str, path: &Path, error: &std::io::Error) -> DataFusionError {
    std::io::Error::new(error.kind(), format!("cannot {action} {}: {error}", path.display())).into()
}
