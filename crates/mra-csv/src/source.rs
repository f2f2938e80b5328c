//! A file's bytes, unpacked.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use flate2::bufread::MultiGzDecoder;

use crate::error::{Result, fail};

const CHUNK: u64 = 1 << 16;

pub(crate) struct Source {
    reader: Box<dyn Read + Send>,
    stop: Arc<AtomicBool>,
    pub is_packed: bool,
}

impl Source {
    pub fn open(path: &Path, stop: &Arc<AtomicBool>) -> Result<Self> {
        let mut file = BufReader::new(File::open(path)?);
        let is_packed = match file.fill_buf()? {
            [0x1f, 0x8b, ..] => true,
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return fail!("this is a workbook or a zip archive; save or unpack it as CSV");
            }
            _ => false,
        };
        let reader: Box<dyn Read + Send> = if is_packed { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) };
        Ok(Self { reader, stop: Arc::clone(stop), is_packed })
    }

    /// Appends the next bytes, and says whether there were any.
    pub fn read(&mut self, bytes: &mut Vec<u8>) -> Result<bool> {
        if self.stop.load(Ordering::Relaxed) {
            return fail!("reading was cancelled");
        }
        Ok(self.reader.by_ref().take(CHUNK).read_to_end(bytes)? > 0)
    }
}
