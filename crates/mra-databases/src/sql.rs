//! Spells an expression for a database, only if it means the same there. DataFusion's unparser spells any.
//!
//! - Text is compared and grouped by its bytes, whatever the column's collation.
//! - NaN is the greatest number in PostgreSQL, as in DataFusion, and SQLite has none.
//! - DataFusion's integers wrap, and SQLite's turn to floats. Only MRA's checked arithmetic is sent, and only to PostgreSQL.
//! - No part depends on the connection's time zone, and only times in UTC are cut into days.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::{AggregateFunction, Case, InList, ScalarFunction};
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Like, Operator, TryCast};
use itertools::Itertools;

use crate::columns::Description;
use crate::dialect::Dialect;

/// A decimal of so many digits is a float exactly, so both sides round its quotient by a power of ten alike.
const FLOAT_DIGITS: u8 = 15;

#[derive(Clone, Copy)]
pub(crate) struct Speller<'a> {
    pub dialect: Dialect,
    pub table: &'a Description,
    /// The table's columns, with no qualifier.
    pub schema: &'a DFSchema,
    /// Whether the value is only added up, so that its last binary digit does not matter.
    pub is_summed: bool,
}

fn is_utc(zone: &str) -> bool {
    ["UTC", "+00:00"].contains(&zone)
}

