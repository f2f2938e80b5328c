//! A segment's conditions as text for people, and as SQL that is never NULL on a row.

use arrow::array::{Array, ArrayRef, AsArray, DurationSecondArray, TimestampSecondArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type, Int64Type, TimeUnit};
use mra_cube::value_labels;

use crate::Result;
use crate::columns::{Column, Meaning, View};
use crate::cuts::Cut;
use crate::method::{Condition, Segment, Test};

/// The text of a longer group ends with how many more values it has.
const MOST_SHOWN: usize = 6;

/// Something in both forms.
#[derive(Clone)]
pub(crate) struct Spelt {
    pub text: String,
    pub sql: String,
}

/// The whole, each of `segments`, and the rest. A row belongs to the first segment that it fits, so the SQL rules out the earlier ones.
pub(crate) fn spelt(
    segments: &[Segment],
    views: &[View],
    columns: &[Column],
    values: &[ArrayRef],
) -> Result<Vec<Spelt>> {
    let condition = |Condition { dimension, test }: &Condition| {
        let (meaning, source) = (&views[*dimension].meaning, views[*dimension].recoding.source);
        Speller { column: &columns[source], values: &values[source] }.condition(meaning, test)
    };
    let mut own = Vec::new();
    for segment in segments {
        let each = segment.iter().map(condition).collect::<Result<Vec<_>>>()?;
        let joined = |part: fn(&Spelt) -> &str, between: &str| Vec::from_iter(each.iter().map(part)).join(between);
        own.push(Spelt { text: joined(|spelt| &spelt.text, ", "), sql: joined(|spelt| &spelt.sql, " AND ") });
    }
    let exclude = |a: &Condition, b: &Condition| {
        let [first, second] = [a, b].map(|condition| &views[condition.dimension].recoding);
        let mut codes = first.codes.iter().zip(&second.codes);
        first.source == second.source && !codes.any(|(&one, &other)| a.test.holds(one) && b.test.holds(other))
    };
    let part = |at: usize| {
        let conditions = segments.get(at).map_or(&[][..], Vec::as_slice);
        let are_apart = |earlier: usize| conditions.iter().any(|a| segments[earlier].iter().any(|b| exclude(a, b)));
        let earlier =
            (0..at).filter(|&earlier| !are_apart(earlier)).map(|earlier| format!("NOT ({})", own[earlier].sql));
        let parts = Vec::from_iter(own.get(at).map(|own| own.sql.clone()).into_iter().chain(earlier));
        Spelt {
            text: own.get(at).map_or("(rest)".into(), |own| own.text.clone()),
            sql: if parts.is_empty() { "true".into() } else { parts.join(" AND ") },
        }
    };
    let whole = Spelt { text: "(all)".into(), sql: "true".into() };
    Ok(std::iter::once(whole).chain((0..=segments.len()).map(part)).collect())
}

