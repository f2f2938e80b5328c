//! How a database spells names and constants.

use chrono::{DateTime, Datelike};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::temporal_conversions::date32_to_datetime;
use datafusion::common::ScalarValue;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Postgres,
    Sqlite,
    /// One that is asked only for what is the same in all of SQL. It puts this quote around a name.
    Other(char),
}

impl Dialect {
    /// That of the driver with this name or path.
    pub fn of(driver: &str) -> Self {
        let name = driver.rsplit(['/', '\\']).next().unwrap_or(driver).to_lowercase();
        match () {
            _ if name.contains("postgres") => Self::Postgres,
            _ if name.contains("sqlite") => Self::Sqlite,
            _ if ["bigquery", "databricks", "mysql", "spark"].iter().any(|own| name.contains(own)) => Self::Other('`'),
            _ => Self::Other('"'),
        }
    }

    pub fn is_known(self) -> bool {
        !matches!(self, Self::Other(_))
    }

    /// SQLite takes a name in double quotes as text if no column has it.
    pub fn quoted(self, name: &str) -> String {
        let quote = match self {
            Self::Postgres => '"',
            Self::Sqlite => '`',
            Self::Other(quote) => quote,
        };
        format!("{quote}{}{quote}", name.replace(quote, &format!("{quote}{quote}")))
    }

    /// A table's name, whose parts are split at the dots outside double quotes.
    pub fn table(self, name: &str) -> String {
        let mut is_inside = false;
        let parts = name.split(|letter| {
            is_inside ^= letter == '"';
            letter == '.' && !is_inside
        });
        let part = |part: &str| match part.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
            Some(inside) => self.quoted(&inside.replace("\"\"", "\"")),
            // Some databases turn such a name to capitals, as they did when the table was made.
            None if !self.is_known() && part.chars().all(|own| own.is_ascii_alphanumeric() || own == '_') => {
                part.into()
            }
            None => self.quoted(part),
        };
        Vec::from_iter(parts.map(part)).join(".")
    }

    /// `text`, to be compared and grouped by its bytes as DataFusion does.
    pub fn bytewise(self, text: &str) -> Option<String> {
        match self {
            Self::Postgres => Some(format!("({text} COLLATE \"C\")")),
            Self::Sqlite => Some(format!("({text} COLLATE BINARY)")),
            Self::Other(_) => None,
        }
    }

    /// `None` if the database has no such value, or might read it as another.
    pub fn literal(self, value: &ScalarValue) -> Option<String> {
        let (data_type, is_postgres) = (value.data_type(), self == Self::Postgres);
        let in_years = |time: chrono::NaiveDateTime| Some(time).filter(|time| (1..=9999).contains(&time.year()));
        Some(match value {
            _ if value.is_null() => match self.type_name(&data_type).filter(|_| is_postgres) {
                Some(name) => format!("CAST(NULL AS {name})"),
                None => "NULL".into(),
            },
            ScalarValue::Boolean(Some(flag)) if self.is_known() => flag.to_string(),
            ScalarValue::Int8(_) | ScalarValue::Int16(_) | ScalarValue::Int32(_) | ScalarValue::Int64(_) => {
                signed(value)
            }
            ScalarValue::Decimal128(_, _, 0..) if self != Self::Sqlite => signed(value.cast_to(&DataType::Utf8).ok()?),
            ScalarValue::Float32(_) => return self.literal(&value.cast_to(&DataType::Float64).ok()?),
            ScalarValue::Float64(Some(number)) if number.is_finite() && is_postgres => format!("'{number:?}'::float8"),
            ScalarValue::Float64(Some(number)) if number.is_finite() && self.is_known() => {
                signed(format!("{number:?}"))
            }
            ScalarValue::Date32(Some(day)) if self != Self::Sqlite => {
                format!("CAST('{}' AS DATE)", in_years(date32_to_datetime(*day)?)?.date())
            }
            _ if is_postgres && let DataType::Timestamp(_, zone) = &data_type => {
                let micros = value
                    .cast_to(&DataType::Timestamp(datafusion::arrow::datatypes::TimeUnit::Microsecond, zone.clone()))
                    .ok()?;
                let ScalarValue::TimestampMicrosecond(Some(ticks), _) = micros else { return None };
                let time = in_years(DateTime::from_timestamp_micros(ticks)?.naive_utc())?;
                let is_whole = micros.cast_to(&data_type).ok()? == *value;
                is_whole.then(|| {
                    if zone.is_some() { format!("TIMESTAMPTZ '{time}+00'") } else { format!("TIMESTAMP '{time}'") }
                })?
            }
            _ => {
                let text = value.try_as_str()??;
                let is_plain = |own: char| own != '\\' && (own == ' ' || own.is_ascii_graphic());
                match self {
                    _ if text.contains('\0') => return None,
                    Self::Other(_) if text.is_empty() || text.contains('\'') || !text.chars().all(is_plain) => {
                        return None;
                    }
                    // What a backslash means in any other literal depends on a setting.
                    Self::Postgres if text.contains('\\') => {
                        format!("E'{}'", text.replace('\\', r"\\").replace('\'', "''"))
                    }
                    _ => format!("'{}'", text.replace('\'', "''")),
                }
            }
        })
    }

    /// The type that holds the values of `data_type`.
    pub fn type_name(self, data_type: &DataType) -> Option<&'static str> {
        Some(match (self, data_type) {
            (Self::Postgres, DataType::Boolean) => "boolean",
            (Self::Postgres, DataType::Int16) => "smallint",
            (Self::Postgres, DataType::Int32) => "integer",
            (Self::Postgres, DataType::Int64) => "bigint",
            (Self::Postgres, DataType::Float64) => "float8",
            (Self::Postgres, DataType::Decimal128(..)) => "numeric",
            (Self::Postgres, DataType::Date32) => "date",
            (Self::Postgres, DataType::Timestamp(_, None)) => "timestamp",
            (Self::Postgres, DataType::Timestamp(_, Some(_))) => "timestamptz",
            (Self::Sqlite, DataType::Boolean | DataType::Int32 | DataType::Int64) => "INTEGER",
            (Self::Sqlite, DataType::Float64) => "REAL",
            (Self::Postgres | Self::Sqlite, text) if text.is_string() => "text",
            _ => return None,
        })
    }
}

/// Two minus signs in a row would start a comment.
fn signed(number: impl ToString) -> String {
    let number = number.to_string();
    if number.starts_with('-') { format!("({number})") } else { number }
}
