//! Where in the query an argument's error is.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Diagnostic, Span};
use datafusion::sql::sqlparser::ast::{Expr, Spanned, visit_expressions};
use datafusion::sql::sqlparser::tokenizer::Span as Place;

use super::Term;

/// `error` with a [`Diagnostic`] that spans `term`. A narrower span that it has already stays.
pub(super) fn placed(error: DataFusionError, term: &Term) -> DataFusionError {
    let Term::Sql { expr, .. } = term else { return error };
    if error.diagnostic().is_some_and(|known| known.span.is_some()) {
        return error;
    }
    let mut whole = Place::empty();
    // `Spanned` recurses without a limit, so it is asked only about the leaves.
    let _: ControlFlow<()> = visit_expressions(expr.as_ref(), |part| {
        whole = whole.union(&match part {
            Expr::Identifier(name) => name.span,
            Expr::Function(call) => call.name.span(),
            Expr::Value(value) => value.span,
            _ => Place::empty(),
        });
        ControlFlow::Continue(())
    });
    match (Span::try_from_sqlparser_span(whole), error.message().into_owned()) {
        (Some(span), message) => error.with_diagnostic(Diagnostic::new_error(message, Some(span))),
        (None, _) => error,
    }
}
