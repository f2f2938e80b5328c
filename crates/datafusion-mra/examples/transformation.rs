//! A transformation of one's own, registered and then called from SQL and from the typed API.
//!
//! Run it with `cargo run --example transformation`.

use std::sync::Arc;

use datafusion::arrow::array::Float64Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::prelude::*;
use datafusion_mra::algebra::{Crawl, Family, Transform};
use datafusion_mra::transformations::*;

/// `drawdown(time, metric)`: the deepest fall of a series from an earlier peak.
#[derive(Debug)]
struct Drawdown;

impl SliceTransformation for Drawdown {
    fn name(&self) -> &str {
        "drawdown"
    }

    /// `time` is never read below. Naming it makes each slice a series, in order.
    fn parameters(&self) -> Vec<Parameter> {
        vec![
            Parameter::required("time", ParameterKind::Dimension),
            Parameter::required("metric", ParameterKind::Number),
        ]
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        Ok(Box::new(DrawdownOf(arguments.input("metric")?)))
    }
}

#[derive(Debug)]
struct DrawdownOf(Input);

impl SliceKernel for DrawdownOf {
    fn output(&self) -> Vec<OutputColumn> {
        vec![OutputColumn::added("drawdown", DataType::Float64)]
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        let values = args.slices().numbers(&self.0)?;
        let deepest = args.slices().ranges().map(|rows| {
            let known = values[rows].iter().filter(|value| !value.is_nan());
            let falls = known.scan(f64::NEG_INFINITY, |peak, &value| {
                *peak = peak.max(value);
                Some(*peak - value)
            });
            falls.reduce(f64::max)
        });
        FeatureBatch::one_row_each(vec![Arc::new(deepest.collect::<Float64Array>())])
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let context = SessionContext::new();
    datafusion_mra::register_transformation(&context, Arc::new(Drawdown));
    let sales = "CREATE TABLE sales (shop TEXT, week INT, amount INT) AS VALUES
                 ('north', 1, 10), ('north', 2, 14), ('north', 3, 6), ('south', 1, 5), ('south', 2, 4), ('south', 3, 9)";
    context.sql(sales).await?;

    let sql = "SELECT _region, drawdown
               FROM crawl(sales, cube(shop), [drawdown(week, amount)], [drawdown > 2], aggregations => {amount: sum(amount)})";
    context.sql(sql).await?.show().await?;

    let found = Crawl::new(Family::cube(["shop"]))
        .aggregations([("amount", sum(col("amount")))])
        .transformations([Transform::new("drawdown").arg("time", col("week")).arg("metric", col("amount"))])
        .predicates([col("drawdown").gt(lit(2))])
        .space(context.table("sales").await?)?;
    DataFrame::from(found).select_columns(&["_region", "drawdown"])?.show().await
}
