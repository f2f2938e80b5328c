//! Where in the query an argument's error is.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Diagnostic, Span};
use datafusion::sql::sqlparser::ast::{Expr, Spanned, visit_expressions};
use datafusion::sql::sqlparser::tokenizer::Span as Place;

use super::Term;

/// `error` with a [`Diagnostic`] that spans `term`, or the name in it that is unknown. An inner argument's span stays.
pub(super) fn placed(error: DataFusionError, term: &Term) -> DataFusionError {
    let Term::Sql { expr, .. } = term else { return error };
    if error.diagnostic().is_some_and(|known| known.span.is_some()) {
        return error;
    }
    let message = error.message().into_owned();
    let unknown = message.split_once(" named ").and_then(|(_, rest)| rest.split([';', ' ']).next());
    let mut whole = Place::empty();
    // `Spanned` recurses without a limit, so it is asked only about the leaves.
    let found = visit_expressions(expr.as_ref(), |part| {
        let (name, place) = match part {
            Expr::Identifier(name) => (name.value.clone(), name.span),
            Expr::Function(call) => (call.name.to_string(), call.name.span()),
            Expr::Value(value) => (value.to_string(), value.span),
            _ => return ControlFlow::Continue(()),
        };
        whole = whole.union(&place);
        match unknown.is_some_and(|unknown| unknown.eq_ignore_ascii_case(&name)) {
            true => ControlFlow::Break(place),
            false => ControlFlow::Continue(()),
        }
    });
    match Span::try_from_sqlparser_span(found.break_value().unwrap_or(whole)) {
        Some(span) => error.with_diagnostic(Diagnostic::new_error(message, Some(span))),
        None => error,
    }
}
