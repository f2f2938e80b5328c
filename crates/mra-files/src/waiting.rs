//! I/O from code that cannot await, such as planning.

use std::time::Duration;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use mra_formats::Stop;
use tokio::runtime::{Builder, Handle, RuntimeFlavor};

const POLL: Duration = Duration::from_millis(50);

/// Waits for `work`, and drops it once `stop` is set.
pub(crate) fn wait<T: Send>(stop: &Stop, work: impl Future<Output = Result<T>> + Send) -> Result<T> {
    let stopped = async {
        while stop.check().is_ok() {
            tokio::time::sleep(POLL).await;
        }
    };
    let either = async {
        tokio::select! {
            result = work => result,
            () = stopped => exec_err!("reading was cancelled"),
        }
    };
    // A store's connections last only as long as the runtime that opened them, so the caller's is used if it has other threads.
    if let Ok(runtime) = Handle::try_current()
        && runtime.runtime_flavor() == RuntimeFlavor::MultiThread
    {
        return tokio::task::block_in_place(|| runtime.block_on(either));
    }
    let run = || Builder::new_current_thread().enable_all().build()?.block_on(either);
    std::thread::scope(|scope| scope.spawn(run).join()).map_err(|_| exec_datafusion_err!("a reader panicked"))?
}
