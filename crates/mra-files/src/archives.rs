//! The files in a zip archive.

use std::path::Path;

use datafusion::common::Result;
use glob::Pattern;
use mra_formats::{Kind, Origin};

use crate::listing::{Entry, fits, unreadable};
use crate::skipping::{self, Skip, skipped};

/// An archive is a folder of files of text.
pub(crate) fn members(archive: &Entry, pattern: Option<&str>, notices: &mut Vec<String>) -> Result<Vec<Entry>> {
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
                ..archive.clone()
            }),
            Some(_) => return Err(unreadable(&name, "only CSV and JSON are read inside an archive; unpack it first")),
            None => unknown.push(member.clone()),
        }
    }
    notices.extend(skipped(&archive.name, "of no known format", unknown));
    Ok(entries)
}
