//! A file's bytes, unpacked.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde::{Deserialize, Serialize};

use crate::change::{changed, checksum};
use crate::error::{Result, fail};
use crate::workbook::Grid;
use crate::{Part, archive};

const CHUNK: u64 = 1 << 16;
pub(crate) const WHOLE: Range<u64> = 0..u64::MAX;

pub(crate) type Reader = Box<dyn Read + Send>;

/// Makes the reading give up, once it is set.
#[derive(Clone, Debug, Default)]
pub struct Stop {
    own: Arc<AtomicBool>,
    parent: Option<Arc<AtomicBool>>,
}

impl Stop {
    /// Sets this and all its clones.
    pub fn set(&self) {
        self.own.store(true, Ordering::Relaxed);
    }

    /// Another, which is also set when this one is.
    pub fn child(&self) -> Self {
        Self { own: Arc::default(), parent: Some(Arc::clone(&self.own)) }
    }

    /// Fails once this is set.
    pub fn check(&self) -> Result<()> {
        if self.parent.iter().chain([&self.own]).any(|flag| flag.load(Ordering::Relaxed)) {
            fail!("reading was cancelled")
        } else {
            Ok(())
        }
    }
}

/// A file, or a member of a zip archive.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Origin {
    /// Where the file or the archive is.
    pub path: PathBuf,
    /// A position among the archive's members.
    pub member: Option<usize>,
}

/// Where rows come from.
#[derive(Clone, Debug)]
pub(crate) enum Input {
    File(Origin),
    Sheet(Arc<Grid>),
}

impl Origin {
    /// The file, if it can be read from any byte on.
    pub(crate) fn seekable(&self) -> Result<Option<File>> {
        let Self { path, member: None } = self else { return Ok(None) };
        let mut file = BufReader::new(File::open(path)?);
        Ok(Packing::of(file.fill_buf()?).is_none().then(|| file.into_inner()))
    }

    /// The `part` is the whole unless the file is [seekable](Self::seekable).
    pub(crate) fn open(&self, part: &Part, stop: &Stop) -> Result<Source> {
        let reader: Reader = match self.member {
            Some(member) => unpacked(archive::open(&self.path, member)?)?,
            None if part.bytes == WHOLE => unpacked(Box::new(File::open(&self.path)?))?,
            None => {
                let mut file = File::open(&self.path)?;
                file.seek(SeekFrom::Start(part.bytes.start))?;
                Box::new(file.take(part.bytes.end - part.bytes.start))
            }
        };
        Ok(Source { expected: part.checksums.clone(), ..Source::new(reader, stop) })
    }
}

enum Packing {
    Gzip,
    Zstd,
    Bzip2,
    Xz,
}

impl Packing {
    fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            _ => None,
        }
    }
}

fn unpacked(reader: Reader) -> Result<Reader> {
    let mut reader = BufReader::new(reader);
    Ok(match Packing::of(reader.fill_buf()?) {
        Some(Packing::Gzip) => Box::new(flate2::bufread::MultiGzDecoder::new(reader)),
        Some(Packing::Zstd) => Box::new(zstd::Decoder::with_buffer(reader)?),
        Some(Packing::Bzip2) => Box::new(bzip2::bufread::MultiBzDecoder::new(reader)),
        Some(Packing::Xz) => Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(reader)),
        None => Box::new(reader),
    })
}

pub(crate) struct Source {
    reader: Reader,
    stop: Stop,
    /// Those of the chunks so far, and those that an earlier pass found, if there was one.
    pub checksums: Vec<u32>,
    expected: Vec<u32>,
}

impl Source {
    pub fn new(reader: Reader, stop: &Stop) -> Self {
        Self { reader, stop: stop.clone(), checksums: Vec::new(), expected: Vec::new() }
    }

    /// Appends the next bytes, and says whether there were any.
    pub fn read(&mut self, bytes: &mut Vec<u8>) -> Result<bool> {
        self.stop.check()?;
        bytes.reserve(CHUNK as usize);
        let count = self.reader.by_ref().take(CHUNK).read_to_end(bytes)?;
        let sum = checksum(&bytes[bytes.len() - count..]);
        if !self.expected.is_empty() && self.expected.get(self.checksums.len()) != Some(&sum) {
            return changed();
        }
        self.checksums.push(sum);
        Ok(count > 0)
    }
}
