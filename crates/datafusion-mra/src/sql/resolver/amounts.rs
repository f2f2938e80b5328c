//! Aggregates of numbers, when they are given Booleans or text.

use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::ExprSchemable;
use datafusion::sql::sqlparser::ast::{
    self, ExactNumberInfo, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments,
};
use datafusion::sql::sqlparser::ast::{SetExpr, TableFactor};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use itertools::Itertools;
use mra_profile::text::{READS_AS, READS_AS_DURATION, READS_AS_NUMBER};

use super::columns::Clause;
use super::expression::cast;
use super::{Resolver, query_of, quoted};

const OF_NUMBERS: [&str; 7] = ["sum", "avg", "median", "stddev", "stddev_pop", "var", "var_pop"];

fn only_argument(call: &mut Function) -> Option<&mut Expr> {
    let FunctionArguments::List(list) = &mut call.args else { return None };
    if let [FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))] = &mut list.args[..] { Some(argument) } else { None }
}

impl Resolver<'_> {
    /// DataFusion refuses a recursive query whose terms differ in a field's metadata. Joining text to nothing drops a reader's.
    pub(super) fn drop_marks(&mut self, term: &mut SetExpr) -> Result<()> {
        let columns = self.columns_of_query(query_of(term.clone()))?;
        let is_marked = |field: &FieldRef| field.metadata().contains_key(READS_AS);
        if !columns.fields().iter().any(is_marked) {
            return Ok(());
        }
        let item = |(at, field): (usize, &FieldRef)| {
            format!("c{at}{} AS {}", if is_marked(field) { " || ''" } else { "" }, quoted(field.name()))
        };
        let (items, names) =
            (columns.fields().iter().enumerate().map(item).join(", "), (0..columns.fields().len()).join(", c"));
        let sql = format!("SELECT {items} FROM (SELECT 1) AS term(c{names})");
        let mut select = Parser::new(&GenericDialect).try_with_sql(&sql)?.parse_select()?;
        if let TableFactor::Derived { subquery, .. } = &mut select.from[0].relation {
            **subquery = query_of(term.clone());
        }
        *term = SetExpr::Select(select.into());
        Ok(())
    }

    /// Converts a Boolean, and a column of text whose reader has seen what it holds. `name` is the aggregate's main one.
    pub(super) fn convert_amount(&mut self, name: &str, call: &mut Function, clause: Clause) -> Result<()> {
        let Some(argument) = only_argument(call).filter(|_| OF_NUMBERS.contains(&name)) else { return Ok(()) };
        let planned = self.plan_expr(argument.clone(), clause.from).and_then(|expr| expr.to_field(clause.from));
        let Ok((_, field)) = planned else { return Ok(()) };
        let is_linear = ["sum", "avg"].contains(&name);
        match (mra_cube::plain_type(field.data_type()), field.metadata().get(READS_AS).map(String::as_str)) {
            (DataType::Boolean, _) if is_linear => cast(argument, ast::DataType::BigInt(None)),
            (other, _) if !other.is_string() => {}
            (_, Some(READS_AS_NUMBER)) => cast(argument, ast::DataType::Double(ExactNumberInfo::None)),
            (_, Some(READS_AS_DURATION)) => {
                // The others take no durations.
                let call = if is_linear { "parse_duration(text)" } else { "date_part('epoch', parse_duration(text))" };
                let mut parsed = Parser::new(&GenericDialect).try_with_sql(call)?.parse_expr()?;
                let _ = ast::visit_expressions_mut(&mut parsed, |part| {
                    if matches!(part, Expr::Identifier(_)) {
                        *part = argument.clone();
                    }
                    ControlFlow::<()>::Continue(())
                });
                *argument = parsed;
            }
            (text, _) => {
                let message = format!(
                    "{argument} is text ({text}); write {name}(CAST({argument} AS DOUBLE)) if it holds numbers, or \
                     {name}(parse_duration({argument})) if it holds durations"
                );
                // A host's own function of this name may take text.
                if self.type_of(&Expr::Function(call.clone()), clause).is_none() {
                    return plan_err!("{message}");
                }
            }
        }
        Ok(())
    }
}
