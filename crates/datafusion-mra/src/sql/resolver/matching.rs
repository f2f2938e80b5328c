//! Columns that two tables match by name: in `USING`, `NATURAL JOIN` and `UNION BY NAME`.
//!
//! DataFusion matches only names that are spelt alike, and an alias without quotes has lost its capitals. So the second
//! table is put in a subquery that gives its columns the first one's spelling.

use datafusion::common::{DFSchema, Result};
use datafusion::sql::sqlparser::ast::{Expr, Ident, Query, SelectItem, SetExpr, TableAlias, TableFactor};
use itertools::Itertools;

use super::{Resolver, query_of, select_from};
use crate::sql::syntax::derived;

fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

fn alias(name: &str) -> TableAlias {
    TableAlias { explicit: true, name: quoted(name), columns: Vec::new(), at: None }
}

/// `SELECT … FROM table`, if any of its `columns` is spelt otherwise among `names`.
fn respelt(table: &TableFactor, columns: &DFSchema, names: &[&String]) -> Result<Option<Query>> {
    let own = columns.fields().iter().map(|field| field.name()).collect_vec();
    let only_alike = |name: &str, among: &[&String]| {
        let alike = among.iter().filter(|other| other.to_lowercase() == name.to_lowercase());
        alike.unique().exactly_one().ok().map(|other| other.to_string())
    };
    let spelling =
        |name: &&String| only_alike(name, &own).and(only_alike(name, names)).unwrap_or_else(|| name.to_string());
    let wanted = own.iter().map(spelling).collect_vec();
    if wanted.iter().eq(own.iter().copied()) || !own.iter().all_unique() {
        return Ok(None);
    }
    let item = |(name, wanted): (&&String, &String)| SelectItem::ExprWithAlias {
        expr: Expr::Identifier(quoted(name)),
        alias: quoted(wanted),
    };
    let mut select = select_from(table.clone())?;
    select.projection = own.iter().zip(&wanted).map(item).collect();
    Ok(Some(query_of(SetExpr::Select(Box::new(select)))))
}

impl Resolver<'_> {
    /// Names a subquery that has no name, and shares a column with the named tables on its `left`. DataFusion would
    /// call that column ambiguous.
    pub(super) fn name_subquery(table: &mut TableFactor, left: &DFSchema) {
        if let TableFactor::Derived { alias: name @ None, .. } = table
            && left.iter().all(|(qualifier, _)| qualifier.is_some())
        {
            *name = Some(alias(&format!("subquery_{}", left.fields().len())));
        }
    }

    /// Spells the `columns` of a join's right `table` as the `names` that are to match.
    pub(super) fn match_table(table: &mut TableFactor, columns: &DFSchema, names: &[&String]) -> Result<()> {
        // The tables of a nested join would lose their names.
        let Ok(qualifier) = columns.iter().map(|(qualifier, _)| qualifier).all_equal_value() else { return Ok(()) };
        let Some(query) = respelt(table, columns, names)? else { return Ok(()) };
        let alias = qualifier.map(|name| alias(name.table()));
        let lateral = super::query::is_lateral(table);
        *table = TableFactor::Derived { lateral, subquery: Box::new(query), alias, sample: None };
        Ok(())
    }

    pub(super) fn match_union(&mut self, left: &SetExpr, right: &mut SetExpr) -> Result<()> {
        let (names, table) =
            (self.columns_of_query(query_of(left.clone()))?, derived(Box::new(query_of(right.clone()))));
        let columns = self.columns_of_table(table.clone())?;
        if let Some(query) = respelt(&table, &columns, &names.fields().iter().map(|field| field.name()).collect_vec())?
        {
            *right = *query.body;
        }
        Ok(())
    }
}
