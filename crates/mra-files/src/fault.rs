//! Tells the errors that are a file's from those that are the query's. Both are of DataFusion's usual kinds.

use std::error::Error;

use datafusion::common::{DataFusionError, Diagnostic};

const NOTE: &str = "the fault is in a file";

/// `error`, marked by a diagnostic. That leaves its message and its root as they are.
pub fn of_file(error: DataFusionError) -> DataFusionError {
    let diagnostic = Diagnostic::new_error(error.message(), None).with_note(NOTE, None);
    error.with_diagnostic(diagnostic)
}

/// Whether a file that is missing, unreadable or changed has led to `error`.
pub fn is_of_file(error: &DataFusionError) -> bool {
    let mut causes = std::iter::successors(Some(error as &(dyn Error + 'static)), |&error| error.source());
    causes.any(|cause| match cause.downcast_ref() {
        Some(DataFusionError::Diagnostic(diagnostic, _)) => diagnostic.notes.iter().any(|note| note.message == NOTE),
        _ => false,
    })
}
