//! Tells when a file no longer fits the table or view that was made of it.
//!
//! DataFusion keeps the table's types, and casts each file to them: 1.5 to 1, or a column that is gone to NULL.

use std::collections::HashMap;
use std::time::SystemTime;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, plan_err};
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;

use crate::fault::of_file;

/// The files that a table had when it was made.
#[derive(Debug)]
pub(super) struct Originals {
    made: SystemTime,
    /// Whether the table took its columns from the files, and did not declare them.
    pub is_inferred: bool,
    /// Each with its place in `schemas`.
    files: HashMap<Path, (ObjectMeta, usize)>,
    schemas: Vec<SchemaRef>,
}

pub(super) fn is_same_version(a: &ObjectMeta, b: &ObjectMeta) -> bool {
    (a.size, a.last_modified) == (b.size, b.last_modified)
}

impl Originals {
    pub fn new() -> Self {
        Self { made: SystemTime::now(), is_inferred: false, files: HashMap::new(), schemas: Vec::new() }
    }

    /// Adds a file, unless an earlier version of it is there.
    pub fn add(&mut self, object: &ObjectMeta, schema: &SchemaRef) {
        if !self.files.contains_key(&object.location) {
            let place = self.schemas.iter().rposition(|known| known.fields() == schema.fields());
            self.files.insert(object.location.clone(), (object.clone(), place.unwrap_or(self.schemas.len())));
            self.schemas.extend(place.is_none().then(|| schema.clone()));
        }
    }

    /// Whether this is an original that has not been added. A table that declares its columns need not read its files at first.
    pub fn lacks(&self, object: &ObjectMeta) -> bool {
        !self.is_inferred
            && !self.files.contains_key(&object.location)
            && SystemTime::from(object.last_modified) <= self.made
    }

    pub fn has(&self, object: &ObjectMeta) -> bool {
        self.lacks(object) || self.files.get(&object.location).is_some_and(|(first, _)| is_same_version(first, object))
    }

    /// Fails unless a file that is new or rewritten, and has the columns of `now`, can give the table's column `wanted`.
    pub fn check(&self, path: &Path, now: &Schema, wanted: &Field) -> Result<()> {
        let (name, to) = (wanted.name(), wanted.data_type());
        let changed =
            |how: String| plan_err!("'{path}' has changed: {how}; create its view or table again").map_err(of_file);
        let Some((_, field)) = now.fields().find(name) else {
            // A folder's files may lack columns that others have.
            return match self.files.get(path).and_then(|(_, place)| self.schemas[*place].fields().find(name)) {
                Some(_) => changed(format!("it no longer has a column {name}")),
                None => Ok(()),
            };
        };
        let from = field.data_type();
        let was_so =
            |schema: &SchemaRef| schema.fields().find(name).is_some_and(|(_, first)| first.data_type() == from);
        // A declared type asks for a cast, and these fail rather than lose anything.
        let is_asked = !self.is_inferred && (from.is_string() || (from.is_integer() && to.is_integer()));
        match keeps_values(from, to) || is_asked || self.schemas.iter().any(was_so) {
            true => Ok(()),
            false => changed(format!("its column {name} is now {from}, and not {to}")),
        }
    }
}

/// Whether every value of one type is the same as a value of another.
fn keeps_values(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    let is_wider = to.primitive_width() > from.primitive_width();
    match (from, to) {
        _ if from == to => true,
        (Null, _) | (Date32, Date64) => true,
        (Dictionary(_, from), to) => keeps_values(from, to),
        (from, Dictionary(_, to)) => keeps_values(from, to),
        (Binary | LargeBinary | BinaryView | FixedSizeBinary(_), Binary | LargeBinary | BinaryView) => true,
        (Timestamp(from, from_zone), Timestamp(to, to_zone)) => from <= to && from_zone.is_some() == to_zone.is_some(),
        (Time32(from) | Time64(from), Time32(to) | Time64(to)) | (Duration(from), Duration(to)) => from <= to,
        (List(from) | LargeList(from) | FixedSizeList(from, _), List(to) | LargeList(to) | FixedSizeList(to, _))
        | (Map(from, _), Map(to, _)) => keeps_values(from.data_type(), to.data_type()),
        (Struct(from), Struct(to)) => to.iter().all(|wanted| {
            from.find(wanted.name()).is_none_or(|(_, field)| keeps_values(field.data_type(), wanted.data_type()))
        }),
        _ if from.is_integer() && to.is_integer() => is_wider && (from.is_unsigned_integer() || to.is_signed_integer()),
        _ if (from.is_integer() || from.is_floating()) && to.is_floating() => is_wider,
        _ if to.is_decimal() => digits(from).zip(digits(to)).is_some_and(|(from, to)| from.0 <= to.0 && from.1 <= to.1),
        _ => from.is_string() && to.is_string(),
    }
}

/// The most digits before and after the point of an exact number.
fn digits(data_type: &DataType) -> Option<(i16, i16)> {
    use DataType::*;
    match *data_type {
        Decimal32(all, after) | Decimal64(all, after) | Decimal128(all, after) | Decimal256(all, after) => {
            Some((i16::from(all) - i16::from(after), after.into()))
        }
        Int8 | UInt8 => Some((3, 0)),
        Int16 | UInt16 => Some((5, 0)),
        Int32 | UInt32 => Some((10, 0)),
        Int64 => Some((19, 0)),
        UInt64 => Some((20, 0)),
        _ => None,
    }
}
