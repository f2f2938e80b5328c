//! The limits on nested calls and expressions. They are checked on the syntax, before planning takes stack for each level.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, ObjectName, TableFactor, Value, Visit, VisitMut, Visitor, VisitorMut, visit_expressions_mut,
};
use itertools::Itertools;

use super::functions::Function;
use super::term::word;

const MAX_CALLS: usize = 32;
/// Each operator of `a + b + c …` is a level.
const MAX_LEVELS: usize = 5000;
/// The recursion that the SQL parser needs for as many calls, each inside a subquery or two.
pub(crate) const PARSER_DEPTH: usize = 8 * MAX_CALLS;
/// A chain of more conditions than this is balanced.
const LONG_CHAIN: usize = 32;

/// Applies [`limit`] to every call in `syntax`, which can then be copied without running out of stack.
pub(crate) fn limit_calls(syntax: &mut impl VisitMut) -> Result<()> {
    struct Calls;
    impl VisitorMut for Calls {
        type Break = Box<DataFusionError>;

        fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
            limit(table).map_or_else(|error| ControlFlow::Break(error.into()), ControlFlow::Continue)
        }
    }
    syntax.visit(&mut Calls).break_value().map_or(Ok(()), |error| Err(*error))
}

/// If `table` is a call, refuses one that is too deep, and makes the rest as shallow as it can be.
pub(super) fn limit(table: &mut TableFactor) -> Result<()> {
    let Some(function) = function_called(table) else { return Ok(()) };
    let ControlFlow::Break(excess) = Visit::visit(table, &mut Depth::default()) else {
        let _ = VisitMut::visit(table, &mut Balance);
        return Ok(());
    };
    // Dropping the tree whole would recurse as deep as it is.
    let _ = visit_expressions_mut(table, |expr| {
        take(expr);
        ControlFlow::<()>::Continue(())
    });
    match excess {
        Excess::Calls => plan_err!(
            "{}: calls are nested past the limit of {MAX_CALLS}; name the inner ones with WITH or a view",
            function.name
        ),
        Excess::Levels => plan_err!(
            "{}: an expression has more terms in a row than the limit of {MAX_LEVELS}; use IN (…), or join a table of the values",
            function.name
        ),
    }
}

fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

/// Turns `((a OR b) OR c) OR d` into `(a OR b) OR (c OR d)`. DataFusion takes stack for each level, and time for each pair of levels.
struct Balance;

impl VisitorMut for Balance {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let Expr::BinaryOp { op: logic @ (BinaryOperator::And | BinaryOperator::Or), .. } = &*expr else {
            return ControlFlow::Continue(());
        };
        let logic = logic.clone();
        let chain = std::iter::successors(Some(&*expr), |link| match link {
            Expr::BinaryOp { left, op, .. } if *op == logic => Some(left),
            _ => None,
        });
        let count = chain.count();
        if count > LONG_CHAIN {
            let (mut terms, mut rest) = (Vec::with_capacity(count), take(expr));
            for _ in 1..count {
                if let Expr::BinaryOp { left, right, .. } = rest {
                    terms.push(*right);
                    rest = *left;
                }
            }
            terms.push(rest);
            let join = |left, right| Expr::BinaryOp { left: Box::new(left), op: logic.clone(), right: Box::new(right) };
            *expr = terms.into_iter().rev().tree_reduce(join).unwrap_or_else(|| take(expr));
        }
        ControlFlow::Continue(())
    }
}

enum Excess {
    Calls,
    Levels,
}

#[derive(Default)]
struct Depth {
    calls: usize,
    levels: usize,
}

impl Depth {
    fn enter(&mut self, is_call: bool) -> ControlFlow<Excess> {
        (self.calls, self.levels) = (self.calls + usize::from(is_call), self.levels + 1);
        match (self.calls > MAX_CALLS, self.levels > MAX_LEVELS) {
            (true, _) => ControlFlow::Break(Excess::Calls),
            (_, true) => ControlFlow::Break(Excess::Levels),
            _ => ControlFlow::Continue(()),
        }
    }

    fn leave(&mut self, is_call: bool) -> ControlFlow<Excess> {
        (self.calls, self.levels) = (self.calls - usize::from(is_call), self.levels - 1);
        ControlFlow::Continue(())
    }
}

fn function_named(name: &ObjectName) -> Option<&'static Function> {
    let [part] = &name.0[..] else { return None };
    Function::named(&word(part.as_ident()?, true).text)
}

fn is_call(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(function) if function_named(&function.name).is_some())
}

fn function_called(table: &TableFactor) -> Option<&'static Function> {
    match table {
        TableFactor::Table { name, args: Some(_), .. } | TableFactor::Function { name, .. } => function_named(name),
        _ => None,
    }
}

impl Visitor for Depth {
    type Break = Excess;

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Excess> {
        self.enter(is_call(expr))
    }

    fn post_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Excess> {
        self.leave(is_call(expr))
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<Excess> {
        self.enter(function_called(table).is_some())
    }

    fn post_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<Excess> {
        self.leave(function_called(table).is_some())
    }
}
