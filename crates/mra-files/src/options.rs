//! The arguments of `read_csv` and `read_xlsx`.

use datafusion::sql::sqlparser::ast::{Expr, FunctionArg, FunctionArgExpr, Value};
use mra_formats::{Decimal, Escape, Options, Sheet, Totals, Type};

const NAMES: &str = "delimiter, quote, escape, encoding, header, skip, rows, pad, date_format, decimal, null, all_text, types, totals, fill, sheet and range";

type Result<T> = std::result::Result<T, String>;

/// The path and the options.
pub(crate) fn parse(arguments: &[FunctionArg]) -> Result<(String, Options)> {
    let (path, named) = split(arguments, "a path first, as in read_csv('sales.csv', delimiter => ';')", NAMES)?;
    let mut options = Options::default();
    for (name, value) in named {
        set(&mut options, &name, value).map_err(|problem| format!("{name}: {problem}"))?;
    }
    Ok((path, options))
}

/// The text that a call starts with, and its options. The messages say what is expected `first`, and which `names` there are.
pub(crate) fn split<'a>(
    arguments: &'a [FunctionArg],
    first: &str,
    names: &str,
) -> Result<(String, Vec<(String, &'a Expr)>)> {
    let [FunctionArg::Unnamed(FunctionArgExpr::Expr(path)), named @ ..] = arguments else {
        return Err(format!("expected {first}"));
    };
    let mut options: Vec<(String, _)> = Vec::new();
    for argument in named {
        let (name, value) = match argument {
            FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. } => (name.value.to_lowercase(), value),
            FunctionArg::ExprNamed { name, arg: FunctionArgExpr::Expr(value), .. } => {
                (name.to_string().to_lowercase(), value)
            }
            _ => return Err(format!("expected option => value, not {argument}; the options are {names}")),
        };
        if options.iter().any(|(seen, _)| *seen == name) {
            return Err(format!("{name} is given twice"));
        }
        options.push((name, value));
    }
    Ok((text(path)?, options))
}

pub(crate) fn text_or_number(expr: &Expr) -> Result<String> {
    Some(expr.to_string()).filter(|number| number.parse::<i128>().is_ok()).map_or_else(|| text(expr), Ok)
}

fn set(options: &mut Options, name: &str, value: &Expr) -> Result<()> {
    match name {
        "delimiter" => {
            options.delimiter = match text(value)?.as_bytes() {
                b"\\t" | b"tab" => Some(b'\t'),
                [byte] => Some(*byte),
                _ => return expected("one ASCII character or '\\t'", value),
            }
        }
        "quote" => {
            options.ignore_quotes = match text(value)?.as_str() {
                "" => true,
                "\"" => false,
                _ => return expected("'\"' or ''", value),
            }
        }
        "escape" => {
            options.escape = match text(value)?.as_str() {
                "\"" => Some(Escape::Doubled),
                "\\" => Some(Escape::Backslash),
                _ => return expected(r#"'"' or '\'"#, value),
            }
        }
        "decimal" => {
            options.decimal = match text(value)?.as_str() {
                "." => Some(Decimal::Point),
                "," => Some(Decimal::Comma),
                _ => return expected("'.' or ','", value),
            }
        }
        "null" => options.nulls = Some(texts(value)?),
        "fill" => options.fill = texts(value)?,
        "types" => {
            let Expr::Dictionary(entries) = value else {
                return expected("columns and types, as in {zip: 'text'}", value);
            };
            for entry in entries {
                options.types.push((entry.key.value.clone(), column_type(&entry.value)?));
            }
        }
        "totals" => {
            options.totals = match text(value)?.to_lowercase().as_str() {
                "auto" => Totals::Auto,
                "keep" => Totals::Keep,
                "drop" => Totals::Drop,
                _ => return expected("'auto', 'keep' or 'drop'", value),
            }
        }
        "sheet" => options.sheet = Some(count(value).map(Sheet::Numbered).or_else(|_| text(value).map(Sheet::Named))?),
        "range" => options.range = Some(text(value)?),
        "encoding" => options.encoding = Some(text(value)?),
        "date_format" => options.date_format = Some(text(value)?),
        "header" => {
            let rows = flag(value).map(usize::from).or_else(|_| count(value));
            let rows = rows.or_else(|_| expected("true, false or a number of rows", value))?;
            (options.header, options.more_header_rows) = (Some(rows > 0), rows.saturating_sub(1));
        }
        "pad" => options.pad = flag(value)?,
        "all_text" => options.all_text = flag(value)?,
        "skip" => options.skip = Some(count(value)?),
        "rows" => options.rows = Some(count(value)?),
        _ => return Err(format!("there is no such option; the options are {NAMES}")),
    }
    Ok(())
}

fn column_type(value: &Expr) -> Result<Type> {
    Ok(match text(value)?.to_lowercase().as_str() {
        "text" | "varchar" | "string" => Type::Text,
        "boolean" => Type::Boolean,
        "bigint" | "integer" | "int" => Type::Integer,
        "double" | "float" => Type::Float,
        "date" => Type::Date,
        "timestamp" => Type::Timestamp,
        _ => return expected("'text', 'boolean', 'bigint', 'double', 'date' or 'timestamp'", value),
    })
}

fn literal(expr: &Expr) -> Option<&Value> {
    if let Expr::Value(value) = expr { Some(&value.value) } else { None }
}

fn text(expr: &Expr) -> Result<String> {
    literal(expr)
        .and_then(|value| value.clone().into_string())
        .map_or_else(|| expected("text in single quotes", expr), Ok)
}

/// One text, or a list.
fn texts(expr: &Expr) -> Result<Vec<String>> {
    if let Expr::Array(list) = expr { list.elem.iter().map(text).collect() } else { Ok(vec![text(expr)?]) }
}

fn flag(expr: &Expr) -> Result<bool> {
    if let Some(Value::Boolean(flag)) = literal(expr) { Ok(*flag) } else { expected("true or false", expr) }
}

fn count(expr: &Expr) -> Result<usize> {
    expr.to_string().parse().or_else(|_| expected("a whole number from 0", expr))
}

fn expected<T>(what: &str, found: &Expr) -> Result<T> {
    Err(format!("expected {what}, not {found}"))
}
