//! What workers make of Parquet and Arrow files, and of values that are far from zero.

use datafusion::prelude::SessionContext;
use mra_distributed::Coordinator;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_reads_guarded_files_and_names_a_damaged_one() {
    let (folder, local) = (tempfile::tempdir().unwrap(), local(2));
    mra_files::Files::install(&local);
    let spread = spread(&local, &Coordinator::new(workers(2, SessionContext::new).await).unwrap()).await;
    for ending in ["parquet", "arrow"] {
        let path = folder.path().join(format!("sales.{ending}"));
        let file = format!("'{}'", path.display());
        rows(&local, &format!("COPY (SELECT value % 3 AS k, value * 7919 % 1009 AS v FROM range(900)) TO {file}"))
            .await;
        let sql = format!("SELECT k, s FROM crawl({file}, [[k]], aggregations => {{s: sum(v)}})");
        assert_eq!(assert_same(&spread, &local, &sql).await, 3);

        // The footer stays whole, so only a worker meets the damage.
        let mut bytes = std::fs::read(&path).unwrap();
        let middle = bytes.len() / 2;
        bytes[6..middle].fill(0x7f);
        std::fs::write(&path, bytes).unwrap();
        let message = error(&spread, &sql).await;
        assert!(message.contains("on the worker") && message.contains(&format!("sales.{ending}'")), "{message}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_by_unit_keeps_its_digits_on_workers() {
    let (spread, local) = both(&workers(2, SessionContext::new).await, 900).await;
    for call in ["ab_test(avg(y), late, unit => u, covariate => avg(earlier))", "divergence(avg(y), unit => u)"] {
        let sql = |level: f64| {
            let table = format!(
                "(SELECT a, id % 2 = 0 AS late, id % 62 AS u, y + {level:e} AS y, id % 7 + {level:e} AS earlier FROM t)"
            );
            format!("SELECT round(p_value, 3) FROM crawl({table}, [[a]], [{call}]) ORDER BY _region")
        };
        let expected = rows(&local, &sql(0.0)).await;
        assert!(plan(&spread, &sql(1e8)).await.contains("DistributedExec") && !expected.contains(&"NULL".into()));
        assert_eq!(rows(&spread, &sql(1e8)).await, expected);
    }
}
