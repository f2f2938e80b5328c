//! The limit on nested calls. It is checked on the syntax, before planning takes stack for each level.

use std::ops::ControlFlow;

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{Expr, FunctionArg, ObjectName, TableFactor, Visit, Visitor};

use super::functions::Function;
use super::term::word;

const MAX_DEPTH: usize = 32;

/// Refuses an argument of a call if the calls in it go too deep.
pub(super) fn check(argument: &FunctionArg) -> Result<()> {
    match argument.visit(&mut Depth(1)) {
        ControlFlow::Continue(()) => Ok(()),
        ControlFlow::Break(()) => {
            plan_err!("calls are nested past the limit of {MAX_DEPTH}; name the inner ones with WITH or a view")
        }
    }
}

struct Depth(usize);

impl Depth {
    fn enter(&mut self, is_call: bool) -> ControlFlow<()> {
        self.0 += usize::from(is_call);
        if self.0 > MAX_DEPTH { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn leave(&mut self, is_call: bool) -> ControlFlow<()> {
        self.0 -= usize::from(is_call);
        ControlFlow::Continue(())
    }
}

fn is_ours(name: &ObjectName) -> bool {
    let [part] = &name.0[..] else { return false };
    part.as_ident().is_some_and(|ident| Function::named(&word(ident, true).text).is_some())
}

fn is_call(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(function) if is_ours(&function.name))
}

fn is_table_call(table: &TableFactor) -> bool {
    matches!(table, TableFactor::Table { name, args: Some(_), .. } | TableFactor::Function { name, .. } if is_ours(name))
}

impl Visitor for Depth {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        self.enter(is_call(expr))
    }

    fn post_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        self.leave(is_call(expr))
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        self.enter(is_table_call(table))
    }

    fn post_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        self.leave(is_table_call(table))
    }
}
