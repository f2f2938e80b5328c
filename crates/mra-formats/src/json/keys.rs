//! The types of the objects' keys.

use std::borrow::Cow;
use std::collections::BTreeMap;

use arrow::datatypes::{DataType, Schema};
use foldhash::HashMap;
use serde_json::value::RawValue;
use serde_json::{Map, Number, Value};

use super::Objects;
use crate::column::{Chooser, Column, has_labels};
use crate::error::{Result, fail};
use crate::fits::note;
use crate::numbers::{Shapes, is_long};
use crate::profile::{Profile, STRIDE};
use crate::{Options, widen};

const MAX_KEYS: usize = 100_000;
/// An integer of fewer digits is an `i64`.
const WIDE_DIGITS: usize = 19;

/// Values as they are written, since a parsed number has already lost its digits.
type RawObject<'a> = BTreeMap<String, &'a RawValue>;

/// What one key's values are.
#[derive(Clone, Debug)]
pub(crate) struct Key {
    pub name: String,
    /// The type of the values that are not strings.
    data_type: DataType,
    has_strings: bool,
    pub has_numbers: bool,
}

impl Key {
    /// Strings stay text unless they are dates, or stand among numbers. Says also whether Arrow's reader gives those values.
    pub fn column(&self, profile: &Profile, chooser: &Chooser) -> Result<(Column, bool)> {
        let text = (Column::of(DataType::Utf8), true);
        let column = match (&self.data_type, self.has_strings) {
            (own, _) if own.is_numeric() && has_labels(&self.name, profile) => return Ok(text),
            (own, false) => return Ok((Column::of(own.clone()), true)),
            (own, true) if own.is_nested() => {
                return fail!("{} is text in some objects, and a list or an object in others", self.name);
            }
            _ => chooser.column(profile, None),
        };
        Ok(match column {
            Ok(column)
                if column.data_type.is_temporal()
                    || (column.data_type != DataType::Utf8 && !self.data_type.is_null()) =>
            {
                (column, false)
            }
            _ => text,
        })
    }

    /// Returns what the profile should get for it: a plain number, which cannot be taken for thousands or a code.
    fn add_number<'a>(&mut self, text: &'a str, profile: &mut Profile, line: usize) -> Result<&'a str> {
        let integer = text.parse::<i64>().ok().filter(|_| text != "-0");
        let (data_type, plain) = match integer {
            Some(_) => (DataType::Int64, "1"),
            None if text.len() >= WIDE_DIGITS && (text.parse::<u64>().is_ok() || is_wide_integer(text)) => {
                (DataType::Utf8, text)
            }
            None => (DataType::Float64, "0.5"),
        };
        if integer.is_some_and(is_long) {
            note(&mut profile.long, line, text);
        }
        if text.ends_with('0') && Shapes::of(text.as_bytes()).is_some_and(Shapes::is_padded) {
            note(&mut profile.padded, line, text);
        }
        profile.words.add_number(text.as_bytes());
        self.has_numbers = true;
        self.widen(&data_type).map(|()| plain)
    }

    fn widen(&mut self, other: &DataType) -> Result<()> {
        if self.data_type != *other {
            let Some(wider) = widen(&self.data_type, other) else {
                return fail!("{} is {} in some objects, and {other} in others", self.name, self.data_type);
            };
            self.data_type = wider;
        }
        Ok(())
    }
}

/// The keys in the order in which they are met, with their profiles.
#[derive(Default)]
pub(super) struct Keys {
    positions: HashMap<String, usize>,
    pub keys: Vec<Key>,
    pub profiles: Vec<Profile>,
    objects: usize,
}

impl Keys {
    fn entry(&mut self, name: &str) -> (&mut Key, &mut Profile) {
        let position = self.positions.get(name).copied().unwrap_or_else(|| {
            self.positions.insert(name.into(), self.keys.len());
            self.keys.push(Key {
                name: name.into(),
                data_type: DataType::Null,
                has_strings: false,
                has_numbers: false,
            });
            self.profiles.push(Profile::default());
            self.keys.len() - 1
        });
        (&mut self.keys[position], &mut self.profiles[position])
    }

