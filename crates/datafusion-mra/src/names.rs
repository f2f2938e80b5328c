//! Matching the words of a query to the names that exist.

use std::fmt;

use datafusion::common::{Column, DataFusionError, Diagnostic, Result, Span, plan_datafusion_err};
use datafusion::logical_expr::Expr;
use itertools::Itertools;

/// How many names an error lists.
const LISTED: usize = 12;

/// A name as the query spells it, after SQL's normalisation.
#[derive(Clone, Debug)]
pub(crate) struct Word {
    pub text: String,
    /// A quoted word matches only itself.
    pub is_exact: bool,
    /// Whether even a quoted word takes a name in another letter case, where the alternative is an error.
    pub is_lenient: bool,
    /// Where it is in the query, if it comes from one.
    pub span: Option<Span>,
}

impl Word {
    pub fn exact(text: impl Into<String>) -> Self {
        Self { text: text.into(), is_exact: true, is_lenient: false, span: None }
    }

    /// The name spelt like this, or else the only one that differs in letter case.
    pub fn find<'a>(&self, names: impl IntoIterator<Item = &'a str> + Clone) -> Option<&'a str> {
        names.clone().into_iter().find(|name| *name == self.text).or_else(|| {
            let lower = self.text.to_lowercase();
            names.into_iter().filter(|name| !self.is_exact && name.to_lowercase() == lower).unique().exactly_one().ok()
        })
    }

    /// Like [`find`](Self::find), with an error that says what `kind` of name is missing.
    pub fn resolve<'a>(&self, kind: &str, names: impl IntoIterator<Item = &'a str> + Clone) -> Result<&'a str> {
        self.find_leniently(names.clone()).ok_or_else(|| self.unknown(kind, names))
    }

    /// Like [`find`](Self::find), for the last place where the name can be.
    pub fn find_leniently<'a>(&self, names: impl IntoIterator<Item = &'a str> + Clone) -> Option<&'a str> {
        Self { is_exact: self.is_exact && !self.is_lenient, ..self.clone() }.find(names)
    }

    pub fn unknown<'a>(&self, kind: &str, names: impl IntoIterator<Item = &'a str>) -> DataFusionError {
        let (names, lower) = (names.into_iter().unique().collect_vec(), self.text.to_lowercase());
        let twins =
            names.iter().filter(|name| name.to_lowercase() == lower).map(|name| format!("\"{name}\"")).join(" or ");
        let likeness = |name: &str| strsim::normalized_damerau_levenshtein(&name.to_lowercase(), &lower);
        let closest =
            names.iter().filter(|name| likeness(name) >= 0.6).max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let hint = match closest {
            _ if !twins.is_empty() => format!("did you mean {twins}?"),
            Some(name) => format!("did you mean {name}?"),
            None if names.is_empty() => "there are none".into(),
            // Where `table.column` is in scope, so is `column`.
            None => format!(
                "the choices are {}",
                listing(
                    names.iter().filter(|name| name.split_once('.').is_none_or(|(_, bare)| !names.contains(&bare)))
                )
            ),
        };
        let message = format!("there is no {kind} named {self}; {hint}");
        let error = plan_datafusion_err!("{message}");
        self.span
            .into_iter()
            .fold(error, |error, span| error.with_diagnostic(Diagnostic::new_error(&message, Some(span))))
    }
}

impl fmt::Display for Word {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The first few of `items`, joined by commas.
pub(crate) fn listing(items: impl IntoIterator<Item = impl fmt::Display>) -> String {
    let mut items = items.into_iter();
    let first = items.by_ref().take(LISTED).join(", ");
    if items.next().is_some() { first + ", …" } else { first }
}

/// `wanted`, or else the first of `wanted_2`, `wanted_3`, … that is not taken.
pub(crate) fn unused(wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let numbered = (2..).map(|number| format!("{wanted}_{number}"));
    std::iter::once(wanted.to_owned()).chain(numbered).find(|name| !is_taken(name)).unwrap_or_default()
}

/// The column with exactly this name, whatever characters it has.
pub(crate) fn column(name: impl Into<String>) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}
