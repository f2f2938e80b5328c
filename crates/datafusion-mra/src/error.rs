//! Saying where an error arose.

use datafusion::common::{DataFusionError, Result};

/// Adds the function or argument at fault to an error's message.
pub(crate) trait Within<T> {
    fn within(self, place: &str) -> Result<T>;
}

impl<T> Within<T> for Result<T> {
    fn within(self, place: &str) -> Result<T> {
        self.map_err(|error| prefixed(error, place))
    }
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
        DataFusionError::Plan(message) => DataFusionError::Plan(format!("{place}: {message}")),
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
