//! The file behind `--report`.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::error::Result;
use mra_engine::Engine;
use mra_report::Report;

use crate::script::cannot;

pub struct ReportFile {
    path: PathBuf,
    report: Report,
    /// Those since the last change.
    notices: Arc<Mutex<Vec<String>>>,
}

impl ReportFile {
    /// A folder that is missing is found now, and not after a long query. An earlier page stays until there is a new one.
    pub fn new(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(|error| cannot("write", path, &error))?;
        path.parent().map(std::fs::read_dir).transpose().map_err(|error| cannot("write", &path, &error))?;
        Ok(Self { path, report: Report::default(), notices: Arc::default() })
    }

    /// Keeps the notices of `engine` for the page, and still prints them.
    pub fn listen(&self, engine: &Engine) {
        let notices = Arc::clone(&self.notices);
        engine.files().on_notice(move |notice| {
            eprintln!("Notice: {notice}");
            notices.lock().unwrap_or_else(PoisonError::into_inner).push(notice.into());
        });
    }

    /// The page is written at each change, so it is whole however the shell ends.
    pub fn update(&mut self, change: impl FnOnce(&mut Report, &[String])) -> Result<()> {
        let notices = std::mem::take(&mut *self.notices.lock().unwrap_or_else(PoisonError::into_inner));
        change(&mut self.report, &notices);
        std::fs::write(&self.path, self.report.html()).map_err(|error| cannot("write", &self.path, &error))
    }
}
