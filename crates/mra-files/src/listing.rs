//! The files that a path, a folder or a glob names.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::ObjectMeta;
use glob::{MatchOptions, Pattern};
use mra_formats::{Kind, Origin, Stop};
use url::Url;
use walkdir::WalkDir;

use crate::archives::members;
use crate::copies::LocalCopy;
use crate::remote::{self, Remote};
use crate::skipping::{self, Skip, skipped};
use crate::waiting::wait;
use crate::{Files, stores};

pub(crate) const WILDCARDS: [char; 3] = ['*', '?', '['];
/// The mark of a `COPY` of a space or slices that did not finish.
pub(crate) const UNFINISHED: &str = ".mra-unfinished.";

/// A file, or a folder or an archive with a pattern for what is in it.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    pub root: Root,
    /// The path as the user wrote it.
    pub shown: PathBuf,
    pub pattern: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) enum Root {
    Local(PathBuf),
    Remote(Arc<Remote>),
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub origin: Origin,
    /// What messages call it.
    pub name: String,
    pub kind: Kind,
    /// The path from the folder that was named.
    pub relative: PathBuf,
    /// Where it is, if it is remote.
    pub object: Option<(ObjectStoreUrl, ObjectMeta)>,
    /// What `origin` is, if that is a copy.
    pub copy: Option<Arc<LocalCopy>>,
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

impl Files {
    /// `None` for a pipe, or a local path that does not exist.
    pub(crate) async fn locate(&self, name: &str) -> Result<Option<Location>> {
        if stores::is_remote(name) { remote::locate(self, name).await.map(Some) } else { Ok(locate(name)) }
    }
}

pub(crate) fn local_path(name: &str) -> Option<PathBuf> {
    match name.strip_prefix("~/") {
        _ if name.starts_with("file://") => Url::parse(name).ok()?.to_file_path().ok(),
        _ if name.contains("://") => None,
        Some(rest) => Some(std::env::home_dir()?.join(rest)),
        None => Some(name.into()),
    }
}

/// `None` for a remote URL, a pipe, or a path that does not exist.
pub(crate) fn locate(name: &str) -> Option<Location> {
    let shown = local_path(name)?;
    let at = |shown: &Path, pattern| {
        let path = std::fs::canonicalize(Path::new(".").join(shown)).ok()?;
        // A link's own name tells its format.
        let path = if path.is_file() { std::path::absolute(shown).ok()? } else { path };
        (path.is_file() || path.is_dir()).then(|| Location { root: Root::Local(path), shown: shown.into(), pattern })
    };
    if shown.exists() {
        return at(&shown, None);
    }
    let folder = shown.ancestors().find(|folder| Path::new(".").join(folder).exists())?;
    let parts = shown.strip_prefix(folder).ok()?.iter().map(|part| part.to_string_lossy());
    let pattern = Vec::from_iter(parts).join("/");
    let is_glob = pattern.contains('*') || (pattern.contains(WILDCARDS) && name.contains(['/', '.']));
    at(folder, Some(pattern)).filter(|found| {
        if found.is_file() { Kind::of(folder).is_ok_and(|kind| kind == Kind::Archive) } else { is_glob }
    })
}

/// Whether `pattern` fits a path or a folder above it. Partition folders need no wildcard, and an ending may be in capitals.
pub(crate) fn fits(pattern: &Pattern, relative: &Path) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    let is_partition = |part: &Component| part.as_os_str().to_string_lossy().contains('=');
    let bare: PathBuf = relative.components().filter(|part| !is_partition(part)).collect();
    let lower = relative.with_extension(relative.extension().unwrap_or_default().to_ascii_lowercase());
    let mut paths = relative.ancestors().chain([&*bare, &*lower]).filter(|path| !path.as_os_str().is_empty());
    paths.any(|path| pattern.matches_path_with(path, options))
}

impl Location {
    pub fn is_file(&self) -> bool {
        match &self.root {
            Root::Local(path) => path.is_file(),
            Root::Remote(remote) => remote.is_file,
        }
    }

