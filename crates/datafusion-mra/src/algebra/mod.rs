//! The algebra as a typed API over [`DataFrame`]s. It builds the same plans as the SQL functions of
//! the same names, which the SQL reference defines.
//!
//! ```
//! # use datafusion::functions_aggregate::expr_fn::sum;
//! # use datafusion::prelude::*;
//! use datafusion_mra::algebra::{Crawl, Family, Transform};
//!
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! # let context = SessionContext::new();
//! # datafusion_mra::install(&context);
//! let ads = context.sql("SELECT * FROM (VALUES ('Pixel', false, 1), ('Pixel', true, 5), ('iPhone', true, 2)) ads(device, is_test, cost)").await?;
//! let drivers = Crawl::new(Family::cube(["device"]))
//!     .aggregations([("cost", sum(col("cost")))])
//!     .transformations([Transform::new("contribution").arg("metric", col("cost")).arg("is_test", col("is_test"))])
//!     .predicates([col("contribution").gt(lit(3))])
//!     .space(ads)?;
//! assert_eq!(DataFrame::from(drivers).count().await?, 1);
//! # Ok(())
//! # }
//! ```
//!
//! Names are exact, as if quoted. `/` is true division, as in a SQL argument.

mod cells;
mod crawl;
mod explain;
mod family;
mod profile;
mod slices;
mod space;
mod transform;

use std::sync::Arc;

pub use cells::cells;
pub use crawl::Crawl;
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::dataframe::DataFrame;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
pub use explain::{Change, Level, Watch};
pub use family::{Family, Features};
pub use profile::profile;
pub use slices::{InternalJoin, RegionJoin, Slices};
pub use space::{Alignment, Space};
pub use transform::{FeatureTables, Transform};

use crate::names::Word;
use crate::sql::{Binder, Frontend, Function, Term};
use crate::transformations::Registry;

type Arguments = Vec<(String, Term)>;

/// Calls a function of the algebra. `input` is its first argument, and gives the session.
fn call(
    function: &str,
    input: DataFrame,
    arguments: impl IntoIterator<Item = (&'static str, Term)>,
) -> Result<DataFrame> {
    let (state, input) = input.into_parts();
    let named = arguments.into_iter().map(|(name, term)| (Some(Word::exact(name)), term));
    let plan = plan(function, &state, std::iter::once((None, Term::Plan(input.into()))).chain(named).collect())?;
    Ok(DataFrame::new(state, plan))
}

fn plan(function: &str, state: &SessionState, arguments: Vec<(Option<Word>, Term)>) -> Result<LogicalPlan> {
    let missing = || {
        plan_datafusion_err!(
            "{function}: MRA is not installed in this DataFrame's session; call datafusion_mra::install first"
        )
    };
    let registry = state.config().get_extension::<Registry>().ok_or_else(missing)?;
    let mut binder =
        Binder { frontend: Frontend::Rust(state), registry: &registry, options: Arc::clone(state.config_options()) };
    Function::named(function).ok_or_else(missing)?.plan(&mut binder, Ok(arguments))
}

fn table(frame: DataFrame) -> Term {
    Term::Plan(frame.into_unoptimized_plan().into())
}

fn names(names: impl IntoIterator<Item = impl Into<String>>) -> Term {
    Term::List(names.into_iter().map(|name| Term::from(crate::names::column(name))).collect())
}

fn exprs(exprs: impl IntoIterator<Item = Expr>) -> Term {
    Term::List(exprs.into_iter().map(Term::from).collect())
}

fn text(text: impl Into<String>) -> Term {
    Term::from(datafusion::logical_expr::lit(text.into()))
}

fn measures(measures: impl IntoIterator<Item = (impl Into<String>, Expr)>) -> Term {
    Term::Map(measures.into_iter().map(|(name, expr)| (Word::exact(name), expr.into())).collect())
}
