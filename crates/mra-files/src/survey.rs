//! The files of a table as they are now, and the columns that they have between them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, exec_datafusion_err, plan_err};
use datafusion::execution::SessionState;
use mra_formats::{Checked, Findings, Kind, Options, Stop, widen};
use mra_profile::text::{READS_AS, READS_AS_NOTHING};

use crate::columnar::{self, Columnar};
use crate::copies::LocalCopy;
use crate::listing::{Entry, Location, UNFINISHED, unreadable};
use crate::partitions::{self, Partition};
use crate::{Files, checks};

/// What a query names.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub name: String,
    pub location: Location,
    /// Set by a call, such as `read_csv`.
    pub options: Option<Options>,
}

/// A file of text, or a workbook.
#[derive(Debug)]
pub(crate) struct Detected {
    pub name: String,
    checked: Arc<Checked>,
    pub findings: Findings,
    pub partition: Partition,
    pub copy: Option<Arc<LocalCopy>>,
}

#[derive(Debug)]
pub(crate) struct Survey {
    pub detected: Vec<Detected>,
    pub columnar: Vec<Columnar>,
    is_file: bool,
    is_unfinished: bool,
    /// The files' columns, and then `keys` more from their folders. One without any value is of the type `Null`.
    pub fields: Vec<Field>,
    pub keys: usize,
    /// For each of `detected` and then of `columnar`, where each of its columns is in `fields`.
    pub positions: Vec<Vec<usize>>,
}

/// Ends the pass over the files when its query is cancelled.
struct StopOnDrop(Stop);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.set();
    }
}

impl Survey {
    pub async fn of(files: &Files, request: &Request, state: &SessionState) -> Result<Self> {
        let guard = StopOnDrop(files.0.stop.lock().child());
        let (owned, stop, threads) =
            ((files.clone(), request.clone()), guard.0.clone(), state.config().target_partitions());
        let checked = tokio::task::spawn_blocking(move || Self::check(&owned.0, &owned.1, threads, &stop));
        let (mut survey, others) = checked.await.map_err(|error| exec_datafusion_err!("{error}"))??;
        survey.columnar = columnar::groups(others, state).await?;
        survey.merged(files, request)
    }

    /// For a call, which is planned without waiting, and reads no columnar file.
    pub fn of_call(files: &Files, request: &Request, threads: usize) -> Result<Self> {
        let stop = files.0.stop.lock().clone();
        Self::check(files, request, threads, &stop)?.0.merged(files, request)
    }

    /// The files of text, and the entries of the others.
    fn check(
        files: &Files,
        Request { name, location, options }: &Request,
        threads: usize,
        stop: &Stop,
    ) -> Result<(Self, Vec<Entry>)> {
        let mut notices = Vec::new();
        let mut entries = location.entries(name, options.is_some(), stop, &mut notices)?;
        let is_unfinished =
            entries.extract_if(.., |entry| entry.name.contains(UNFINISHED) && !location.is_file()).count() > 0;
        let others = Vec::from_iter(entries.extract_if(.., |entry| entry.kind.is_columnar()));
        if options.is_some() {
            if let Some(other) = others.first() {
                return Err(unreadable(
                    &other.name,
                    format!("it is {:?}, which takes no options; name it by its path alone", other.kind),
                ));
            }
            entries.iter_mut().filter(|entry| entry.kind == Kind::Json).for_each(|entry| entry.kind = Kind::Csv);
        }
        let (given, has_others) = (options.clone().unwrap_or_default(), !others.is_empty());
        let (all, empty) = files.0.checks.findings(name, &mut entries, has_others, &given, threads, stop)?;
        notices.extend(empty);
        let mut hints = Vec::new();
        for (entry, (_, findings)) in entries.iter().zip(&all) {
            let told = |text: &String| {
                let advice = if text.contains(" => ") && options.is_none() {
                    checks::where_options_go(name, entry.kind)
                } else {
                    String::new()
                };
                format!("'{}': {text}{advice}", entry.name)
            };
            notices.extend(findings.notices.iter().map(told));
            hints.extend(findings.hints.iter().map(|hint| (hint.column.clone(), told(&hint.message))));
        }
        files.0.messages.remember(name, hints);
        files.0.messages.tell(name, notices);
        let detected = entries.into_iter().zip(all).map(|(entry, (checked, findings))| Detected {
            partition: partitions::of(&entry.relative),
            name: entry.name,
            copy: entry.copy,
            checked,
            findings,
        });
        let (detected, is_file) = (detected.collect(), location.is_file());
        Ok((
            Self {
                detected,
                columnar: Vec::new(),
                is_file,
                is_unfinished,
                fields: Vec::new(),
                keys: 0,
                positions: Vec::new(),
            },
            others,
        ))
    }

