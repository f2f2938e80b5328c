//! Regions as text for people.

use std::fmt::Write;

use arrow::array::{Array, StringArray, StringBuilder};
use arrow::util::display::{ArrayFormatter, FormatOptions};

use crate::Result;

/// Each value as it reads in a region's label.
pub fn value_labels(values: &dyn Array) -> Result<StringArray> {
    let formatter = ArrayFormatter::try_new(values, &FormatOptions::new().with_null("NULL"))?;
    let mut labels = StringBuilder::with_capacity(values.len(), 8 * values.len());
    for row in 0..values.len() {
        // The formatter spells out a value it cannot show, and the builder takes any text.
        let _ = write!(labels, "{}", formatter.value(row));
        labels.append_value("");
    }
    Ok(labels.finish())
}

/// `device=Pixel, browser=NULL` for each region of names and values, or `(all)` for one with none.
pub fn region_labels<'a>(regions: impl Iterator<Item = impl Iterator<Item = (&'a str, &'a str)>>) -> StringArray {
    let mut labels = StringBuilder::new();
    let mut label = String::new();
    for pairs in regions {
        label.clear();
        for (name, value) in pairs {
            label.extend([if label.is_empty() { "" } else { ", " }, name, "=", value]);
        }
        labels.append_value(if label.is_empty() { "(all)" } else { &label });
    }
    labels.finish()
}