impl Speller<'_> {
    fn type_of(&self, expr: &Expr) -> Option<DataType> {
        expr.get_type(self.schema).ok()
    }

    /// A condition that every row meets for which `filter` holds, and perhaps others too.
    pub fn wider_filter(&self, filter: &Expr) -> Option<String> {
        let equal = |left: &Expr, items: &[Expr]| {
            let items: Vec<String> =
                items.iter().map(|item| self.dialect.literal(item.as_literal()?)).collect::<Option<_>>()?;
            Some(format!("{} IN ({})", self.column(left)?, items.join(", ")))
                .filter(|_| self.type_of(left).is_some_and(|own| own.is_string()))
        };
        match filter {
            // Text that is equal by its bytes is so in any collation, and this form can use an index.
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
                if let Some(sql) = equal(left, std::slice::from_ref(right)) =>
            {
                Some(sql)
            }
            Expr::InList(InList { expr, list, negated: false }) if let Some(sql) = equal(expr, list) => Some(sql),
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                Some(format!("({} {op} {})", self.wider_filter(left)?, self.wider_filter(right)?))
            }
            _ => self.value(filter),
        }
    }

    fn column(&self, expr: &Expr) -> Option<String> {
        let name = &expr.try_as_col()?.name;
        Some(self.table.columns.iter().find(|column| column.field.name() == name)?.sql.clone())
    }

    /// `expr` in a form whose values are equal there just when they are here.
    pub fn key(&self, expr: &Expr) -> Option<String> {
        let (sql, data_type) = (self.value(expr)?, self.type_of(expr)?);
        match data_type {
            _ if data_type.is_string() && expr.as_literal().is_some() && self.dialect.is_known() => Some(sql),
            _ if data_type.is_string() => self.dialect.bytewise(&sql),
            DataType::Date32 => Some(sql),
            _ if data_type.is_integer() || data_type.is_decimal() => Some(sql),
            DataType::Boolean
            | DataType::Float32
            | DataType::Float64
            | DataType::Timestamp(..)
            | DataType::Time64(_) => self.dialect.is_known().then_some(sql),
            _ => None,
        }
    }

    /// The same, for values that also have one order there and here.
    fn ordered(&self, expr: &Expr) -> Option<String> {
        self.key(expr).filter(|_| self.table.is_utf8 || self.type_of(expr).is_some_and(|own| !own.is_string()))
    }

    pub fn value(&self, expr: &Expr) -> Option<String> {
        let suffixed = |inner: &Expr, words: &str| Some(format!("({} {words})", self.value(inner)?));
        match expr {
            Expr::Alias(alias) => self.value(&alias.expr),
            Expr::Column(_) => self.column(expr),
            Expr::Literal(value, _) => self.dialect.literal(value),
            Expr::BinaryExpr(binary) => self.binary(binary),
            Expr::IsNull(inner) | Expr::IsNotNull(inner) if self.type_of(inner)?.is_nested() => None,
            Expr::IsNull(inner) => suffixed(inner, "IS NULL"),
            Expr::IsNotNull(inner) => suffixed(inner, "IS NOT NULL"),
            Expr::InList(InList { expr, list, negated }) => {
                let items: Vec<String> = list.iter().map(|item| self.key(item)).collect::<Option<_>>()?;
                let not = if *negated { "NOT " } else { "" };
                Some(format!("({} {not}IN ({}))", self.key(expr)?, items.join(", "))).filter(|_| !list.is_empty())
            }
            _ if !self.dialect.is_known() => None,
            Expr::Not(inner) => Some(format!("(NOT {})", self.value(inner)?)),
            Expr::IsTrue(inner) => suffixed(inner, "IS TRUE"),
            Expr::IsFalse(inner) => suffixed(inner, "IS FALSE"),
            Expr::IsNotTrue(inner) => suffixed(inner, "IS NOT TRUE"),
            Expr::IsNotFalse(inner) => suffixed(inner, "IS NOT FALSE"),
            Expr::Negative(inner) if self.is_plain_number(inner) => Some(format!("(- {})", self.value(inner)?)),
            Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) => {
                self.cast(expr, field.data_type())
            }
            Expr::Case(case) => self.case(case),
            Expr::Like(like) => self.like(like),
            Expr::ScalarFunction(call) => self.function(call),
            _ => None,
        }
    }

    /// Whether it is of a type that does not wrap.
    fn is_plain_number(&self, expr: &Expr) -> bool {
        matches!(self.type_of(expr), Some(DataType::Float64 | DataType::Decimal128(..)))
    }

    fn binary(&self, BinaryExpr { left, op, right }: &BinaryExpr) -> Option<String> {
        use Operator::*;
        let (spell, op): (fn(&Self, &Expr) -> Option<String>, _) = match op {
            Eq => (Self::key, "=".into()),
            NotEq => (Self::key, "<>".into()),
            IsDistinctFrom | IsNotDistinctFrom if self.dialect == Dialect::Postgres => (Self::key, op.to_string()),
            Lt | LtEq | Gt | GtEq => (Self::ordered, op.to_string()),
            And | Or => (Self::value, op.to_string()),
            Plus | Minus | Multiply
                if self.dialect.is_known() && self.is_plain_number(left) && self.is_plain_number(right) =>
            {
                (Self::value, op.to_string())
            }
            _ => return None,
        };
        Some(format!("({} {op} {})", spell(self, left)?, spell(self, right)?))
    }

    /// Only a cast that loses nothing, or that rounds alike.
    fn cast(&self, expr: &Expr, to: &DataType) -> Option<String> {
        use DataType::*;
        let (from, sql) = (self.type_of(expr)?, self.value(expr)?);
        let cast = |sql: &str| Some(format!("CAST({sql} AS {})", self.dialect.type_name(to)?));
        let digits = |own: &DataType| match *own {
            Decimal128(all, after) => Some((i16::from(all) - i16::from(after), after)),
            Int16 => Some((5, 0)),
            Int32 => Some((10, 0)),
            Int64 => Some((19, 0)),
            _ => None,
        };
        match (&from, to) {
            _ if from == *to || (from.is_string() && to.is_string()) => Some(sql),
            (Boolean, Int32 | Int64 | Float64) => cast(&format!("CAST({sql} AS integer)")),
            // As it is, the column can use its index. All arithmetic casts its operands.
            (Int16, Int32 | Int64) | (Int32, Int64) => Some(sql),
            (Int16 | Int32 | Int64 | Float32, Float64) => cast(&sql),
            (Decimal128(precision, _), Float64) if *precision <= FLOAT_DIGITS || self.is_summed => cast(&sql),
            (_, Decimal128(..)) => digits(&from)
                .zip(digits(to))
                .filter(|(from, to)| from.1 <= to.1 && (from.0 <= to.0 || self.is_summed))
                .and_then(|_| cast(&sql)),
            (Date32, Timestamp(_, None)) => cast(&sql),
            (Timestamp(from, from_zone), Timestamp(to, to_zone)) => ((from <= to || *to == TimeUnit::Microsecond)
                && from_zone.is_some() == to_zone.is_some())
            .then_some(sql),
            (Timestamp(_, None), Date32) => cast(&sql),
            (Timestamp(_, Some(zone)), Date32) if is_utc(zone) => cast(&format!("({sql} AT TIME ZONE 'UTC')")),
            _ => None,
        }
    }

    fn case(&self, Case { expr, when_then_expr, else_expr }: &Case) -> Option<String> {
        let exact = Self { is_summed: false, ..*self };
        let branch = |(when, then): &(Box<Expr>, Box<Expr>)| {
            let when = expr
                .as_ref()
                .map_or_else(|| exact.value(when), |own| exact.value(&own.as_ref().clone().eq(*when.clone())))?;
            Some(format!("WHEN {when} THEN {}", self.value(then)?))
        };
        let otherwise = else_expr.iter().map(|own| Some(format!("ELSE {}", self.value(own)?)));
        let parts: Vec<String> = when_then_expr.iter().map(branch).chain(otherwise).collect::<Option<_>>()?;
        Some(format!("(CASE {} END)", parts.join(" ")))
    }

    /// SQLite's takes no account of letter case.
    fn like(&self, Like { negated, expr, pattern, escape_char, case_insensitive }: &Like) -> Option<String> {
        let is_plain =
            !pattern.as_literal()?.try_as_str()??.contains('\\') && escape_char.is_none() && !case_insensitive;
        let not = if *negated { "NOT " } else { "" };
        (is_plain && self.dialect == Dialect::Postgres).then_some(())?;
        Some(format!("({} {not}LIKE {})", self.ordered(expr)?, self.value(pattern)?))
    }

    fn function(&self, ScalarFunction { func, args }: &ScalarFunction) -> Option<String> {
        let all: Vec<String> = args.iter().map(|own| self.value(own)).collect::<Option<_>>()?;
        let (name, is_postgres) = (func.name(), self.dialect == Dialect::Postgres);
        let are_numbers = args.iter().all(|own| self.is_plain_number(own));
        Some(match (name, &all[..]) {
            ("coalesce", [_, _, ..]) => format!("coalesce({})", all.join(", ")),
            ("abs", [only]) if are_numbers => format!("abs({only})"),
            ("greatest" | "least", _) if are_numbers && is_postgres => format!("{name}({})", all.join(", ")),
            // SQLite's own gives NULL if either is.
            ("greatest", [a, b]) if are_numbers => format!("max(coalesce({a}, {b}), coalesce({b}, {a}))"),
            ("mra_divide", [a, b]) => format!("({a} / nullif({b}, 0))"),
            _ if !is_postgres => return None,
            ("mra_add", [a, b]) => format!("(CAST({a} AS bigint) + {b})"),
            ("mra_subtract", [a, b]) => format!("(CAST({a} AS bigint) - {b})"),
            ("mra_multiply", [a, b]) => format!("(CAST({a} AS bigint) * {b})"),
            ("mra_narrow", [wide, _]) => {
                format!("CAST({wide} AS {})", self.dialect.type_name(&self.type_of(&args[1])?)?)
            }
            ("date_trunc", [unit, time]) => {
                let units = ["year", "quarter", "month", "week", "day", "hour", "minute", "second"];
                units.contains(&args[0].as_literal()?.try_as_str()??.to_lowercase().as_str()).then_some(())?;
                match self.type_of(&args[1])? {
                    DataType::Timestamp(_, None) => format!("date_trunc({unit}, {time})"),
                    DataType::Timestamp(_, Some(zone)) if is_utc(&zone) => {
                        format!("(date_trunc({unit}, {time} AT TIME ZONE 'UTC') AT TIME ZONE 'UTC')")
                    }
                    _ => return None,
                }
            }
            _ => return None,
        })
    }

    /// A count, a sum or an extreme.
    pub fn aggregate(&self, call: &Expr) -> Option<String> {
        let Expr::AggregateFunction(AggregateFunction { func, params }) = call else { return None };
        let (argument, name) = (params.args.iter().exactly_one().ok()?, func.name());
        let data_type = self.type_of(argument)?;
        let call = match name {
            "count" if argument.as_literal().is_some_and(|value| !value.is_null()) => "count(*)".into(),
            "count" => format!("count({})", self.value(argument)?),
            "sum" if matches!(data_type, DataType::Int64 | DataType::Float64 | DataType::Decimal128(..)) => {
                format!("sum({})", Self { is_summed: true, ..*self }.value(argument)?)
            }
            "min" | "max" if data_type != DataType::Boolean => format!("{name}({})", self.ordered(argument)?),
            "bool_and" | "bool_or" if self.dialect == Dialect::Postgres => format!("{name}({})", self.value(argument)?),
            _ => return None,
        };
        params
            .filter
            .iter()
            .try_fold(call, |call, filter| Some(format!("{call} FILTER (WHERE {})", self.value(filter)?)))
    }
}
