//! `UNPIVOT`, which DataFusion parses and does not plan, as a subquery that unnests lists side by side.

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::{DFSchema, Result, plan_datafusion_err, plan_err};
use datafusion::sql::sqlparser::ast::{ExcludeSelectItem, Expr, ExprWithAlias, FunctionArg, FunctionArgExpr};
use datafusion::sql::sqlparser::ast::{FunctionArguments, Ident, NullInclusion, SetExpr, TableFactor, Value};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use itertools::Itertools;
use mra_profile::text::{READS_AS, READS_AS_NOTHING};

use super::{Resolver, quoted};
use crate::names::Word;
use crate::sql::term::word;

/// The columns that give one row, and that row's name.
struct Group {
    label: String,
    columns: Vec<String>,
}

impl Resolver<'_> {
    /// The subquery that `unpivot` stands for, given the columns of its input. Its names are yet to be resolved.
    pub(super) fn unpivoted(&self, unpivot: &TableFactor, input: &DFSchema) -> Result<TableFactor> {
        let TableFactor::Unpivot { table, value, name, columns, null_inclusion, alias } = unpivot else {
            return Ok(unpivot.clone());
        };
        let all = input.fields().iter().map(|field| field.name().as_str()).collect_vec();
        let groups: Vec<Group> = columns.iter().map(|item| groups(item, &all)).flatten_ok().try_collect()?;
        let new_name = |item: &Expr| match item {
            Expr::Identifier(ident) => Ok(self.normalized(ident)),
            other => plan_err!("UNPIVOT: expected a name for the column of values, not {other}"),
        };
        let (name, values): (_, Vec<String>) =
            (self.normalized(name), items(value).iter().map(new_name).try_collect()?);
        if groups.is_empty() || groups.iter().any(|group| group.columns.len() != values.len()) {
            return plan_err!("UNPIVOT: expected a list of columns, with one in each item for each of {value}");
        }
        let kept = all.iter().filter(|name| !groups.iter().any(|group| group.columns.iter().any(|own| own == *name)));
        let kept = kept.copied().collect_vec();
        if let Some(twice) =
            kept.iter().copied().chain([&name].into_iter().chain(&values).map(String::as_str)).duplicates().next()
        {
            return plan_err!("UNPIVOT: the result would have two columns named {twice}; choose another name");
        }
        let list = |at: usize| stacked(groups.iter().map(|group| group.columns[at].as_str()), input);
        let lists: Vec<String> = (0..values.len()).map(list).try_collect()?;
        let labels = groups.iter().map(|group| format!("'{}'", group.label.replace('\'', "''"))).join(", ");
        let lists = [(labels, &name)].into_iter().chain(lists.into_iter().zip(&values));
        let unnested = lists.map(|(list, name)| format!("unnest([{list}]) AS {}", quoted(name)));
        let select = kept.into_iter().map(quoted).chain(unnested).join(", ");
        let filter = match null_inclusion {
            Some(NullInclusion::IncludeNulls) => "true".into(),
            _ => values.iter().map(|value| format!("{} IS NOT NULL", quoted(value))).join(" AND "),
        };
        let over = |sql: String, relation: TableFactor, alias| -> Result<TableFactor> {
            let mut subquery = Parser::new(&GenericDialect).try_with_sql(&sql)?.parse_query()?;
            if let SetExpr::Select(select) = subquery.body.as_mut() {
                select.from[0].relation = relation;
            }
            Ok(TableFactor::Derived { lateral: false, subquery, alias, sample: None })
        };
        let rows = over(format!("SELECT {select} FROM input"), table.as_ref().clone(), None)?;
        over(format!("SELECT * FROM input WHERE {filter}"), rows, alias.clone())
    }
}

/// The columns as the items of a list. That would make text of numbers with no word, so they cannot be beside text, unless
/// that is only for want of any value.
fn stacked<'a>(names: impl Iterator<Item = &'a str>, input: &DFSchema) -> Result<String> {
    let fields: Vec<_> = names.map(|name| input.field_with_unqualified_name(name)).try_collect()?;
    let is_text = |field: &FieldRef| mra_cube::plain_type(field.data_type()).is_string();
    let other = fields.iter().find(|field| !is_text(field));
    let item = |field: &&FieldRef| match (other.filter(|_| is_text(field)), quoted(field.name())) {
        (None, column) => Ok(column),
        _ if field.metadata().get(READS_AS).is_some_and(|kind| kind == READS_AS_NOTHING) => Ok("NULL".into()),
        (Some(other), _) => plan_err!(
            "UNPIVOT: {} is text (Utf8) and {} is not; cast them to one type, or leave one out",
            field.name(),
            other.name()
        ),
    };
    fields.iter().map(item).process_results(|mut items| items.join(", "))
}

fn items(list: &Expr) -> &[Expr] {
    match list {
        Expr::Tuple(items) => items,
        Expr::Nested(inner) => items(inner),
        one => std::slice::from_ref(one),
    }
}

/// What a column, a tuple of columns or `COLUMNS(* EXCLUDE (…))` stands for.
fn groups(ExprWithAlias { expr, alias }: &ExprWithAlias, all: &[&str]) -> Result<Vec<Group>> {
    let find = |word: Word| match word.find_leniently(all.iter().copied()) {
        Some(name) => Ok(name.to_owned()),
        None => Err(word.unknown("column", all.iter().copied())),
    };
    if let Some(excluded) = all_but(expr) {
        let excluded: Vec<String> = excluded.into_iter().map(|ident| find(word(ident, true))).try_collect()?;
        let rest = all.iter().filter(|name| !excluded.iter().any(|excluded| excluded == *name));
        return Ok(rest.map(|&name| Group { label: name.into(), columns: vec![name.into()] }).collect());
    }
    let column = |item: &Expr| match item {
        Expr::Identifier(ident) => find(word(ident, true)),
        Expr::Value(value) if let Value::Number(name, _) | Value::SingleQuotedString(name) = &value.value => {
            find(Word::exact(name))
        }
        other => Err(plan_datafusion_err!(
            "UNPIVOT: expected a column or COLUMNS(* EXCLUDE (a, b)), not {other}; compute it in a subquery"
        )),
    };
    let columns: Vec<String> = items(expr).iter().map(column).try_collect()?;
    Ok(vec![Group { label: alias.as_ref().map_or_else(|| columns.join("_"), |alias| alias.value.clone()), columns }])
}

/// The names that `COLUMNS(* EXCLUDE (…))` leaves out.
fn all_but(expr: &Expr) -> Option<Vec<&Ident>> {
    let Expr::Function(call) = expr else { return None };
    let FunctionArguments::List(list) = &call.args else { return None };
    let names = match &list.args[..] {
        _ if !call.name.to_string().eq_ignore_ascii_case("columns") => return None,
        [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)] => &[][..],
        [FunctionArg::Unnamed(FunctionArgExpr::WildcardWithOptions(options))] => match options.opt_exclude.as_ref()? {
            ExcludeSelectItem::Single(name) => std::slice::from_ref(name),
            ExcludeSelectItem::Multiple(names) => names,
        },
        _ => return None,
    };
    names.iter().map(|name| name.0.last()?.as_ident()).collect()
}
