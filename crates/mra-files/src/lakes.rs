//! Tells the folders of Delta and Iceberg tables, whose files are not the table's rows. `mra-lakes` reads those.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use mra_formats::{Kind, Stop};

use crate::listing::{Entry, Location, Root, under};
use crate::waiting::wait;

/// So many names are looked at for a mark. Iceberg's `v1.metadata.json` comes after all its manifests.
pub(crate) const MOST_NAMES: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lake {
    Delta,
    Iceberg,
}

/// The version in the name of an Iceberg table's metadata file, as in `v3.metadata.json` or `00003-<uuid>.metadata.json`.
pub fn iceberg_version(name: &str) -> Option<u64> {
    let stem = name.strip_suffix(".gz").unwrap_or(name).strip_suffix(".metadata.json")?;
    stem.strip_prefix('v').unwrap_or(stem).split(['-', '.']).next()?.parse().ok()
}

impl Lake {
    pub const ALL: [Self; 2] = [Self::Delta, Self::Iceberg];

    pub fn reader(self) -> &'static str {
        match self {
            Self::Delta => "read_delta",
            Self::Iceberg => "read_iceberg",
        }
    }

    /// The subfolder that says which files are live.
    pub fn folder(self) -> &'static str {
        match self {
            Self::Delta => "_delta_log",
            Self::Iceberg => "metadata",
        }
    }

    /// Whether a file of this name in that subfolder makes a table.
    pub fn is_mark(self, name: &str) -> bool {
        match self {
            Self::Delta => name.starts_with(|first: char| first.is_ascii_digit()),
            Self::Iceberg => iceberg_version(name).is_some(),
        }
    }

    /// Whether the table keeps its rows under this `child` of its folder.
    pub fn owns(self, child: &str) -> bool {
        match self {
            Self::Delta => child != self.folder(),
            Self::Iceberg => child == "data",
        }
    }

    /// The kind of table that a local `folder` is.
    pub fn at(folder: &Path) -> Option<Self> {
        Self::ALL.into_iter().find(|lake| {
            let mut entries = std::fs::read_dir(folder.join(lake.folder())).into_iter().flatten().flatten();
            entries.any(|entry| lake.is_mark(&entry.file_name().to_string_lossy()))
        })
    }

    /// The table that `file` makes of the folder two above it.
    pub fn marked_by(file: &Path) -> Option<(Self, PathBuf)> {
        let (name, folder) = (file.file_name()?.to_str()?, file.parent()?);
        let lake = Self::ALL.into_iter().find(|lake| folder.ends_with(lake.folder()) && lake.is_mark(name))?;
        Some((lake, folder.parent()?.into()))
    }

    /// Whether `path` is a file or a folder of rows of this table, which is at `table`.
    pub fn has(self, table: &Path, path: &Path) -> bool {
        let child = path.strip_prefix(table).ok().and_then(|inside| inside.iter().next());
        child.is_some_and(|child| self.owns(&child.to_string_lossy()))
    }

    /// The error for a `name` that reaches into the table at `table`.
    pub fn refusal(self, name: &str, table: &Path) -> DataFusionError {
        plan_datafusion_err!(
            "'{name}' reads files of the {self:?} table '{0}', which may hold rows that it has removed; \
             read '{0}' itself, with a WHERE if need be",
            table.display()
        )
    }
}

impl Location {
    /// The kind of table that it is, if it is the folder of one.
    pub async fn lake(&self) -> Option<Lake> {
        match &self.root {
            _ if self.pattern.is_some() => None,
            Root::Local(path) => Lake::at(path),
            Root::Remote(remote) => remote.lake().await,
        }
    }

    /// Fails if some `entries` are files of a Delta or Iceberg table. A remote folder has the files that are `listed`.
    pub fn check_lakes<'a>(
        &self,
        name: &str,
        entries: &[Entry],
        listed: impl Iterator<Item = &'a PathBuf>,
        stop: &Stop,
    ) -> Result<()> {
        let files = Vec::from_iter(entries.iter().filter(|entry| entry.kind == Kind::Parquet));
        let (start, tables): (_, Vec<(Lake, PathBuf)>) = match &self.root {
            _ if files.is_empty() => return Ok(()),
            Root::Local(path) => {
                let start = path.canonicalize()?;
                let inside = files.iter().flat_map(|file| file.relative.ancestors().skip(1));
                let inside = BTreeSet::from_iter(inside).into_iter().map(|folder| under(&start, folder));
                let folders = inside.chain(start.ancestors().skip(1).map(Into::into));
                let tables = folders.filter_map(|folder| Some((Lake::at(&folder)?, folder))).collect();
                (start, tables)
            }
            Root::Remote(remote) => {
                let mut tables = Vec::from_iter(listed.filter_map(|file| Lake::marked_by(file)));
                tables.dedup();
                let inside = tables.into_iter().map(|(lake, folder)| (lake, under(&self.shown, &folder)));
                let above = wait(stop, async { Ok(remote.lake_above(&self.shown).await) })?;
                (self.shown.clone(), inside.chain(above).collect())
            }
        };
        let is_read =
            |(lake, table): &(Lake, PathBuf)| files.iter().any(|file| lake.has(table, &under(&start, &file.relative)));
        tables.into_iter().find(is_read).map_or(Ok(()), |(lake, table)| Err(lake.refusal(name, &table)))
    }
}
