//! The file behind `--report`.

use std::path::{Path, PathBuf};

use datafusion::error::Result;
use mra_report::Report;

use crate::script::cannot;

pub struct ReportFile {
    path: PathBuf,
    report: Report,
}

impl ReportFile {
    /// A folder that is missing is found now, and not after a long query. An earlier page stays until there is a new one.
    pub fn new(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(|error| cannot("write", path, &error))?;
        path.parent().map(std::fs::read_dir).transpose().map_err(|error| cannot("write", &path, &error))?;
        Ok(Self { path, report: Report::default() })
    }

    /// The page is written at each change, so it is whole however the shell ends.
    pub fn update(&mut self, change: impl FnOnce(&mut Report)) -> Result<()> {
        change(&mut self.report);
        std::fs::write(&self.path, self.report.html()).map_err(|error| cannot("write", &self.path, &error))
    }
}
