//! The columns that folders such as `year=2025` stand for.

use std::path::Path;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use percent_encoding::percent_decode_str;

/// The keys and values of the folders above a file.
pub(crate) type Partition = Vec<(String, Option<String>)>;

pub(crate) fn of(relative: &Path) -> Partition {
    let decoded = |text: &str| percent_decode_str(text).decode_utf8().map_or_else(|_| text.into(), Into::into);
    let pair = |folder: &std::ffi::OsStr| {
        let (key, value) = folder.to_str()?.split_once('=').filter(|(key, _)| !key.is_empty())?;
        Some((decoded(key), (!["", "__HIVE_DEFAULT_PARTITION__"].contains(&value)).then(|| decoded(value))))
    };
    relative.parent().into_iter().flatten().filter_map(pair).collect()
}

/// Keys are matched in any letter case, as columns are.
pub(crate) fn is_same_name(a: &str, b: &str) -> bool {
    a == b || a.to_lowercase() == b.to_lowercase()
}

pub(crate) fn has(partition: &Partition, key: &str) -> bool {
    partition.iter().any(|(known, _)| is_same_name(known, key))
}

pub(crate) fn value<'a>(partition: &'a Partition, key: &str) -> Option<&'a str> {
    partition.iter().rfind(|(known, _)| is_same_name(known, key))?.1.as_deref()
}

/// The type in which all the `values` are written as they are, so that `007` stays text. Months and days may be padded.
pub(crate) fn data_type<'a>(values: impl Iterator<Item = &'a str> + Clone) -> DataType {
    let is_padded = values.clone().all(|text| text.len() == 2);
    let fits = |data_type: &DataType| {
        let is_same = |text: &str, value: ScalarValue| {
            value.to_string() == text || (is_padded && text.bytes().all(|byte| byte.is_ascii_digit()))
        };
        values
            .clone()
            .all(|text| ScalarValue::try_from_string(text.into(), data_type).is_ok_and(|value| is_same(text, value)))
    };
    [DataType::Int64, DataType::Date32, DataType::Boolean].into_iter().find(fits).unwrap_or(DataType::Utf8)
}
