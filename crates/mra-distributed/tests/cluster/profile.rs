//! `profile` on workers.

use mra_distributed::Coordinator;

use crate::support::*;

#[tokio::test]
async fn workers_give_the_profile_that_one_machine_does() {
    let (local, urls) = (local(2), workers(2, || local(2)).await);
    let spread = spread(&local, &Coordinator::new(&urls).unwrap()).await;
    let table =
        "CREATE TABLE t AS SELECT value AS id, value % 70000 AS many, value % 12 AS month, value % 12 / 3 AS quarter
        FROM range(100000)";
    rows(&local, table).await;
    assert_same(&spread, &local, "SELECT * FROM profile(t) ORDER BY column_name").await;
}
