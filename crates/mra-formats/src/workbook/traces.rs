//! What a workbook's XML shows as it is unpacked, which calamine does not tell or needs another pass for.

use std::io::{self, Write};

/// Longer than any text that is looked for.
const OVERLAP: usize = 24;

#[derive(Default)]
pub(super) struct Traces {
    /// Whether any sheet may have merged cells.
    pub has_merges: bool,
    /// Whether the program that wrote it asks for its formulas to be computed when it is opened.
    pub asks_to_compute: bool,
    unread: Vec<u8>,
}

impl Write for Traces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.unread.extend(bytes);
        for rest in
            self.unread.windows(OVERLAP).filter(|rest| matches!(rest[..2], [b'm', b'e'] | [b'f', b'u'] | [b'-', b'r']))
        {
            let rows = rest.strip_prefix(b"-rows-spanned=");
            self.has_merges |=
                rest.starts_with(b"mergeCell") || rows.is_some_and(|rows| !matches!(rows, [_, b'1', b'"' | b'\'', ..]));
            self.asks_to_compute |= matches!(rest.strip_prefix(b"fullCalcOnLoad="), Some([_, b'1' | b't', ..]));
        }
        self.unread.drain(..self.unread.len().saturating_sub(OVERLAP - 1));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
