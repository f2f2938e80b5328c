//! The files that a path, a folder or a glob names.

use std::path::{Component, Path, PathBuf};

use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use glob::{MatchOptions, Pattern};
use mra_formats::{Kind, Origin, Stop};
use url::Url;
use walkdir::WalkDir;

use crate::skipping::{self, Skip, skipped};

const WILDCARDS: [char; 3] = ['*', '?', '['];
/// The mark of a `COPY` of a space or slices that did not finish.
pub(crate) const UNFINISHED: &str = ".mra-unfinished.";

/// A file, or a folder or an archive with a pattern for what is in it.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    path: PathBuf,
    /// The path as the user wrote it.
    shown: PathBuf,
    pattern: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub origin: Origin,
    /// What messages call it.
    pub name: String,
    pub kind: Kind,
    /// The path from the folder that was named.
    pub relative: PathBuf,
}

pub(crate) fn unreadable(name: &str, error: impl std::fmt::Display) -> DataFusionError {
    plan_datafusion_err!("cannot read '{name}': {error}")
}

/// Whether a bare word names a file, or a folder that has no data at its top. A new table may well have that name.
pub(crate) fn is_left_to_tables(name: &str) -> bool {
    let is_data = |entry: std::fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        name.contains('=') || Kind::named(&name).is_some() && Skip::of(&name, false).is_none()
    };
    !name.contains(['/', '\\', '.', '~'])
        && Path::new(name).exists()
        && !std::fs::read_dir(name).is_ok_and(|entries| entries.flatten().any(is_data))
}

/// `None` for a remote URL, a pipe, or a path that does not exist.
pub(crate) fn locate(name: &str) -> Option<Location> {
    let shown = match name.strip_prefix("~/") {
        _ if name.starts_with("file://") => Url::parse(name).ok()?.to_file_path().ok()?,
        _ if name.contains("://") => return None,
        Some(rest) => std::env::home_dir()?.join(rest),
        None => name.into(),
    };
    let at = |shown: &Path, pattern| {
        let path = std::fs::canonicalize(Path::new(".").join(shown)).ok()?;
        // A link's own name tells its format.
        let path = if path.is_file() { std::path::absolute(shown).ok()? } else { path };
        (path.is_file() || path.is_dir()).then(|| Location { path, shown: shown.into(), pattern })
    };
    if shown.exists() {
        return at(&shown, None);
    }
    let folder = shown.ancestors().find(|folder| Path::new(".").join(folder).exists())?;
    let parts = shown.strip_prefix(folder).ok()?.iter().map(|part| part.to_string_lossy());
    let pattern = Vec::from_iter(parts).join("/");
    let is_glob = pattern.contains('*') || (pattern.contains(WILDCARDS) && name.contains(['/', '.']));
    at(folder, Some(pattern)).filter(|found| {
        if found.is_file() { Kind::of(&found.path).is_ok_and(|kind| kind == Kind::Archive) } else { is_glob }
    })
}

/// Whether `pattern` fits a path or a folder above it. Partition folders need no wildcard, and an ending may be in capitals.
fn fits(pattern: &Pattern, relative: &Path) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    let is_partition = |part: &Component| part.as_os_str().to_string_lossy().contains('=');
    let bare: PathBuf = relative.components().filter(|part| !is_partition(part)).collect();
    let lower = relative.with_extension(relative.extension().unwrap_or_default().to_ascii_lowercase());
    let mut paths = relative.ancestors().chain([&*bare, &*lower]).filter(|path| !path.as_os_str().is_empty());
    paths.any(|path| pattern.matches_path_with(path, options))
}

impl Location {
    pub fn is_file(&self) -> bool {
        self.path.is_file()
    }

    /// The files in order. With `reads_any`, an ending that is not known is no reason to pass a file over.
    pub fn entries(&self, name: &str, reads_any: bool, stop: &Stop, notices: &mut Vec<String>) -> Result<Vec<Entry>> {
        let mut found = if self.is_file() { vec![PathBuf::new()] } else { self.walk(name, stop, notices)? };
        let is_known = |relative: &PathBuf| Kind::named(&relative.to_string_lossy()).is_some();
        let names_an_ending =
            self.pattern.as_ref().is_some_and(|pattern| pattern.contains('.') && !pattern.ends_with('*'));
        if !names_an_ending
            && !self.is_file()
            && (found.iter().any(is_known) || (!reads_any && found.iter().any(|path| path.extension().is_some())))
        {
            let unknown = Vec::from_iter(found.extract_if(.., |relative| !is_known(relative)));
            notices.extend(skipped(
                name,
                "of no known format",
                unknown.iter().map(|path| path.display().to_string()).collect(),
            ));
        }
        let (mut entries, mut empty) = (Vec::new(), Vec::new());
        for relative in found {
            let [path, shown] = [&self.path, &self.shown]
                .map(|start| if self.is_file() { start.clone() } else { start.join(&relative) });
            let shown = shown.display().to_string();
            let failed = |error: mra_formats::Error| unreadable(&shown, error);
            if !self.is_file() && !shown.contains(UNFINISHED) && path.metadata()?.len() == 0 {
                empty.push(relative.display().to_string());
                continue;
            }
            let entry = Entry {
                kind: Kind::of(&path).map_err(failed)?,
                origin: Origin { path, member: None },
                name: shown.clone(),
                relative,
            };
            match entry.kind {
                Kind::Archive => {
                    entries.extend(members(&entry, self.pattern.as_deref().filter(|_| self.is_file()), notices)?)
                }
                _ => entries.push(entry),
            }
        }
        notices.extend(skipped(name, "with nothing in it", empty));
        match &self.pattern {
            _ if !entries.is_empty() => Ok(entries),
            Some(_) if notices.is_empty() => plan_err!("no file matches '{name}'"),
            _ => plan_err!(
                "there is no file of data in '{name}'{}",
                notices.iter().map(|notice| format!("; {notice}")).collect::<String>()
            ),
        }
    }

