//! A Tokio service that embeds MRA. It keeps one `SessionContext`, and answers each request in a
//! task of its own.
//!
//! Run it with `cargo run --example service`.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::common::ScalarValue;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use datafusion_mra::SessionStateBuilderExt;
use tokio::sync::{mpsc, oneshot};

const ORDERS: &str = "
    CREATE TABLE orders AS
    SELECT value % 28 AS day, ['north', 'south', 'west'][value % 3 + 1] AS area, ['app', 'web'][value % 2 + 1] AS channel,
           20 + CASE WHEN value % 6 = 1 AND value % 28 >= 14 THEN 15 ELSE value % 5 END AS amount
    FROM range(10000)";

/// The request's values are bound as placeholders, never pasted into the text.
const DRIVERS: &str = "
    SELECT _region, round(contribution_share, 2) AS share
    FROM crawl(orders,
      aggregations          => {n: count(*), basket: avg(amount)},
      region_schemas        => cube(area, channel),
      slice_transformations => [contribution(basket, is_test => day >= $1)],
      predicates            => [n >= $2])
    ORDER BY abs(contribution) DESC, _degree DESC, _region LIMIT 3";

/// Which slices moved the mean basket from `first_day` on?
struct Request {
    first_day: i64,
    min_orders: i64,
    reply: oneshot::Sender<Result<Vec<RecordBatch>>>,
}

async fn serve(context: SessionContext, mut requests: mpsc::Receiver<Request>) {
    while let Some(Request { first_day, min_orders, mut reply }) = requests.recv().await {
        let context = context.clone();
        let answer = async move {
            let values = vec![ScalarValue::from(first_day), ScalarValue::from(min_orders)];
            context.sql(DRIVERS).await?.with_param_values(values)?.collect().await
        };
        tokio::spawn(async move {
            tokio::select! {
                answer = answer => drop(reply.send(answer)),
                // Dropping the query stops the search and frees its memory.
                () = reply.closed() => {}
            }
        });
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(512 << 20, 1.0).build_arc()?;
    let state = SessionStateBuilder::new_with_default_features().with_runtime_env(runtime).with_mra().build();
    let context = SessionContext::new_with_state(state);
    context.sql(ORDERS).await?;

    let (client, requests) = mpsc::channel(16);
    tokio::spawn(serve(context, requests));
    for first_day in [14, 21] {
        let (reply, answer) = oneshot::channel();
        let stopped = || DataFusionError::Execution("the service has stopped".into());
        client.send(Request { first_day, min_orders: 100, reply }).await.map_err(|_| stopped())?;
        println!("From day {first_day}:\n{}", pretty_format_batches(&answer.await.map_err(|_| stopped())??)?);
    }
    Ok(())
}
