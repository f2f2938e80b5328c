//! `mra worker`.

use std::sync::Arc;

use datafusion::common::{Result, config_err, exec_datafusion_err};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::prelude::{SessionConfig, SessionContext};
use mra_distributed::Worker;
use mra_engine::{remove_spill_files, store_with, token};
use object_store::ObjectStore;
use tokio::net::{TcpListener, lookup_host};
use tokio::sync::Notify;
use url::Url;

use crate::allocator::return_memory;
use crate::args::WorkerArgs;
use crate::signals::{Signal, Signals};

/// Serves until it is told to stop. At SIGTERM it finishes its tasks first, and at Ctrl-C or a second signal it does not.
pub async fn work(args: &WorkerArgs) -> Result<()> {
    let mut config = SessionConfig::from_env()?;
    if let Some(threads) = args.threads {
        config = config.with_target_partitions(threads.get());
    }
    let runtime = args.limits.runtime().with_object_store_registry(Arc::new(StoresOnDemand::default())).build_arc()?;
    let context = SessionContext::new_with_config_rt(config, Arc::clone(&runtime));
    let worker = token()?.into_iter().fold(Worker::new(&context), Worker::with_token);

    let cannot_listen = |error| exec_datafusion_err!("cannot listen on {}: {error}", args.listen);
    let Some(address) = lookup_host(&args.listen).await.map_err(cannot_listen)?.min() else {
        return config_err!("{} has no address", args.listen);
    };
    worker.check_address(address)?;
    let listener = TcpListener::bind(address).await.map_err(cannot_listen)?;
    let mut signals = Signals::new()?;
    println!("Listening on http://{}", listener.local_addr()?);
    tokio::spawn(return_memory());
    let stop = Notify::new();
    let stop_at_once = async {
        if signals.next().await != Signal::Interrupt {
            stop.notify_one();
            signals.next().await;
        }
    };
    tokio::select! {
        outcome = worker.serve_until(listener, stop.notified()) => {
            remove_spill_files(&runtime);
            outcome
        }
        () = stop_at_once => {
            // Winding down could end a stream as if it were complete, whereas a connection that breaks is an error.
            remove_spill_files(&runtime);
            std::process::exit(0)
        }
    }
}

/// Opens a store when a plan first names it, with the credentials in the worker's environment.
#[derive(Debug, Default)]
struct StoresOnDemand(DefaultObjectStoreRegistry);

impl ObjectStoreRegistry for StoresOnDemand {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.0.get_store(url).or_else(|_| {
            let store = store_with(url, Vec::new())?;
            self.0.register_store(url, Arc::clone(&store));
            Ok(store)
        })
    }
}