    fn walk(&self, name: &str, stop: &Stop, notices: &mut Vec<String>) -> Result<Vec<PathBuf>> {
        let pattern = self.pattern.as_deref().map(Pattern::new).transpose().map_err(|error| unreadable(name, error))?;
        let parts: Vec<Pattern> = self.pattern.iter().flat_map(|all| all.split('/')).flat_map(Pattern::new).collect();
        let (mut found, mut hidden) = (Vec::new(), Vec::new());
        let mut walk = WalkDir::new(&self.path).follow_links(true).min_depth(1).sort_by_file_name().into_iter();
        while let Some(entry) = walk.next() {
            stop.check().map_err(|error| unreadable(name, error))?;
            let path =
                entry.as_ref().map_or_else(|error| error.path().unwrap_or(&self.path), |entry| entry.path()).to_owned();
            let (relative, own) = (
                path.strip_prefix(&self.path).unwrap_or(&path),
                path.file_name().unwrap_or_default().to_string_lossy(),
            );
            let is_wanted = pattern.as_ref().is_none_or(|pattern| fits(pattern, relative));
            let is_asked_for = parts.iter().any(|part| !part.as_str().starts_with(WILDCARDS) && part.matches(&own));
            let passed =
                Skip::of(&own, entry.as_ref().is_ok_and(|entry| entry.file_type().is_dir())).filter(|_| !is_asked_for);
            let entry = match entry {
                Err(error) if is_wanted && passed.is_none() => return Err(unreadable(name, error)),
                Err(_) => continue,
                Ok(entry) => entry,
            };
            if entry.file_type().is_dir() {
                if own == "_delta_log" {
                    notices.push(format!(
                        "'{name}': this is a Delta table, whose log is not read, so rows that it has removed may show"
                    ));
                }
                let may_lead_there =
                    relative.iter().zip(&parts).take_while(|(_, part)| part.as_str() != "**").all(|(folder, part)| {
                        let folder = folder.to_string_lossy();
                        folder.contains('=') || part.matches(&folder)
                    });
                hidden.extend(
                    passed
                        .filter(|_| is_wanted || may_lead_there)
                        .map(|skip| (skip, format!("{}/", relative.display()))),
                );
                if passed.is_some() || !(is_wanted || may_lead_there) {
                    walk.skip_current_dir();
                }
            } else if is_wanted && entry.file_type().is_file() {
                match passed {
                    None => found.push(relative.to_owned()),
                    Some(skip) => hidden.push((skip, relative.display().to_string())),
                }
            }
        }
        notices.extend(skipping::notices(name, &hidden, found.iter().filter_map(|path| path.to_str())));
        Ok(found)
    }
}

/// An archive is a folder of files of text.
fn members(archive: &Entry, pattern: Option<&str>, notices: &mut Vec<String>) -> Result<Vec<Entry>> {
    let mut members = mra_formats::members(&archive.origin.path).map_err(|error| unreadable(&archive.name, error))?;
    let is_wanted = |pattern: &str, name: &str| {
        name == pattern || Pattern::new(pattern).is_ok_and(|pattern| fits(&pattern, Path::new(name)))
    };
    let skip = |name: &str| {
        let (folders, own) = name.rsplit_once('/').unwrap_or(("", name));
        let of_folder = folders.split('/').find_map(|folder| Skip::of(folder, true));
        // Programs leave no markers in an archive, so a file's `_` means nothing there.
        of_folder.or(Skip::of(own, false).filter(|skip| *skip != Skip::Underscore)).filter(|_| pattern != Some(name))
    };
    members.retain(|(_, name, size)| *size > 0 && pattern.is_none_or(|pattern| is_wanted(pattern, name)));
    let passed = Vec::from_iter(members.iter().filter_map(|(_, name, _)| Some((skip(name)?, name.clone()))));
    members.retain(|(_, name, _)| skip(name).is_none());
    notices.extend(skipping::notices(&archive.name, &passed, members.iter().map(|(_, name, _)| name.as_str())));
    members.sort_by(|a, b| a.1.cmp(&b.1));
    let (mut entries, mut unknown) = (Vec::new(), Vec::new());
    for (position, member, _) in &members {
        let name = format!("{}/{member}", archive.name);
        match Kind::named(member).or((members.len() == 1).then_some(Kind::Csv)) {
            Some(kind @ (Kind::Csv | Kind::Json)) => entries.push(Entry {
                origin: Origin { member: Some(*position), ..archive.origin.clone() },
                relative: archive.relative.join(member),
                name,
                kind,
            }),
            Some(_) => return Err(unreadable(&name, "only CSV and JSON are read inside an archive; unpack it first")),
            None => unknown.push(member.clone()),
        }
    }
    notices.extend(skipped(&archive.name, "of no known format", unknown));
    Ok(entries)
}