    /// The files in order. With `reads_any`, an ending that is not known is no reason to pass a file over.
    pub fn entries(&self, name: &str, reads_any: bool, stop: &Stop, notices: &mut Vec<String>) -> Result<Vec<Entry>> {
        let mut listed = BTreeMap::new();
        let mut found = match &self.root {
            Root::Local(path) if path.is_file() => vec![PathBuf::new()],
            Root::Local(path) => self.walk(path, name, stop, notices)?,
            Root::Remote(remote) => {
                listed.extend(wait(stop, remote.list(name))?);
                self.chosen(listed.keys(), name, notices)?
            }
        };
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
        let (mut entries, mut empty, mut full) = (Vec::new(), Vec::new(), Vec::new());
        for relative in found {
            let size = match &self.root {
                Root::Local(path) => under(path, &relative).metadata()?.len(),
                Root::Remote(_) => listed[&relative].size,
            };
            let shown = under(&self.shown, &relative).display().to_string();
            match size == 0 && !self.is_file() && !shown.contains(UNFINISHED) {
                true => empty.push(relative.display().to_string()),
                false => full.push((relative, shown)),
            }
        }
        let opened: Vec<Entry> = match &self.root {
            Root::Local(path) => {
                let entry = |(relative, name): (PathBuf, String)| {
                    let origin = Origin { path: under(path, &relative), member: None };
                    let kind = Kind::of(&origin.path).map_err(|error| unreadable(&name, error))?;
                    Ok(Entry { kind, origin, name, relative, object: None, copy: None })
                };
                full.into_iter().map(entry).collect::<Result<_>>()?
            }
            Root::Remote(remote) => {
                let with_object = |(relative, name): (PathBuf, _)| (relative.clone(), name, listed[&relative].clone());
                wait(stop, remote.entries(full.into_iter().map(with_object).collect()))?
            }
        };
        self.check_lakes(name, &opened, listed.keys(), stop)?;
        for entry in opened {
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

    /// The whole pattern, and those of its parts.
    fn patterns(&self, name: &str) -> Result<(Option<Pattern>, Vec<Pattern>)> {
        let whole = self.pattern.as_deref().map(Pattern::new).transpose().map_err(|error| unreadable(name, error))?;
        Ok((whole, self.pattern.iter().flat_map(|all| all.split('/')).flat_map(Pattern::new).collect()))
    }

    /// Those of a store's `files` that a walk would find.
    fn chosen<'a>(
        &self,
        files: impl Iterator<Item = &'a PathBuf>,
        name: &str,
        notices: &mut Vec<String>,
    ) -> Result<Vec<PathBuf>> {
        let ((pattern, parts), mut found, mut hidden) = (self.patterns(name)?, Vec::new(), Vec::new());
        for file in files.filter(|file| self.is_file() || pattern.as_ref().is_none_or(|pattern| fits(pattern, file))) {
            let passed = |path: &Path| {
                let skip = passed_over(&path.file_name()?.to_string_lossy(), path != file, &parts)?;
                Some((skip, format!("{}{}", path.display(), if path == file { "" } else { "/" })))
            };
            match file.ancestors().filter_map(passed).last() {
                Some(outermost) => hidden.push(outermost),
                None => found.push(file.clone()),
            }
        }
        hidden.dedup();
        notices.extend(skipping::notices(name, &hidden, found.iter().filter_map(|path| path.to_str())));
        Ok(found)
    }

    fn walk(&self, root: &Path, name: &str, stop: &Stop, notices: &mut Vec<String>) -> Result<Vec<PathBuf>> {
        let (pattern, parts) = self.patterns(name)?;
        let (mut found, mut hidden) = (Vec::new(), Vec::new());
        let mut walk = WalkDir::new(root).follow_links(true).min_depth(1).sort_by_file_name().into_iter();
        while let Some(entry) = walk.next() {
            stop.check().map_err(|error| unreadable(name, error))?;
            let path =
                entry.as_ref().map_or_else(|error| error.path().unwrap_or(root), |entry| entry.path()).to_owned();
            let (relative, own) =
                (path.strip_prefix(root).unwrap_or(&path), path.file_name().unwrap_or_default().to_string_lossy());
            let is_wanted = pattern.as_ref().is_none_or(|pattern| fits(pattern, relative));
            let passed = passed_over(&own, entry.as_ref().is_ok_and(|entry| entry.file_type().is_dir()), &parts);
            let entry = match entry {
                Err(error) if is_wanted && passed.is_none() => return Err(unreadable(name, error)),
                Err(_) => continue,
                Ok(entry) => entry,
            };
            if entry.file_type().is_dir() {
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

/// `relative` from `start` on. It is empty for a file that was named itself.
pub(crate) fn under(start: &Path, relative: &Path) -> PathBuf {
    if relative.as_os_str().is_empty() { start.into() } else { start.join(relative) }
}

/// Why a file or a folder is passed over, unless one of the pattern's `parts` spells its name out.
fn passed_over(name: &str, is_folder: bool, parts: &[Pattern]) -> Option<Skip> {
    let is_asked_for = parts.iter().any(|part| !part.as_str().starts_with(WILDCARDS) && part.matches(name));
    Skip::of(name, is_folder).filter(|_| !is_asked_for)
}
