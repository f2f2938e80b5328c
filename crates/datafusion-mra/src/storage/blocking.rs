//! I/O during planning, which is synchronous.

use datafusion::common::{DataFusionError, Result};
use futures::FutureExt;

/// Waits for a future from inside planning, on any Tokio runtime or none.
///
/// In-memory catalogs answer at once. Anything else starts again on a runtime of its own, since
/// the caller's may have no other thread to make progress on.
pub(crate) fn block_on<T: Send, F: Future<Output = Result<T>>>(start: impl Fn() -> F + Sync) -> Result<T> {
    if let Some(ready) = tokio::runtime::Handle::try_current().ok().and_then(|_| start().now_or_never()) {
        return ready;
    }
    let run = || tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(start());
    std::thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|_| Err(DataFusionError::Execution("the catalog panicked while looking up a table".into())))
}
