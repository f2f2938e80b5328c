//! Ctrl-C, SIGTERM and SIGHUP. Dying of one would leave spill files and half-written copies behind.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use datafusion::common::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use mra_engine::{Engine, remove_spill_files};
use mra_files::Files;
#[cfg(unix)]
use tokio::signal::unix::{self, SignalKind};
use tokio::sync::broadcast;

use crate::shell::Stop;

/// How long a statement has to unwind, before the process ends without it.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Interrupt,
    /// A request to end, by its number.
    End(u8),
    /// The run has taken as long as `--timeout` allows.
    Timeout,
}

impl Signal {
    /// SIGPIPE, which Rust's runtime turns into an error.
    pub const PIPE: Self = Self::End(13);

    /// After a request to end, it is what a shell shows for a process that has died of it.
    pub fn exit_status(self) -> u8 {
        match self {
            Self::Interrupt => 1,
            Self::End(number) => 128 + number,
            // That of timeout(1).
            Self::Timeout => 124,
        }
    }
}

/// The signals that arrive from now on, which no longer end the process.
pub struct Signals {
    #[cfg(unix)]
    streams: Vec<(Signal, unix::Signal)>,
}

#[cfg(unix)]
impl Signals {
    pub fn new() -> std::io::Result<Self> {
        let end = |kind: SignalKind| (Signal::End(kind.as_raw_value() as u8), kind);
        let mut kinds = vec![(Signal::Interrupt, SignalKind::interrupt()), end(SignalKind::terminate())];
        // `nohup` asks for SIGHUP to be ignored, and takes the output away from the terminal.
        if std::io::IsTerminal::is_terminal(&std::io::stdout()) {
            kinds.push(end(SignalKind::hangup()));
        }
        let streams = kinds.into_iter().map(|(signal, kind)| Ok((signal, unix::signal(kind)?)));
        Ok(Self { streams: streams.collect::<std::io::Result<_>>()? })
    }

    pub async fn next(&mut self) -> Signal {
        let (_, at, _) =
            futures::future::select_all(self.streams.iter_mut().map(|(_, stream)| Box::pin(stream.recv()))).await;
        self.streams[at].0
    }
}

#[cfg(not(unix))]
impl Signals {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self {})
    }

    pub async fn next(&mut self) -> Signal {
        while tokio::signal::ctrl_c().await.is_err() {
            std::future::pending::<()>().await;
        }
        Signal::Interrupt
    }
}

/// A task that waits for signals, since the shell's own thread may be blocked: on a file's check, its output or the prompt.
#[derive(Clone)]
pub struct Watch {
    arrivals: broadcast::Sender<Signal>,
    protected: Arc<Mutex<Option<Protected>>>,
}

/// What a signal needs of an engine. The whole of it would keep its connections to workers open, and the shell waits for those.
struct Protected {
    files: Files,
    runtime: Arc<RuntimeEnv>,
}

impl Watch {
    /// An interactive shell outlives Ctrl-C.
    pub fn start(is_interactive: bool, timeout: Option<Duration>) -> Result<Self> {
        let (watch, mut signals) =
            (Self { arrivals: broadcast::Sender::new(1), protected: Arc::default() }, Signals::new()?);
        let own = watch.clone();
        tokio::spawn(async move {
            loop {
                // Only a shell that is not interactive has a timeout, and it ends at its first signal.
                let signal =
                    tokio::time::timeout(timeout.unwrap_or(Duration::MAX), signals.next()).await.unwrap_or_else(|_| {
                        eprintln!("Error: the run has taken longer than --timeout allows");
                        Signal::Timeout
                    });
                // Nobody listens between statements.
                let _ = own.arrivals.send(signal);
                own.with_protected(|protected| protected.files.cancel());
                if !(is_interactive && signal == Signal::Interrupt) {
                    tokio::time::sleep(GRACE).await;
                    own.with_protected(|protected| remove_spill_files(&protected.runtime));
                    std::process::exit(signal.exit_status().into());
                }
            }
        });
        Ok(watch)
    }

    /// Makes `engine` the one whose checks a signal stops, and whose spill files it removes.
    pub fn protect(&self, engine: &Engine) {
        let protected = Protected { files: engine.files().clone(), runtime: engine.context().runtime_env() };
        *self.protected.lock().unwrap_or_else(PoisonError::into_inner) = Some(protected);
    }

    fn with_protected(&self, work: impl FnOnce(&Protected)) {
        self.protected.lock().unwrap_or_else(PoisonError::into_inner).as_ref().map(work);
    }

    /// Awaits `work`, or drops it at a signal.
    pub async fn unless_signalled<T>(&self, work: impl Future<Output = Result<T, Stop>>) -> Result<T, Stop> {
        let mut arrivals = self.arrivals.subscribe();
        let outcome = tokio::select! {
            outcome = work => outcome,
            Ok(signal) = arrivals.recv() => return Err(Stop::Signalled(signal)),
        };
        // A check that the signal has stopped is no error of its own.
        arrivals.try_recv().map_or(outcome, |signal| Err(Stop::Signalled(signal)))
    }
}

#[cfg(test)]
mod tests {
    use datafusion::prelude::SessionConfig;

    use super::*;

    #[tokio::test]
    async fn a_protected_session_ends_with_its_engine() -> Result<()> {
        let (watch, engine) = (Watch::start(false, None)?, Engine::new(SessionConfig::new(), Arc::default()).await?);
        watch.protect(&engine);
        let session = engine.context().state_weak_ref();
        drop(engine);
        assert!(session.upgrade().is_none());
        Ok(())
    }
}