/// Spells the conditions on one column, which has these `values`.
struct Speller<'a> {
    column: &'a Column,
    values: &'a ArrayRef,
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// One duration as `h:mm:ss`, and as an interval.
fn duration(value: &dyn Array) -> Result<Spelt> {
    let ticks = i128::from(cast(value, &DataType::Int64)?.as_primitive::<Int64Type>().value(0));
    let digits = match value.data_type() {
        DataType::Duration(TimeUnit::Millisecond) => 3,
        DataType::Duration(TimeUnit::Microsecond) => 6,
        DataType::Duration(TimeUnit::Nanosecond) => 9,
        _ => 0,
    };
    let (sign, a_second) = (if ticks < 0 { "-" } else { "" }, 10_i128.pow(digits));
    let (seconds, fraction) = (ticks.abs() / a_second, format!(".{:01$}", ticks.abs() % a_second, digits as usize));
    let fraction = fraction.trim_end_matches('0').trim_end_matches('.');
    Ok(Spelt {
        text: format!("{sign}{}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60),
        sql: format!("INTERVAL '{sign}{seconds}{fraction} seconds'"),
    })
}

impl Speller<'_> {
    fn condition(&self, meaning: &Meaning, test: &Test) -> Result<Spelt> {
        match (meaning, test) {
            (Meaning::Values(named), Test::Among(codes)) => {
                self.among(codes.iter().map(|&code| named[code as usize] as usize))
            }
            (Meaning::Values(named), Test::Except(code)) => self.except(named[*code as usize] as usize),
            (Meaning::Ranges(cuts), &Test::Range(start, end)) => {
                let edge = |code: u32| cuts.get(code as usize).filter(|cut| cut.first > 0);
                let Some(&Cut { first, .. }) = cuts.get(start as usize) else {
                    return self.among([self.values.len() - 1].into_iter());
                };
                if end as usize > cuts.len() {
                    let Spelt { text, sql } = self.range(edge(start), None, true)?;
                    return Ok(Spelt { text: format!("{text} or NULL"), sql });
                }
                match edge(end).map_or(self.values.len() - self.values.logical_null_count(), |cut| cut.first) - first {
                    1 => self.among([first].into_iter()),
                    _ => self.range(edge(start), edge(end), false),
                }
            }
            _ => Err(crate::Error::Input("a condition does not fit its dimension".into())),
        }
    }

    fn is_null(&self, at: usize) -> bool {
        self.values.logical_nulls().is_some_and(|nulls| nulls.is_null(at))
    }

    /// The column as the left side of a comparison. Engines differ in how they widen a single float.
    fn subject(&self) -> String {
        match self.values.data_type() {
            DataType::Float16 | DataType::Float32 => format!("CAST({} AS DOUBLE)", self.column.sql),
            _ => self.column.sql.clone(),
        }
    }

    fn value(&self, at: usize) -> Result<Spelt> {
        if let DataType::Duration(_) = self.values.data_type() {
            return duration(&self.values.slice(at, 1));
        }
        let text = value_labels(&self.values.slice(at, 1))?.value(0).to_owned();
        let sql = match self.values.data_type() {
            DataType::Float16 | DataType::Float32 | DataType::Float64 => {
                let singles = self.values.as_primitive_opt::<Float32Type>();
                float(singles.map_or(text.parse().unwrap_or(f64::NAN), |singles| singles.value(at).into()))
            }
            // A longer number would be read as a float.
            DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) if text.len() > 15 => {
                format!("CAST({} AS DECIMAL({precision}, {scale}))", quoted(&text))
            }
            plain if plain.is_numeric() || plain == &DataType::Boolean => text.clone(),
            DataType::Date32 => format!("DATE {}", quoted(&text)),
            DataType::Date64 | DataType::Timestamp(_, None) => format!("TIMESTAMP {}", quoted(&text.replace('T', " "))),
            // Text takes the column's own type. DataFusion's `TIMESTAMPTZ` has no zone by default, and its `TIME` only one unit.
            DataType::Timestamp(..) => quoted(&text.replace('T', " ")),

            DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => {
                format!("X{}", quoted(&text))
            }
            _ => quoted(&text),
        };
        let text = match self.values.data_type() {
            DataType::Date64 | DataType::Timestamp(..) => {
                text.replace("T00:00:00", " ").replace('T', " ").trim_end().to_owned()
            }
            _ if text.trim() != text || text.is_empty() => quoted(&text),
            _ => text,
        };
        Ok(Spelt { text, sql })
    }

    /// The literals that a value is equal to. Some engines tell the two zeros of floats apart.
    fn literals(&self, value: Spelt) -> Vec<String> {
        if value.sql == float(0.0) && self.values.data_type().is_floating() {
            vec!["0.0".into(), value.sql]
        } else {
            vec![value.sql]
        }
    }

    /// `test`, which is NULL where the column is, with `truth` in its place.
    fn guarded(&self, test: String, truth: bool) -> String {
        match (self.values.logical_null_count() > 0, truth) {
            (false, _) => test,
            (true, true) => format!("({test} OR {} IS NULL)", self.column.sql),
            (true, false) => format!("{test} AND {} IS NOT NULL", self.column.sql),
        }
    }

    fn among(&self, positions: impl Iterator<Item = usize>) -> Result<Spelt> {
        let (nulls, known): (Vec<usize>, Vec<usize>) = positions.partition(|&at| self.is_null(at));
        let values = known.into_iter().map(|at| self.value(at)).collect::<Result<Vec<_>>>()?;
        let texts = Vec::from_iter(values.iter().map(|value| value.text.as_str()).chain(nulls.iter().map(|_| "NULL")));
        let (name, subject) = (&self.column.name, self.subject());
        let text = match texts[..] {
            [only] => format!("{name} = {only}"),
            _ if texts.len() <= MOST_SHOWN => format!("{name} in ({})", texts.join(", ")),
            _ => {
                format!("{name} in ({} and {} more)", texts[..MOST_SHOWN - 1].join(", "), texts.len() + 1 - MOST_SHOWN)
            }
        };
        let sql = match &values.into_iter().flat_map(|value| self.literals(value)).collect::<Vec<_>>()[..] {
            [] => format!("{} IS NULL", self.column.sql),
            [only] => self.guarded(format!("{subject} = {only}"), !nulls.is_empty()),
            several => self.guarded(format!("{subject} IN ({})", several.join(", ")), !nulls.is_empty()),
        };
        Ok(Spelt { text, sql })
    }

    fn except(&self, at: usize) -> Result<Spelt> {
        let (name, subject) = (&self.column.name, self.subject());
        if self.is_null(at) {
            return Ok(Spelt { text: format!("{name} ≠ NULL"), sql: format!("{} IS NOT NULL", self.column.sql) });
        }
        let value = self.value(at)?;
        let text = format!("{name} ≠ {}", value.text);
        let test = match &self.literals(value)[..] {
            [only] => format!("{subject} <> {only}"),
            several => format!("{subject} NOT IN ({})", several.join(", ")),
        };
        Ok(Spelt { text, sql: self.guarded(test, true) })
    }

    fn range(&self, start: Option<&Cut>, end: Option<&Cut>, has_null: bool) -> Result<Spelt> {
        let edge = |cut: &Cut| match cut.number {
            Some(seconds) if matches!(self.values.data_type(), DataType::Duration(_)) => {
                duration(&DurationSecondArray::from(vec![seconds as i64]))
            }
            Some(seconds) if self.values.data_type().is_temporal() => {
                let time = TimestampSecondArray::from(vec![seconds as i64]);
                let time = if let DataType::Timestamp(_, zone) = self.values.data_type() {
                    time.with_timezone_opt(zone.clone())
                } else {
                    time
                };
                Speller { values: &cast(&time, self.values.data_type())?, ..*self }.value(0)
            }
            Some(number) => Ok(Spelt {
                text: number.to_string(),
                sql: if self.values.data_type().is_floating() { float(number) } else { number.to_string() },
            }),
            None => self.value(cut.first),
        };
        let (name, subject) = (&self.column.name, self.subject());
        let (text, test) = match (start.map(edge).transpose()?, end.map(edge).transpose()?) {
            (Some(start), Some(end)) => (
                format!("{} ≤ {name} < {}", start.text, end.text),
                format!("{subject} >= {} AND {subject} < {}", start.sql, end.sql),
            ),
            (Some(start), None) => (format!("{name} ≥ {}", start.text), format!("{subject} >= {}", start.sql)),
            (None, Some(end)) => (format!("{name} < {}", end.text), format!("{subject} < {}", end.sql)),
            (None, None) => {
                return Ok(Spelt { text: format!("{name} ≠ NULL"), sql: format!("{} IS NOT NULL", self.column.sql) });
            }
        };
        Ok(Spelt { text, sql: self.guarded(test, has_null) })
    }
}

/// Zero is the negative one, which is the lesser where an engine orders them.
fn float(value: f64) -> String {
    match value {
        0.0 => "-0.0".into(),
        _ if value.is_nan() => "CAST('NaN' AS DOUBLE)".into(),
        _ if value.is_infinite() => format!("CAST('{value}' AS DOUBLE)"),
        _ => format!("{value:?}"),
    }
}
