//! The queries. Each sums its regions up in one row of numbers, which is cheap to compare.
//!
//! Here `itemsets` is the cube of all 20 correlated columns of `survey`, at 10% of its 5,000 rows. It and the full
//! `drivers` have no peer, which would be too slow to sample, but `drivers_degree_2` and `itemsets_10_columns` do.
//! To add a workload, add a row to the table below.

use mra_cube::Family;

use crate::tables::{DIMENSIONS, QUESTIONS, SURVEY_ROWS};

pub struct Workload {
    pub name: &'static str,
    pub mra: String,
    /// `None` where plain SQL would take minutes; a workload with a smaller family then has the peer.
    pub plain: Option<String>,
}

pub fn workloads(rows: usize) -> Vec<Workload> {
    let all = DIMENSIONS.map(|(name, _)| name);
    let five = all[..5].join(", ");
    let questions = |count| Vec::from_iter((0..count).map(|question| format!("q{question}"))).join(", ");
    // The floor keeps a series long enough to have a correlation.
    let (least, least_in_series) = (rows / 1000, (rows / 2000).max(30));
    let table = [
        ("drivers", drivers(&all, 3, least), None),
        ("drivers_degree_2", drivers(&all, 2, least), Some(plain_drivers(&all, 2, least))),
        ("series", series(&five, least_in_series), Some(plain_series(&five, least_in_series))),
        ("itemsets", itemsets(&questions(QUESTIONS)), None),
        ("itemsets_10_columns", itemsets(&questions(10)), Some(plain_itemsets(&questions(10)))),
    ];
    table.map(|(name, mra, plain)| Workload { name, mra, plain }).into()
}

fn drivers(dimensions: &[&str], max_degree: usize, least: usize) -> String {
    let dimensions = dimensions.join(", ");
    format!(
        "SELECT count(*), sum(test_value), sum(abs(contribution))
         FROM crawl(ads,
           aggregations => {{n: count(*), cpc: sum(cost) / sum(clicks)}},
           region_schemas => cube({dimensions}, max_degree => {max_degree}),
           slice_transformations => [contribution(cpc, is_test)],
           predicates => [n >= {least}])"
    )
}

/// One `GROUP BY` for each schema, and the closed form of a ratio's Aumann-Shapley attribution.
fn plain_drivers(dimensions: &[&str], max_degree: usize, least: usize) -> String {
    let sums = "sum(CASE WHEN is_test THEN cost ELSE 0 END) AS test_cost,
                sum(CASE WHEN is_test THEN 0 ELSE cost END) AS control_cost,
                sum(CASE WHEN is_test THEN clicks ELSE 0 END)::double AS test_clicks,
                sum(CASE WHEN is_test THEN 0 ELSE clicks END)::double AS control_clicks";
    let group_by = |schema: Vec<usize>| {
        let columns = Vec::from_iter(schema.iter().map(|&dimension| dimensions[dimension])).join(", ");
        format!("SELECT {sums} FROM ads GROUP BY {columns} HAVING count(*) >= {least}")
    };
    let family = Family::subsets(&Vec::from_iter(0..dimensions.len())).up_to_degree(max_degree).unwrap();
    let regions =
        Vec::from_iter(family.schemas().filter(|schema| !schema.is_empty()).map(group_by)).join(" UNION ALL ");
    format!(
        "WITH regions AS ({regions}),
         change AS (
           SELECT test_cost - control_cost AS d_cost, test_clicks - control_clicks AS d_clicks,
             test_cost / test_clicks - control_cost / control_clicks AS d_cpc,
             ln(test_clicks / control_clicks) / (test_clicks - control_clicks) AS slope
           FROM (SELECT {sums} FROM ads))
         SELECT count(*), sum(test_cost / nullif(test_clicks, 0)),
           sum(abs(slope * (test_cost - control_cost)
             + (d_cpc - slope * d_cost) / d_clicks * (test_clicks - control_clicks)))
         FROM change CROSS JOIN regions"
    )
}

fn series(dimensions: &str, least: usize) -> String {
    format!(
        "SELECT count(*), sum(abs(correlation))
         FROM crawl(ads,
           aggregations => {{n: count(*), clicks: sum(clicks), cpc: sum(cost) / sum(clicks)}},
           region_schemas => cube({dimensions}),
           slice_transformations => [correlation(cpc, clicks, [date])],
           predicates => [n >= {least}])"
    )
}

/// No dimension is ever NULL, so NULL marks the ones that a region lacks.
fn plain_series(dimensions: &str, least: usize) -> String {
    format!(
        "WITH daily AS (
           SELECT {dimensions}, count(*) AS n, sum(cost) AS day_cost, sum(clicks) AS day_clicks
           FROM ads GROUP BY date, CUBE ({dimensions}))
         SELECT count(*), sum(abs(correlation)) FROM (
           SELECT corr(day_cost / day_clicks, day_clicks) AS correlation
           FROM daily WHERE coalesce({dimensions}) IS NOT NULL
           GROUP BY {dimensions} HAVING sum(n) >= {least})"
    )
}

const LEAST_IN_ITEMSET: usize = SURVEY_ROWS / 10;

fn itemsets(columns: &str) -> String {
    format!(
        "SELECT count(*), sum(support)
         FROM crawl(survey,
           aggregations => {{n: count(*)}},
           region_schemas => cube({columns}),
           slice_transformations => [frequent_itemset(n)],
           predicates => [n >= {LEAST_IN_ITEMSET}])"
    )
}

fn plain_itemsets(columns: &str) -> String {
    format!(
        "SELECT count(*), sum(n)::double / {SURVEY_ROWS}
         FROM (SELECT {columns}, count(*) AS n FROM survey GROUP BY CUBE ({columns}))
         WHERE n >= {LEAST_IN_ITEMSET} AND coalesce({columns}) IS NOT NULL"
    )
}
