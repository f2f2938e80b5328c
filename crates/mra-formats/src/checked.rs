//! A file whose every row has been checked, but whose types are not yet chosen.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use encoding_rs::{Encoding, UTF_8};
use mra_profile::text::READS_AS;

use crate::change::{Version, changed};
use crate::column::{Chooser, Column, Conventions};
use crate::csv::{Csv, Layout};
use crate::error::{Result, fail};
use crate::form::Form;
use crate::notices::{self, Cause, Reading};
use crate::parts::PART_BYTES;
use crate::profile::Profile;
use crate::source::{Input, Origin, Stop};
use crate::{Kind, Options, Part, code_pages, encoding, json, workbook};

/// All that is known of a file's rows.
#[derive(Debug)]
pub struct Checked {
    origin: Origin,
    length: u64,
    input: Input,
    encoding: &'static Encoding,
    options: Options,
    shape: Shape,
    parts: Vec<Part>,
    profiles: Vec<Profile>,
    notices: Vec<String>,
}

#[derive(Debug)]
enum Shape {
    Csv(Layout),
    Json(Vec<json::Key>),
}

/// A column that would be numbers or dates, but for some of its values.
#[derive(Clone, Debug)]
pub struct Hint {
    /// The column's name.
    pub column: String,
    /// The first such value with its line, and what to do about it.
    pub message: String,
}

/// How to read a file, and what to tell the user of it.
#[derive(Debug)]
pub struct Findings {
    /// How to read any part.
    pub form: Form,
    /// The parts, in order.
    pub parts: Vec<Part>,
    /// For each column, whether it has no value, so that its type says nothing.
    pub is_empty: Vec<bool>,
    /// What was left out or made NULL.
    pub notices: Vec<String>,
    /// Why columns are text.
    pub hints: Vec<Hint>,
}

impl Checked {
    /// Reads a file of text or a workbook through, on the current Rayon pool.
    pub fn new(origin: Origin, kind: Kind, options: &Options, stop: &Stop) -> Result<Self> {
        Self::in_parts(origin, kind, options, PART_BYTES, stop)
    }

    /// Like [`new`](Self::new), with parts of about `part_bytes`, which is even.
    pub fn in_parts(origin: Origin, kind: Kind, options: &Options, part_bytes: u64, stop: &Stop) -> Result<Self> {
        let version = Version::of(&origin.path)?;
        let checked = Self::read(&origin, version.length, kind, options, part_bytes, stop);
        if Version::of(&origin.path)? == version { checked } else { changed() }
    }

