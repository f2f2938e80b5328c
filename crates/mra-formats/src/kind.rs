//! What kind of file a file is.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::Part;
use crate::archive::archive;
use crate::error::{Result, fail};
use crate::source::{Origin, Stop};

/// A format of files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Delimited text.
    Csv,
    /// JSON Lines, or an array of objects.
    Json,
    /// Excel's or OpenDocument's.
    Workbook,
    /// A zip archive of other files.
    Archive,
    /// Apache Parquet.
    Parquet,
    /// Arrow's file or stream format, of which Feather is the first.
    Arrow,
    /// Apache Avro.
    Avro,
}

impl Kind {
    /// What a name's ending promises, whatever compression follows it.
    pub fn named(name: &str) -> Option<Self> {
        let lower = name.to_lowercase();
        let packed =
            [".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz"].iter().find_map(|ending| lower.strip_suffix(ending));
        Some(match packed.unwrap_or(&lower).rsplit_once('.')?.1 {
            "csv" | "tsv" | "psv" | "tab" | "txt" => Self::Csv,
            "json" | "jsonl" | "ndjson" => Self::Json,
            "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Self::Workbook,
            "zip" => Self::Archive,
            "parquet" | "parq" | "pq" => Self::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Self::Arrow,
            "avro" => Self::Avro,
            _ => return None,
        })
    }

    /// The format that DataFusion reads, if a file's first eight bytes show one.
    pub fn columnar(start: &[u8]) -> Option<Self> {
        match start {
            [b'P', b'A', b'R', b'1' | b'E', ..=0x1f, ..] => Some(Self::Parquet),
            b"ARROW1\0\0" | [0xff, 0xff, 0xff, 0xff, ..] => Some(Self::Arrow),
            [b'O', b'b', b'j', 1, ..] => Some(Self::Avro),
            _ => None,
        }
    }

    /// Whether DataFusion reads it.
    pub fn is_columnar(self) -> bool {
        matches!(self, Self::Parquet | Self::Arrow | Self::Avro)
    }

    /// What a file's first bytes show, since many a `.xls` is text. Only where they show nothing does its name decide.
    pub fn of(path: &Path) -> Result<Self> {
        let mut start = Vec::new();
        File::open(path)?.take(8).read_to_end(&mut start)?;
        if let Some(kind) = Self::columnar(&start) {
            return Ok(kind);
        }
        Ok(match (&start[..], Self::named(&path.to_string_lossy())) {
            ([0xd0, 0xcf, 0x11, 0xe0, ..], _) => Self::Workbook,
            (b"SQLite f", _) => {
                return fail!("this is a SQLite database; write read_database('sqlite:…', table => 'name')");
            }
            ([b'F', b'E', b'A', b'1', 0, ..], _) => return fail!("this is Feather version 1; save it as version 2"),
            ([b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..], _) => {
                let archive = archive(path)?;
                let is_workbook =
                    ["[Content_Types].xml", "mimetype"].iter().any(|name| archive.index_for_name(name).is_some());
                if is_workbook { Self::Workbook } else { Self::Archive }
            }
            (_, Some(kind @ (Self::Csv | Self::Json | Self::Parquet | Self::Arrow | Self::Avro))) => kind,
            _ => {
                start.clear();
                Origin { path: path.into(), member: None }.open(&Part::whole(), &Stop::default())?.read(&mut start)?;
                match start.iter().find(|byte| byte.is_ascii_graphic()) {
                    Some(b'<') => return fail!("this is HTML or XML; save it as CSV or .xlsx"),
                    Some(b'{') => Self::Json,
                    _ => Self::Csv,
                }
            }
        })
    }
}