    /// Adds the scalars of the current object, and returns its lists and objects.
    pub fn add(&mut self, objects: &Objects, options: &Options) -> Result<Map<String, Value>> {
        self.objects += 1;
        let (is_sampled, line, mut nested) = (self.objects.is_multiple_of(STRIDE), objects.start, Map::new());
        let invalid = |error| objects.invalid(&error);
        for (name, raw) in objects.parse::<RawObject>()? {
            let ((key, profile), text) = (self.entry(&name), raw.get());
            let value = match text.bytes().next() {
                Some(b'n') | None => continue,
                Some(b'{' | b'[') => {
                    let mut value = serde_json::from_str(text).map_err(invalid)?;
                    quote_wide_integers(&mut value, raw).map_err(invalid)?;
                    nested.insert(name, value);
                    continue;
                }
                Some(b't' | b'f') => key.widen(&DataType::Boolean).map(|()| text.into())?,
                Some(b'"') => {
                    key.has_strings = true;
                    match text.contains('\\') {
                        true => Cow::Owned(serde_json::from_str(text).map_err(invalid)?),
                        false => Cow::Borrowed(&text[1..text.len() - 1]),
                    }
                }
                _ => {
                    // Only so can a number be out of range.
                    if text.len() > f64::MAX_10_EXP as usize || text.bytes().any(|byte| matches!(byte, b'e' | b'E')) {
                        text.parse::<Number>().map_err(invalid)?;
                    }
                    key.add_number(text, profile, line)?.into()
                }
            };
            if !profile.is_settled() {
                profile.add(&value, line, options);
            } else if is_sampled {
                profile.sample(&value, STRIDE, options);
            }
        }
        if self.keys.len() > MAX_KEYS { fail!("the objects have more than {MAX_KEYS} keys") } else { Ok(nested) }
    }

    pub fn add_nested(&mut self, schema: &Schema) -> Result<()> {
        schema.fields().iter().try_for_each(|field| self.entry(field.name()).0.widen(field.data_type()))
    }

    pub fn merge(&mut self, later: Self, shift: usize) -> Result<()> {
        for (later, profile) in later.keys.into_iter().zip(later.profiles) {
            let (key, known) = self.entry(&later.name);
            key.has_strings |= later.has_strings;
            key.has_numbers |= later.has_numbers;
            key.widen(&later.data_type)?;
            known.merge(profile, shift);
        }
        Ok(())
    }
}

/// Whether a number that is no `i64` is an integer that a float would change. Some programs write a large float in full.
fn is_wide_integer(text: &str) -> bool {
    text.bytes().skip(1).all(|byte| byte.is_ascii_digit())
        && text.parse::<f64>().is_ok_and(|float| float.to_string() != text)
}

fn has_large_number(value: &Value) -> bool {
    match value {
        Value::Number(number) => {
            !number.is_i64() && number.as_f64().is_some_and(|float| float.abs() >= i64::MAX as f64)
        }
        Value::Array(values) => values.iter().any(has_large_number),
        Value::Object(values) => values.values().any(has_large_number),
        _ => false,
    }
}

/// Makes strings of the wide integers in `value`, which was parsed from `raw`, so that their place is inferred as text.
fn quote_wide_integers(value: &mut Value, raw: &RawValue) -> serde_json::Result<()> {
    if !has_large_number(value) {
        return Ok(());
    }
    match value {
        Value::Array(values) => {
            let raws: Vec<&RawValue> = serde_json::from_str(raw.get())?;
            values.iter_mut().zip(raws).try_for_each(|(value, raw)| quote_wide_integers(value, raw))?;
        }
        Value::Object(values) => {
            let raws: RawObject = serde_json::from_str(raw.get())?;
            values.iter_mut().try_for_each(|(name, value)| quote_wide_integers(value, raws[name]))?;
        }
        _ if is_wide_integer(raw.get()) => *value = raw.get().into(),
        _ => {}
    }
    Ok(())
}
