//! `ORDER BY 2` after a `GROUP BY`.
//!
//! DataFusion 55 refuses a position whose column is an expression of aggregates and has no alias, as `round(sum(x))` is.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::visit_expressions;
use datafusion::sql::sqlparser::ast::{Expr, GroupByExpr, OrderBy, OrderByKind, Select, SelectItem, Value};

/// Puts such a column's expression in the place of its position.
pub(super) fn spell_positions(select: &Select, order_by: &mut OrderBy) {
    let OrderByKind::Expressions(keys) = &mut order_by.kind else { return };
    if matches!(&select.group_by, GroupByExpr::Expressions(groups, _) if groups.is_empty()) {
        return;
    }
    for key in keys {
        key.expr = unnamed_at(select, &key.expr).unwrap_or(&key.expr).clone();
    }
}

fn unnamed_at<'a>(select: &'a Select, position: &Expr) -> Option<&'a Expr> {
    let Expr::Value(value) = position else { return None };
    let Value::Number(number, _) = &value.value else { return None };
    let (SelectItem::UnnamedExpr(expr), earlier) = select.projection.get(..number.parse().ok()?)?.split_last()? else {
        return None;
    };
    let has = |test: &dyn Fn(&Expr) -> bool| {
        visit_expressions(expr, |part| if test(part) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
            .is_break()
    };
    // In `ORDER BY`, an alias hides a column.
    let is_alias = |part: &Expr| {
        select.projection.iter().any(|item| match (item, part) {
            (SelectItem::ExprWithAlias { alias, .. }, Expr::Identifier(name)) => {
                alias.value.eq_ignore_ascii_case(&name.value)
            }
            _ => false,
        })
    };
    let is_one_column =
        |item: &SelectItem| matches!(item, SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. });
    let has_call = has(&|part| matches!(part, Expr::Function(_)));
    (earlier.iter().all(is_one_column) && has_call && !has(&is_alias)).then_some(expr)
}
