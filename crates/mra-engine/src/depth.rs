//! The limit on an expression's depth. DataFusion takes stack for each level, and has no limit of its own.

use std::ops::ControlFlow;

use datafusion::common::{Result, plan_err};
use datafusion::sql::parser::{CopyToSource, CopyToStatement, Statement};
use datafusion::sql::sqlparser::ast::{Expr, Visit, Visitor};

/// The deepest expression allowed. Each operator of `a OR b OR c …` is a level.
const MAX_LEVELS: usize = 5000;
/// A stack large enough for `MAX_LEVELS` in a debug build. A thread pays only for the part that it uses.
pub const STACK_BYTES: usize = 256 << 20;

/// Fails if the statement has an expression that is too deep to plan.
pub(crate) fn check(statement: &Statement) -> Result<()> {
    let walk = match statement {
        Statement::Statement(statement) => statement.visit(&mut Levels(0)),
        Statement::CopyTo(CopyToStatement { source: CopyToSource::Query(query), .. }) => query.visit(&mut Levels(0)),
        Statement::Explain(explain) => return check(&explain.statement),
        _ => ControlFlow::Continue(()),
    };
    if walk.is_break() {
        return plan_err!(
            "an expression has more terms in a row than the limit of {MAX_LEVELS}; use IN (…), or join a table of the values"
        );
    }
    Ok(())
}

struct Levels(usize);

impl Visitor for Levels {
    type Break = ();

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 += 1;
        if self.0 > MAX_LEVELS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 -= 1;
        ControlFlow::Continue(())
    }
}
