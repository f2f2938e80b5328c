//! `profile(table)`

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::core::expr_ext::FieldAccessor;
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, lit, try_cast};
use itertools::Itertools;
use mra_cube::plain_type;

use super::Function;
use crate::expr::{described, profile_fields, tally};
use crate::names::column;
use crate::sql::{Binder, Call};

pub(super) const PROFILE: Function = Function {
    name: "profile",
    summary: "Describes each column, and notes what would mislead a sum or a search",
    parameters: &["table"],
    build,
};

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let table = call.required("table", |term| binder.table(term))?;
    let columns = table.schema().columns().into_iter().map(Expr::Column).collect_vec();
    if columns.is_empty() {
        return plan_err!("table: it has no columns");
    }
    let (mut aggregates, mut texts) = (vec![tally(columns.clone()).alias("tally")], Vec::new());
    for (position, (values, field)) in columns.into_iter().zip(table.schema().fields()).enumerate() {
        let data_type = plain_type(field.data_type());
        let [least, greatest] = [("min", min as fn(Expr) -> Expr), ("max", max)].map(|(name, extreme)| {
            if data_type.is_nested() || data_type.is_null() {
                return lit(ScalarValue::Utf8(None));
            }
            let name = format!("{name}_{position}");
            aggregates.push(extreme(cast(values.clone(), data_type.clone())).alias(&name));
            try_cast(column(&name), DataType::Utf8)
        });
        texts.push([lit(field.name()), lit(field.data_type().to_string()), least, greatest]);
    }
    LogicalPlanBuilder::from(table)
        .aggregate(Vec::<Expr>::new(), aggregates)?
        .project([described(column("tally"), texts.into_iter()).alias("columns")])?
        .unnest_column("columns")?
        .project(
            profile_fields().iter().map(|field| column("columns").field(field.name().as_str()).alias(field.name())),
        )?
        .build()
}
