//! Turns whatever stops a reader into an error that names the file.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{Error, ErrorKind};
use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::sync::Once;
use std::task::Poll;

use datafusion::arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::object_store::path::Path;

use crate::fault::of_file;

thread_local! {
    /// Whether a panic on this thread will become an error.
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn damaged(how: impl Display) -> DataFusionError {
    DataFusionError::IoError(Error::new(ErrorKind::InvalidData, format!("it is damaged: {how}")))
}

/// Runs a reader's code. The first call wraps the process's panic hook, so that it prints nothing for a panic that is caught here.
pub(super) fn caught<T>(work: impl FnOnce() -> T) -> Result<T> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_CATCHING.get() {
                usual(panic);
            }
        }));
    });
    let was_catching = IS_CATCHING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CATCHING.set(was_catching);
    result.map_err(|payload| {
        let message = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        damaged(message.unwrap_or("the reader gave no reason"))
    })
}

/// Like [`caught`], for a future.
pub(super) async fn caught_later<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut work = pin!(work);
    std::future::poll_fn(|context| {
        caught(|| work.as_mut().poll(context)).unwrap_or_else(|error| Poll::Ready(Err(error)))
    })
    .await
}

/// Why a file could not be read, without the readers' claim that it is a bug of theirs.
pub(crate) fn reason(error: &DataFusionError) -> String {
    let message = match error.find_root() {
        DataFusionError::Internal(message) => message.clone(),
        other => other.message().into_owned(),
    };
    let claims = ["Internal error: ", "Internal Error: ", "internal error: "];
    claims.into_iter().fold(message, |message, claim| message.replace(claim, ""))
}

/// An error in reading the file at `path`. A store's own errors have the path already, and hosts tell them by their kind.
pub(super) fn named(path: &Path, error: DataFusionError) -> DataFusionError {
    match error.find_root() {
        DataFusionError::ObjectStore(_) | DataFusionError::ResourcesExhausted(_) => error,
        _ => of_file(exec_datafusion_err!("cannot read '{path}': {}", reason(&error))),
    }
}

/// Like [`named`], for a scan. That also computes some of the query's expressions, whose errors are not the file's.
pub(super) fn named_in_scan(path: &Path, error: DataFusionError) -> DataFusionError {
    use ArrowError::{ArithmeticOverflow, CastError, ComputeError, DivideByZero, ParseError};
    match error.find_root() {
        DataFusionError::ArrowError(cause, _)
            if matches!(
                **cause,
                ArithmeticOverflow(_) | CastError(_) | ComputeError(_) | DivideByZero | ParseError(_)
            ) =>
        {
            error
        }
        DataFusionError::ArrowError(..)
        | DataFusionError::Internal(_)
        | DataFusionError::IoError(_)
        | DataFusionError::ParquetError(_) => named(path, error),
        _ => error,
    }
}
