//! A result's columns as text and numbers, and the labels of its rows.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Float64Type};
use arrow::util::display::{ArrayFormatter, DurationFormat, FormatOptions};

/// Columns that transformations give, which are neither attributes nor a series' own metric.
const OUTPUTS: &str = "_schema _region _degree rank control_value test_value difference contribution \
    contribution_share unexpected_difference expected forecast lower upper score is_anomaly skip_reason effect \
    cumulative_effect relative_effect lift p_value surprise share control_weight test_weight mix_effect rate_effect \
    control_arm test_arm first_time detected_time last_time is_open is_new_normal";
/// Those that `details` adds as text. They are attributes only if `_region` says so.
const DETAILS: [&str; 4] = ["method", "step", "season", "scale"];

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
    /// The metric that the column explains a change in, if it says so.
    pub metric: Option<String>,
    texts: Vec<Option<String>>,
    numbers: Vec<Option<f64>>,
    /// Each row's list, if it is a column of lists.
    lists: Vec<Option<ArrayRef>>,
}

impl Column {
    fn new(field: &Field, array: &dyn Array) -> Self {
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
        let options = FormatOptions::new().with_null("NULL").with_duration_format(DurationFormat::Pretty);
        let formatter = ArrayFormatter::try_new(array, &options).ok();
        let nulls = array.logical_nulls();
        let text = |row| {
            let text = formatter.as_ref().and_then(|f| f.value(row).try_to_string().ok());
            text.unwrap_or_else(|| format!("(unprintable {data_type})"))
        };
        let texts = (0..array.len()).map(|row| nulls.as_ref().is_none_or(|n| n.is_valid(row)).then(|| text(row)));
        let mut texts: Vec<Option<String>> = texts.collect();
        if kind == Kind::Time {
            // Times that are all at midnight are dates.
            let is_midnight = |time: &str| time.starts_with("00:00:00") && !time.contains('.');
            let are_dates =
                texts.iter().flatten().all(|text| text.split_once('T').is_none_or(|(_, time)| is_midnight(time)));
            for text in texts.iter_mut().flatten().filter(|text| !text.starts_with('(')) {
                *text = if are_dates {
                    text.split('T').next().unwrap_or_default().into()
                } else {
                    text.replacen('T', " ", 1)
                };
            }
        }
        let metric = field.metadata().get("mra.metric").cloned();
        let lists = array.as_list_opt::<i32>().map_or_else(Vec::new, |lists| lists.iter().collect());
        Self { name: field.name().clone(), kind, metric, texts, numbers: numbers.unwrap_or_default(), lists }
    }

    /// The value as text, unless it is NULL.
    pub fn text(&self, row: usize) -> Option<&str> {
        self.texts.get(row)?.as_deref()
    }

    /// The value, if it is a finite number or a time.
    pub fn number(&self, row: usize) -> Option<f64> {
        self.numbers.get(row).copied().flatten().filter(|value| value.is_finite())
    }

    /// The table that a list of structs is.
    pub fn table(&self, row: usize) -> Option<Frame> {
        let rows = self.lists.get(row)?.as_ref()?.as_struct_opt().filter(|rows| rows.null_count() == 0)?;
        Some(Frame::new(&rows.into()))
    }

    /// Whether it has numbers that are neither years nor identifiers, which are written without commas.
    pub fn is_amount(&self) -> bool {
        let name = self.name.to_lowercase();
        let is_label = |word: &str| ["id", "year", "zip", "code", "key", "date", "month"].contains(&word);
        let are_years = self.numbers.iter().flatten().all(|value| (1800.0..2200.0).contains(value));
        let has_labels =
            are_years || self.name.ends_with("ID") || name.split(|c: char| !c.is_alphabetic()).any(is_label);
        self.is_numeric() && !(self.kind == Kind::Integer && has_labels)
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
        let columns = fields.zip(batch.columns()).map(|(field, array)| Column::new(field, array)).collect();
        let mut frame = Self { columns, rows: batch.num_rows() };
        frame.order_ranges();
        frame
    }

    /// `ORDER BY` puts `[100, inf)` before `[20, 100)`. Rows that are in the order of such labels are put in that of their numbers.
    fn order_ranges(&mut self) {
        let has_ranges = |column: &Column| {
            column.kind == Kind::Text
                && (0..self.rows).any(|row| column.text(row).is_some_and(|text| pieces(text).len() > 1))
        };
        let Some(last) = self.columns.iter().position(has_ranges) else { return };
        let labels =
            || self.columns[..=last].iter().filter(|column| column.kind == Kind::Text && column.name != "_schema");
        // NULL is last.
        let as_text =
            |row: usize| Vec::from_iter(labels().map(|column| (column.text(row).is_none(), column.text(row))));
        if !(0..self.rows).map(as_text).is_sorted() {
            return;
        }
        let mut order = Vec::from_iter(0..self.rows);
        order.sort_by_cached_key(|&row| {
            Vec::from_iter(as_text(row).into_iter().map(|(is_null, text)| (is_null, text.map(pieces))))
        });
        for column in &mut self.columns {
            column.texts = order.iter().map(|&row| column.texts[row].take()).collect();
            column.lists = order.iter().filter_map(|&row| column.lists.get(row).cloned()).collect();
            column.numbers = order.iter().filter_map(|&row| column.numbers.get(row).copied()).collect();
        }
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
            } else if column.is_output() || (region.is_some() && DETAILS.contains(&column.name.as_str())) {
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

/// A label cut where each range starts, with the start of the range before each piece as an integer of the same order.
fn pieces(label: &str) -> Vec<(i64, &str)> {
    let start = |at: usize| {
        let (low, rest) = label[at + 1..].split_once(", ")?;
        let bits = low.parse::<f64>().ok().filter(|_| rest.contains(')'))?.to_bits() as i64;
        Some((at, if bits < 0 { bits ^ i64::MAX } else { bits }))
    };
    let starts =
        Vec::from_iter([(0, 0)].into_iter().chain(label.match_indices(['[', '(']).filter_map(|(at, _)| start(at))));
    let ends = starts.iter().skip(1).map(|(at, _)| *at).chain([label.len()]);
    starts.iter().zip(ends).map(|(&(at, low), end)| (low, &label[at..end])).collect()
}

/// " for a=1", to follow a statement about a region. The whole needs no such words.
pub fn within(label: &str) -> String {
    if matches!(label, "" | "(all)") { String::new() } else { format!(" for {label}") }
}
