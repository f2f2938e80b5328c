//! Which column a name means.

use std::sync::LazyLock;

use datafusion::common::{DFSchema, DFSchemaRef, DataFusionError, Diagnostic, Result, Span, TableReference};
use datafusion::common::{plan_datafusion_err, unqualified_field_not_found};
use datafusion::sql::sqlparser::ast::{Ident, ObjectName, ObjectNamePart};
use itertools::Itertools;

use super::Resolver;
use crate::names::Word;

/// The names that a clause of a query has of its own.
#[derive(Clone, Copy)]
pub(super) struct Clause<'a> {
    pub from: &'a DFSchemaRef,
    /// The names of the `SELECT` list.
    pub outputs: &'a [String],
    /// Whether those come before the columns of `FROM`, as they do in `ORDER BY` and not in `GROUP BY`.
    pub prefers_outputs: bool,
}

impl<'a> Clause<'a> {
    pub fn over(from: &'a DFSchemaRef) -> Self {
        Self { from, outputs: &[], prefers_outputs: false }
    }

    pub fn without_columns() -> Self {
        Self::over(no_columns())
    }
}

pub(super) fn no_columns() -> &'static DFSchemaRef {
    static EMPTY: LazyLock<DFSchemaRef> = LazyLock::new(|| DFSchema::empty().into());
    &EMPTY
}

type Name<'a> = (Option<&'a TableReference>, &'a str);

fn names(schema: &DFSchema) -> Vec<Name<'_>> {
    schema.iter().map(|(table, field)| (table, field.name().as_str())).collect()
}

fn last_part(name: &mut ObjectName) -> Option<&mut Ident> {
    if let ObjectNamePart::Identifier(ident) = name.0.last_mut()? { Some(ident) } else { None }
}

fn located(error: DataFusionError, ident: &Ident) -> DataFusionError {
    let diagnostic = Diagnostic::new_error(error.message(), Span::try_from_sqlparser_span(ident.span));
    error.with_diagnostic(diagnostic)
}

impl Resolver<'_> {
    /// Spells a name without a table as the nearest scope has it. One that no scope has is left for the planner to report.
    pub(super) fn bare_name(&self, ident: &mut Ident, clause: Clause) -> Result<()> {
        let (normalized, from) = (self.normalized(ident), names(clause.from));
        let outputs = clause.outputs.iter().map(|name| (None, name.as_str())).collect_vec();
        let has = |scope: &Vec<Name>| scope.iter().any(|(_, name)| *name == normalized);
        let own = if clause.prefers_outputs && !has(&from) { [outputs, from] } else { [from, outputs] };
        let scopes = own.into_iter().chain(self.outer.iter().rev().map(|schema| names(schema))).collect_vec();
        // Quotes are how one tells apart two names that differ only in case.
        if ident.quote_style.is_some() && scopes.iter().any(has) {
            return Ok(());
        }
        for scope in scopes {
            if self.spell(ident, &scope, clause.from)? {
                break;
            }
        }
        Ok(())
    }

    /// The same for `table.column` and `column.field`.
    pub(super) fn dotted_name(&self, parts: &mut [&mut Ident], clause: Clause) -> Result<()> {
        let spelt = parts.iter().map(|part| self.normalized(part)).collect_vec();
        for schema in std::iter::once(clause.from).chain(self.outer.iter().rev()) {
            for at in (0..parts.len().min(4)).rev() {
                let candidates = schema.iter().filter(|(table, field)| match at {
                    0 => field.data_type().is_nested(),
                    _ => table.is_some_and(|table| table.to_vec().ends_with(&spelt[..at])),
                });
                let scope = candidates.map(|(table, field)| (table, field.name().as_str())).collect_vec();
                if self.spell(parts[at], &scope, schema)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// Spells a name in the list of `USING` or `INSERT`.
    pub(super) fn normalized_name(&self, name: &mut ObjectName, schema: &DFSchema) -> Result<()> {
        last_part(name).map_or(Ok(()), |ident| self.spell(ident, &names(schema), schema).map(drop))
    }

    pub(super) fn listed_name(&self, name: &mut ObjectName, schema: &DFSchema) -> Result<()> {
        last_part(name).map_or(Ok(()), |ident| self.listed_ident(ident, schema))
    }

    /// Spells a name that DataFusion takes as it is typed, as in `EXCLUDE`. It would pass over one in `REPLACE` that no column has.
    pub(super) fn listed_ident(&self, ident: &mut Ident, schema: &DFSchema) -> Result<()> {
        let columns = || schema.fields().iter().map(|field| field.name().as_str());
        let word = Word { is_exact: false, ..super::word(ident, false) };
        *ident = Ident::with_quote_and_span('"', ident.span, word.resolve("column", columns())?);
        Ok(())
    }

    /// Says whether `scope` has the name in any letter case. An error lists the columns of `schema`.
    fn spell(&self, ident: &mut Ident, scope: &[Name], schema: &DFSchema) -> Result<bool> {
        let (normalized, lower) = (self.normalized(ident), ident.value.to_lowercase());
        let alike = scope.iter().filter(|(_, name)| name.to_lowercase() == lower).collect_vec();
        let spelt = |wanted: &str| alike.iter().find(|(_, name)| *name == wanted);
        let name = match (spelt(&normalized), spelt(&ident.value)) {
            _ if alike.is_empty() => return Ok(false),
            (Some((Some(one), _)), Some((Some(other), typed))) if one != other => {
                let error =
                    plan_datafusion_err!("{ident} could be {one}.{normalized} or {other}.\"{typed}\"; name the table");
                return Err(located(error, ident));
            }
            (Some(_), _) => return Ok(true),
            (None, Some((_, typed))) => *typed,
            (None, None) => (alike.iter().map(|(_, name)| *name).all_equal_value())
                .map_err(|_| located(unqualified_field_not_found(&normalized, schema), ident))?,
        };
        *ident = Ident::with_quote_and_span('"', ident.span, name);
        Ok(true)
    }
}
