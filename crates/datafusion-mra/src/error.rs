//! Saying where an error arose, and the errors that several modules share.

use std::panic::{AssertUnwindSafe, catch_unwind};

use datafusion::common::{DataFusionError, Result, exec_err};

/// Adds the function or argument at fault to an error's message.
pub(crate) trait Within<T> {
    fn within(self, place: &str) -> Result<T>;
}

impl<T> Within<T> for Result<T> {
    fn within(self, place: &str) -> Result<T> {
        self.map_err(|error| prefixed(error, place))
    }
}

/// `error` without DataFusion's request for a bug report, if it is about an argument's type.
pub(crate) fn blameless(error: DataFusionError) -> DataFusionError {
    match error {
        DataFusionError::Diagnostic(diagnostic, inner) => {
            DataFusionError::Diagnostic(diagnostic, Box::new(blameless(*inner)))
        }
        DataFusionError::Context(context, inner) => blameless(*inner).context(context),
        DataFusionError::Collection(errors) => DataFusionError::Collection(errors.into_iter().map(blameless).collect()),
        DataFusionError::Plan(message) if message.contains("Internal error") => {
            DataFusionError::Plan(without_blame(&message))
        }
        DataFusionError::Internal(message) if message.contains(NO_SIGNATURE) => {
            DataFusionError::Plan(without_blame(&message))
        }
        other => other,
    }
}

/// Runs a transformation's code, which may be a host's, and makes an error of a panic.
pub(crate) fn without_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let message = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        exec_err!("it stopped with a panic: {}", message.unwrap_or("no message"))
    })
}

/// DataFusion calls this an internal error, though it is an argument of the wrong type.
const NO_SIGNATURE: &str = "failed to match any signature";

/// A message about an argument's type, without the request for a bug report that DataFusion puts in it.
fn without_blame(message: &str) -> String {
    let blame = DataFusionError::Internal(String::new()).message().into_owned();
    message
        .replace(&blame, "")
        .replace("Internal error: ", "")
        .replace("Error during planning: ", "")
        .replace(".,", "; ")
}

fn prefixed(error: DataFusionError, place: &str) -> DataFusionError {
    match error {
        DataFusionError::Diagnostic(diagnostic, inner) => {
            DataFusionError::Diagnostic(diagnostic, Box::new(prefixed(*inner, place)))
        }
        DataFusionError::Execution(message) => DataFusionError::Execution(format!("{place}: {message}")),
        // Hosts tell these apart by their kind.
        DataFusionError::ResourcesExhausted(message) => {
            DataFusionError::ResourcesExhausted(format!("{place}: {message}"))
        }
        DataFusionError::Plan(message) => DataFusionError::Plan(format!("{place}: {}", without_blame(&message))),
        DataFusionError::Internal(message) if message.contains(NO_SIGNATURE) => {
            DataFusionError::Plan(format!("{place}: {}", without_blame(&message)))
        }
        DataFusionError::SchemaError(..) | DataFusionError::NotImplemented(_) | DataFusionError::Collection(_) => {
            DataFusionError::Plan(format!("{place}: {}", error.message()))
        }
        DataFusionError::ArrowError(..) => DataFusionError::Execution(format!("{place}: {}", error.message())),
        DataFusionError::Shared(shared) if matches!(*shared, DataFusionError::Execution(_)) => {
            DataFusionError::Execution(format!("{place}: {}", shared.message()))
        }
        other => other.context(place),
    }
}
