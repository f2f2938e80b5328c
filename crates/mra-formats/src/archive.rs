//! The members of a zip archive.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::path::Path;

use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use zip::{CompressionMethod, ZipArchive};

use crate::error::{Result, fail};
use crate::source::Reader;

pub(crate) fn archive(path: &Path) -> Result<ZipArchive<BufReader<File>>> {
    Ok(ZipArchive::new(BufReader::new(File::open(path)?))?)
}

/// The position, name and size of each file in an archive.
pub fn members(path: &Path) -> Result<Vec<(usize, String, u64)>> {
    let (mut archive, mut members) = (archive(path)?, Vec::new());
    for position in 0..archive.len() {
        let member = archive.by_index_raw(position)?;
        if !member.is_dir() {
            members.push((position, member.name()?.into_owned(), member.size()));
        }
    }
    Ok(members)
}

/// The `zip` crate's own reader borrows its archive, and so cannot be kept in a stream.
pub(crate) fn open(path: &Path, position: usize) -> Result<Reader> {
    let mut archive = archive(path)?;
    let member = archive.by_index_raw(position)?;
    let (Some(start), false) = (member.data_start(), member.encrypted()) else {
        return fail!("it needs a password; unpack it first");
    };
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(start))?;
    let packed = file.take(member.compressed_size());
    let reader: Reader = match member.compression() {
        CompressionMethod::Stored => Box::new(packed),
        CompressionMethod::Deflated => Box::new(DeflateDecoder::new(packed)),
        other => return fail!("it is packed by the method {other}; unpack it first"),
    };
    Ok(Box::new(Verified { reader: CrcReader::new(reader), sum: member.crc32() }))
}

struct Verified {
    reader: CrcReader<Reader>,
    sum: u32,
}

impl Read for Verified {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        match self.reader.read(bytes)? {
            0 if !bytes.is_empty() && self.reader.crc().sum() != self.sum => {
                Err(io::Error::other("the archive is damaged"))
            }
            count => Ok(count),
        }
    }
}
