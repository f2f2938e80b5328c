//! The log, which goes to standard error. `RUST_LOG` chooses what it holds.

use std::io::{self, Write};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use env_logger::{Builder, Env, Target};

/// delta_kernel logs each error that it also returns.
const ERRORS: &str = "error,delta_kernel=off";
/// A worker drops its lines while this many wait, so that a log that nobody reads holds up no query.
const WAITING_LINES: usize = 4096;
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// Dropping it writes out the lines that are waiting.
pub struct Log {
    /// An empty line asks for a reply on `flushed`.
    lines: SyncSender<Vec<u8>>,
    flushed: Receiver<()>,
}

/// Starts the log, unless a host has its own.
pub fn start(is_worker: bool) -> Option<Log> {
    let filter = if is_worker { format!("{ERRORS},mra_distributed=info") } else { ERRORS.into() };
    let mut builder = Builder::from_env(Env::new().default_filter_or(filter));
    if !is_worker {
        return builder.try_init().ok().and(None);
    }
    let ((lines, waiting), (reply, flushed)) = (sync_channel::<Vec<u8>>(WAITING_LINES), sync_channel(1));
    std::thread::spawn(move || {
        for line in waiting {
            // There is nowhere to tell of a log that cannot be written.
            let _ = io::stderr().write_all(&line);
            let _ = line.is_empty().then(|| reply.try_send(()));
        }
    });
    builder.target(Target::Pipe(Box::new(Queue(lines.clone())))).try_init().ok().map(|()| Log { lines, flushed })
}

impl Drop for Log {
    fn drop(&mut self) {
        let _ = self.lines.try_send(Vec::new()).map(|()| self.flushed.recv_timeout(FLUSH_PATIENCE));
    }
}

struct Queue(SyncSender<Vec<u8>>);

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = self.0.try_send(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
