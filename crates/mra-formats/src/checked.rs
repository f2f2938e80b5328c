//! A file whose every row has been checked, but whose types are not yet chosen.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use encoding_rs::{Encoding, UTF_8};

use crate::change::{Version, changed};
use crate::column::{Chooser, Column, Conventions};
use crate::csv::{Csv, Layout};
use crate::error::{Result, and_more, fail};
use crate::form::Form;
use crate::parts::PART_BYTES;
use crate::profile::Profile;
use crate::source::{Input, Origin, Stop};
use crate::{Kind, Options, Part, dates, encoding, json, names, workbook};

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

/// A column that would be numbers or dates, but for a few values.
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
        let check = |encoding: &'static Encoding| -> Result<_> {
            let mut notices = notices.clone();
            let (shape, parts, profiles) = if kind == Kind::Json {
                let (keys, parts, profiles) = json::check(origin, encoding, &options, part_bytes, stop)?;
                (Shape::Json(keys), parts, profiles)
            } else {
                let (layout, parts, profiles) =
                    Csv { input: &input, encoding, options: &options, stop }.check(part_bytes, &mut notices)?;
                (Shape::Csv(layout), parts, profiles)
            };
            let (origin, input, options) = (origin.clone(), input.clone(), options.clone());
            Ok(Self { origin, length, input, encoding, options, shape, parts, profiles, notices })
        };
        if kind == Kind::Workbook {
            return check(UTF_8);
        }
        match encoding::at_start(origin.open(&Part::whole(), stop)?, options.encoding.as_deref())? {
            Some(known) => check(known),
            // Most files are UTF-8, and are spared a pass.
            None => check(UTF_8).or_else(|error| match encoding::throughout(origin.open(&Part::whole(), stop)?)? {
                other if other != UTF_8 => check(other),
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
            let is_given = self.options.type_of(name).is_some();
            let is_text = column.data_type == DataType::Utf8;
            is_empty.push(is_text && !is_given && !profile.has_values());
            if let Some(line) = profile.stored.repeated {
                notices.push(format!("column {name}: repeated each number that is merged over several rows, as on line {line}, so a sum counts it in each"));
            }
            if let Some(line) = profile.stored.below {
                let quoted = name.replace('\'', "''");
                notices.push(format!("column {name}: a number that is merged over several rows is read in the first, and is NULL below, as on line {line}; pass fill => '{quoted}' to repeat it"));
            }
            if let Some(first) = profile.notable.as_ref().filter(|_| !is_text) {
                let others = and_more(profile.notables);
                notices.push(format!("column {name}: read {first}{others} as NULL"));
            }
            if let Some(first) = profile.not_date.as_ref().filter(|first| dates::serial(&first.start).is_some())
                && names::says_date(name)
                && column.data_type.is_numeric()
                && !is_given
                && layout.is_some()
            {
                notices.push(format!("column {name}: read {first} as a number; if it is a spreadsheet's date, pass date_format => 'excel'"));
            }
            let could_be_numbers =
                if let Shape::Json(keys) = &self.shape { keys[position].has_numbers() } else { true };
            if let Some((message, is_word)) =
                hint(name, profile, could_be_numbers, layout.is_some()).filter(|_| is_text && !is_given)
            {
                notices.extend(is_word.then(|| message.clone()));
                hints.push(Hint { column: name.clone(), message });
            } else if is_text && !could_be_numbers && profile.has_values() && profile.numeric == profile.values {
                let message =
                    format!("column {name} is text, because its numbers are in quotes; use CAST(… AS DOUBLE)");
                hints.push(Hint { column: name.clone(), message });
            }
        }
        let beside =
            names.iter().zip(&self.profiles).filter_map(|(name, profile)| Some((profile.stored.beside?, name)));
        if let Some((line, name)) = beside.min_by_key(|(line, _)| *line) {
            notices.push(format!("a cell that is merged over several columns is read in the first, and is NULL in the others, as in {name} on line {line}"));
        }
        let fields =
            names.iter().zip(&columns).map(|(name, (column, _))| Field::new(name, column.data_type.clone(), true));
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

/// Why a column of mostly numbers or dates is text, and whether the cause is a rare word, and not a code such as `C536379`.
fn hint(name: &str, profile: &Profile, could_be_numbers: bool, has_options: bool) -> Option<(String, bool)> {
    let is_mostly = |count: usize| count > 0 && 2 * count >= profile.values;
    let typed = profile.numeric.max(profile.dated);
    let is_rare = 10 * typed >= 9 * profile.values || (typed > 1 && typed + 1 == profile.values);
    let (witness, what) =
        if could_be_numbers && is_mostly(profile.numeric) && !profile.numbers.iter().all(|numbers| numbers.is_lossy) {
            let [point, comma] = [0, 1].map(|mark| profile.numbers[mark].misfit.as_ref());
            (std::cmp::max_by_key(point?, comma?, |witness| witness.line), "a number like the others")
        } else {
            (profile.not_date.as_ref().filter(|_| is_mostly(profile.dated))?, "a date")
        };
    let advice = match has_options {
        true => format!("pass null => '{}' to read it as NULL", witness.start.replace('\'', "''")),
        false => "use try_cast".into(),
    };
    let is_code = witness.start.contains(char::is_alphabetic)
        && witness.start.contains(|c: char| c.is_ascii_digit())
        && !witness.start.contains(' ');
    Some((
        format!("column {name} is text, because {witness} is not {what}; correct it, or {advice}"),
        !is_code && is_rare,
    ))
}
