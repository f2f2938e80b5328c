//! Runs [`datafusion_mra`] on a cluster, with [`datafusion_distributed`].
//!
//! A [`Worker`] serves a `SessionContext`'s functions and object stores. A [`Coordinator`] makes a
//! context send its large queries to some workers. The SQL is the same, and so are the results.
//!
//! ```
//! use datafusion::prelude::SessionContext;
//! use mra_distributed::{Coordinator, Worker};
//!
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! let mut urls = Vec::new();
//! for _ in 0..2 {
//!     let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//!     urls.push(format!("http://{}", listener.local_addr()?));
//!     tokio::spawn(Worker::new(&SessionContext::new()).serve(listener));
//! }
//!
//! let context = SessionContext::new();
//! Coordinator::new(urls)?.install(&context);
//! // A table this small would otherwise stay where it is.
//! context.sql("SET cluster.rows_per_task = 1").await?;
//! context.sql("CREATE TABLE ads (device TEXT, cost INT) AS VALUES ('Pixel', 9), ('Pixel', 3), ('iPhone', 4)").await?;
//! let found = context.sql("SELECT _region FROM crawl(ads, cube(device), aggregations => {cost: sum(cost)}, predicates => [cost > 9])").await?;
//! assert_eq!(found.clone().create_physical_plan().await?.name(), "DistributedExec");
//! assert_eq!(found.count().await?, 1);
//! # Ok(())
//! # }
//! ```
//!
//! # The way of that query
//!
//! 1. DataFusion plans it as for one machine, and the coordinator asks which workers are up. `placement` finds the largest parts of the plan that
//!    read a large table (`scans`) and are known to arrive `intact` (`codec`). The rest stays with the coordinator.
//! 2. `shape` splits the crawl into phases with a repartition between them, and gathers the input
//!    of any operator that must see all its rows.
//! 3. `datafusion-distributed` cuts the plan into stages at those points, and sends each stage's
//!    tasks to the workers over gRPC (`connections`), with the session's `settings`.
//! 4. A worker checks the caller (`access`), decodes its task, and runs it until the query ends (`supervised`).
//! 5. If a worker is lost before the first row, all this starts again (`retry`).

mod access;
mod addresses;
mod assignment;
mod codec;
mod connections;
mod coordinator;
mod intact;
mod keep_alive;
mod monitor;
mod placement;
mod planner;
mod retry;
mod scans;
mod settings;
mod shape;
mod supervised;
mod worker;
mod wrapper;

pub use access::Token;
pub use coordinator::Coordinator;
pub use worker::Worker;
