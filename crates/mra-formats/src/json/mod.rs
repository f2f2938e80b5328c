//! JSON Lines, or an array of objects.

mod keys;
mod objects;

use arrow::json::reader::infer_json_schema_from_iterator;
use encoding_rs::Encoding;
pub(crate) use keys::Key;
use keys::Keys;
pub(crate) use objects::Objects;
use serde_json::{Map, Value};

use crate::error::{Error, Result, fail};
use crate::parts::{self, Outcome};
use crate::profile::Profile;
use crate::source::{Origin, Stop};
use crate::{Options, Part};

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
        return Err(Error::empty("the file has no rows"));
    }
    let object: Map<String, Value> = first.parse()?;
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
                let object = keys.add(&objects, options)?;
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
        Ok(Outcome { found: keys, records, line: objects.line, checksums: objects.checksums() })
    };
    let (mut all, mut merged) = (Keys::default(), Ok(()));
    parts::check_all(&mut parts, check, |later, shift| merged = merged.clone().and_then(|()| all.merge(later, shift)))?;
    merged.map(|()| (all.keys, parts, all.profiles))
}