    fn read(origin: &Origin, length: u64, kind: Kind, options: &Options, part_bytes: u64, stop: &Stop) -> Result<Self> {
        let (mut options, mut notices) = (options.clone(), Vec::new());
        let input = match kind {
            Kind::Workbook => {
                let grid = workbook::read(&origin.path, &options, stop)?;
                notices.clone_from(&grid.notices);
                // Numbers in cells of text are taken to be spelt as they are between commas.
                options.delimiter = Some(b',');
                Input::Sheet(grid)
            }
            _ if options.sheet.is_some() || options.range.is_some() => {
                return fail!("it is no workbook, so it has no sheet or range");
            }
            _ => Input::File(origin.clone()),
        };
        let check = |encoding: &'static Encoding, guessed: Option<String>| -> Result<_> {
            let mut notices = Vec::from_iter(notices.iter().cloned().chain(guessed));
            let (shape, parts, profiles) = if kind == Kind::Json {
                let (keys, parts, profiles) = json::check(origin, encoding, &options, part_bytes, stop)?;
                (Shape::Json(keys), parts, profiles)
            } else {
                let table = Csv { input: &input, encoding, options: &options, stop }.check(part_bytes)?;
                notices.extend(table.notices);
                (Shape::Csv(table.layout), table.parts, table.profiles)
            };
            let (origin, input, options) = (origin.clone(), input.clone(), options.clone());
            Ok(Self { origin, length, input, encoding, options, shape, parts, profiles, notices })
        };
        if kind == Kind::Workbook {
            return check(UTF_8, None);
        }
        match encoding::at_start(origin.open(&Part::whole(), stop)?, options.encoding.as_deref())? {
            Some(known) => check(known, None),
            // Most files are UTF-8, and are spared a pass.
            None => check(UTF_8, None).or_else(|error| match code_pages::detect(origin.open(&Part::whole(), stop)?)? {
                (other, notice) if other != UTF_8 => check(other, notice),
                _ => Err(error),
            }),
        }
    }

    /// About how many bytes this holds.
    pub fn memory(&self) -> usize {
        let sheet = if let Input::Sheet(grid) = &self.input { grid.memory() } else { 0 };
        sheet
            + size_of_val(&self.profiles[..])
            + self
                .parts
                .iter()
                .map(|part| size_of_val(&part.left_out[..]) + size_of_val(&part.checksums[..]))
                .sum::<usize>()
    }

    /// What its columns show of how it was written.
    pub fn conventions(&self) -> Conventions {
        Conventions::of(&self.profiles)
    }

    /// The further notices of a file whose columns, which `findings` gave, are read as the wider `types` of its folder.
    pub fn notices_as<'a>(&self, findings: &Findings, types: impl Iterator<Item = &'a DataType>) -> Vec<String> {
        let mut notices = Vec::new();
        for (position, (field, read_as)) in findings.form.schema.fields().iter().zip(types).enumerate() {
            let reading = self.reading(position, field.name(), field.data_type());
            let losses = reading.losses(read_as).into_iter().zip(reading.losses(field.data_type()));
            let further = losses.filter_map(|(wider, own)| wider.filter(|_| own.is_none() && !read_as.is_null()));
            notices.extend(further.map(|notice| format!("column {}: {notice}", field.name())));
        }
        notices
    }

    fn reading<'a>(&'a self, position: usize, name: &'a str, data_type: &'a DataType) -> Reading<'a> {
        let key = if let Shape::Json(keys) = &self.shape { Some(&keys[position]) } else { None };
        Reading {
            name,
            profile: &self.profiles[position],
            data_type,
            is_given: self.options.type_of(name).is_some(),
            key,
        }
    }

    /// Chooses the types. Where the file alone leaves a doubt, the conventions of its `siblings` decide.
    pub fn findings(&self, siblings: Conventions) -> Result<Findings> {
        self.with(self.conventions()).or_else(|_| self.with(self.conventions().or(siblings)))
    }

    fn with(&self, conventions: Conventions) -> Result<Findings> {
        let mut chooser = Chooser { options: &self.options, delimiter: Some(b','), conventions };
        let (names, columns, layout): (Vec<String>, Vec<(Column, bool)>, _) = match &self.shape {
            Shape::Csv(layout) => {
                chooser.delimiter = layout.delimiter;
                // A delimiter at the end of each line does not make a column.
                let used = self.profiles.iter().rposition(|profile| profile.has_values() || profile.has_missing);
                let names = &layout.names[..used.map_or(1, |last| last + 1).max(layout.required)];
                let columns = chooser.columns(&self.profiles, names, layout.skip + 2)?;
                (names.to_vec(), columns.into_iter().map(|column| (column, false)).collect(), Some(layout.clone()))
            }
            Shape::Json(keys) => {
                let columns = keys.iter().zip(&self.profiles).map(|(key, profile)| key.column(profile, &chooser));
                (keys.iter().map(|key| key.name.clone()).collect(), columns.collect::<Result<_>>()?, None)
            }
        };
        let (mut notices, mut hints, mut is_empty) = (self.notices.clone(), Vec::new(), Vec::new());
        for (position, ((name, (column, _)), profile)) in names.iter().zip(&columns).zip(&self.profiles).enumerate() {
            let reading = self.reading(position, name, &column.data_type);
            is_empty.push(column.data_type == DataType::Utf8 && !reading.is_given && !profile.has_values());
            notices.extend(reading.notices());
            if let Some(Cause { message, is_told }) = reading.why_text() {
                notices.extend(is_told.then(|| message.clone()));
                hints.push(Hint { column: name.clone(), message });
            }
        }
        notices.extend(notices::merged_across(&names, &self.profiles));
        let fields = names.iter().zip(&columns).enumerate().map(|(position, (name, (column, _)))| {
            let reads_as = self.reading(position, name, &column.data_type).reads_as();
            let metadata = reads_as.map(|kind| (READS_AS.to_owned(), kind.to_owned()));
            Field::new(name, column.data_type.clone(), true).with_metadata(metadata.into_iter().collect())
        });
        let form = Form {
            origin: self.origin.clone(),
            length: self.length,
            encoding: self.encoding.name().into(),
            options: self.options.clone(),
            schema: Arc::new(Schema::new(Vec::from_iter(fields))),
            spellings: columns.iter().map(|(column, is_native)| (!is_native).then_some(column.spelling)).collect(),
            layout,
            workbook: if let Input::Sheet(grid) = &self.input { Some(grid.checksum) } else { None },
            input: Some(self.input.clone()),
        };
        Ok(Findings { form, parts: self.parts.clone(), is_empty, notices, hints })
    }
}
