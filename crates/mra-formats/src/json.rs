//! JSON Lines, or an array of objects.

use std::borrow::Cow;

use arrow::datatypes::{DataType, Schema};
use arrow::json::reader::infer_json_schema_from_iterator;
use encoding_rs::Encoding;
use foldhash::HashMap;
use serde_json::{Map, Value};

use crate::column::{Chooser, Column};
use crate::encoding::Text;
use crate::error::{Error, Result, fail};
use crate::parts::{self, Outcome};
use crate::profile::{Profile, STRIDE};
use crate::source::{Origin, Stop};
use crate::{Options, Part, widen};

const MAX_OBJECT_BYTES: usize = 256 << 20;
const MAX_KEYS: usize = 100_000;

/// The text of each object in turn. Neither `serde_json` nor Arrow streams an array's objects, or takes Python's `NaN`.
pub(crate) struct Objects {
    text: Text,
    chunk: String,
    at: usize,
    line: usize,
    is_in_array: bool,
    pub object: Vec<u8>,
    /// The line on which `object` starts.
    pub start: usize,
}

impl Objects {
    pub fn new(origin: &Origin, part: &Part, encoding: &'static Encoding, stop: &Stop) -> Result<Self> {
        let text = Text::new(origin.open(part, stop)?, encoding, part.bytes.start == 0);
        Ok(Self {
            text,
            chunk: String::new(),
            at: 0,
            line: part.line,
            is_in_array: false,
            object: Vec::new(),
            start: 0,
        })
    }

    /// Reads the next object into `object`. Returns `false` after the last.
    pub fn advance(&mut self) -> Result<bool> {
        let (mut depth, mut is_in_string, mut is_escaped) = (0, false, false);
        self.object.clear();
        loop {
            for &byte in &self.chunk.as_bytes()[self.at..] {
                self.at += 1;
                self.line += usize::from(byte == b'\n');
                match byte {
                    _ if is_in_string => {
                        (is_in_string, is_escaped) = (is_escaped || byte != b'"', !is_escaped && byte == b'\\')
                    }
                    b'{' if depth == 0 => (depth, self.start) = (1, self.line),
                    b'[' | b']' if depth == 0 && self.is_in_array == (byte == b']') => self.is_in_array = byte == b'[',
                    // Files that were joined keep their byte-order marks.
                    b' ' | b'\t' | b'\r' | b'\n' | b',' | 0x1a | 0x1e | 0xef | 0xbb | 0xbf if depth == 0 => {}
                    _ if depth == 0 => return fail!("line {} has something other than a JSON object", self.line),
                    b'"' => is_in_string = true,
                    b'{' => depth += 1,
                    b'}' if depth == 1 => {
                        self.object.push(byte);
                        return Ok(true);
                    }
                    b'}' => depth -= 1,
                    b'N' if self.object.ends_with(b"Na") => {
                        self.object.splice(self.object.len() - 2.., *b"null");
                        continue;
                    }
                    _ => {}
                }
                if depth > 0 {
                    self.object.push(byte);
                }
            }
            if self.object.len() > MAX_OBJECT_BYTES {
                return fail!("the object on line {} is longer than {} MiB", self.start, MAX_OBJECT_BYTES >> 20);
            }
            self.at = 0;
            if !self.text.read(&mut self.chunk, self.line)? {
                return match (depth, self.is_in_array) {
                    (0, false) => Ok(false),
                    (0, true) => Err(Error::new("the array is never closed".into()).cut_short()),
                    _ => Err(Error::new(format!("the object on line {} is never closed", self.start)).cut_short()),
                };
            }
        }
    }

    /// Whether a second object follows the first.
    fn has_another(origin: &Origin, encoding: &'static Encoding, stop: &Stop) -> Result<bool> {
        let mut objects = Self::new(origin, &Part::whole(), encoding, stop)?;
        Ok(objects.advance()? && objects.advance()?)
    }

    fn parse(&self) -> Result<Map<String, Value>> {
        serde_json::from_slice(&self.object).map_err(|error| {
            let problem = error.to_string();
            let problem = problem.rsplit_once(" at line ").map_or(&*problem, |(problem, _)| problem);
            Error::new(format!("line {} is not valid JSON: {problem}", self.start + error.line().saturating_sub(1)))
        })
    }
}

/// What one key's values are.
#[derive(Clone, Debug)]
pub(crate) struct Key {
    pub name: String,
    /// The type of the values that are not strings.
    data_type: DataType,
    has_strings: bool,
}

