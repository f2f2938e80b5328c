//! A result's columns as text and numbers, and the labels of its rows.

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use arrow::util::display::{ArrayFormatter, FormatOptions};

/// Columns that transformations give, which are neither attributes nor a series' own metric.
const OUTPUTS: &str = "_schema _region _degree rank control_value test_value difference contribution \
    contribution_share unexpected_difference expected forecast lower upper score is_anomaly skip_reason effect \
    cumulative_effect relative_effect lift p_value";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Integer,
    Float,
    Decimal,
    Time,
    Text,
    Nested,
}

pub struct Column {
    pub name: String,
    pub kind: Kind,
    texts: Vec<Option<String>>,
    numbers: Vec<Option<f64>>,
}

impl Column {
    fn new(name: &str, array: &dyn Array) -> Self {
        let data_type = match array.data_type() {
            DataType::Dictionary(_, values) => values,
            other => other,
        };
        let kind = match data_type {
            t if t.is_integer() => Kind::Integer,
            t if t.is_floating() => Kind::Float,
            t if t.is_numeric() => Kind::Decimal,
            t if t.is_nested() => Kind::Nested,
            DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => Kind::Time,
            _ => Kind::Text,
        };
        let floats = match kind {
            Kind::Text | Kind::Nested => None,
            Kind::Time => cast(array, &DataType::Int64).and_then(|ticks| cast(&ticks, &DataType::Float64)).ok(),
            _ => cast(array, &DataType::Float64).ok(),
        };
        let numbers = floats.as_ref().and_then(|a| a.as_primitive_opt::<Float64Type>()).map(|a| a.iter().collect());
        let formatter = ArrayFormatter::try_new(array, &FormatOptions::new().with_null("NULL")).ok();
        let nulls = array.logical_nulls();
        let text = |row| {
            let text = formatter.as_ref().and_then(|f| f.value(row).try_to_string().ok());
            text.unwrap_or_else(|| format!("(unprintable {data_type})"))
        };
        let texts = (0..array.len()).map(|row| nulls.as_ref().is_none_or(|n| n.is_valid(row)).then(|| text(row)));
        Self { name: name.to_owned(), kind, texts: texts.collect(), numbers: numbers.unwrap_or_default() }
    }

    /// The value as text, unless it is NULL.
    pub fn text(&self, row: usize) -> Option<&str> {
        self.texts.get(row)?.as_deref()
    }

    /// The value, if it is a finite number or a time.
    pub fn number(&self, row: usize) -> Option<f64> {
        self.numbers.get(row).copied().flatten().filter(|value| value.is_finite())
    }

    pub fn is_numeric(&self) -> bool {
        matches!(self.kind, Kind::Integer | Kind::Float | Kind::Decimal)
    }

    pub fn is_output(&self) -> bool {
        OUTPUTS.split(' ').any(|name| name == self.name)
    }
}

pub struct Frame {
    pub columns: Vec<Column>,
    pub rows: usize,
}

impl Frame {
    pub fn new(batch: &RecordBatch) -> Self {
        let fields = batch.schema_ref().fields().iter();
        let columns = fields.zip(batch.columns()).map(|(field, array)| Column::new(field.name(), array)).collect();
        Self { columns, rows: batch.num_rows() }
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn numeric(&self, name: &str) -> Option<&Column> {
        self.column(name).filter(|column| column.is_numeric())
    }

    /// Names each row's region, leaving out `time`. A number is an attribute only if it precedes the time and
    /// the outputs, since nothing else tells `hour` from a count.
    pub fn labels(&self, time: Option<&Column>) -> Vec<String> {
        let region = self.column("_region");
        let mut attributes = Vec::new();
        let mut is_leading = region.is_none();
        for column in &self.columns {
            if time.is_some_and(|time| std::ptr::eq(time, column)) {
                is_leading = false;
            } else if column.is_output() {
                is_leading &= column.name.starts_with('_') || column.name == "rank";
            } else if matches!(column.kind, Kind::Text | Kind::Time) || (is_leading && column.kind == Kind::Integer) {
                attributes.push(column);
            }
        }
        let label = |row| {
            let region = region.map(|column| column.text(row).unwrap_or("NULL"));
            let mut parts: Vec<String> = region.iter().map(|&text| text.to_owned()).collect();
            for column in &attributes {
                let key = format!("{}=", column.name);
                if let Some(value) = column.text(row).filter(|_| !region.is_some_and(|text| text.contains(&key))) {
                    parts.push(key + value);
                }
            }
            // Without `_region`, NULL may be a value or mean "any", so it is shown as it is.
            if parts.is_empty() {
                parts.extend(attributes.iter().map(|column| format!("{}=NULL", column.name)));
            }
            parts.join(", ")
        };
        (0..self.rows).map(label).collect()
    }

    /// Labels for a picture that has a line for each row.
    pub fn row_labels(&self) -> Vec<String> {
        let labels = self.labels(None).into_iter().enumerate();
        labels.map(|(row, label)| if label.is_empty() { format!("row {}", row + 1) } else { label }).collect()
    }
}
