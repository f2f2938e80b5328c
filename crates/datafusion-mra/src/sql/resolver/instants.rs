//! Keeps the time that `now()` and its like give, where it meets a time zone.
//!
//! In a session with no zone they give UTC's clock as a timestamp without one. Beside a timestamp that has a zone,
//! DataFusion would read that as the local clock there, which is hours off.

use std::ops::ControlFlow;

use datafusion::arrow::datatypes::DataType;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, TimezoneInfo, visit_expressions};

use super::Resolver;
use super::columns::Clause;
use super::expression::cast;

impl Resolver<'_> {
    pub(super) fn keep_instants(&mut self, expr: &mut Expr, clause: Clause) {
        use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, Minus, NotEq};
        let (operands, mut meets_zone): (Vec<&mut Expr>, _) = match expr {
            Expr::BinaryOp { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq | Minus, right } => {
                (vec![left, right], false)
            }
            Expr::Between { expr, low, high, .. } => (vec![expr, low, high], false),
            Expr::AtTimeZone { timestamp, .. } => (vec![timestamp], true),
            _ => return,
        };
        if !operands.iter().any(|operand| has_instant(operand)) {
            return;
        }
        let mut instants = Vec::new();
        for operand in operands {
            match self.type_of(operand, clause) {
                Some(DataType::Timestamp(_, Some(_))) => meets_zone = true,
                Some(DataType::Timestamp(_, None)) if has_instant(operand) => instants.push(operand),
                _ => {}
            }
        }
        for instant in instants.into_iter().filter(|_| meets_zone) {
            cast(instant, ast::DataType::Timestamp(None, TimezoneInfo::Tz));
        }
    }
}

/// Whether it calls a function whose timestamps are in UTC.
fn has_instant(expr: &Expr) -> bool {
    let is_in_utc = |name: String| {
        ["now", "current_timestamp", "from_unixtime"].contains(&name.as_str()) || name.starts_with("to_timestamp")
    };
    let found = visit_expressions(expr, |part| match part {
        Expr::Function(call) if is_in_utc(call.name.to_string().to_lowercase()) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    });
    found.is_break()
}