impl Key {
    /// Strings stay text unless they are dates, or stand among numbers. Says also whether Arrow's reader gives those values.
    pub fn column(&self, profile: &Profile, chooser: &Chooser) -> Result<(Column, bool)> {
        let text = (Column::of(DataType::Utf8), true);
        let column = match (&self.data_type, self.has_strings) {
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

    /// Whether a word has made text of numbers.
    pub fn has_numbers(&self) -> bool {
        self.data_type.is_numeric()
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
struct Keys {
    positions: HashMap<String, usize>,
    keys: Vec<Key>,
    profiles: Vec<Profile>,
    objects: usize,
}

impl Keys {
    fn entry(&mut self, name: &str) -> (&mut Key, &mut Profile) {
        let position = self.positions.get(name).copied().unwrap_or_else(|| {
            self.positions.insert(name.into(), self.keys.len());
            self.keys.push(Key { name: name.into(), data_type: DataType::Null, has_strings: false });
            self.profiles.push(Profile::default());
            self.keys.len() - 1
        });
        (&mut self.keys[position], &mut self.profiles[position])
    }

    /// Takes the scalars out of `object`, and leaves its lists and objects.
    fn add(&mut self, object: &mut Map<String, Value>, line: usize, options: &Options) -> Result<()> {
        self.objects += 1;
        let is_sampled = self.objects.is_multiple_of(STRIDE);
        for (name, value) in object.iter() {
            let (key, profile) = self.entry(name);
            let (data_type, text) = match value {
                Value::Bool(_) => (DataType::Boolean, Cow::from("true")),
                Value::Number(number) if number.is_i64() => (DataType::Int64, "1".into()),
                // An identifier that a float would round.
                Value::Number(number) if number.is_u64() => (DataType::Utf8, number.to_string().into()),
                Value::Number(_) => (DataType::Float64, "0.5".into()),
                Value::String(text) => {
                    key.has_strings = true;
                    match profile.is_settled() {
                        false => profile.add(text, line, options),
                        true if is_sampled => profile.sample(text, STRIDE, options),
                        true => {}
                    }
                    continue;
                }
                _ => continue,
            };
            key.widen(&data_type)?;
            profile.add(&text, line, options);
        }
        object.retain(|_, value| value.is_array() || value.is_object());
        if self.keys.len() > MAX_KEYS { fail!("the objects have more than {MAX_KEYS} keys") } else { Ok(()) }
    }

    fn add_nested(&mut self, schema: &Schema) -> Result<()> {
        schema.fields().iter().try_for_each(|field| self.entry(field.name()).0.widen(field.data_type()))
    }

    fn merge(&mut self, later: Self, shift: usize) -> Result<()> {
        for (later, profile) in later.keys.into_iter().zip(later.profiles) {
            let (key, known) = self.entry(&later.name);
            key.has_strings |= later.has_strings;
            key.widen(&later.data_type)?;
            known.merge(profile, shift);
        }
        Ok(())
    }
}

/// Reads the file through, in parts of about `part_bytes` if each line is an object.
pub(crate) fn check(
    origin: &Origin,
    encoding: &'static Encoding,
    options: &Options,
    part_bytes: u64,
    stop: &Stop,
) -> Result<(Vec<Key>, Vec<Part>, Vec<Profile>)> {
    let mut first = Objects::new(origin, &Part::whole(), encoding, stop)?;
    if !first.advance()? {
        return fail!("the file has no rows");
    }
    let object = first.parse()?;
    let is_column =
        |value: &Value| value.as_object().is_some_and(|rows| rows.contains_key("0") && rows.contains_key("1"));
    if !first.is_in_array
        && !object.is_empty()
        && object.values().all(is_column)
        && !Objects::has_another(origin, encoding, stop)?
    {
        return fail!(
            "it has an object for each column, and not for each row; in pandas, save it with orient='records'"
        );
    }
    let has_lines = !first.is_in_array && first.line == first.start;
    let mut parts = if has_lines { parts::cut(origin, encoding, part_bytes)? } else { vec![Part::whole()] };
    let check = |part: &Part| {
        let (mut objects, mut keys, mut records) = (Objects::new(origin, part, encoding, stop)?, Keys::default(), 0);
        let mut next = || -> Result<Option<Value>> {
            while objects.advance()? {
                let mut object = objects.parse()?;
                keys.add(&mut object, objects.start, options)?;
                records += 1;
                if !object.is_empty() {
                    return Ok(Some(object.into()));
                }
            }
            Ok(None)
        };
        let mut failure = Ok(());
        let nested = std::iter::from_fn(|| next().map_err(|error| failure = Err(error)).ok()?);
        let nested = infer_json_schema_from_iterator(nested.map(Ok));
        failure?;
        keys.add_nested(
            &nested.map_err(|_| {
                Error::new(format!("the object on line {} is nested unlike those above", objects.start))
            })?,
        )?;
        Ok(Outcome { found: keys, records, line: objects.line, checksums: objects.text.checksums() })
    };
    let (mut all, mut merged) = (Keys::default(), Ok(()));
    parts::check_all(&mut parts, check, |later, shift| merged = merged.clone().and_then(|()| all.merge(later, shift)))?;
    merged.map(|()| (all.keys, parts, all.profiles))
}