    /// Each member's name and columns.
    fn members(&self) -> Vec<(&str, Fields)> {
        let of_text = |Findings { form, is_empty, .. }: &Findings| {
            let fields = form.schema().fields().iter().zip(is_empty);
            fields
                .map(|(field, is_empty)| {
                    if *is_empty { Arc::new(Field::new(field.name(), DataType::Null, true)) } else { Arc::clone(field) }
                })
                .collect()
        };
        let detected = self.detected.iter().map(|file| (&*file.name, of_text(&file.findings)));
        detected.chain(self.columnar.iter().map(|group| (&*group.name, group.schema.fields().clone()))).collect()
    }

    /// Matches the columns by name, in any letter case if not exactly, and adds those of the folders.
    fn merged(mut self, files: &Files, request: &Request) -> Result<Self> {
        let (members, mut fields, mut positions, mut notices) =
            (self.members(), Vec::<Field>::new(), Vec::new(), Vec::new());
        for (name, own) in &members {
            let mut places = Vec::new();
            for (at, field) in own.iter().enumerate() {
                let is_free = |place: &usize| !places.contains(place) && own.find(fields[*place].name()).is_none();
                let is_twin = |place: &usize| fields[*place].name().to_lowercase() == field.name().to_lowercase();
                let known = || if positions.is_empty() { 0..0 } else { 0..fields.len() };
                let same = [at]
                    .into_iter()
                    .chain(known())
                    .find(|place| known().contains(place) && fields[*place].name() == field.name());
                let Some(place) = same.or_else(|| known().filter(is_twin).find(is_free)) else {
                    places.push(fields.len());
                    fields.push(field.as_ref().clone().with_nullable(field.is_nullable() || members.len() > 1));
                    continue;
                };
                let (before, here) = (fields[place].data_type().clone(), field.data_type());
                let Some(wider) = widen(&before, here) else {
                    return plan_err!(
                        "cannot read '{name}': its column {} is {here}, and {before} in the files before it",
                        field.name()
                    );
                };
                if wider.is_string() && [&before, here].iter().any(|one| one.is_numeric() || one.is_temporal()) {
                    notices.push(format!(
                        "'{name}': column {} is {here}, and {before} in the files before it, so it is text",
                        field.name()
                    ));
                }
                fields[place].set_data_type(wider);
                places.push(place);
            }
            positions.push(places);
        }
        let in_files = fields.len();
        let all = self
            .detected
            .iter()
            .map(|file| &file.partition)
            .chain(self.columnar.iter().flat_map(|group| &group.files).map(|file| &file.partition));
        for (key, _) in all.clone().flatten() {
            if !fields.iter().any(|field| partitions::is_same_name(field.name(), key)) {
                if !all.clone().all(|partition| partitions::has(partition, key)) {
                    notices
                        .push(format!("'{}': column {key} is NULL for the files in no {key}=… folder", request.name));
                }
                fields.push(Field::new(
                    key,
                    partitions::data_type(all.clone().filter_map(|partition| partitions::value(partition, key))),
                    true,
                ));
            }
        }
        for (member, ((name, _), places)) in members.iter().zip(&positions).enumerate() {
            let is_in_path =
                |key: &str| self.detected.get(member).is_some_and(|file| partitions::has(&file.partition, key));
            let lacking = (0..in_files).filter(|place| places.len() < in_files && !places.contains(place));
            let missing =
                Vec::from_iter(lacking.map(|place| fields[place].name().as_str()).filter(|key| !is_in_path(key)));
            if missing.is_empty() {
                continue;
            }
            let more = if missing.len() > 8 { ", …" } else { "" };
            notices.push(format!(
                "'{name}': it lacks columns that other files have, which are NULL in its rows: {}{more}",
                missing[..missing.len().min(8)].join(", ")
            ));
        }
        for (file, places) in self.detected.iter().zip(&positions) {
            let further =
                file.checked.notices_as(&file.findings, places.iter().map(|place| fields[*place].data_type()));
            notices.extend(further.iter().map(|notice| format!("'{}': {notice}", file.name)));
        }
        files.0.messages.tell(&request.name, notices);
        files.0.columns.lock().extend(fields.iter().map(|field| field.name().clone()));
        (self.keys, self.fields, self.positions) = (fields.len() - in_files, fields, positions);
        Ok(self)
    }

    pub fn schema(&self) -> SchemaRef {
        let has_csv = self.detected.iter().any(|file| file.findings.is_empty.contains(&true));
        let typed = |field: &Field| {
            if field.data_type().is_null() && has_csv {
                field
                    .clone()
                    .with_data_type(DataType::Utf8)
                    .with_metadata([(READS_AS.into(), READS_AS_NOTHING.into())].into())
            } else {
                field.clone()
            }
        };
        Arc::new(Schema::new(Vec::from_iter(self.fields.iter().map(typed))))
    }

    /// DataFusion's own table, if this is one columnar file.
    pub fn alone(&self) -> Option<Result<Arc<dyn TableProvider>>> {
        self.columnar.first().filter(|_| self.is_file).map(Columnar::listing_table)
    }

    /// Whether these may be the files of a space or slices, which MRA opens only from DataFusion's own table.
    pub fn may_be_stored(&self) -> bool {
        self.is_unfinished
            || (self.detected.is_empty() && self.fields.first().is_some_and(|field| field.name() == "_schema"))
    }
}
