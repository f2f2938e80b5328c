//! Saying where an error arose, and the errors that several modules share.

use std::panic::{AssertUnwindSafe, catch_unwind};

use datafusion::common::{DataFusionError, Diagnostic, Result, SchemaError, Span, exec_err};
use itertools::Itertools;

/// Adds the function or argument at fault to an error's message.
pub(crate) trait Within<T> {
    fn within(self, place: &str) -> Result<T>;
}

impl<T> Within<T> for Result<T> {
    fn within(self, place: &str) -> Result<T> {
        self.map_err(|error| match OtherCase::all_in(&error, &[]).into_iter().next() {
            Some(other_case) => other_case.attach(prefixed(error, place)),
            None => prefixed(error, place),
        })
    }
}

/// A name that is missing, where just one differs from it only in letter case.
pub(crate) struct OtherCase {
    /// The name that exists.
    pub name: String,
    /// Where the missing one is in the query.
    pub span: Option<Span>,
}

impl OtherCase {
    const NOTE: &str = "a name differs only in letter case";

    /// A diagnostic keeps this through [`Within`], which turns most errors into text.
    pub fn attach(self, error: DataFusionError) -> DataFusionError {
        let diagnostic = Diagnostic::new_error(error.message(), self.span);
        error.with_diagnostic(diagnostic.with_note(Self::NOTE, None).with_help(self.name, None))
    }

    /// A subquery's error does not list the columns of the query around it, so those may be among `outer`.
    pub fn all_in(error: &DataFusionError, outer: &[String]) -> Vec<Self> {
        let span = error.diagnostic().and_then(|diagnostic| diagnostic.span);
        match error {
            DataFusionError::Diagnostic(diagnostic, _)
                if diagnostic.notes.iter().any(|note| note.message == Self::NOTE) =>
            {
                diagnostic.helps.iter().map(|help| Self { name: help.message.clone(), span }).collect()
            }
            DataFusionError::Diagnostic(_, inner) | DataFusionError::Context(_, inner) => Self::all_in(inner, outer)
                .into_iter()
                .map(|found| Self { span: found.span.or(span), ..found })
                .collect(),
            DataFusionError::Collection(errors) => errors.iter().flat_map(|error| Self::all_in(error, outer)).collect(),
            DataFusionError::SchemaError(inner, _) => {
                let SchemaError::FieldNotFound { field, valid_fields } = inner.as_ref() else { return Vec::new() };
                let table = |column: &datafusion::common::Column| {
                    column.relation.as_ref().map(|table| table.table().to_owned())
                };
                let in_table =
                    valid_fields.iter().filter(|valid| field.relation.is_none() || table(valid) == table(field));
                let is_twin = |name: &&String| name.to_lowercase() == field.name.to_lowercase();
                let mut twins = in_table.map(|valid| &valid.name).filter(is_twin).collect_vec();
                if twins.is_empty() {
                    twins.extend(outer.iter().filter(is_twin));
                }
                let twin = twins.into_iter().unique().exactly_one().ok().filter(|name| **name != field.name);
                Vec::from_iter(twin.map(|name| Self { name: name.clone(), span: field.spans().first() }))
            }
            _ => Vec::new(),
        }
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
